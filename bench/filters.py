"""jaxse's filters, search and gradient against dynamax, cuthbert and a NumPy loop."""

import time

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxse
from bench import peers
from bench.timing import Contender, matrix_peak, print_markdown, race, timed
from jaxse.commands.execution import open_workspace
from jaxse.engine.block import Plan
from jaxse.filters.linalg import bands
from jaxse.io.scenario.setup import load_scenario
from tests import textbook
from tests.support import MIXTURE

SCENARIOS = {
    30: {"network": {"case": "ieee30"}},
    118: {"network": {"case": "ieee118"}, "steps": 20, "load": {"dispatch": "proportional"}},
}
FIVE = {
    "alpha": np.array([0.8]),
    "beta": np.array([0.5]),
    "process_variance": np.array([1e-6]),
    "process_variance_va": np.array([1e-6]),
    "initial_variance": np.array([1e-4]),
}
SCREENED = {"alpha": np.linspace(0, 1, 160), "beta": np.linspace(1, 0, 160)}


def ours(name, size, trials, covariance="exact", **keys):
    """Whole studies: the noise and all the metrics are in the time."""
    scenario, filters = SCENARIOS[size] | keys, {name: {"start": "truth"}}

    def study():
        result = jaxse.run(scenario, trials=trials, filters=filters, covariance=covariance)
        assert result.summary["filters"][name]["failed_trials"] == 0
        return result.summary["filters"][name]

    label = f"jaxse {name}{' shared' * (covariance == 'shared')}, IEEE {size}"
    steps = trials * scenario.get("steps", 50)
    return Contender(label, lambda: study()["seconds"], steps, study()["compile_seconds"])


def peer(label, build, size, batches, rounds):
    """The peer at its best batch size, after checking that it does track the state."""
    model, frames, truth, _ = jaxse.problem(SCENARIOS[size])
    h = peers.measurement_function(jaxse.load_network(f"ieee{size}"))
    one_trial, candidates = build(h, truth[0], model.sigma), []
    for batch in batches:
        shape = (jax.device_count(), max(rounds // batch, 1), batch)
        readings = np.tile(frames.values, (*shape, 1, 1))
        began = time.perf_counter()
        program = peers.on_all_cores(one_trial, batch).lower(readings).compile()
        name, steps = f"{label}, IEEE {size} (batch {batch})", readings[..., 0].size
        candidates.append(
            Contender(
                name, lambda p=program, z=readings: timed(p, z), steps, time.perf_counter() - began
            )
        )
    with threadpool_limits(1):
        assert np.abs(np.asarray(program(readings))[0, 0, 0] - truth).mean() < 3e-3
        best = min(race(candidates, rounds=2).values(), key=lambda c: c.microseconds)
    one_thread_each = threadpool_limits.wrap(limits=1)(best.run)
    return Contender(best.name, one_thread_each, best.trial_steps, best.compile_seconds)


def numpy_loop():
    model, frames, truth, _ = jaxse.problem(SCENARIOS[30])
    update = textbook.ekf(textbook.FullMetering(jaxse.load_network("ieee30")), model.sigma)
    run = lambda: timed(textbook.holt_filter, update, truth[0], frames.values)  # noqa: E731
    return Contender("NumPy loop ekf, IEEE 30 (one process)", run, 50)


def search():
    def tuning():
        return jaxse.tune("ieee30", "ekf", method="search", runs=20_000).summary

    return Contender(
        "jaxse 20,000-run search, IEEE 30",
        lambda: tuning()["seconds"],
        20_000 * 50,
        tuning()["compile_seconds"],
    )


def on_the_engine(label, plan, trials, parameters):
    """The EKF's j alone, as a tuning asks for it."""
    setup = load_scenario(SCENARIOS[30], filters={"ekf": {"start": "truth"}})
    experiment, runs = setup.experiment(), trials * len(parameters["alpha"])

    def outcome():
        with open_workspace(dict, 0) as workspace:
            return workspace.runner.run(
                setup.filters["ekf"], experiment, plan, range(trials), parameters
            )

    return Contender(label, lambda: outcome().seconds, 50 * runs, outcome().compile_seconds)


def dense_flops(name, n, m):
    """Per step, of the dense linear algebra that jaxse performs."""
    b, factor = len(bands(n)), n**3 / 3
    symmetric = (b + 1) * (b + 2) / b**2 * factor
    solve = (b + 1) * (2 * b + 1) / (2 * b**2) * factor
    forecast, one_pass = symmetric + factor, 2 * solve + symmetric + factor
    ekf, sigma_points = forecast + one_pass + solve, 6 * m * n**2 + 8 * factor + solve
    return {
        "ekf": ekf,
        "ukf": forecast + sigma_points,
        "sckf": 10 * factor + sigma_points,
        "mcc": forecast + 3 * one_pass + 6 * n**3,  # two passes, then the Joseph form
        "shared": 2 * n * m + 4 * n**2,
        "screen": 2 * n * m + (ekf + symmetric + 2 * m * n**2) / 125,
    }[name]


def main():
    def dynamax(kind):
        return lambda *problem: peers.dynamax_filter(kind, *problem)

    c = {
        "dynamax": peer("dynamax ekf", dynamax("ekf"), 30, (1, 2, 4, 16), 16),
        "dynamax118": peer("dynamax ekf", dynamax("ekf"), 118, (1, 2), 2),
        "dynamax_ukf": peer("dynamax ukf", dynamax("ukf"), 30, (1, 2, 4), 4),
        "cuthbert": peer("cuthbert square-root", peers.cuthbert_square_root_filter, 30, (1, 4), 4),
        "numpy": numpy_loop(),
        "ekf": ours("ekf", 30, 512),
        "shared": ours("ekf", 30, 8192, "shared"),
        "ekf118": ours("ekf", 118, 48),
        "ukf": ours("ukf", 30, 192),
        "sckf": ours("sckf", 30, 192),
        "mcc": ours("mcc-ekf", 30, 192, noise=MIXTURE),
        "search": search(),
        "screen": on_the_engine("its screening alone", Plan(("j",), shared=True), 125, SCREENED),
        "forward": on_the_engine("jaxse ekf, j alone", Plan(("j",)), 128, FIVE),
        "gradient": on_the_engine("its gradient", Plan(("j",), gradient=True), 128, FIVE),
    }
    race(list(c.values()), rounds=5)
    peak = matrix_peak()
    flops = {
        key: dense_flops(key, 59, 172) for key in ("ekf", "ukf", "sckf", "mcc", "shared", "screen")
    }
    flops |= {"ekf118": dense_flops("ekf", 235, 726), "forward": flops["ekf"]}
    print(f"Matrix-multiply peak: {peak:.0f} GFLOP/s\n")
    print_markdown(
        ["work", "µs per trial-step", "compile [s]", "share of peak"],
        [
            [
                it.name,
                f"{it.microseconds:,.1f}",
                f"{it.compile_seconds:.1f}",
                f"{flops[key] / it.microseconds / peak / 1e3:.0%}" if key in flops else "",
            ]
            for key, it in c.items()
        ],
    )
    ratios = [
        ("exact ekf against dynamax, IEEE 30", "dynamax", "ekf"),
        ("exact ekf against the NumPy loop", "numpy", "ekf"),
        ("shared ekf against dynamax", "dynamax", "shared"),
        ("exact ekf against dynamax, IEEE 118", "dynamax118", "ekf118"),
        ("ukf against dynamax", "dynamax_ukf", "ukf"),
        ("sckf against cuthbert", "cuthbert", "sckf"),
        ("search against dynamax, for as many runs", "dynamax", "search"),
        ("its screening alone against dynamax", "dynamax", "screen"),
        ("cost of mcc-ekf over ekf", "mcc", "ekf"),
        ("cost of a gradient over the forward run", "gradient", "forward"),
    ]
    rows = [[name, f"{c[a].microseconds / c[b].microseconds:.1f}"] for name, a, b in ratios]
    print_markdown(["comparison", "ratio"], rows)

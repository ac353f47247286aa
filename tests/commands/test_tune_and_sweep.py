import numpy as np
import pytest

import jaxse
from jaxse.commands.execution import open_workspace
from jaxse.engine.block import Plan
from jaxse.io.scenario.setup import load_scenario
from tests import textbook
from tests.support import small

SCENARIO = small(steps=16, load={"change": 0.3})


@pytest.fixture(scope="module")
def grid():
    axis = np.linspace(0, 1, 21)
    vary = {"filters.ekf.alpha": axis, "filters.ekf.beta": axis}
    return jaxse.sweep(SCENARIO, vary, trials=8).dataset.j.sel(statistic="mean", filter="ekf")


def at(best):
    vary = {f"filters.ekf.{name}": [value] for name, value in best.items()}
    return jaxse.sweep(SCENARIO, vary, trials=8).dataset.j.sel(statistic="mean").item()


def test_gradient_reaches_a_dense_grids_optimum_on_a_tenth_of_its_runs(grid):
    start = {"filters.ekf.alpha": 0.3, "filters.ekf.beta": 0.9}
    tuning = jaxse.tune(SCENARIO, "ekf", method="gradient", runs=272, trials=16, overrides=start)
    assert tuning.summary["runs"] + tuning.summary["confirming_runs"] <= grid.size * 8 / 10
    assert at(tuning.best) < 1.01 * grid.min()
    assert tuning.summary["difference"]["ci95"][1] < 0


def test_search_finds_it_too_and_writes_a_scenario_that_run_accepts(grid, tmp_path):
    tuning = jaxse.tune(SCENARIO, "ekf", method="search", runs=2560, trials=16, out=tmp_path)
    assert (tuning.summary["runs"], tuning.summary["screened_with"]) == (2560, "shared")
    assert at(tuning.best) < 1.01 * grid.min()
    rerun = jaxse.run(tmp_path / "tuned.toml", trials=8)
    assert rerun.metric("ekf")["mean"] == pytest.approx(at(tuning.best))
    seen = jaxse.run(SCENARIO, trials=16).dataset.j[0]
    assert not np.isclose(tuning.dataset.held_out.sel(setting="start"), seen).any()
    assert jaxse.load(tmp_path).summary == tuning.summary


def test_auto_says_when_the_optimum_is_on_a_bound():
    tuning = jaxse.tune(SCENARIO, "ekf", params="alpha=0.1:0.3,beta", runs=200, trials=16)
    assert tuning.summary["on_bound"]["alpha"] == "upper"
    assert "alpha lies on its upper bound, 0.3." in tuning.notes


def test_the_fitted_centre_recovers_a_bias():
    overrides = {"network.case": "ieee14", "steps": 10, "filters.debiased.center": 0.0}
    tuning = jaxse.tune(
        "sun-ieee30-biased",
        "debiased",
        params="center",
        method="search",
        runs=150,
        trials=8,
        overrides=overrides,
    )
    assert tuning.best["center"] == pytest.approx(2.0, abs=0.15)


def test_the_gradient_of_a_long_run_passes_its_checkpoints():
    setup = load_scenario(
        small(steps=70, meters={"period": 5, "groups": [{"device": "pmu", "buses": [4]}]})
    )
    alpha = {"alpha": np.array([0.6, 0.6 + 1e-6, 0.6 - 1e-6])}
    with open_workspace(dict, 0, block_size=1) as workspace:
        plan = Plan(("mae_va",), gradient=True)
        tally = workspace.runner.run(
            setup.filters["ekf"], setup.experiment(), plan, range(1), alpha
        ).tally
    _, up, down = tally.per_trial["mae_va"][:, 0]
    assert tally.sums["gradient"][0, 0] == pytest.approx((up - down) / 2e-6, rel=1e-4)


def test_the_likelihood_tunes_on_recorded_readings_without_a_truth():
    stiff = {"forecast": "persistence", "process_variance": 1e-10}
    scenario = small(steps=60, load={"model": "walk", "paths": 1}, filters={"ekf": stiff})
    readings, _ = jaxse.simulate(scenario)
    options = {"params": "process_variance", "method": "search", "runs": 30}
    tuning = jaxse.tune(scenario, "ekf", measurements=readings, **options)
    assert tuning.summary["difference"]["ci95"][1] < 0

    model, frames, states, _ = jaxse.problem(scenario)
    h = textbook.FullMetering(jaxse.load_network("ieee14"))

    def textbook_deviance(variance):
        terms = []

        def update(forecast, prior, z):
            slope, innovation = h.jacobian(forecast), z - h(forecast)
            spread = slope @ prior @ slope.T + np.diag(model.sigma**2)
            terms.append(innovation @ np.linalg.solve(spread, innovation))
            terms.append(np.linalg.slogdet(spread)[1])
            return textbook.ekf(h, model.sigma)(forecast, prior, z)

        textbook.holt_filter(update, states[0], frames.values[:42], alpha=1, beta=0, q=variance)
        return sum(terms)

    likeliest = min(np.logspace(-8, -4, 41), key=textbook_deviance)
    assert tuning.best["process_variance"] == pytest.approx(likeliest, rel=0.2)


def test_a_sweep_equals_separate_runs():
    vary = {
        "load.change": [0.1, 0.2],
        "filters.ekf.beta": [0.2, 0.7],
        "filters.ekf.start": ["truth"],
    }
    sweep = jaxse.sweep(SCENARIO, vary, trials=8)
    point = {"load.change": 0.2, "filters.ekf.beta": 0.7}
    alone = jaxse.run(SCENARIO, trials=8, overrides=point).metric("ekf", "mae_va")
    cell = sweep.dataset.mae_va.sel(point).squeeze()
    assert cell.values.tolist() == pytest.approx([alone["mean"], *alone["ci95"], alone["median"]])
    assert len(np.unique(sweep.dataset.j.sel(statistic="mean"))) == 4

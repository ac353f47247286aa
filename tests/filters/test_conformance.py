"""What must hold for every registered filter."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxse
from jaxse.filters import Frame, make_filter, with_parameters
from jaxse.filters.kalman import KalmanFilter
from jaxse.filters.options import options_of, tunable
from jaxse.filters.presets import PRESETS
from jaxse.grid.model import linear_model, network_model
from jaxse.io.scenario.setup import load_scenario
from tests import textbook
from tests.support import MIXTURE, estimates, small, track

KALMAN = [name for name, preset in PRESETS.items() if preset.kind is KalmanFilter]
# Options under which a robust filter has no reason left to differ from its plain self.
PLAIN = {
    **dict.fromkeys(("ekf", "iekf", "ukf", "ckf", "sckf", "isckf"), ()),
    **dict.fromkeys(("mcc-ekf", "mcukf", "mcvukf"), (("bandwidth", 1e8),)),
}


@functools.cache
def case():
    scenario = small(steps=12, noise=MIXTURE)
    setup = load_scenario(scenario)
    trials = [jaxse.problem(scenario, trial=trial) for trial in (0, 1)]
    before = np.vstack([trials[0].truth[:1], trials[0].truth[:-1]])
    frames = [dataclasses.replace(trial.frames, previous_truth=before) for trial in trials]
    return setup, trials[0].truth, frames


def covariances(factors):
    return factors @ np.swapaxes(factors, -1, -2)


@pytest.mark.parametrize("name", PRESETS)
def test_a_batch_with_absent_readings_equals_single_runs_without_those_channels(name):
    setup, truth, frames = case()
    kept = np.arange(len(setup.channels)) % 9 != 4
    masked = [dataclasses.replace(f, values=np.where(kept, f.values, np.nan)) for f in frames]
    filter = make_filter(name).prepare(setup.network, setup.channels)
    batch = jax.tree.map(lambda *rows: np.stack(rows), *masked)
    means, factors = jax.vmap(lambda f: estimates(filter, setup.model, truth[0], f))(batch)

    fewer = setup.channels[kept]
    filter, model = (
        make_filter(name).prepare(setup.network, fewer),
        network_model(setup.network, fewer),
    )
    for trial, frame in enumerate(frames):
        frame = dataclasses.replace(frame, values=frame.values[:, kept], sigma=frame.sigma[:, kept])
        alone, factor = estimates(filter, model, truth[0], frame)
        np.testing.assert_allclose(means[trial], alone, atol=1e-8, rtol=0)
        assert np.abs(alone - truth).max() < 0.3
        if factor is not None:
            np.testing.assert_allclose(covariances(factors[trial]), covariances(factor), atol=1e-10)
            np.testing.assert_array_equal(factor, np.tril(factor))
            assert np.linalg.eigvalsh(covariances(factor)).min() > 0


class Linear:
    def __init__(self, matrix):
        self.matrix = matrix

    def __call__(self, x):
        return self.matrix @ x

    def jacobian(self, x):
        return self.matrix


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *PLAIN.items(),
        ("ukf", (("kappa", "3-n"),)),
        ("ekf", (("solver", "qr"),)),
        ("mcc-ekf", (("bandwidth", 1e8), ("solver", "qr"))),
        ("ekf", (("reweight", "huber"), ("threshold", 1e8))),
        ("ekf", (("reweight", "student-t"), ("nu", 1e12))),
        ("sckf", (("reweight", "correntropy"), ("bandwidth", 1e8), ("gate", 1e8))),
    ],
)
def test_on_a_linear_gaussian_model_it_is_the_kalman_filter(name, options):
    rng = np.random.default_rng(0)
    matrix, sigma, steps = rng.normal(size=(9, 5)), rng.uniform(0.005, 0.02, 9), 10
    readings = rng.normal(0, 1e-3, (steps, 5)).cumsum(0) @ matrix.T + sigma * rng.normal(
        size=(steps, 9)
    )
    frames = Frame(readings, np.tile(sigma, (steps, 1)), np.ones(steps), np.ones(steps, bool))
    filter = make_filter(name, **dict(options), recover=False)
    means, factors = estimates(filter, linear_model(matrix, sigma), np.zeros(5), frames)
    expected = textbook.holt_filter(textbook.ekf(Linear(matrix), sigma), np.zeros(5), readings)
    np.testing.assert_allclose(means, expected[0], atol=1e-10, rtol=0)
    np.testing.assert_allclose(covariances(factors), expected[1], atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("name", "options", "plain"),
    [
        ("sckf", {}, "ckf"),
        ("mcc-ekf", {"bandwidth": 1e8}, "ekf"),
        ("mcukf", {"bandwidth": 1e8}, "ukf"),
    ],
)
def test_on_a_network_it_equals_its_plain_form(name, options, plain):
    setup, truth, frames = case()
    ours = estimates(make_filter(name, **options, recover=False), setup.model, truth[0], frames[0])
    theirs = estimates(make_filter(plain), setup.model, truth[0], frames[0])
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-10, rtol=0)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", KALMAN)
def test_gradients_match_finite_differences(name):
    setup, truth, frames = case()
    filter = make_filter(name, recover=name == "mcc-ekf").prepare(setup.network, setup.channels)
    start = {
        k: v + 0.1 * (v == 0) for k, (v, _) in tunable(filter).items() if isinstance(v, np.ndarray)
    }
    first = jax.tree.map(lambda rows: rows[:4], frames[0])

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(values):
        info = track(with_parameters(filter, values), setup.model, truth[0], first)
        return jnp.sum((info.estimate - truth[:4]) ** 2)

    value, gradient = loss(start)
    assert sum(abs(gradient[key] * at) > 1e-4 * value for key, at in start.items()) >= 3
    for key, at in start.items():
        up, down = (loss(start | {key: np.asarray(at * (1 + h))})[0] for h in (1e-5, -1e-5))
        np.testing.assert_allclose(
            gradient[key] * at, (up - down) / 2e-5, rtol=1e-4, atol=1e-6 * float(value), err_msg=key
        )


@pytest.mark.parametrize("name", PRESETS)
def test_its_options_rebuild_it(name):
    filter = make_filter(name)
    assert eqx.tree_equal(make_filter(name, **options_of(filter)), filter)

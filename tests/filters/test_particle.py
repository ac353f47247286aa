"""Resampling, likelihoods, and the particle and Koopman filters against a plain Kalman filter."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxse import Frame, make_filter
from jaxse.filters.particle import Gaussian, Laplace, Sampler, StudentT, residual_resample
from jaxse.grid.model import linear_model

H, SIGMA = np.array([[1.0, 0.0], [1.0, 1.0], [0.5, -1.0]]), np.array([0.3, 0.2, 0.4])
TURN = np.array([[0.98, 0.08], [-0.08, 0.98]])
STEPS, Q, P0 = 20, 0.01, 0.05
VARIANCES = {"process_variance": Q, "initial_variance": P0}
# Two linear functions and a constant fit the turn exactly, from frame 4 on.
EXACT = {"dictionary": "polynomial", "degree": 1, "snapshots": 3, "history": "truth", **VARIANCES}


def simulate(transition):
    truth = np.array([np.linalg.matrix_power(transition, k) @ [2.0, 1.0] for k in range(STEPS)])
    readings = truth @ H.T + SIGMA * np.random.default_rng(0).normal(size=(STEPS, 3))
    readings[9, 1] = readings[12] = np.nan
    return truth, readings


def kalman(transition, x, readings):
    """Means and standard deviations, by the textbook's equations."""
    p, means, spreads = P0 * np.eye(2), [], []
    for row in readings:
        seen = ~np.isnan(row)
        x, p, h = transition @ x, transition @ p @ transition.T + Q * np.eye(2), H[seen]
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + np.diag(SIGMA[seen] ** 2))
        x, p = x + gain @ (row[seen] - h @ x), p - gain @ h @ p
        means.append(x)
        spreads.append(np.sqrt(np.diag(p)))
    return np.array(means), np.array(spreads)


@eqx.filter_jit
def track(filter, truth, readings):
    model = linear_model(H, SIGMA)

    def step(state, row):
        state, info = filter.step(model, state, Frame(row[0], SIGMA, previous_truth=row[1]))
        return state, info.estimate

    before = truth[np.maximum(np.arange(STEPS) - 1, 0)]
    return jax.lax.scan(step, filter.init(model, truth[0]), (readings, before))[1]


def test_residual_resampling_is_unbiased_and_keeps_the_whole_copies():
    weights = np.array([0.02, 0.47, 0.0, 0.21, 0.3])
    keys = jax.random.split(jax.random.key(0), 20_000)
    parents = np.asarray(jax.jit(jax.vmap(residual_resample, (0, None)))(keys, weights))
    copies = (parents[:, :, None] == np.arange(5)).sum(1)
    assert_allclose(copies.mean(0), 5 * weights, atol=0.015)
    assert_array_equal(copies.min(0), np.floor(5 * weights))
    assert not copies[:, 2].any()


@pytest.mark.parametrize(
    ("weights", "afterwards"),
    [([0.4, 0.3, 0.2, 0.1], [0.4, 0.3, 0.2, 0.1]), ([0.7, 0.1, 0.1, 0.1], [0.25] * 4)],
)
def test_particles_are_resampled_only_below_half_their_number(weights, afterwards):
    sampler, points = Sampler(particles=4), np.arange(4.0)[None]
    cloud = sampler.cloud(np.zeros(1), None)
    cloud, mean = eqx.filter_jit(sampler.weigh)(cloud, points, np.log(weights) - 1e5)
    assert_allclose(np.exp(cloud.log_weights), afterwards)
    assert_allclose(mean, points @ weights)


@pytest.mark.parametrize(
    ("likelihood", "law"),
    [(Gaussian(), stats.norm), (Laplace(), stats.laplace(0, 0.5**0.5)), (StudentT(3), stats.t(3))],
)
def test_likelihoods_match_scipy(likelihood, law):
    errors = np.linspace(-8, 8, 9)
    assert_allclose(likelihood(errors), law.logpdf(errors) - law.logpdf(0), atol=1e-12)


def test_the_bootstrap_filter_converges_to_the_kalman_filter():
    truth, readings = simulate(np.eye(2))
    means, spreads = kalman(np.eye(2), truth[0], readings)
    estimates = track(make_filter("pf", particles=30_000, **VARIANCES), truth, readings)
    assert np.abs((estimates - means) / spreads).max() < 0.08


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [("kkf", {"fit": "once"}, 1e-9), ("kkpf", {"fit": "sliding", "particles": 30_000}, 0.08)],
)
def test_koopman_filters_are_the_ekf_and_then_the_kalman_filter_of_the_true_dynamics(
    name, options, tolerance
):
    truth, readings = simulate(TURN)
    estimates = track(make_filter(name, **EXACT, **options), truth, readings)
    warm_up, _ = kalman(np.eye(2), truth[0], readings[:4])
    assert_allclose(estimates[:4], warm_up, atol=1e-12)
    means, spreads = kalman(TURN, warm_up[-1], readings[4:])
    assert np.abs((estimates[4:] - means) / spreads).max() < tolerance


def test_no_true_state_after_the_start_reaches_a_filter_whose_history_is_its_estimates():
    filter, (truth, readings) = make_filter("kkpf", **VARIANCES), simulate(TURN)
    poisoned = np.vstack([truth[:1], np.full((STEPS - 1, 2), np.nan)])
    estimates = track(filter, truth, readings)
    assert not filter.oracle_aided  # so the engine does not even offer it the truth
    assert np.isfinite(estimates).all()
    assert_array_equal(track(filter, poisoned, readings), estimates)

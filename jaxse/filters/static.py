"""Static estimates from one frame: the `wls` baseline, and the start of the other filters."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxse.errors import InputError
from jaxse.filters.base import Filter, Frame, Info
from jaxse.filters.forecast import Persistence
from jaxse.filters.linearise import Jacobian
from jaxse.filters.loop import has_settled, iterate
from jaxse.filters.options import choice, count, flag, number
from jaxse.filters.solvers import solve
from jaxse.filters.update import uses_qr
from jaxse.grid.model import Model

_GEOMETRIC_MEAN_OF_NORMAL = 0.53  # of |N(0, 1)|


def noise_scale(errors: Float[Array, " m"], present: Array) -> Array:
    """A spread that outliers barely move and that needs no sort. At least 1, as σ is trusted."""
    logs = jnp.where(present, 0.5 * jnp.log(errors**2 + 1e-4), 0.0)
    return jnp.maximum(
        jnp.exp(logs.sum() / jnp.maximum(present.sum(), 1)) / _GEOMETRIC_MEAN_OF_NORMAL, 1.0
    )


def robust_weights(model: Model, errors: Float[Array, " m"], present: Array) -> Float[Array, " m"]:
    """Cauchy weights whose scale shrinks as the fit improves, so early passes reject little."""
    weights = 1 / (1 + (errors / (3 * noise_scale(errors, present))) ** 2)
    return weights if model.is_exact is None else jnp.where(model.is_exact, 1.0, weights)


class StaticEstimator(Filter):
    """Gauss-Newton on each frame alone.

    Each step is damped by a unit prior around the last iterate. That leaves the solution as it
    is, and holds still the states that the frame cannot see.
    """

    robust: bool = flag(False)
    max_iterations: int = count(20, high=1000)
    tolerance: Array = number(1e-7, low=0)
    solver: str = choice("auto", "cholesky", "qr")

    @property
    def shared_forecast(self) -> Any:
        return None if self.robust else Persistence()

    def init(self, model: Model, x0: Array, key: Array | None = None) -> Array:
        return jnp.asarray(x0)

    def step(self, model: Model, state: Array, frame: Frame) -> tuple[Array, Info]:
        n = model.state_count
        tolerance = jnp.maximum(self.tolerance, 30 * jnp.finfo(state.dtype).eps)

        def gauss_newton(x: Array, index: Array) -> tuple[Array, tuple, Array]:
            regression = Jacobian()(model, frame, x, None)
            errors, weights = regression.innovation, jnp.where(frame.present, 1.0, 0.0)
            if self.robust:
                weights *= robust_weights(model, errors, frame.present)
            solution = solve(regression, errors, jnp.ones(n), weights, uses_qr(self.solver, model))
            gain = solution.inverse_times(regression.slope.dense().T / frame.sigma[None, :])
            new = x + solution.u
            return new, (solution, weights, gain), has_settled(new, x, tolerance)

        x, (solution, weights, gain), passes = iterate(gauss_newton, state, self.max_iterations)
        factor = solution.posterior_factor(jnp.eye(n))
        return x, Info(x, state, factor, weights=weights, iterations=passes, gain=gain)


@eqx.filter_jit
def robust_estimate(model: Model, frame: Frame) -> Info:
    """A static estimate that needs no first guess and shrugs off gross errors."""
    estimator = StaticEstimator(robust=True, tolerance=1e-4)  # type: ignore[arg-type]
    return estimator.step(model, jnp.asarray(model.nominal), frame)[1]


def starting_state(
    start: str, model: Model, first_frame: Frame, truth: Array | None = None
) -> Float[Array, " n"]:
    """The `x0` that a filter's `start` option names."""
    if start == "wls":
        return robust_estimate(model, first_frame).estimate
    if start == "truth" and truth is None:
        raise InputError('start = "truth" needs true states: use "wls" or "flat" on recordings')
    return jnp.asarray(model.flat if start == "flat" else truth)

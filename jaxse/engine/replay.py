"""One filter over recorded frames, one at a time or many at once, with what a user reads off it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxse.filters.base import Filter, Frame, Info
from jaxse.filters.kalman import KalmanFilter
from jaxse.filters.static import starting_state
from jaxse.grid.model import Model

_LEAST_RESIDUAL_VARIANCE = 0.01  # of σ²: a critical reading's residual has none, and tells nothing


class Carried(eqx.Module):
    state: Any
    is_lost: Array  # the last estimate was not finite, or there was none


class Reading(eqx.Module):
    """What one frame yields."""

    estimate: Float[Array, " n"]
    std: Float[Array, " n"]
    fitted: Float[Array, " m"]
    normalised_residual: Float[Array, " m"]
    weight: Float[Array, " m"]
    restarted: Array
    forecast: Float[Array, "horizon n"] | None
    forecast_std: Float[Array, "horizon n"] | None


def _fresh(filter: Filter, model: Model, x0: Array) -> Any:
    return filter.init(model, x0, jax.random.key(0))


def before_first_frame(filter: Filter, model: Model) -> Carried:
    """Only the shapes matter: the first frame restarts the filter."""
    shapes = jax.eval_shape(lambda: _fresh(filter, model, jnp.asarray(model.nominal)))
    return Carried(jax.tree.map(jnp.zeros_like, shapes), jnp.asarray(True))


def _normalised_residual(
    model: Model, frame: Frame, info: Info, weight: Array
) -> tuple[Array, Array]:
    fitted, jacobian = model.linearise(info.estimate)
    variance = jnp.ones_like(fitted)
    if info.factor is not None:
        from_state = jnp.sum((jacobian.dense() @ info.factor) ** 2, axis=1) / frame.sigma**2
        # A reading that was used pulled the fit towards itself; one that was rejected did not.
        variance += (1 - 2 * jnp.minimum(weight, 1)) * from_state
    residual = frame.whitened(model, fitted) / jnp.sqrt(
        jnp.maximum(variance, _LEAST_RESIDUAL_VARIANCE)
    )
    return fitted, jnp.where(frame.present, residual, jnp.nan)


def take_frame(
    filter: Filter, model: Model, carried: Carried, frame: Frame, after_gap: Array, horizon: int = 0
) -> tuple[Carried, Reading]:
    """Step once. After a long gap or a failure, start afresh from this frame."""
    restart = carried.is_lost | after_gap
    state = jax.lax.cond(
        restart,
        lambda: _fresh(filter, model, starting_state(filter.start, model, frame)),
        lambda: carried.state,
    )
    frame = dataclasses.replace(frame, dt=jnp.where(restart, 1.0, frame.dt))
    state, info = filter.step(model, state, frame)
    weight = jnp.ones(len(frame.values)) if info.weights is None else info.weights
    ahead: tuple = (None, None)
    if horizon and isinstance(filter, KalmanFilter):
        ahead = filter.forecast_ahead(model, state, jnp.arange(1, horizon + 1))
    fitted, residual = _normalised_residual(model, frame, info, weight)
    weight = jnp.where(frame.present, weight, jnp.nan)
    reading = Reading(
        info.estimate, info.std, fitted, residual, weight, restart | info.recovered, *ahead
    )
    return Carried(state, ~jnp.isfinite(info.estimate).all()), reading


@eqx.filter_jit
def take_frames(
    filter: Filter,
    model: Model,
    carried: Carried,
    frames: Frame,
    after_gap: Any,
    horizon: int = 0,
    keep_states: bool = False,
) -> tuple[Carried, tuple[Reading, Any]]:
    """`take_frame` over the first axis. The filter's states are kept for smoothing, if asked."""

    def one(carried: Carried, inputs: tuple[Frame, Array]) -> tuple[Carried, tuple]:
        carried, reading = take_frame(filter, model, carried, *inputs, horizon)
        return carried, (reading, carried.state if keep_states else None)

    return jax.lax.scan(one, carried, (frames, after_gap))

"""Faults of the meters: gross errors and lost readings."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxse.simulation.noise import uniform_pair


class MeterEvent(eqx.Module):
    """From step `first` up to but not including `last`, on the marked channels."""

    first: np.ndarray
    last: np.ndarray
    channels: np.ndarray

    def _strikes(self, step: Array) -> Array:
        return (jnp.asarray(self.channels) & (self.first <= step) & (step < self.last))[:, None]


class GrossError(MeterEvent):
    """Readings become `factor × reading + offset`."""

    factor: np.ndarray
    offset: np.ndarray  # per channel

    def __call__(self, readings: Float[Array, "m trials"], trials: Array, step: Array) -> Array:
        spoiled = self.factor * readings + self.offset[:, None]
        return jnp.where(self._strikes(step), spoiled, readings)


class Loss(MeterEvent):
    """Readings are lost: all of them, or with a `key` each by chance."""

    probability: np.ndarray
    key: np.ndarray | None

    def __call__(self, readings: Float[Array, "m trials"], trials: Array, step: Array) -> Array:
        lost = self._strikes(step)
        if self.key is not None:
            lost &= uniform_pair(self.key, trials, step, len(readings))[0] < self.probability
        return jnp.where(lost, jnp.nan, readings)

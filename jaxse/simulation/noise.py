"""Noise in units of σ. A draw depends only on the key, the trial, the step and the channel."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxse.grid.elementary import log, sincos
from jaxse.grid.sparse import stored


class Component(NamedTuple):
    """One part of a mixture: mean + scale × a standard draw. Cauchy is Student-t with dof 1."""

    family: str  # "gaussian", "laplace" or "student-t"
    weight: float = 1.0
    mean: float = 0.0
    scale: float = 1.0
    dof: float = 1.0

    def density(self, x: np.ndarray) -> np.ndarray:
        z, dof = (x - self.mean) / self.scale, self.dof
        if self.family == "student-t":
            constant = (
                math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
            )
            logarithm = constant - (dof + 1) / 2 * np.log1p(z**2 / dof)
        else:
            is_laplace = self.family == "laplace"
            logarithm = (
                -np.abs(z) - math.log(2) if is_laplace else -(z**2 + math.log(2 * math.pi)) / 2
            )
        return self.weight * np.exp(logarithm) / self.scale


def stream_key(*labels: int) -> np.ndarray:
    """A generator key that is independent of the key of any other labels."""
    return np.random.SeedSequence([len(labels), *labels]).generate_state(2)


def threefry(key: Sequence[Array], first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3").

    JAX's own is the same hash, but on a CPU it runs as a loop of many small kernels.
    """
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    first, second = first + keys[0], second + keys[1]
    for injection in range(1, 6):
        for turn in (13, 15, 26, 6) if injection % 2 else (17, 29, 16, 24):
            first += second
            second = (second << turn | second >> (32 - turn)) ^ first
        first += keys[injection % 3]
        second += keys[(injection + 1) % 3] + np.uint32(injection)
    return first, second


@functools.partial(jax.jit, static_argnames="channels")
def uniform_pair(
    key: np.ndarray, trials: Int[Array, " trials"], step: Array, channels: int
) -> list[Float[Array, "m trials"]]:
    """Two independent uniforms in (0, 1) per channel and trial, the same in both precisions."""
    counters = jnp.arange(channels, dtype=jnp.uint32)[:, None], trials.astype(jnp.uint32)[None, :]
    flat = [stored(counter.ravel()) for counter in jnp.broadcast_arrays(*counters)]
    words = stored(threefry([key[0], key[1] + step.astype(jnp.uint32)], *flat))
    return [(bits.reshape(channels, -1).astype(float) + 0.5) * 2.0**-32 for bits in words]


class Noise(eqx.Module):
    """A mixture per channel. Each table has a row per component and a column per channel."""

    families: tuple[str, ...] = eqx.field(static=True)
    weight: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    dof: np.ndarray

    def __init__(self, mixtures: Sequence[Sequence[Component]], assigned: np.ndarray) -> None:
        """Channel c draws from `mixtures[assigned[c]]`; -1 means no noise."""
        parts = [(index, part) for index, mixture in enumerate(mixtures) for part in mixture]
        self.families = tuple(part.family for _, part in parts)
        self.weight = np.array([part.weight * (assigned == index) for index, part in parts])
        self.mean = np.array([part.mean for _, part in parts], float)
        self.scale = np.array([part.scale for _, part in parts], float)
        self.dof = np.array([part.dof for _, part in parts], float)

    def draw(self, key: np.ndarray, trials: Array, step: Array) -> Float[Array, "m trials"]:
        radial, turn = uniform_pair(key, trials, step, self.weight.shape[1])
        weight = jnp.asarray(self.weight)[:, :, None]
        starts = jnp.cumsum(weight, 0) - weight

        def chosen(per_component: Sequence[Array] | Array | np.ndarray) -> Array:
            value = jnp.zeros(turn.shape)
            for index in range(len(self.families)):
                reached = (turn >= starts[index]) & (weight[index] > 0)
                value = jnp.where(reached, per_component[index], value)
            return value

        # The place within the chosen component's share is uniform again, which saves a draw.
        place = (turn - chosen(starts)) * chosen(1 / jnp.maximum(weight, 1e-30))
        exponential, direction = -log(radial), sincos(2 * jnp.pi * place)[1]
        # Box and Muller's polar draw, and Bailey's for Student-t, of which it is the limit.
        standard = {
            "gaussian": lambda dof: jnp.sqrt(2 * exponential) * direction,
            "laplace": lambda dof: jnp.where(place < 0.5, exponential, -exponential),
            "student-t": lambda dof: jnp.sqrt(dof * jnp.expm1(2 * exponential / dof)) * direction,
        }
        return chosen(
            [
                self.mean[index] + self.scale[index] * standard[family](self.dof[index])
                for index, family in enumerate(self.families)
            ]
        )


def _quadrature(mixture: Sequence[Component]) -> tuple[np.ndarray, np.ndarray]:
    """Points that are dense at every component's centre and reach far into the tails."""
    offsets = np.sinh(np.linspace(-12, 12, 6001))
    x = np.unique(np.round(np.concatenate([p.mean + p.scale * offsets for p in mixture]), 10))
    return x, sum((part.density(x) for part in mixture), np.zeros(len(x)))


def fisher_information(mixture: Sequence[Component]) -> float:
    """The information in one reading about its true value, in units of 1/σ²."""
    x, density = _quadrature(mixture)
    return float(4 * np.sum(np.diff(np.sqrt(density)) ** 2 / np.diff(x)))


def mean_absolute(mixture: Sequence[Component]) -> float:
    """E|noise|, which is infinite for tails as heavy as Cauchy's."""
    if any(part.family == "student-t" and part.dof <= 1 for part in mixture):
        return np.inf
    x, density = _quadrature(mixture)
    return float(np.trapezoid(np.abs(x) * density, x))

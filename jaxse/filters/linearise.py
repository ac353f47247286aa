"""Linearisations: the readings as a linear regression on whitened unknowns.

With prior x = mean + L·u, the readings in units of σ are `innovation ≈ B·u + noise`, and both u
and the noise have unit covariance. Sigma points append unknowns for what the slope leaves out.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxse.filters.base import Frame
from jaxse.filters.linalg import by_rows, congruent, symmetric, transposed
from jaxse.filters.options import Configurable, flag, number, word
from jaxse.grid.model import Model
from jaxse.grid.sparse import SparseJacobian


class DenseSlope(eqx.Module):
    """Bᵀ, in blocks of rows. Joining them would cost a copy, and hide BᵀWB's symmetry."""

    blocks: tuple[Float[Array, "_ m"], ...]

    def times(self, u: Float[Array, "k ..."]) -> Float[Array, "m ..."]:
        parts = jnp.split(u, np.cumsum([len(block) for block in self.blocks[:-1]], dtype=int))
        products = (part.T @ block for part, block in zip(parts, self.blocks, strict=True))
        return functools.reduce(jnp.add, products).T

    def transposed_times(self, residual: Float[Array, " m"]) -> Float[Array, " k"]:
        return jnp.concatenate([block @ residual for block in self.blocks])

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "k k"]:
        weighted = [weights[None, :] * block for block in self.blocks]
        return symmetric(lambda i, j: weighted[i] @ self.blocks[j].T, len(self.blocks))

    def dense(self) -> Float[Array, "m k"]:
        return jnp.vstack(self.blocks).T


class SparseSlope(eqx.Module):
    """B = H·L with H sparse, never multiplied out unless it is asked for."""

    jacobian: SparseJacobian
    factor: Float[Array, "n k"] | None  # lower triangular, or None for the identity

    def _times_factor(self, rows: Array) -> Array:
        return rows if self.factor is None else rows @ self.factor

    def times(self, u: Float[Array, "k ..."]) -> Float[Array, "m ..."]:
        moves = u if self.factor is None else self.factor @ u
        return (self.jacobian if u.ndim == 1 else self.jacobian.dense()) @ moves

    def transposed_times(self, residual: Float[Array, " m"]) -> Float[Array, " k"]:
        return self._times_factor(self.jacobian.transposed_times(residual))

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "k k"]:
        gram = self.jacobian.gram(weights)
        return gram if self.factor is None else congruent(self.factor, gram)

    def dense(self) -> Float[Array, "m k"]:
        return self._times_factor(self.jacobian.dense())


class Regression(eqx.Module):
    """Rows of absent readings are zero throughout."""

    innovation: Float[Array, " m"]
    slope: DenseSlope | SparseSlope
    last_is_negative: bool = eqx.field(static=True, default=False)  # that unknown's "variance"

    def residual(self, u: Float[Array, " k"]) -> Float[Array, " m"]:
        return self.innovation - self.slope.times(u)

    def predicted_variance(self) -> Float[Array, " m"]:
        """Each innovation's variance."""
        return 1 + jnp.sum(self.slope.dense() ** 2, axis=1)


class Linearisation(Configurable):
    """A way to linearise h."""

    def extra_unknowns(self, n: int) -> int:
        return 0

    @abc.abstractmethod
    def __call__(self, model: Model, frame: Frame, x: Array, factor: Array) -> Regression:
        """The regression around `x`, whose prior spread is `factor`."""


class Jacobian(Linearisation):
    """The tangent, by automatic differentiation."""

    def __call__(self, model: Model, frame: Frame, x: Array, factor: Array | None) -> Regression:
        predicted, jacobian = model.linearise(x)
        whitened = jacobian.scaled(jnp.where(frame.present, 1 / frame.sigma, 0.0))
        return Regression(frame.whitened(model, predicted), SparseSlope(whitened, factor))


class Cubature(Linearisation):
    """2n points at ±√n along the factor's columns.

    The slope is their central difference. Their second differences span all that it leaves out of
    the readings' covariance, so no m×m matrix is needed.
    """

    remainder: bool = flag(True)

    def extra_unknowns(self, n: int) -> int:
        return n if self.remainder else 0

    def _kappa(self, n: int) -> Array | float:
        return 0.0

    def _remainder(self, curvature: Float[Array, "n m"]) -> list[Array]:
        return [curvature - curvature.mean(0, keepdims=True)]

    @property
    def _negative_centre(self) -> bool:
        return False

    def __call__(self, model: Model, frame: Frame, x: Array, factor: Array) -> Regression:
        n, own_states = len(x), factor.shape[1] - len(x)
        reach = jnp.sqrt(n + self._kappa(n))
        offsets = reach * by_rows(factor[:, :n])
        values = model(x[:, None] + jnp.hstack([offsets, -offsets, jnp.zeros((n, 1))]))
        values = transposed(values)
        changes = jax.vmap(model.residual, (0, None))(values[:-1], values[-1])
        scale = jnp.where(frame.present, 1 / (2 * reach * frame.sigma), 0.0)[None, :]
        slope, curvature = scale * (changes[:n] - changes[n:]), scale * (changes[:n] + changes[n:])
        blocks = [jnp.pad(slope, ((0, own_states), (0, 0)))]
        return Regression(
            frame.whitened(model, values[-1]) - n / reach * curvature.mean(0),
            DenseSlope((*blocks, *(self._remainder(curvature) if self.remainder else ()))),
            self.remainder and self._negative_centre,
        )


class Unscented(Cubature):
    """2n+1 points at ±√(n+κ). The centre weighs κ/(n+κ), so κ > 0 keeps covariances positive."""

    kappa: Array = number(1.0, positive=True, search=(0.1, 100.0), words=("3-n",))

    def extra_unknowns(self, n: int) -> int:
        return n + self._negative_centre if self.remainder else 0

    def _kappa(self, n: int) -> Array | float:
        return 3.0 - n if self._negative_centre else self.kappa

    def _remainder(self, curvature: Float[Array, "n m"]) -> list[Array]:
        """The centre's term lies along the mean, so a positive one needs no row of its own."""
        n, mean = len(curvature), curvature.mean(0, keepdims=True)
        centre = jnp.sqrt(jnp.abs(self._kappa(n)) / (n + self._kappa(n))) * mean
        if self._negative_centre:
            return [curvature - mean, n**0.5 * centre]
        return [curvature - (mean - centre)]

    @property
    def _negative_centre(self) -> bool:
        return word(self.kappa) == "3-n"

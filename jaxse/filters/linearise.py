"""Linearisations: the readings as a linear regression on whitened unknowns.

With prior x = mean + L·u, the readings in units of σ are `innovation ≈ B·u + noise`, and both u
and the noise have unit covariance. Sigma points append unknowns for what the slope leaves out.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxse.filters.base import Frame
from jaxse.filters.linalg import transposed
from jaxse.filters.options import Configurable, flag, number, word
from jaxse.grid.model import Model
from jaxse.grid.sparse import SparseJacobian


class DenseSlope(eqx.Module):
    """B as a matrix."""

    matrix: Float[Array, "m k"]

    def times(self, u: Float[Array, "k ..."]) -> Float[Array, "m ..."]:
        return self.matrix @ u

    def transposed_times(self, residual: Float[Array, " m"]) -> Float[Array, " k"]:
        return residual @ self.matrix

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "k k"]:
        return transposed(self.matrix) @ (weights[:, None] * self.matrix)

    def dense(self) -> Float[Array, "m k"]:
        return self.matrix


class SparseSlope(eqx.Module):
    """B = H·L with H sparse, never multiplied out unless it is asked for."""

    jacobian: SparseJacobian
    factor: Float[Array, "n k"] | None  # None for the identity

    def _times_factor(self, rows: Array) -> Array:
        return rows if self.factor is None else rows @ self.factor

    def times(self, u: Float[Array, "k ..."]) -> Float[Array, "m ..."]:
        moves = u if self.factor is None else self.factor @ u
        return (self.jacobian if u.ndim == 1 else self.jacobian.dense()) @ moves

    def transposed_times(self, residual: Float[Array, " m"]) -> Float[Array, " k"]:
        return self._times_factor(self.jacobian.transposed_times(residual))

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "k k"]:
        if self.factor is None:
            return self.jacobian.gram(weights)
        rows = transposed(self.factor)
        return (rows @ self.jacobian.gram(weights)) @ rows.T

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

    def _bias_column(self, bias: Array, n: int) -> list[Array]:
        return []

    @property
    def _negative_centre(self) -> bool:
        return False

    def __call__(self, model: Model, frame: Frame, x: Array, factor: Array) -> Regression:
        n, own_states = len(x), factor.shape[1] - len(x)
        reach = jnp.sqrt(n + self._kappa(n))
        offsets = transposed(reach * factor[:, :n].T)
        values = model(x[:, None] + jnp.hstack([offsets, -offsets, jnp.zeros((n, 1))]))
        ahead, behind = jnp.split(model.residual(values[:, :-1], values[:, -1:]), 2, axis=1)
        curvature = (ahead + behind) / (2 * reach)
        bias = curvature.sum(1) / reach
        columns = [(ahead - behind) / (2 * reach), jnp.zeros((len(bias), own_states))]
        if self.remainder:
            columns += [curvature - curvature.mean(1, keepdims=True), *self._bias_column(bias, n)]
        rows = jnp.where(frame.present, 1 / frame.sigma, 0.0)[:, None]
        return Regression(
            frame.whitened(model, values[:, -1] + bias),
            DenseSlope(rows * jnp.hstack(columns)),
            self.remainder and self._negative_centre,
        )


class Unscented(Cubature):
    """2n+1 points at ±√(n+κ). The centre weighs κ/(n+κ), so κ > 0 keeps covariances positive."""

    kappa: Array = number(1.0, positive=True, search=(0.1, 100.0), words=("3-n",))

    def extra_unknowns(self, n: int) -> int:
        return n + 1 if self.remainder else 0

    def _kappa(self, n: int) -> Array | float:
        return 3.0 - n if self._negative_centre else self.kappa

    def _bias_column(self, bias: Array, n: int) -> list[Array]:
        return [jnp.sqrt(jnp.abs(self._kappa(n)) / n) * bias[:, None]]

    @property
    def _negative_centre(self) -> bool:
        return word(self.kappa) == "3-n"

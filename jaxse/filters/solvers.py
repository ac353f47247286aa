"""Three ways to solve a weighted regression: minimise Σ c·u² + Σ w·(target − B·u)².

G = diag(c) + BᵀWB is its normal matrix. The first `n` unknowns are the state's.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxse.filters.linalg import (
    bands,
    cholesky,
    divide_by_transposed,
    solve_lower,
    times_transposed,
    transposed,
    triangularise,
)
from jaxse.filters.linearise import Regression, SparseSlope


class Factored(eqx.Module):
    """`root` is the Cholesky factor of G with the unknowns in reverse order.

    That order makes the posterior's factor lower triangular at no cost.
    """

    u: Float[Array, " k"]
    root: Float[Array, "k k"]

    def inverse_times(self, right: Array) -> Array:
        return solve_lower(self.root, solve_lower(self.root, right[::-1]), transposed=True)[::-1]

    def posterior_factor(self, prior_factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """`prior_factor` is lower triangular, so a band of rows needs only a corner of `root`."""
        n, parts = len(prior_factor), []
        for band in bands(n):
            rows, corner = prior_factor[band, : band.stop], self.root[-band.stop :, -band.stop :]
            solved = divide_by_transposed(rows[:, ::-1], corner)[:, ::-1]
            parts.append(jnp.pad(solved, ((0, 0), (0, n - band.stop))))
        return jnp.vstack(parts)

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.root)))


class Indefinite(eqx.Module):
    """G itself, for when a negative sigma-point weight leaves it without a factor."""

    u: Float[Array, " k"]
    normal: Float[Array, "k k"]

    def inverse_times(self, right: Array) -> Array:
        return jnp.linalg.solve(self.normal, right)

    def posterior_factor(self, prior_factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
        n = len(prior_factor)
        return prior_factor @ cholesky(self.inverse_times(jnp.eye(len(self.u), n))[:n])

    def log_determinant(self) -> Array:
        return jnp.linalg.slogdet(self.normal)[1]


Solution = Factored | Indefinite


def _signed(regression: Regression, prior_weights: Array) -> Array:
    return prior_weights.at[-1].multiply(-1) if regression.last_is_negative else prior_weights


def _root(weights: Array) -> Array:
    """A square root whose gradient is finite at a weight of zero."""
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1.0)), 0.0)


def solve(
    regression: Regression, target: Array, prior_weights: Array, weights: Array, use_qr: bool
) -> Solution:
    """QR costs several times more, and survives where forming G would round the prior away."""
    slope, k = regression.slope, len(prior_weights)
    if use_qr and not regression.last_is_negative:
        rows = _root(weights)[:, None] * jnp.hstack([slope.dense()[:, ::-1], target[:, None]])
        prior_rows = jnp.diag(jnp.append(jnp.sqrt(prior_weights)[::-1], 1.0))
        lower = triangularise(jnp.vstack([rows, prior_rows]).T)
        root = lower[:k, :k]
        return Factored(solve_lower(root, lower[k, :k], transposed=True)[::-1], root)
    normal = slope.gram(weights) + jnp.diag(_signed(regression, prior_weights))
    right = slope.transposed_times(weights * target)
    if regression.last_is_negative:
        return Indefinite(jnp.linalg.solve(normal, right), normal)
    root = cholesky(normal[::-1, ::-1])
    return Factored(Factored(right, root).inverse_times(right), root)


def state_response(solution: Solution, prior_factor: Float[Array, "n n"]) -> Float[Array, "k n"]:
    """G⁻¹Lᵀ: how the state moves with each entry of the normal equations' right-hand side."""
    n, k = len(prior_factor), len(solution.u)
    return solution.inverse_times(jnp.vstack([prior_factor.T, jnp.zeros((k - n, n))]))


def gain_rows(regression: Regression, solution: Solution, prior_factor: Array) -> Array:
    """B G⁻¹Lᵀ, the gain's transpose before the weights. For a Jacobian that is just H P."""
    slope = regression.slope
    if isinstance(slope, SparseSlope):
        rows = slope.jacobian.dense()
        covariance = times_transposed(solution.posterior_factor(prior_factor), is_lower=True)
        return rows @ covariance[: rows.shape[1]]
    return slope.times(state_response(solution, prior_factor))


def joseph_factor(
    regression: Regression,
    solution: Solution,
    prior_factor: Array,
    prior_weights: Array,
    weights: Array,
    use_qr: bool,
) -> Float[Array, "n n"]:
    """The covariance factor of a weighted solution, if the unweighted P⁻ and R were the truth."""
    spread = state_response(solution, prior_factor)
    if use_qr and not regression.last_is_negative:
        from_readings = weights[:, None] * regression.slope.times(spread)
        return triangularise(jnp.vstack([prior_weights[:, None] * spread, from_readings]).T)
    middle = regression.slope.gram(weights**2) + jnp.diag(_signed(regression, prior_weights**2))
    return cholesky((transposed(spread) @ middle) @ spread)

"""Triangular factors, written so that LAPACK gets its fastest variants without transposing."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxse.grid.sparse import stored


def transposed(matrix: Float[Array, "a b"]) -> Float[Array, "b a"]:
    """A transpose to multiply by. Folded into the product, it would get a slower kernel."""
    return stored(matrix.T.ravel()).reshape(matrix.shape[::-1])  # flat, to fix its layout too


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a symmetric matrix; NaN if that is not positive definite."""
    # The transpose is the same matrix, already in LAPACK's column-major order.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def triangularise(columns: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The lower factor of `columns @ columns.T`, by QR, without forming that product."""
    factor = jnp.linalg.qr(columns.T, mode="r").T
    return factor * jnp.where(jnp.diagonal(factor) < 0, -1.0, 1.0).astype(factor.dtype)[None, :]


def solve_lower(factor: Float[Array, "n n"], right: Array, transposed: bool = False) -> Array:
    """`factor⁻¹ right`, or `factor⁻ᵀ right`, for a vector or a matrix."""
    columns = right.reshape(len(right), -1)
    solved = lax.linalg.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=transposed
    )
    return solved.reshape(right.shape)


def divide_by_transposed(left: Float[Array, "k n"], factor: Float[Array, "n n"]) -> Array:
    """`left factor⁻ᵀ`, the fastest of the four triangular solves."""
    return lax.linalg.triangular_solve(factor, left, left_side=False, lower=True, transpose_a=True)

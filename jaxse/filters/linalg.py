"""Triangular factors and their products, written so that each gets its fastest kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Float

from jaxse.grid.sparse import stored


@jax.jit
def by_rows(matrix: Float[Array, "a b"]) -> Float[Array, "a b"]:
    """On a CPU, stored row by row, whatever layout the compiler would have carried over."""
    return lax.platform_dependent(
        matrix, cpu=lambda m: stored(with_layout_constraint(m, Layout((0, 1)))), default=lambda m: m
    )


def transposed(matrix: Float[Array, "a b"]) -> Float[Array, "b a"]:
    """A transpose to multiply by. Folded into the product, it would get a slower kernel."""
    return by_rows(matrix.T)


@jax.custom_jvp
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a symmetric matrix; NaN if that is not positive definite."""
    # The transpose is the same matrix, already in LAPACK's column-major order.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """L·Φ(L⁻¹ dP L⁻ᵀ), with every operation from the right, where the kernels are faster."""
    factor, size = cholesky(*primals), len(tangents[0])
    whitened = divide_by_transposed(divide_by_transposed(tangents[0], factor).T, factor)
    upper_half = np.triu(np.ones((size, size))) - np.eye(size) / 2
    return factor, by_rows((whitened * upper_half.astype(factor.dtype)) @ by_rows(factor).T).T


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


@jax.custom_jvp
def _inner(a: Float[Array, "i k"], b: Float[Array, "j k"]) -> Float[Array, "i j"]:
    return a @ b.T


@_inner.defjvp
def _inner_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """With each tangent on the left, the backward pass has no slow transposed product."""
    (a, b), (da, db) = primals, tangents
    return _inner(a, b), da @ b.T + by_rows(db @ a.T).T


def symmetric(block: Callable[[int, int], Array], count: int) -> Float[Array, "n n"]:
    """The symmetric matrix whose blocks on and below the diagonal are `block(row, column)`."""
    lower = stored({(i, j): block(i, j) for i in range(count) for j in range(i + 1)})
    rows = [[lower[i, j] if j <= i else lower[j, i].T for j in range(count)] for i in range(count)]
    return jnp.block(rows)


def bands(size: int) -> list[slice]:
    """Products by bands skip a triangle's zeros. Thinner bands would cost more than that."""
    count = min(max(size // 28, 1), 4)
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]


def times_transposed(rows: Float[Array, "n k"], is_lower: bool) -> Float[Array, "n n"]:
    """`rows @ rows.T`."""
    cuts = bands(len(rows))

    def block(i: int, j: int) -> Array:
        nonzero = slice(cuts[j].stop if is_lower else None)
        return _inner(rows[cuts[i], nonzero], rows[cuts[j], nonzero])

    return symmetric(block, len(cuts))


def congruent(lower: Float[Array, "n k"], middle: Float[Array, "n n"]) -> Float[Array, "k k"]:
    """`lower.T @ middle @ lower`, for a symmetric `middle`."""
    upper, middle, cuts = transposed(lower), by_rows(middle), bands(lower.shape[1])
    left = stored([_inner(upper[b, b.start :], middle[b.start :, b.start :]) for b in cuts])

    def block(i: int, j: int) -> Array:
        start = cuts[i].start
        return _inner(upper[cuts[i], start:], left[j][:, start - cuts[j].start :])

    return symmetric(block, len(cuts))

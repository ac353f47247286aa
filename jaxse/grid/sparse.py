"""Sparse sums and Jacobians with fixed shapes, built from gathers alone (scatters are slow)."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from scipy import sparse

T = TypeVar("T")


def take(values: ArrayLike, rows: ArrayLike) -> Array:
    """`values[rows]` without the cost of checking the indices."""
    return jnp.asarray(values).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stored(values: T) -> T:
    """Have the compiler compute these once, and not again inside each gather that reads them."""
    return jax.lax.optimization_barrier(values)


def per_row(values: ArrayLike, like: Array) -> Array:
    """Give `values` trailing axes, so that it broadcasts over the batch axes of `like`."""
    values = jnp.asarray(values)
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def bucketed(starts: np.ndarray, lengths: np.ndarray, most: int) -> tuple[list, list]:
    """Sort ragged runs of indices into at most `most` rectangles, each one kernel to compile.

    Returns the runs in each rectangle, and its indices: a column per run, padded with -1.
    """

    def padded_size(widths: list[int]) -> int:
        return int(np.array(widths)[np.searchsorted(widths, lengths)].sum())

    widths = [max(int(lengths.max()), 1)]
    while len(widths) < most:
        best = min((sorted({*widths, max(int(w), 1)}) for w in np.unique(lengths)), key=padded_size)
        if padded_size(best) > 0.9 * padded_size(widths):
            break
        widths = best
    members = [np.flatnonzero(np.searchsorted(widths, lengths) == b) for b in range(len(widths))]
    slots = [np.arange(width)[:, None] for width in widths]
    return members, [
        np.where(slot < lengths[runs], starts[runs] + slot, -1)
        for slot, runs in zip(slots, members, strict=True)
    ]


class ProductSum(eqx.Module):
    """`out[target] += a[left] * b[right]`. The last entry of `a` must be zero: it pads."""

    left: tuple[np.ndarray, ...]
    right: tuple[np.ndarray, ...]
    order: np.ndarray

    def __init__(
        self,
        target: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        size: int,
        zero: int,
        buckets: int,
    ) -> None:
        by_target = np.argsort(target, kind="stable")
        left, right = np.append(left[by_target], zero), np.append(right[by_target], 0)
        used, starts, lengths = np.unique(target[by_target], return_index=True, return_counts=True)
        # One empty sum serves every target that has no terms.
        members, terms = bucketed(np.append(starts, 0), np.append(lengths, 0), buckets)
        self.left = tuple(left[term].astype(np.int32) for term in terms)
        self.right = tuple(right[term].astype(np.int32) for term in terms)
        position = np.argsort(np.concatenate(members))
        order = np.full(size, position[-1], np.int32)
        order[used] = position[:-1]
        self.order = order

    def __call__(self, a: Array, b: Array) -> Array:
        a, b = stored(a), stored(b)
        pairs = zip(self.left, self.right, strict=True)
        sums = [(take(a, left) * take(b, right)).sum(0) for left, right in pairs]
        return take(stored(jnp.concatenate(sums)), self.order)


class Sparsity(eqx.Module):
    """Where a Jacobian's entries lie, and the index tables that follow from that."""

    rows: np.ndarray
    dense: np.ndarray
    times: ProductSum
    transposed_times: ProductSum
    gram: ProductSum

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        """An entry whose column is -1 is ignored. One more entry, a zero, follows the last."""
        (m, n), zero = shape, len(rows)
        self.rows = np.append(rows, 0).astype(np.int32)
        entries = np.flatnonzero(columns >= 0)
        rows, columns = rows[entries], columns[entries]
        dense = np.full(shape, zero, np.int32)
        dense[rows, columns] = entries
        self.dense = dense
        self.times = ProductSum(rows, entries, columns, m, zero, buckets=2)
        self.transposed_times = ProductSum(columns, entries, rows, n, zero, buckets=2)

        in_row = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)))
        first, second = (in_row @ in_row.T).nonzero()
        lower = columns[first] >= columns[second]
        first, second = first[lower], second[lower]
        target = columns[first].astype(np.int64) * n + columns[second]
        gram = ProductSum(target, entries[first], entries[second], n * n, zero, buckets=4)
        order = gram.order.reshape(n, n)
        self.gram = eqx.tree_at(lambda g: g.order, gram, np.tril(order) + np.tril(order, -1).T)


class SparseJacobian(eqx.Module):
    """An m×n Jacobian, stored as its nonzeros and a final zero."""

    entries: Float[Array, " entries"]
    sparsity: Sparsity

    def scaled(self, per_row: Float[Array, " m"]) -> "SparseJacobian":
        return SparseJacobian(
            self.entries * take(stored(per_row), self.sparsity.rows), self.sparsity
        )

    def __matmul__(self, vector: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.sparsity.times(self.entries, vector)

    def transposed_times(self, vector: Float[Array, " m"]) -> Float[Array, " n"]:
        return self.sparsity.transposed_times(self.entries, vector)

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "n n"]:
        """Hᵀ diag(weights) H, summed from the nonzeros."""
        return self.sparsity.gram(self.scaled(weights).entries, self.entries)

    def dense(self) -> Float[Array, "m n"]:
        return take(stored(self.entries), self.sparsity.dense)

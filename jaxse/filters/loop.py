"""Loops and branches that stop early under `vmap` and still have reverse-mode gradients."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array

Carry = TypeVar("Carry")
Result = TypeVar("Result")


def select(condition: Any, chosen: Carry, otherwise: Carry) -> Carry:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def only_if(needed: Array, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`change(carry)` where needed. It costs nothing when no trial of the batch needs it."""
    # Recomputing keeps gradients from storing intermediates for the branch not taken.
    changed = jax.checkpoint(lambda old: select(needed, change(old), old))
    return jax.lax.cond(unvmap_any(needed), changed, lambda old: old, carry)


def iterate(
    one_pass: Callable[[Carry, Array], tuple[Carry, Result, Array]], first: Carry, most: int
) -> tuple[Carry, Result, Array]:
    """Repeat `one_pass(carry, index) -> (carry, result, done)`; also count the passes."""
    zero = jnp.zeros((), jnp.int32)
    if most == 1:
        return *one_pass(first, zero)[:2], zero + 1
    traced_once = jax.jit(one_pass)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, first, zero))

    def unless_done(loop: tuple, index: Array) -> tuple[tuple, None]:
        return only_if(~loop[2], lambda old: (*traced_once(old[0], index), index + 1), loop), None

    indices = jnp.arange(most, dtype=jnp.int32)
    (carry, result, _, passes), _ = jax.lax.scan(unless_done, (first, *blank[1:], zero), indices)
    return carry, result, passes


def has_settled(new: Array, old: Array, tolerance: Any) -> Array:
    """Whether the relative change is within tolerance. NaN counts: more passes cannot mend it."""
    return ~(jnp.sum((new - old) ** 2) > tolerance**2 * jnp.sum(old**2))

"""Elementary functions that vectorise. XLA calls the C library once per float64 element."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

# Taylor series, exact to rounding on [-π/2, π/2].
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(12)]
_LOG = [2 / (2 * k + 1) for k in range(10)]  # of 2·atanh
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@jax.custom_jvp
@jax.jit
def sincos(angle: Array) -> tuple[Array, Array]:
    """Sine and cosine, to rounding for angles of a few turns."""
    half_turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * math.pi
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(half_turns * 0.5))
    square = rest * rest
    return sign * rest * _polynomial(_SINE, square), sign * _polynomial(_COSINE, square)


@sincos.defjvp
def _sincos_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sine, cosine = sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def wrap(angle: Array) -> Array:
    """The same angle in (-π, π]."""
    return angle - 2 * math.pi * jnp.ceil(angle * (0.5 / math.pi) - 0.5)


def log(x: Array) -> Array:
    """The natural logarithm of positive, normal numbers. Not differentiable."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split off a power of two that leaves the rest between √½ and √2.
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    rest = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (rest - 1) / (rest + 1)
    power = exponent.astype(jnp.int32).astype(x.dtype)
    return power * math.log(2) + ratio * _polynomial(_LOG, ratio * ratio)

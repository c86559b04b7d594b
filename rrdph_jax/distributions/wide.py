"""Non-negative numbers with an exponent of their own, which cannot underflow.

Scaling is by powers of two, so sums and products round as plain floats do. The scale is a
constant for differentiation, and the mantissa carries derivatives of any order.

Unlike a logarithm, a zero here keeps its derivative. It takes the scale that it would have if
the zero inputs were tiny. Only where that scale dwarfs a non-zero term of the same sum (in
float64, a relative derivative above 1e90) is the derivative capped, so that it stays finite.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

# A matrix product holds at most this many terms at once.
_BLOCK_TERMS = 2**21


class Wide(NamedTuple):
    """mantissa * 2**exponent. `size` is the mantissa, or what stands in for it at a zero."""

    mantissa: Float[Array, "..."]
    size: Float[Array, "..."]
    exponent: Float[Array, "..."]


def from_float(x: Float[Array, "..."]) -> Wide:
    """Widen plain floats."""
    zero = x == 0
    exponent = jnp.where(zero, -_zero_bits(x), 0).astype(x.dtype)
    size = jnp.where(zero, 1, jnp.abs(stop_gradient(x)))
    return _normalised(x * _power_of_two(-exponent), size, exponent)


def zeros(shape: tuple[int, ...]) -> Wide:
    """Zeros that no parameter can change."""
    return Wide(jnp.zeros(shape), jnp.zeros(shape), jnp.full(shape, -jnp.inf, float))


def to_float(x: Wide) -> Float[Array, "..."]:
    """The nearest plain float, which may be 0."""
    return x.mantissa * _power_of_two(x.exponent)


def log(x: Wide) -> Float[Array, "..."]:
    """The logarithm; at zero it is -inf, with a derivative of 0."""
    zero = x.mantissa == 0
    value = jnp.log(jnp.where(zero, 1, x.mantissa)) + x.exponent * math.log(2)
    return jnp.where(zero, -jnp.inf, value)


def rearrange(function: Callable[..., Array], *numbers: Wide) -> Wide:
    """Apply a function that only moves entries: indexing, stacking, selecting."""
    return Wide(*map(function, *numbers))


def take(x: Wide, index: Any) -> Wide:
    """x[index]."""
    return rearrange(lambda part: part[index], x)


def where(condition: Any, x: Wide, y: Wide) -> Wide:
    """x where the condition holds, and y elsewhere."""
    return rearrange(lambda a, b: jnp.where(condition, a, b), x, y)


def multiply(x: Wide, y: Wide) -> Wide:
    """The elementwise product."""
    return Wide(x.mantissa * y.mantissa, x.size * y.size, x.exponent + y.exponent)


def add(x: Wide, y: Wide) -> Wide:
    """The elementwise sum."""
    return total(rearrange(lambda a, b: jnp.stack(jnp.broadcast_arrays(a, b)), x, y), axis=0)


def total(x: Wide, axis: int) -> Wide:
    """The sum along an axis, on the scale of its largest non-zero term."""
    top = jnp.where(x.mantissa != 0, x.exponent, -jnp.inf).max(axis)
    zero = top == -jnp.inf
    top = jnp.where(zero, x.exponent.max(axis), top)
    shift = x.exponent - jnp.expand_dims(jnp.where(top == -jnp.inf, 0, top), axis)
    weights = _power_of_two(jnp.minimum(shift, 2 * _zero_bits(shift)))
    mantissa = (x.mantissa * weights).sum(axis)
    size = jnp.where(zero, (x.size * weights).sum(axis), jnp.abs(stop_gradient(mantissa)))
    return _normalised(mantissa, size, top)


def matmul(x: Wide, y: Wide) -> Wide:
    """The product of two matrices. Its terms are formed again, not stored, for derivatives."""

    @jax.checkpoint
    def times(row: Wide) -> Wide:
        return total(multiply(take(row, (..., None)), y), axis=-2)

    block = max(1, _BLOCK_TERMS // y.mantissa.size)
    return times(x) if len(x.mantissa) <= block else jax.lax.map(times, x, batch_size=block)


def _zero_bits(x: Array) -> int:
    # A zero's derivative is scaled up by at most three times this, and a second derivative by
    # six times, which leaves 40% of the exponent range to spare.
    return jnp.finfo(x.dtype).maxexp // 10


def _normalised(mantissa: Array, size: Array, exponent: Array) -> Wide:
    info = jnp.finfo(size.dtype)
    biased = jax.lax.bitcast_convert_type(size, f"int{info.bits}") >> info.nmant
    shift = jnp.where(size > 0, biased + info.minexp - 1, 0).astype(size.dtype)
    scale = _power_of_two(-shift)
    return Wide(mantissa * scale, size * scale, exponent + shift)


def _power_of_two(exponent: Array) -> Array:
    # Written into the exponent's bits, since exp2 is neither exact nor as quick.
    info = jnp.finfo(exponent.dtype)
    biased = jnp.clip(exponent, info.minexp - 1, info.maxexp - 1) - (info.minexp - 1)
    bits = biased.astype(f"int{info.bits}") << info.nmant
    return jax.lax.bitcast_convert_type(bits, exponent.dtype)

"""Logarithms that a CPU can take eight at a time, in JAX or in NumPy.

XLA calls the C library for each logarithm of a float64, which takes several times as long as this
series and keeps the rest of the kernel from being vectorised too.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from rrdph_jax.arrays import AnyArray

_MANTISSA_BITS = 52
_BIAS = 1023
_ROOT_OF_HALF = np.sqrt(0.5).view(np.int64)
# The series of atanh(f) / f in f^2. With |f| < 0.172, these terms leave an error below 1e-17.
_SERIES = 1 / np.arange(1, 23, 2)


def namespace(*arrays: ArrayLike) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and NumPy if not."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def log(x: AnyArray) -> AnyArray:
    """The logarithm of a positive, finite number."""
    return log_ratio(x, 1.0, x - 1)


def log_ratio(top: AnyArray, bottom: ArrayLike, difference: AnyArray) -> AnyArray:
    """log(top / bottom). Near 0 it is as accurate as `difference`, which is top - bottom."""
    xp = namespace(top, bottom, difference)
    if xp is jnp and jnp.result_type(top, bottom, difference) == jnp.float64:
        return _log_ratio(*jnp.broadcast_arrays(top, bottom, difference))
    near = xp.abs(difference) < 0.5 * xp.asarray(bottom)
    return xp.where(near, xp.log1p(xp.where(near, difference, 0) / bottom), xp.log(top / bottom))


def log1p(x: AnyArray) -> AnyArray:
    """log(1 + x), also for a small complex x, of which NumPy's own loses the real part."""
    xp = namespace(x)
    if xp is jnp or not np.iscomplexobj(x):
        return xp.log1p(x)
    size = np.log1p(x.real * (2 + x.real) + x.imag * x.imag) / 2
    return size + 1j * np.arctan2(x.imag, 1 + x.real)


def polynomial(coefficients: np.ndarray, x: AnyArray) -> AnyArray:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    value = x * float(coefficients[-1])
    for coefficient in coefficients[-2:0:-1]:
        value = (value + float(coefficient)) * x
    return value + float(coefficients[0])


def _power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type((exponent + _BIAS) << _MANTISSA_BITS, jnp.float64)


@jax.custom_jvp
def _log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """With the ratio as m 2^e and m near 1, this is e log 2 + 2 atanh((m - 1) / (m + 1)).

    JAX forgets a custom derivative once it has reversed a scan. So this has to be differentiable
    as it stands too, and m is a product rather than a pattern of bits.
    """
    ratio = top / bottom
    bits = lax.bitcast_convert_type(ratio, jnp.int64)
    exponent = (bits - _ROOT_OF_HALF) >> _MANTISSA_BITS
    # In two factors, since 2^-e itself may be out of range.
    half = exponent >> 1
    mantissa = ratio * _power_of_two(-half) * _power_of_two(half - exponent)
    near = exponent == 0
    f = jnp.where(near, difference, mantissa - 1) / jnp.where(near, top + bottom, mantissa + 1)
    doublings = exponent.astype(jnp.int32).astype(float)
    value = doublings * np.log(2) + 2 * f * polynomial(_SERIES, f * f)
    return jnp.where((ratio >= np.finfo(float).tiny) & (ratio < jnp.inf), value, jnp.nan)


@_log_ratio.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    top, bottom, difference = primals
    in_top, in_bottom, in_difference = tangents
    when_near = (in_difference - difference / bottom * in_bottom) / top
    when_far = in_top / top - in_bottom / bottom
    return _log_ratio(*primals), jnp.where(jnp.abs(difference) < bottom / 2, when_near, when_far)

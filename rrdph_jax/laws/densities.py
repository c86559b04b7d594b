"""Logarithms and log-densities that keep their digits, and that a CPU can take eight at a time.

XLA calls the C library for each logarithm of a float64, which takes several times as long as a
series and keeps the rest of the kernel from being vectorised too.

A difference of log-gammas has no digits left at 1e12. So each is split by Stirling's series,

    log Γ(x) = x log(x + n) - (x + n) + log √(2π) + rest,

and the large parts are gathered into logarithms of ratios near 1, as in Loader (2000). The shift n
lets the series serve a small x too. All of it works on NumPy's arrays and on JAX's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from rrdph_jax.support import AnyArray, namespace

_SHIFT = 6
# Stirling's series is the sum of these over x, x^3, x^5, ... From 6 on, its error is below 2e-14.
_SERIES = np.array(
    [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]
)
_SERIES_SLOPE = -_SERIES * np.arange(1, 2 * len(_SERIES), 2)
_LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))

_WithSlopes = tuple[AnyArray, tuple[AnyArray, ...]]
_MANTISSA_BITS = 52
_BIAS = 1023
_ROOT_OF_HALF = np.sqrt(0.5).view(np.int64)
# The series of atanh(f) / f in f^2. With |f| < 0.172, these terms leave an error below 1e-17.
_ATANH_SERIES = 1 / np.arange(1, 23, 2)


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
    value = doublings * np.log(2) + 2 * f * polynomial(_ATANH_SERIES, f * f)
    return jnp.where((ratio >= np.finfo(float).tiny) & (ratio < jnp.inf), value, jnp.nan)


@_log_ratio.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    top, bottom, difference = primals
    in_top, in_bottom, in_difference = tangents
    when_near = (in_difference - difference / bottom * in_bottom) / top
    when_far = in_top / top - in_bottom / bottom
    return _log_ratio(*primals), jnp.where(jnp.abs(difference) < bottom / 2, when_near, when_far)


class _Stirling(NamedTuple):
    """The pieces of log Γ(x), whose rest is `series` - log(`rising` √`shifted`)."""

    shifted: AnyArray  # x + n
    inverse: AnyArray  # 1 / (x + n)
    rising: AnyArray  # x (x + 1) ... (x + n - 1) / (x + n)^n
    series: AnyArray
    slope: AnyArray  # ψ(x) - log(x + n)

    @classmethod
    def of(cls, x: AnyArray, n: int = _SHIFT) -> "_Stirling":
        shifted = x + n
        inverse = 1 / shifted
        square = inverse * inverse
        # The factors are taken in pairs from both ends, which differ only by a constant.
        outermost = (x * inverse) * ((x + (n - 1)) * inverse)
        rising = outermost
        rising_slope: AnyArray | float = 1.0
        for k in range(1, n // 2):
            pair = outermost + k * (n - 1 - k) * square
            rising_slope = rising_slope * pair + rising
            rising = rising * pair
        harmonic = (2 * x + (n - 1)) * square * rising_slope / rising
        slope = square * polynomial(_SERIES_SLOPE, square) - inverse / 2 - harmonic
        return cls(shifted, inverse, rising, inverse * polynomial(_SERIES, square), slope)


def _root(x: AnyArray) -> AnyArray:
    return namespace(x).sqrt(x)


def _once(difference: AnyArray, size: AnyArray) -> AnyArray:
    """A difference of numbers of this size, with the same rounding in each of its uses.

    Its terms in a density cancel only if they agree. XLA computes a sum again in each kernel, and
    may round it otherwise there, but it keeps a quotient.
    """
    return difference / size * size


def _differentiated(function: Callable[..., _WithSlopes]) -> Callable[..., AnyArray]:
    """The value alone, with the function's own slopes as its derivatives."""

    @jax.custom_jvp
    def traced(*arguments: Array) -> AnyArray:
        return function(*arguments)[0]

    @traced.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[AnyArray, AnyArray]:
        value, slopes = function(*primals)
        return value, functools.reduce(jnp.add, map(jnp.multiply, slopes, tangents))

    @functools.wraps(function)
    def value_of(*arguments: AnyArray) -> AnyArray:
        xp = namespace(*arguments)
        floats = [xp.asarray(x, float) for x in arguments]
        return traced(*floats) if xp is jnp else function(*floats)[0]

    return value_of


@_differentiated
def log_gamma_density(shape: AnyArray, x: AnyArray) -> _WithSlopes:
    """log(x^shape e^-x / Γ(shape)): the log density of log X at x, for a gamma variable X."""
    own = _Stirling.of(shape)
    excess = _once(own.shifted - x, own.shifted + x)
    log_share = log_ratio(own.shifted, x, excess)
    rest = log(own.rising * _root(own.shifted)) - own.series - _LOG_ROOT_TWO_PI
    return excess - shape * log_share + rest, (-log_share - own.slope, (shape - x) / x)


@_differentiated
def log_beta_density(a: AnyArray, b: AnyArray, odds: AnyArray) -> _WithSlopes:
    """log(q^a (1 - q)^b / B(a, b)), where q has these odds: the log density of a beta's logit."""
    first = _Stirling.of(a)
    second = _Stirling.of(b)
    both = _Stirling.of(a + b, 2 * _SHIFT)
    p = 1 / (1 + odds)
    q = odds * p
    excess = _once(first.shifted * p - second.shifted * q, both.shifted)
    log_first = log_ratio(first.shifted, both.shifted * q, excess)
    log_second = log_ratio(second.shifted, both.shifted * p, -excess)

    root = _root(first.shifted * both.inverse * second.shifted)
    rest = log(first.rising / both.rising * second.rising * root) - _LOG_ROOT_TWO_PI
    rest = rest + both.series - first.series - second.series
    slopes = (
        both.slope - first.slope - log_first,
        both.slope - second.slope - log_second,
        (a * p - b * q) / odds,
    )
    return rest - a * log_first - b * log_second, slopes


@_differentiated
def log_beta_overlap(a: AnyArray, b: AnyArray, c: AnyArray, d: AnyArray) -> _WithSlopes:
    """log(B(a + c, b + d) / B(a, b) B(c, d)): the log density of two betas' logits being equal.

    It is the probability of the table [[a, b], [c, d]] given its margins, in all but name. Each
    cell differs by one amount from what the margins would lead one to expect.
    """
    shapes = [[a, b], [c, d]]
    rows = [_Stirling.of(x, 2 * _SHIFT) for x in (a + b, c + d)]
    columns = [_Stirling.of(x, 2 * _SHIFT) for x in (a + c, b + d)]
    whole = _Stirling.of((a + c) + (b + d), 4 * _SHIFT)
    cells = [[_Stirling.of(x) for x in row] for row in shapes]
    diagonal = cells[0][0].shifted * (cells[1][1].shifted * whole.inverse)
    across = cells[0][1].shifted * (cells[1][0].shifted * whole.inverse)
    excess = _once(diagonal - across, whole.shifted)

    value = -whole.series - _LOG_ROOT_TWO_PI
    rising = whole.rising
    square = whole.shifted
    slopes = []
    # Each cell is paired with one of its margins, so that no product overflows.
    for i, j, margin in (0, 0, rows[0]), (0, 1, columns[1]), (1, 0, columns[0]), (1, 1, rows[1]):
        cell = cells[i][j]
        expected = rows[i].shifted * (columns[j].shifted * whole.inverse)
        log_share = log_ratio(cell.shifted, expected, excess if i == j else -excess)
        value = value + margin.series - cell.series - shapes[i][j] * log_share
        rising = rising * cell.rising / margin.rising
        square = square * (cell.shifted * margin.inverse)
        slopes.append(rows[i].slope + columns[j].slope - cell.slope - whole.slope - log_share)
    return value + log(rising * _root(square)), tuple(slopes)

"""The law of the time to absorption, from repeated squares of P = [[T, t], [0, 1]].

The last column of a power of P is the mass absorbed so far, so neither tail is found by
subtracting the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from rrdph_jax.distributions import wide
from rrdph_jax.distributions.wide import Wide
from rrdph_jax.support import program

# How many units in the last place two routes to one probability may differ by.
_ULPS = 32


class TimeLaw(NamedTuple):
    """What is known of the time τ at each outcome n."""

    prob: Float[Array, "*batch"]
    log_prob: Float[Array, "*batch"]
    cdf: Float[Array, "*batch"]
    survival: Float[Array, "*batch"]
    log_survival: Float[Array, "*batch"]
    hazard: Float[Array, "*batch"]


@program("bits")
def time_law(
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    atom: Float[Array, ""],
    time: Float[Array, "*batch"],
    limit: Float[Array, ""] | float,
    bits: int,
) -> TimeLaw:
    """P(τ = n) = π T^(n-1) t, P(τ > n) = π T^n 1 and P(τ <= n), the last entry of (π, atom) P^n.

    A finite time above `limit`, which must be at most 2**bits, gives NaN.
    """
    n = stop_gradient(time).ravel()
    whole = jnp.floor(n)
    unknown = jnp.isnan(n) | (jnp.isfinite(n) & (n > limit))
    steps = jnp.where((n >= 1) & jnp.isfinite(n) & ~unknown, whole - 1, 0)
    start = jnp.append(initial, atom)
    rows = _advance(wide.from_float(start), _absorbing(transition, exit), steps, bits)

    # The columns are P(τ = n), P(τ >= n), P(τ > n) and P(τ <= n).
    ends = jnp.column_stack([exit, jnp.ones_like(exit), transition.sum(axis=1), exit])
    tails = wide.matmul(rows, _with_absorbed_row(ends))
    at_zero = jnp.stack([atom, start.sum(), initial.sum(), atom])
    edges = wide.from_float(jnp.stack([at_zero, jnp.array([0, 1, 1, 0]), jnp.array([0, 0, 0, 1])]))
    edge = wide.take(edges, jnp.where(n < 0, 1, jnp.where(n < 1, 0, 2)))
    tails = wide.where(((n < 1) | jnp.isinf(n))[:, None], edge, tails)
    mass, at_risk, above, below = (wide.take(tails, (..., column)) for column in range(4))
    mass = wide.where(n == whole, mass, wide.zeros(()))

    survival, cdf = wide.to_float(above), wide.to_float(below)
    law = TimeLaw(
        prob=wide.to_float(mass),
        log_prob=wide.log(mass),
        cdf=_polished(cdf, 1 - survival, survival < 0.5),
        survival=_polished(survival, 1 - cdf, cdf < 0.5),
        log_survival=_polished(wide.log(above), jnp.log1p(-stop_gradient(cdf)), cdf < 0.5),
        hazard=_ratio(mass, at_risk),
    )
    return TimeLaw(*(jnp.where(unknown, jnp.nan, part).reshape(time.shape) for part in law))


@program()
def time_quantile(
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    atom: Float[Array, ""],
    probability: Float[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """The least n with P(τ <= n) >= p: double n until it is enough, then settle its bits."""
    initial, transition, exit, atom, p = stop_gradient(
        (initial, transition, exit, atom, probability.ravel())
    )
    info = jnp.finfo(p.dtype)
    start = jnp.append(initial, atom)
    step = jnp.block([[transition, exit[:, None]], [jnp.zeros_like(exit), jnp.ones(1)]])

    def short(rows: Array) -> Array:
        # The allowances for rounding make quantile(cdf(n)) equal n.
        low = rows[..., -1] < p * (1 - _ULPS * info.eps)
        high = rows[..., :-1].sum(axis=-1) > (1 - p) * (1 + _ULPS * info.eps) + info.eps / 4
        return jnp.where(p <= 0.5, low, high & (p < 1))

    def square(power: Array) -> Array:
        power = power @ power
        return power / power.sum(axis=1, keepdims=True)

    def settle(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, n = carry
        bit = bits - 1 - done
        # Squaring again is cheap, and no store of powers sets a ceiling.
        moved = rows @ jax.lax.fori_loop(0, bit, lambda _, power: square(power), step)
        keep = short(moved)
        return jnp.where(keep[:, None], moved, rows), jnp.where(keep, n + jnp.ldexp(1.0, bit), n)

    bits, power = jax.lax.while_loop(
        lambda carry: short(start @ carry[1]).any() & (carry[0] < info.maxexp - 1),
        lambda carry: (carry[0] + 1, square(carry[1])),
        (0, step),
    )
    rows = jnp.broadcast_to(start, (p.size, start.size))
    _, n = jax.lax.fori_loop(0, bits, settle, (rows, jnp.zeros_like(p)))
    n = jnp.where(short(start @ power), jnp.inf, n + short(start))
    n = jnp.where(p == 1, _longest_time(initial, transition), n)
    valid = (p >= 0) & (p <= 1) & ~jnp.isnan(start.sum() + step.sum())
    return jnp.where(valid, n, jnp.nan).reshape(probability.shape)


def _absorbing(transition: Array, exit: Array) -> Wide:
    return _with_absorbed_row(jnp.column_stack([transition, exit]))


def _with_absorbed_row(matrix: Array) -> Wide:
    """Append the row (0, ..., 0, 1), whose zeros no parameter can change."""
    last = jnp.arange(matrix.shape[1]) == matrix.shape[1] - 1
    row = wide.where(last, wide.from_float(jnp.ones(())), wide.zeros(()))
    return wide.rearrange(lambda a, b: jnp.vstack([a, b]), wide.from_float(matrix), row)


def _advance(start: Wide, step: Wide, steps: Float[Array, " n"], bits: int) -> Wide:
    """start P^s for each s in `steps`. Rows and P are stacked, so one product serves both."""
    n = steps.size

    def consume_bit(stack: Wide, steps: Array) -> Wide:
        moved = wide.matmul(stack, _stochastic(wide.take(stack, slice(n, None))))
        odd = jnp.pad(steps % 2 == 1, (0, start.mantissa.size), constant_values=True)
        return wide.where(odd[:, None], moved, stack)

    @jax.checkpoint
    def level(carry: tuple[Wide, Array], _: None) -> tuple[tuple[Wide, Array], None]:
        stack, steps = carry
        stack = jax.lax.cond(jnp.any(steps > 0), consume_bit, lambda s, _: s, stack, steps)
        return (stack, jnp.floor(steps / 2)), None

    stack = wide.rearrange(lambda a, b: jnp.vstack([jnp.tile(a, (n, 1)), b]), start, step)
    (stack, _), _ = jax.lax.scan(level, (stack, steps), length=bits)
    return wide.take(stack, slice(n))


def _stochastic(power: Wide) -> Wide:
    """Remove the rounding from the row sums, which squaring would double at every level."""
    sums = stop_gradient(wide.to_float(power)).sum(axis=1, keepdims=True)
    rounding = jnp.abs(sums - 1) < (_ULPS + 4 * len(sums)) * jnp.finfo(sums.dtype).eps
    return power._replace(mantissa=power.mantissa / jnp.where(rounding, sums, 1))


def _polished(value: Array, better: Array, usable: Array) -> Array:
    """Take the last digits from the other tail, and keep the derivatives of `value`."""
    usable &= jnp.abs(value - better) < _ULPS**2 * jnp.finfo(value.dtype).eps
    return jnp.where(usable, stop_gradient(better) + (value - stop_gradient(value)), value)


def _ratio(mass: Wide, at_risk: Wide) -> Array:
    """mass / at_risk; NaN if nothing is at risk, or the exponents are too large to be exact."""
    known = (at_risk.mantissa != 0) & (-at_risk.exponent * jnp.finfo(mass.size.dtype).eps < 1)
    mantissa = mass.mantissa / jnp.where(known, at_risk.mantissa, 1)
    exponent = jnp.where(known, mass.exponent - at_risk.exponent, 0)
    return jnp.where(known, wide.to_float(Wide(mantissa, mass.size, exponent)), jnp.nan)


def _longest_time(initial: Array, transition: Array) -> Array:
    """The end of the support. A path of more than d visits holds a cycle, and then it is inf."""

    def move(possible: Array, _: None) -> tuple[Array, Array]:
        return jnp.any(possible[:, None] & (transition > 0), axis=0), possible.any()

    possible, running = jax.lax.scan(move, initial > 0, length=initial.size)
    return jnp.where(possible.any(), jnp.inf, running.sum())

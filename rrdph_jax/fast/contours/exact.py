"""The route of last resort: repeated squaring in log space, which cannot underflow or cancel.

Add the absorbing state to the chain, and let A and B be its two kinds of step. An outcome with m
steps of one kind and n >= m of the other has the probability

    P = initial R[m, n] e,      R = (I - x A - y B)^-1 = sum_n y^n S (B S)^n,      S = (I - x A)^-1

The power takes log n products of series in x, so the work is m^2 d^3 log n. The derivatives are
dP/dA = U[m-1, n]' and dP/dB = U[m, n-1]' with U = R (e initial) R, which rides along with R as the
second half of a dual number.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float

from rrdph_jax.core import LOG_ZERO, Chain, log, log_pair
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.laws import StepLaw

# The derivative with respect to a probability of 0 can overflow.
_LARGEST_LOG_SLOPE = 600.0
_TERMS = 8
LONGEST_SERIES = 2048

Series = Float[Array, "dual length k k"]


def step_counts(law: StepLaw, rows: Rows) -> tuple[Array, Array]:
    """How many of each row's steps do not pay, and how many do."""
    return law.count_steps(rows.time, rows.reward) - rows.reward, rows.reward


def exact_work(layout: Layout, rows: Rows) -> Float[Array, " rows"]:
    """About how many exponentials the route evaluates for each row; infinite if it cannot serve."""
    plain, paying = step_counts(layout.law, rows)
    short, long = jnp.minimum(plain, paying), jnp.maximum(plain, paying)
    work = (short + 1.0) * (short + _TERMS) * (layout.n_states + 1) ** 3 * jnp.log2(long + 2.0)
    return jnp.where(short < LONGEST_SERIES, work, jnp.inf)


def exact_log_prob(
    layout: Layout, numbers: Float[Array, " numbers"], row: Rows, length: int, gradient: bool
) -> tuple[Float[Array, ""], Float[Array, " numbers"]]:
    """One row's log-probability and, if asked for, its gradient. `length` must exceed m."""
    chain = layout.unpack(numbers)
    n_plain, n_paying = step_counts(chain.law, row)
    swap = n_plain > n_paying
    m, n = jnp.minimum(n_plain, n_paying), jnp.maximum(n_plain, n_paying)
    plain, paying = chain.law.steps()
    weights = jnp.pad(jnp.stack(log_pair(plain, paying, LOG_ZERO)), ((0, 0), (0, 1)))
    log_steps = weights[..., None] + log(_moves(chain, row.event))
    a, b = jnp.where(swap, log_steps[::-1], log_steps)
    initial = log(jnp.pad(chain.initial, (0, 1)))

    before, after = _resolvent(a, b, initial, m, n, length + _TERMS, gradient)
    reach = after[0, m, :, -1]
    log_prob = logsumexp(initial + reach)
    possible = (log_prob > LOG_ZERO / 2) & (m >= 0)
    value = jnp.where(possible, log_prob, -jnp.inf)
    if not gradient:
        return value, jnp.zeros_like(numbers)

    def slope(log_derivative: Array, present: Array | bool) -> Array:
        ratio = jnp.minimum(log_derivative - log_prob, _LARGEST_LOG_SLOPE)
        return jnp.where(possible & present, jnp.exp(ratio), 0.0)

    def ingredients(numbers: Array) -> tuple[Array, Array]:
        chain = layout.unpack(numbers)
        weights = jnp.pad(jnp.stack(chain.law.steps()), ((0, 0), (0, 1)))
        return chain.initial, weights[..., None] * _moves(chain, row.event)

    slopes = jnp.stack([slope(after[1, m - 1].T, m > 0), slope(before[1, m].T, True)])
    pull_back = jax.vjp(ingredients, numbers)[1]
    return value, pull_back((slope(reach[:-1], True), jnp.where(swap, slopes[::-1], slopes)))[0]


def _moves(chain: Chain, event: Array) -> Float[Array, "2 k k"]:
    """Where the two kinds of step lead, with the absorbing state last."""
    move = jnp.column_stack([chain.transition, chain.closing(event)])
    ending, staying = chain.law.split_paid(jnp.ones(()))
    paying = ending * move + staying * jnp.eye(len(move), len(move) + 1)
    return jnp.pad(jnp.stack([move, paying]), ((0, 0), (0, 1), (0, 0)))


def _matmul(a: Array, b: Array) -> Array:
    return jnp.maximum(logsumexp(a[..., None] + b[..., None, :, :], axis=-2), LOG_ZERO)


def _resolvent(
    a: Array, b: Array, initial: Array, m: Array, n: Array, length: int, dual: bool
) -> tuple[Series, Series]:
    """The series R[:, n-1] and R[:, n], each with U as its dual part if `dual`."""

    def next_power(s: Array, carry: tuple[Array, Series, Series]) -> tuple[Array, Series, Series]:
        power, series, step = carry
        if dual:
            power = power.at[1].set(jnp.logaddexp(power[1], power[0, :, -1:] + initial))
        return _matmul(power, a), series.at[:, s].set(power), step.at[:, s].set(_matmul(b, power))

    empty = jnp.full((1 + dual, length, *a.shape), LOG_ZERO)
    identity = empty[:, 0].at[0].set(log(jnp.eye(len(a))))
    _, series, step = lax.fori_loop(0, m + 1, next_power, (identity, empty, empty))

    def halve(carry: tuple[Series, Series, Array]) -> tuple[Series, Series, Array]:
        result, base, exponent = carry
        odd = exponent % 2 == 1
        product = _multiply(jnp.where(odd, result, base), base, m)
        return (
            jnp.where(odd, product, result),
            jnp.where(odd, base, product),
            jnp.where(odd, exponent - 1, exponent // 2),
        )

    def times_power(start: Series, exponent: Array) -> tuple[Series, Series]:
        result = lax.while_loop(lambda carry: carry[2] > 0, halve, (start, step, exponent))[0]
        return result, result

    before, after = lax.scan(times_power, series, jnp.stack([n - 1, jnp.ones_like(n)]))[1]
    return before, after


def _multiply(left: Series, right: Series, m: Array) -> Series:
    """The product of two series, up to the power m."""
    dual = len(left) == 2
    if dual:
        left, right = left[jnp.array([0, 0, 1])], right[jnp.array([0, 1, 0])]
    length = left.shape[1]
    padding = jnp.full_like(right[:, :_TERMS], LOG_ZERO)
    backward = jnp.concatenate([right[:, ::-1], padding], axis=1)

    def coefficient(s: Array, product: Series) -> Series:
        def add_terms(block: Array, total: Array) -> Array:
            r = block * _TERMS
            x = lax.dynamic_slice_in_dim(left, r, _TERMS, axis=1)
            y = lax.dynamic_slice_in_dim(backward, length - 1 - s + r, _TERMS, axis=1)
            return jnp.logaddexp(total, logsumexp(x[..., None] + y[:, :, None], axis=(1, 3)))

        total = lax.fori_loop(0, s // _TERMS + 1, add_terms, padding[:, 0])
        return product.at[:, s].set(total)

    product = lax.fori_loop(0, m + 1, coefficient, jnp.full_like(left, LOG_ZERO))
    return jnp.stack([product[0], jnp.logaddexp(product[1], product[2])]) if dual else product

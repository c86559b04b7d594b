"""The probability of a time and a total, by a recursion over the visits.

Let a[s, j, y] be the chance that visit s is to level j, and brings the total to y. With f_j the law
of a visit's reward,

    a[1, j, y] = π_j f_j(y)
    a[s + 1, j, y] = Σ_k (Σ_i a[s, i, y - k] T_ij) f_j(k)
    P(time = s, total = y) = Σ_j a[s, j, y] t_j

So the chain *moves*, and then the visit *pays*. `forward` repeats those two steps, and the four
recursions below differ only in how a visit pays. The paper reaches the same numbers through a chain
on 2d states (its equations 4 and 6, and the forward pass α of its Algorithm 1).

T may differ from one visit to the next: pass a matrix for each, along a first axis.

All of a, which we call the *cells*, is held in logs. Each recursion starts from a vector over the
levels, such as log π, and `move` turns one of its columns into the next such vector. So stretches
of visits can be chained:

    first = geometric_grid(log(π), T, q, n, y)                    # n visits that paid y,
    second = geometric_grid(move(first[n - 1, :, y], T), T, q, m, z)  # then m visits that paid z
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rrdph_jax.core.logs import LOG_ZERO, log, log_add, log_sum

Levels = Float[Array, " d"]
Transition = Float[Array, "*visits d d"]
# The cells of one visit, and those of every visit. The first visit has the index 0.
Cells = Float[Array, "d totals"]
History = Float[Array, "visits d totals"]

# A convolution forms the terms of so many totals at a time, which bounds its memory.
_TOTALS_AT_ONCE = 64


def move(cells: Float[Array, "d *totals"], transition: Transition) -> Float[Array, "d *totals"]:
    """One step of the chain: Σ_i a[i] T_ij, for each level j."""
    moves = jnp.expand_dims(log(transition), range(2, cells.ndim + 1))
    return log_sum(cells[:, None] + moves, axis=0)


def close(cells: Float[Array, "d *totals"], closing: Levels) -> Float[Array, "*totals"]:
    """What follows the last visit: Σ_j a[j] t_j. For a censored subject, pass T e as t."""
    return log_sum((cells.T + log(closing)).T, axis=0)


def forward(
    pay: Callable[[Cells], Cells], start: Levels, transition: Transition, n_visits: int, width: int
) -> History:
    """The cells of each visit, for totals below `width`: a[1] = pay(π), a[s + 1] = pay(a[s] T)."""

    # With the checkpoint, a derivative keeps each visit's cells and none of its workings.
    @jax.checkpoint
    def visit(arriving: Cells, moves: Transition) -> tuple[Cells, Cells]:
        cells = pay(arriving)
        return move(cells, moves), cells

    nothing_paid = jnp.where(jnp.arange(width) == 0, start[:, None], LOG_ZERO)
    return lax.scan(visit, nothing_paid, at_each_visit(transition, n_visits))[1]


def at_each_visit(transition: Transition, n_visits: int) -> Float[Array, "n d d"]:
    """The moves that follow each visit, whether or not they change."""
    return jnp.broadcast_to(transition, (n_visits, *transition.shape[-2:]))


@functools.partial(jax.jit, static_argnames=("max_time", "max_total"))
def geometric_grid(
    start: Levels, transition: Transition, q: Float[Array, "2 d"], max_time: int, max_total: int
) -> History:
    """The paper's time/reward grid for geometric rewards, f(k) = q (1 - q)^k (its Definition 2).

    A visit pays one unit after another, and stops with the chance q. So a visit's total is y either
    because it stopped at once, or because it paid one unit more than a visit that ends at y - 1:

        a[s, j, y] = q_j (a[s - 1, :, y] T)_j + (1 - q_j) a[s, j, y - 1]

    `q` is the pair (q, 1 - q).
    """
    stops, pays = log(q)

    def next_total(one_less: Levels, arriving: Levels) -> tuple[Levels, Levels]:
        column = log_add(stops + arriving, pays + one_less)
        return column, column

    def pay(arriving: Cells) -> Cells:
        return lax.scan(next_total, jnp.full_like(start, LOG_ZERO), arriving.T)[1].T

    return forward(pay, start, transition, max_time, max_total + 1)


@functools.partial(jax.jit, static_argnames=("max_time", "max_total"))
def bernoulli_grid(
    start: Levels, transition: Transition, p: Float[Array, "2 d"], max_time: int, max_total: int
) -> History:
    """The paper's time/reward grid for rewards of 1, with the chance p, or 0 (its Definition 1).

        a[s, j, y] = (1 - p_j) (a[s - 1, :, y] T)_j + p_j (a[s - 1, :, y - 1] T)_j

    `p` is the pair (p, 1 - p).
    """
    pays, does_not = log(p)

    def pay(arriving: Cells) -> Cells:
        return log_add(does_not[:, None] + arriving, pays[:, None] + _shifted(arriving, 1))

    return forward(pay, start, transition, max_time, max_total + 1)


@functools.partial(jax.jit, static_argnames="max_time")
def convolution(start: Levels, transition: Transition, log_pmf: Cells, max_time: int) -> History:
    """The grid for any law of whole numbers. `log_pmf[j, k]` is log f_j(k), up to the last total.

        a[s, j, y] = Σ_k (a[s - 1, :, y - k] T)_j f_j(k)

    The work grows with the square of the total.
    """
    pay = functools.partial(convolve, log_pmf)
    return forward(pay, start, transition, max_time, log_pmf.shape[1])


def convolve(log_pmf: Cells, arriving: Cells) -> Cells:
    """A visit's pay in `convolution`: Σ_k arriving[j, y - k] f_j(k), for each total y."""
    amounts = jnp.arange(log_pmf.shape[1])
    log_pmf = jnp.maximum(log_pmf, LOG_ZERO)

    @jax.checkpoint
    def column(total: Array) -> Levels:
        terms = arriving[:, total - amounts] + log_pmf
        return log_sum(jnp.where(amounts <= total, terms, LOG_ZERO), axis=1)

    return lax.map(column, amounts, batch_size=min(_TOTALS_AT_ONCE, len(amounts))).T


@functools.partial(jax.jit, static_argnames=("rungs", "max_time"))
def ladder(start: Levels, transition: Transition, rungs: tuple[int, ...], max_time: int) -> History:
    """The grid for a fixed reward: a visit to level j adds `rungs[j]` to a sum K.

        a[s, j, K] = (a[s - 1, :, K - rungs[j]] T)_j

    It serves laws whose visits add up in closed form, such as Poisson's, where the levels' means
    lie on a line: m_j = b + c rungs[j]. The total of a path then has the mean b s + c K, so with
    w(y | mean) the law's own probability,

        P(time = s, total = y) = Σ_K w(y | b s + c K) Σ_j a[s, j, K] t_j

    and the work does not grow with the total.
    """
    pay = functools.partial(climb, rungs)
    return forward(pay, start, transition, max_time, max(rungs) * max_time + 1)


def climb(rungs: tuple[int, ...], arriving: Cells) -> Cells:
    """A visit's pay in `ladder`: each level's cells move along the sums by its rung."""
    return jnp.stack([_shifted(level, rung) for level, rung in zip(arriving, rungs, strict=True)])


def _shifted(cells: Array, amount: int) -> Array:
    """cells[..., y - amount] for each total y."""
    nothing = jnp.full((*cells.shape[:-1], amount), LOG_ZERO, cells.dtype)
    return jnp.concatenate([nothing, cells], axis=-1)[..., : cells.shape[-1]]

"""Smoothing: the probability of each level at each visit, given a subject's time and total."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from rrdph_jax.core.logs import LOG_ZERO, log, log_sum
from rrdph_jax.core.recursions import Cells, History, Levels, Transition, at_each_visit, climb, move

Path = Float[Array, "visits d"]


def backward(
    grid: Callable[[Levels, Transition], History], closing: Levels, transition: Transition
) -> History:
    """The backward pass, which is p_Y in the paper's Algorithm 1.

    b[r, j, y] is the chance that after a visit to level j the chain makes r more, which pay y, and
    then closes. Read from its end, such a path starts with the closing vector t and moves by the
    transpose of T. So `grid`, one of the forward recursions, does the work:

        b[0, j, y] = t_j [y = 0]        b[r, j, y] = Σ_i T_ji grid(t, T')[r, i, y]
    """
    from_the_end = grid(log(closing), transition.T)
    earlier = jax.vmap(move, (0, None))(from_the_end[:-1], transition.T)
    last = jnp.where(jnp.arange(earlier.shape[2]) == 0, log(closing)[:, None], LOG_ZERO)
    return jnp.concatenate([last[None], earlier])


@jax.jit
def smooth_grid(forward: History, backward: History, time: ArrayLike, total: ArrayLike) -> Path:
    """The hidden path from a forward pass a and a backward pass b over the same grid.

        P(visit s is to level j | time, total) ∝ Σ_y a[s, j, y] b[time - s, j, total - y]

    It is NaN for the visits past `time`, and for all if the outcome is impossible.
    """
    return _normalised(log_sum(_through(forward, backward, time, total), axis=2), axis=1)


@jax.jit
def expected_rewards(
    forward: History, backward: History, time: ArrayLike, total: ArrayLike
) -> Float[Array, " visits"]:
    """Each visit's expected reward given the time and the total, from the passes a and b.

    It is what that visit adds to the expected total so far, Σ_y y P(y after visit s), where

        P(y after visit s | time, total) ∝ Σ_j a[s, j, y] b[time - s, j, total - y]
    """
    so_far = _normalised(log_sum(_through(forward, backward, time, total), axis=1), axis=1)
    return jnp.maximum(jnp.diff(so_far @ jnp.arange(so_far.shape[1]), prepend=0.0), 0)


def _through(forward: History, backward: History, time: ArrayLike, total: ArrayLike) -> History:
    """a[s, j, y] b[time - s, j, total - y]: the chance of the outcome by way of each cell."""
    n_visits, _, width = forward.shape
    visits_left, total_left = time - 1 - jnp.arange(n_visits), total - jnp.arange(width)
    paths = forward + backward[visits_left][..., total_left]
    fits = (visits_left >= 0)[:, None, None] & (total_left >= 0)
    return jnp.where(fits, paths, LOG_ZERO)


@functools.partial(jax.jit, static_argnames="rungs")
def smooth_ladder(
    forward: History, transition: Transition, rungs: tuple[int, ...], time: ArrayLike, ending: Cells
) -> Path:
    """The hidden path from the cells a of `ladder`. `ending[j, K]` is log t_j + log w(total | K).

    The last visit's cells have the probabilities γ ∝ a t w. Going back a visit, each cell shares
    its probability among those that it came from, in proportion to what each gave:

        γ[s, i, K] = Σ_j γ[s + 1, j, K + rungs[j]] a[s, i, K] T_ij / a[s + 1, j, K + rungs[j]]

    That fraction is the derivative of log a[s + 1] in log a[s], so JAX's reverse pass of one visit
    is this sum. The result is 0 for the visits past `time`, and NaN if the outcome is impossible.
    """
    at_last_visit = _normalised(forward[time - 1] + ending, axis=(0, 1))

    def back(later: Cells, visit: tuple[Array, Cells, Transition]) -> tuple[Cells, Levels]:
        number, cells, moves = visit
        _, share_out = jax.vjp(lambda a: climb(rungs, move(a, moves)), cells)
        shares = jnp.where(number == time, at_last_visit, share_out(later)[0])
        return shares, shares.sum(1)

    visits = jnp.arange(1, len(forward) + 1), forward, at_each_visit(transition, len(forward))
    return lax.scan(back, jnp.zeros_like(ending), visits, reverse=True)[1]


def _normalised(logs: Array, axis: int | tuple[int, ...]) -> Array:
    """Probabilities in proportion to exp(logs), or NaN if they are all 0."""
    whole = jnp.expand_dims(log_sum(logs, axis), axis)
    return jnp.where(whole < LOG_ZERO / 2, jnp.nan, jnp.exp(logs - whole))

"""The probability that a chain ends within a window of time, by repeated squaring in logs.

With A the transition matrix and one more state, the end, which is never left:

    P(entry < T <= entry + length) = sum over states j of (initial A^entry)_j (A^length)_{j, end}

Every term is positive and none underflows, so the result keeps its digits however small it is.
While a subject's covariates still change, its visits are taken one by one: that is its *lead-in*.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.core import LOG_ZERO, Chain, log, log_add, log_sum
from rrdph_jax.support import AnyArray


class Windows(NamedTuple):
    """Each with the position of its chain. One that is open at the far end has a length of 0.

    `lead_in` has the positions of the chains of the first visits, and then -1.
    """

    chain_index: Int[AnyArray, "*parts rows"]
    entry: Int[AnyArray, "*parts rows"]
    length: Int[AnyArray, "*parts rows"]
    is_open: Bool[AnyArray, "*parts rows"]
    lead_in: Int[AnyArray, "*parts rows visits"]


def log_within(chain: Chain, windows: Windows, n_bits: int) -> Float[Array, " rows"]:
    """log P(the time is in each window). `n_bits` must hold every entry and length."""
    d = len(chain.exit)
    counted = (jnp.arange(d + 1) == d)[:, None] | windows.is_open
    through = _through(chain, windows, jnp.where(counted, 0.0, LOG_ZERO), n_bits)
    return log_sum(through[:-1], axis=0)


def log_everyone(chain: Chain, windows: Windows, n_bits: int) -> Float[Array, " rows"]:
    """The log of the sum over all paths, each followed to its window's last bound.

    The value is known, but its slopes give the moves that those paths are expected to make.
    """
    counted = jnp.zeros((len(chain.exit) + 1, len(windows.chain_index)))
    return log_sum(_through(chain, windows, counted, n_bits), axis=0)


def _through(
    chain: Chain, windows: Windows, counted: Float[Array, "states rows"], n_bits: int
) -> Float[Array, "ways rows"]:
    """The log-probability of each state after the entry, and of a counted one after the length.

    The end comes twice: first within the window, during the lead-in, and last before the entry.
    """
    moves = jnp.concatenate([chain.transition, chain.exit[:, None]], axis=1)
    stays_ended = jnp.zeros_like(moves[:1]).at[:, -1].set(1.0)
    matrix = log(jnp.concatenate([moves, stays_ended]))
    start = log(jnp.pad(chain.initial, ((0, 1), (0, 0))))[:, windows.chain_index]
    start, ended, windows = _lead_in(matrix, start, windows)

    @jax.checkpoint
    def take_bit(state: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], None]:
        power, ahead, behind = state
        own = power[..., windows.chain_index]
        ahead = jnp.where(windows.entry >> bit & 1, log_sum(ahead[:, None] + own, axis=0), ahead)
        behind = jnp.where(windows.length >> bit & 1, log_sum(own + behind, axis=1), behind)
        return (log_sum(power[:, :, None] + power, axis=1), ahead, behind), None

    (_, ahead, behind), _ = lax.scan(take_bit, (matrix, start, counted), jnp.arange(n_bits))
    return jnp.insert(ahead + behind, len(chain.exit), ended, axis=0)


def _lead_in(matrix: Array, start: Array, windows: Windows) -> tuple[Array, Array, Windows]:
    """The states after the lead-in, the chance of having ended in time, and what is left to go."""
    ended = jnp.full_like(start[0], LOG_ZERO)
    if not windows.lead_in.size:
        return start, ended, windows

    @jax.checkpoint
    def visit(state: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[Any, None]:
        (before, ended), (number, chain_index) = state, own
        moved = log_sum(before[:-1, None] + matrix[:-1, :, chain_index], axis=0)
        is_early, is_visit = number < windows.entry, chain_index >= 0
        early = jnp.where(is_early, log_add(before[-1], moved[-1]), before[-1])
        ended = jnp.where(is_visit & ~is_early, log_add(ended, moved[-1]), ended)
        return (jnp.where(is_visit, moved.at[-1].set(early), before), ended), None

    visits = jnp.arange(windows.lead_in.shape[-1]), windows.lead_in.T
    (start, ended), _ = lax.scan(visit, (start, ended), visits)
    left = windows.entry - (windows.lead_in >= 0).sum(-1)
    return (
        start,
        ended,
        windows._replace(entry=left.clip(0), length=windows.length + left.clip(max=0)),
    )

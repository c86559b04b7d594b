"""The probability that a chain ends within a window of time, by repeated squaring in logs.

With A the transition matrix and one more state, the end, which is never left:

    P(entry < T <= entry + length) = sum over states j of (initial A^entry)_j (A^length)_{j, end}

Every term is positive and none underflows, so the result keeps its digits however small it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.arrays import AnyArray
from rrdph_jax.core import LOG_ZERO, Chain, log, log_sum


class Windows(NamedTuple):
    """Each with the position of its chain. One that is open at the far end has a length of 0."""

    chain_index: Int[AnyArray, "*parts rows"]
    entry: Int[AnyArray, "*parts rows"]
    length: Int[AnyArray, "*parts rows"]
    is_open: Bool[AnyArray, "*parts rows"]


def log_within(chain: Chain, windows: Windows, n_bits: int) -> Float[Array, " rows"]:
    """log P(the time is in each window). `n_bits` must hold every entry and length."""
    d = len(chain.exit)
    counted = (jnp.arange(d + 1) == d)[:, None] | windows.is_open
    through = _through(chain, windows, jnp.where(counted, 0.0, LOG_ZERO), n_bits)
    return log_sum(through[:d], axis=0)


def log_everyone(chain: Chain, windows: Windows, n_bits: int) -> Float[Array, " rows"]:
    """The log of the sum over all paths, each followed to its window's last bound.

    The value is known, but its slopes give the moves that those paths are expected to make.
    """
    counted = jnp.zeros((len(chain.exit) + 1, len(windows.chain_index)))
    return log_sum(_through(chain, windows, counted, n_bits), axis=0)


def _through(
    chain: Chain, windows: Windows, counted: Float[Array, "states rows"], n_bits: int
) -> Float[Array, "states rows"]:
    """The log-probability of each state after the entry, and of a counted one after the length."""
    moves = jnp.concatenate([chain.transition, chain.exit[:, None]], axis=1)
    stays_ended = jnp.zeros_like(moves[:1]).at[:, -1].set(1.0)
    matrix = log(jnp.concatenate([moves, stays_ended]))
    start = log(jnp.pad(chain.initial, ((0, 1), (0, 0))))[:, windows.chain_index]

    @jax.checkpoint
    def take_bit(state: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], None]:
        power, ahead, behind = state
        own = power[..., windows.chain_index]
        ahead = jnp.where(windows.entry >> bit & 1, log_sum(ahead[:, None] + own, axis=0), ahead)
        behind = jnp.where(windows.length >> bit & 1, log_sum(own + behind, axis=1), behind)
        return (log_sum(power[:, :, None] + power, axis=1), ahead, behind), None

    (_, ahead, behind), _ = lax.scan(take_bit, (matrix, start, counted), jnp.arange(n_bits))
    return ahead + behind

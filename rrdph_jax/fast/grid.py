"""The paper's time/reward grid in plain floats, for many chains: cell by cell, or in strides.

With `plain` and `paying` the law's step probabilities, let v[k, b] hold the probability of each
state after k steps of which b paid. Then

    leaving[k, b] = plain v[k, b]  (+ paying v[k, b-1], if a paying step ends the visit)
    v[k+1, b]     = leaving[k, b] T  (+ paying v[k, b-1], if it does not)

and an outcome has probability leaving[k, reward] . end, at the k of its last step. For geometric
rewards this runs over the anti-diagonals of the (time, reward) grid.

*Strides* serve large geometric totals. A grid of width B, started from the identity, gives the
effect of B reward units. With w[s, b] the probability of being inside a visit, s visits and b units
after the start,

    K[s] = w[s, B-1] paying          H[s, b] = (w[s, b] plain) . end
    c[m+1, s] = sum_r c[m, r] K[s-r]                 from c[0, 0] = initial
    P(time, m B + b) = sum_s c[m, s] . H[time-1-s, b]
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from rrdph_jax.core import Chain
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.fast.loops import Loop

# A sweep of up to this many steps is stored whole for the reverse pass.
SHORT = 64
# So is one of up to this many cells, if its loop cannot stop early anyway.
_FEW_CELLS = 2**18


def block_length(layout: Layout, loop: Loop, max_steps: int, width: int) -> int:
    """Steps between checkpoints: the square root needs the least memory."""
    is_small = not loop.stops_early and max_steps * width * layout.n_states <= _FEW_CELLS
    return max_steps if max_steps <= SHORT or is_small else max(16, math.isqrt(max_steps))


def sweep(
    layout: Layout, loop: Loop, chain: Chain, cells: Float[Array, "d groups width"], n_steps: int
) -> tuple[Float[Array, "d groups width"], Float[Array, "steps d groups width"]]:
    """Take steps from `cells`, a chain to a group. Returns the new cells and each `leaving`."""

    def step(constants: list[Array], v: Array) -> tuple[Array, Array]:
        plain, paying, bands = constants
        paid = paying * jnp.pad(v[..., :-1], ((0, 0), (0, 0), (1, 0)))
        ending, staying = layout.law.split_paid(paid)
        leaving = plain * v + ending
        return layout.advance(leaving, bands) + staying, leaving

    constants = *chain.law.steps(), layout.bands(chain.transition)
    return loop.iterate(step, [jnp.expand_dims(x, -1) for x in constants], cells, n_steps, 1)


def grid_probabilities(
    layout: Layout, loop: Loop, chain: Chain, rows: Rows, max_steps: int, width: int
) -> Float[Array, "groups rows"]:
    """The probabilities of `rows`, shaped (groups, rows), under the chain of each group."""
    last = chain.law.count_steps(rows.time, rows.reward) - 1
    group = jnp.arange(last.shape[0])[:, None]
    length = block_length(layout, loop, max_steps, width)
    exits = chain.exit.T[:, None]
    stays = chain.transition.sum(1).T[:, None]

    def block(first: ArrayLike, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, found = carry
        cells, leaving = sweep(layout, loop, chain, cells, length)
        here = leaving.at[last - first, :, group, rows.reward].get(
            mode="fill", fill_value=0.0, wrap_negative_indices=False
        )
        return cells, found + (here * jnp.where(rows.event[..., None], exits, stays)).sum(-1)

    @jax.checkpoint
    def next_block(carry: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        return loop.when(first <= last.max(), functools.partial(block, first), carry), None

    cells = jnp.pad(chain.initial[..., None], ((0, 0), (0, 0), (0, width - 1)))
    start = cells, jnp.zeros(last.shape, cells.dtype)
    if length == max_steps:
        return block(0, start)[1]
    return lax.scan(next_block, start, jnp.arange(0, max_steps, length))[0][1]


def stride_probabilities(
    layout: Layout,
    loop: Loop,
    rows_at_once: int,
    chain: Chain,
    rows: Rows,
    max_time: int,
    stride: int,
    n_strides: int,
) -> Float[Array, " rows"]:
    """The probabilities of `rows` under one chain, for rewards below stride * n_strides."""
    d = layout.n_states
    kernel, tails = _one_stride(layout, loop, chain, max_time, stride)
    lag = jnp.arange(max_time) - jnp.arange(max_time)[:, None]
    toeplitz = jnp.where(lag[..., None, None] >= 0, kernel[jnp.abs(lag)], 0.0)
    toeplitz = toeplitz.transpose(0, 2, 1, 3).reshape(max_time * d, max_time * d)

    def take_stride(c: Array, _: None) -> tuple[Array, Array]:
        return c @ toeplitz, c

    first = jnp.pad(chain.initial, (0, (max_time - 1) * d))
    _, heads = lax.scan(take_stride, first, length=n_strides)
    # Reversed in time and padded, so that a row's terms are one contiguous slice.
    tails = jnp.pad(tails[:, :, ::-1].reshape(2, stride, -1), ((0, 0), (0, 0), (0, max_time * d)))

    @jax.checkpoint
    def join(row: Rows) -> Array:
        corner = (row.event.astype(int), row.reward % stride, (max_time - row.time) * d)
        tail = lax.dynamic_slice(tails, corner, (1, 1, max_time * d))
        return jnp.sum(heads[row.reward // stride] * tail.ravel())

    return lax.map(join, rows, batch_size=min(rows_at_once, rows.time.size))


def _one_stride(
    layout: Layout, loop: Loop, chain: Chain, max_time: int, stride: int
) -> tuple[Float[Array, "time d d"], Float[Array, "2 stride time d"]]:
    """K, and H for censored and for ended rows."""
    identity = jnp.pad(jnp.eye(layout.n_states)[..., None], ((0, 0), (0, 0), (0, stride - 1)))
    slots = jax.tree.map(lambda x: x[..., None], chain)
    _, leaving = sweep(layout, loop, slots, identity, max_time + stride - 1)
    plain, paying = chain.law.steps()
    kernel = leaving[stride - 1 :, :, :, -1].swapaxes(1, 2) * (paying / plain)
    ends = jnp.stack([chain.transition.sum(1), chain.exit])
    skewed = jnp.einsum("kjib,ej->ebki", leaving, ends)
    units = jnp.arange(stride)[:, None]
    return kernel, skewed[:, units, units + jnp.arange(max_time)]

"""The paper's time/reward grid in plain floats, for many chains.

With `plain` and `paying` the law's step probabilities, let v[k, b] hold the probability of each
state after k steps of which b paid. Then

    leaving[k, b] = plain v[k, b]  (+ paying v[k, b-1], if a paying step ends the visit)
    v[k+1, b]     = leaving[k, b] T  (+ paying v[k, b-1], if it does not)

and an outcome has probability leaving[k, reward] . end, at the k of its last step. For geometric
rewards this runs over the anti-diagonals of the (time, reward) grid.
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

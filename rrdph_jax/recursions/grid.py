"""The plain grid: every cell of the time/reward lattice, in ordinary floats.

With `plain` and `paying` the law's step probabilities, let v[k, b] hold the probability of each
state after k steps of which b paid. Then

    leaving[k, b] = plain v[k, b]  (+ paying v[k, b-1], if a paying step ends the visit)
    v[k+1, b]     = leaving[k, b] T  (+ paying v[k, b-1], if it does not)

and an outcome has probability leaving[k, reward] . end, at the k of its last step. For geometric
rewards this runs over the anti-diagonals of the (time, reward) grid.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rrdph_jax.recursions.chain import Chain, Layout, Rows

# A sweep of up to this many steps is stored whole for the reverse pass.
SHORT = 64


def block_length(max_steps: int) -> int:
    """Steps between checkpoints: the square root needs the least memory."""
    return max_steps if max_steps <= SHORT else max(16, math.isqrt(max_steps))


def sweep(
    layout: Layout, chain: Chain, cells: Float[Array, "d slots width"], n_steps: int
) -> tuple[Float[Array, "d slots width"], Float[Array, "steps d slots width"]]:
    """Take steps from `cells`, a chain to a slot. Returns the new cells and each `leaving`."""
    plain, paying = (p[..., None] for p in chain.law.steps())
    bands = layout.bands(chain.transition)[..., None]

    def step(v: Array, _: None) -> tuple[Array, Array]:
        paid = paying * jnp.pad(v[..., :-1], ((0, 0), (0, 0), (1, 0)))
        ending, staying = chain.law.split_paid(paid)
        leaving = plain * v + ending
        return layout.advance(leaving, bands) + staying, leaving

    return lax.scan(step, cells, length=n_steps)


def grid_probabilities(
    layout: Layout, chain: Chain, rows: Rows, max_steps: int, width: int
) -> Float[Array, "slots rows"]:
    """The probabilities of `rows`, shaped (slots, rows), under the chain of each slot."""
    last = chain.law.count_steps(rows.time, rows.reward) - 1
    slot = jnp.arange(last.shape[0])[:, None]
    length = block_length(max_steps)
    exits, stays = chain.exit.T[:, None], chain.transition.sum(1).T[:, None]

    def block(carry: tuple[Array, Array], first: Int[Array, ""]) -> tuple[Array, Array]:
        cells, found = carry
        cells, leaving = sweep(layout, chain, cells, length)
        here = leaving.at[last - first, :, slot, rows.reward].get(
            mode="fill", fill_value=0.0, wrap_negative_indices=False
        )
        return cells, found + (here * jnp.where(rows.event[..., None], exits, stays)).sum(-1)

    @jax.checkpoint
    def block_if_needed(carry: tuple[Array, Array], first: Array) -> tuple[Any, None]:
        return lax.cond(first <= last.max(), block, lambda c, _: c, carry, first), None

    cells = jnp.pad(chain.initial[..., None], ((0, 0), (0, 0), (0, width - 1)))
    start = cells, jnp.zeros(last.shape, cells.dtype)
    if length == max_steps:
        return block(start, jnp.array(0))[1]
    return lax.scan(block_if_needed, start, jnp.arange(0, max_steps, length))[0][1]

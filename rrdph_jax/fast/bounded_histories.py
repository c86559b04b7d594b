"""Plans of `histories` for traced outcomes, of which only bounds are known."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rrdph_jax.fast.bounded import SharedGrids
from rrdph_jax.fast.histories import (
    BYTES_A_CELL,
    Chunk,
    HistoryPlan,
    Pay,
    Sizes,
    Stretches,
    check_pass,
    checked_plan,
    kept_cells,
    lanes_at_once,
)
from rrdph_jax.fast.ladders import grid_width
from rrdph_jax.fast.layout import NO_TOTAL, Layout, Rows
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import AnyArray


def plan_each_step(
    layout: Layout, schedule: Schedule, rows: Rows, totals: Sequence[AnyArray]
) -> HistoryPlan:
    """A plan for rows whose `totals` have a column for each step. Padding follows its own rows.

    Their `chain` has a column for each step, or one for all. A row of time 0 is padding.
    """
    chain, (n, n_steps) = rows.chain, totals[0].shape
    sizes = Sizes(layout.span * n_steps + 1 if layout.carried else 1, 1, (1,) * len(layout.axes))
    lane_bytes = n_steps * BYTES_A_CELL * kept_cells(layout, sizes)[0]
    n_lanes = lanes_at_once(layout, sizes, schedule, n, lane_bytes)
    n_chunks = -(-n // n_lanes)
    step, lane = np.indices((n_steps, n_lanes))
    own_chain = np.minimum(step, chain.shape[1] - 1) * n_lanes + lane

    def chunk(time: Any, totals: Any, event: Any, chain: Any) -> Chunk:
        def pay(part: Layout, paid: Any) -> Pay:
            reward = jnp.where(step < time, 1.0 * paid.T, NO_TOTAL)
            known = 1.0 * (reward != NO_TOTAL).sum(0), reward.clip(0).sum(0)
            return Pay(reward, *(part.law.has_frailty * x for x in known))

        visits = Stretches(own_chain, np.array(1), tuple(map(pay, layout.parts, totals)))
        visits = jax.tree.map(lambda x: jnp.broadcast_to(x, step.shape).ravel(), visits)
        last = jnp.maximum(time - 1, 0) * n_lanes + lane[0]
        lasts = visits.take(last)._replace(time=time)
        none, slots = jnp.zeros(0, int), step * n_lanes + lane
        stretches, in_slots = (visits, visits.take(none), none, none), (slots, own_chain, slots)
        arrays = *stretches, *in_slots, step == 0, lasts, last, event
        of_sums = jax.tree.map(lambda x: x.repeat(sizes.sums), lasts)
        of_sums = of_sums._replace(time=np.tile(np.arange(sizes.sums), n_lanes))
        return Chunk(chain.T.ravel(), *arrays, of_sums, lane[0] * sizes.sums)

    def in_chunks(x: AnyArray) -> AnyArray:
        padded = jnp.pad(x, [(0, n_chunks * n_lanes - n)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(n_chunks, n_lanes, *x.shape[1:])

    chunks = jax.vmap(chunk)(*jax.tree.map(in_chunks, (rows.time, totals, rows.event, chain)))
    return checked_plan(layout, sizes, schedule, chunks)


def plan_joint(
    layout: Layout,
    schedule: Schedule,
    rows: Rows,
    shared: SharedGrids,
    max_time: int,
    max_totals: Sequence[int],
) -> tuple[HistoryPlan, AnyArray]:
    """A plan for totals that need a joint grid, and each row's place in it.

    Each group of rows that have one chain is a chunk. A row of time 0 is padding.
    """
    member = shared.members(rows.time, 1)[:, 0]
    lanes, visits = np.arange(member.shape[1]), np.arange(max_time if layout.by_age else 1)

    def chunk(own: Rows) -> Chunk:
        nothing, first = jnp.zeros(len(lanes)), jnp.zeros(len(lanes), int)
        pay = (
            Pay(jnp.where(own.time > 0, 1.0 * y, NO_TOTAL), nothing, nothing) for y in own.totals
        )
        whole, slots = Stretches(first, own.time, tuple(pay)), lanes[None]
        lasts = whole._replace(chain=jnp.clip(own.time - 1, 0, len(visits) - 1))
        in_slots = slots, 0 * slots, slots, slots >= 0
        arrays = whole, whole, first, first[:1], *in_slots, lasts, lanes, own.event
        return Chunk(own.chain[0] + visits, *arrays, whole, lanes)

    own = jax.tree.map(lambda x: jnp.asarray(x).at[member].get(mode="fill", fill_value=0), rows)
    place = jnp.zeros(len(rows.time), int)
    place = place.at[member.ravel()].set(jnp.arange(member.size), mode="drop")
    sizes = _joint_sizes(layout, max_time, max_totals)
    return checked_plan(layout, sizes, schedule, jax.vmap(chunk)(own)), place


def check_joint(
    layout: Layout, schedule: Schedule, shared: SharedGrids, max_time: int, totals: Sequence[int]
) -> None:
    """Refuse bounds within which `plan_joint` would be past the limits."""
    n_groups, n_places = shared.slots.shape
    check_pass(layout, _joint_sizes(layout, max_time, totals), schedule, n_groups, n_places, 1)


def _joint_sizes(layout: Layout, max_time: int, max_totals: Sequence[int]) -> Sizes:
    return Sizes(1, max_time, tuple(grid_width(max_totals[k] + 1) for k in layout.axes), True)

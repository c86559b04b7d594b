"""Plans for traced outcomes, of which only bounds are known.

No shape may follow the outcomes, but the work can. Rows are sorted by their times on the device.
Then loops stop early, or a chunk of rows takes the smallest of a few grids that holds it.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from rrdph_jax.core import or_impossible
from rrdph_jax.fast.contours import (
    BLOCK,
    Contours,
    FallbackPlan,
    chunked,
    fallback_shapes,
    gather_contours,
    longest_first,
    own_targets,
    quick_shape,
    shared_targets,
)
from rrdph_jax.fast.derivatives import in_any_member
from rrdph_jax.fast.grids import PaddedGroups, StepPlan, costs, deal, places_in_a_group
from rrdph_jax.fast.ladders import (
    LOG_FLOOR,
    BoundedLadders,
    TiledPlan,
    convolution,
    grid_bytes,
    grid_seconds,
    grid_width,
)
from rrdph_jax.fast.layout import Layout, Rows, Table
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.plan import Plan
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.laws import Recursion
from rrdph_jax.support import AnyArray, next_multiple

# A grid costs about as much as reading so many rows off it.
_ROWS_A_GRID = 2000
_IN_CACHE = 4
# Rows share contours if there are so many for each grid. About so many then share each.
_ROWS_WORTH_SHARING, _ROWS_A_CONTOUR = 64, 12
# A grid whose sides are so many times shorter is worth compiling, if a pass could take so long.
_SMALLER = {9: 1.0, 3: 0.02}


class Limits(NamedTuple):
    """The longest time and the largest total that a row may have."""

    time: int
    reward: int


class SharedGrids(NamedTuple):
    """Which rows may share a grid. That follows from the covariates, and not from the outcomes.

    Attributes:
        chain: Each row's chain.
        slots: For each group, places among the rows sorted by chain. Spare ones lie past the end.
    """

    chain: Int[AnyArray, "*batch rows"]
    slots: Int[AnyArray, "*batch groups places"]

    @classmethod
    def of(cls, chain: np.ndarray) -> "SharedGrids":
        """Groups of the cheapest size."""
        places = places_in_a_group(np.bincount(chain), _ROWS_A_GRID)
        return cls(chain, deal(np.sort(chain), np.arange(len(chain)), places, len(chain)))

    def members(self, time: AnyArray, at_once: int) -> Int[Array, "chunks at_once places"]:
        """The groups' rows, in chunks. Groups, and the rows in each, go from long to short."""
        n = len(self.chain)
        member = jnp.lexsort((-time, self.chain)).at[self.slots].get(mode="fill", fill_value=n)
        member = member[jnp.argsort(-jnp.asarray(time)[member[:, 0]])]
        spare = next_multiple(len(member), at_once) - len(member)
        member = jnp.pad(member, ((0, spare), (0, 0)), constant_values=n)
        return member.reshape(-1, at_once, member.shape[1])


def bounded_plan(
    layout: Layout,
    rows: Rows,
    shared: SharedGrids,
    schedule: Schedule,
    limits: Limits,
    silent: bool = False,
    share: bool = False,
) -> Plan:
    """A plan for rows within the limits. Those of time 0 are padding, and have no reward.

    `silent` and `share` are as in `make_plans`.
    """
    rows = jax.tree.map(jnp.asarray, rows)
    if silent:
        layout = dataclasses.replace(layout, rungs=(0,) * layout.n_states)
    if silent or layout.recursion is Recursion.LADDER:
        return BoundedLadders(rows, layout, schedule, silent, limits.time)
    if layout.recursion is Recursion.GRID:
        return _on_steps(layout, rows, shared, schedule, limits, share)

    n_groups = len(shared.slots)
    width = grid_width(limits.reward + 1)
    at_once = schedule.at_once(n_groups, grid_bytes(layout.n_states, limits.time, width), _IN_CACHE)
    seconds = n_groups * grid_seconds(layout.n_states, limits.time, width)
    smaller = [x for x, least in _SMALLER.items() if schedule.loop.stops_early and seconds > least]
    sizes = tuple(Limits(*(-(-x // part) for x in limits)) for part in (*smaller, 1))
    member = shared.members(rows.time, at_once)
    return _Convolutions(rows, layout, schedule, False, (), member, sizes)


def _on_steps(
    layout: Layout, rows: Rows, shared: SharedGrids, schedule: Schedule, limits: Limits, share: bool
) -> StepPlan:
    """The paper's grid for small totals, and contours for the other rows."""
    n, n_groups, (max_time, max_reward) = len(rows.time), len(shared.slots), limits
    width = costs.bounded_width(layout, schedule, n_groups, n, max_time, max_reward)
    sizes = int(layout.law.count_steps(max_time, width - 1)), width
    group_bytes = costs.grid_bytes(layout, schedule, *sizes)
    at_once = schedule.at_once(n_groups, group_bytes, costs.grids_in_cache(layout, width))
    narrow = rows.reward < width
    places = shared.members(rows.time * narrow, at_once)
    member = jnp.where(narrow[places], places, n)
    grid = PaddedGroups(rows.chain[places[..., 0]], member, sizes, group_bytes)

    contours: tuple[Contours, ...] = ()
    if width <= max_reward and share and n >= _ROWS_WORTH_SHARING * n_groups:
        contours = (_shared_contours(layout, rows, ~narrow, schedule, max_time),)
    elif width <= max_reward:
        shape = quick_shape(layout, schedule, max_time, share=False, short=True)
        targets = own_targets(rows, schedule.reach(layout, max_time).longest)
        shape = chunked(layout, schedule, shape, n, n)
        contours = (gather_contours(shape, targets, longest_first(rows), ~narrow),)
    finer = fallback_shapes(layout, schedule, max_time, ())
    fallback_plan = FallbackPlan(None, layout, finer, min(max_time, max_reward))
    return StepPlan(rows, layout, schedule, False, (grid,), contours, fallback_plan)


def _shared_contours(
    layout: Layout, rows: Rows, todo: Array, schedule: Schedule, max_time: int
) -> Contours:
    """The contours are few, but only the device knows how few. So their loop stops early."""
    n = len(todo)
    shape = quick_shape(layout, schedule, max_time, share=True, short=True)
    shape = chunked(layout, schedule, shape, -(-n // _ROWS_A_CONTOUR), n)
    block = schedule.rows_at_once(n // 2, BLOCK)
    shape = dataclasses.replace(shape, loop=schedule.stopping_loop(layout), block=block)
    # The other rows count as of no chain, so that they share with none of these.
    own = rows._replace(chain=jnp.where(todo, rows.chain, -1), time=jnp.maximum(rows.time, 1))
    targets, group = shared_targets(own, schedule.reach(layout, max_time), max_time)
    return gather_contours(shape, targets, group, todo)


class _Convolutions(TiledPlan):
    """Rows in groups that each convolve one grid, of the smallest size that holds their chunk."""

    member: Int[AnyArray, "*parts chunks groups places"]
    sizes: tuple[Limits, ...] = eqx.field(static=True)

    def working_bytes(self) -> float:
        time, reward = self.sizes[-1]
        return self.member.shape[-2] * grid_bytes(
            self.layout.n_states, time, grid_width(reward + 1)
        )

    def compute(self, table: Table, loop: Loop | None) -> tuple[Array, Array]:
        def of_size(size: Limits, numbers: Table, rows: Rows) -> Array:
            chain, width = self.layout.unpack(numbers), grid_width(size.reward + 1)
            grid = convolution(loop, self.layout, chain, size.time, width)
            group = np.indices(rows.time.shape)[0]
            place = ((jnp.maximum(rows.time, 1) - 1) * len(numbers) + group) * width + rows.reward
            closing = self.layout.unpack(numbers[group.ravel()]).closing(rows.event.ravel())
            return grid.closed(grid.tiles(place.ravel(), 1), closing).reshape(group.shape)

        def of_chunk(chunk: tuple[Table, Rows]) -> Array:
            _, time, reward, _ = chunk[1]
            past = ((time > x.time) | (reward > x.reward) for x in self.sizes[:-1])
            size = sum((in_any_member(x.any()) for x in past), jnp.zeros((), int))
            # With the checkpoint inside a branch, no chunk clears room for a larger grid's cells.
            branches = [jax.checkpoint(functools.partial(of_size, x)) for x in self.sizes]
            return lax.switch(size, branches, *chunk)

        rows = jax.tree.map(lambda x: x.at[self.member].get(mode="fill", fill_value=0), self.rows)
        found = lax.map(of_chunk, (table[rows.chain[..., 0]], rows))
        values = jnp.zeros(len(self.rows.time)).at[self.member].set(found, mode="drop")
        real = self.rows.time > 0
        return jnp.where(real, or_impossible(values), 0.0), real & (values <= LOG_FLOOR)

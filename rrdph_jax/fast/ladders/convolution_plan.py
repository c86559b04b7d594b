"""The route for any law of whole numbers: the grid is convolved with each visit's probabilities.

The work grows with the square of the total, so this route has limits that the others lack.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from rrdph_jax.core import or_impossible
from rrdph_jax.fast.ladders.tiles import Sizing, TiledPlan, Tiles, gather, plan_groups
from rrdph_jax.fast.ladders.visits import BLOCK, LOG_FLOOR, convolution
from rrdph_jax.fast.layout import Layout, Rows, Table
from rrdph_jax.fast.limits import MAX_BYTES, check_limits, coarser_rewards
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.laws import Recursion
from rrdph_jax.support import (
    AnyArray,
    LimitError,
    next_multiple,
    pad,
    round_finely,
    round_up,
    setting,
    stack,
)

MAX_TOTAL = 20_000
# The sum over the distinct chains of states x longest time x (largest total)^2.
MAX_WORK = 1e12
_SECONDS_A_PRODUCT = 4e-10
_SECONDS_A_CELL = 5e-8


class ConvolutionPlan(TiledPlan):
    """Rows, and where each one's cell is among the groups' tiles."""

    place: Int[AnyArray, "*datasets rows"]

    def working_bytes(self) -> float:
        return super().working_bytes() + 400.0 * self.place.size

    def compute(self, table: Table, loop: Loop | None) -> tuple[Array, Array]:
        values = gather(self.groups, convolution, self.layout, table, loop, 1)[self.place, 0]
        real = self.rows.time > 0
        return jnp.where(real, or_impossible(values), 0.0), real & (values <= LOG_FLOOR)


def grid_width(n_totals: int) -> int:
    """The width of a grid with room for so many totals."""
    width = round_finely(n_totals, least=8)
    return width if width <= BLOCK else next_multiple(width, BLOCK)


def grid_seconds(n_states: int, n_visits: Any, width: Any) -> Any:
    """About how long one chain's grid and its gradient take."""
    return n_states * n_visits * width * (_SECONDS_A_CELL + _SECONDS_A_PRODUCT * width)


def grid_bytes(n_states: int, n_visits: int, width: int) -> float:
    """About how much memory one chain's grid and its gradient take."""
    return 8.0 * n_states * width * (3 * n_visits + 6 * min(width, BLOCK) + 6 * width / BLOCK)


def check_convolution(layout: Layout, rows: Rows) -> None:
    """Refuse rows that are past this route's limits."""
    check_limits(layout, len(rows.time), int(rows.time.max(initial=0)), 0)
    longest, largest = np.zeros((2, rows.chain.max(initial=0) + 1))
    np.maximum.at(longest, rows.chain, rows.time)
    np.maximum.at(largest, rows.chain, rows.reward)
    size = max(map(functools.partial(grid_bytes, layout.n_states), longest, largest))
    work = layout.n_states * longest @ largest**2
    if largest.max() > MAX_TOTAL:
        problem = f"Got {largest.max():,.0f} as a total, and the limit is {MAX_TOTAL:,}"
    elif size > MAX_BYTES:
        problem = f"A chain's grid would take {size / 1e9:.1f} GB, and the limit is 2"
    elif work > MAX_WORK:
        problem = (
            f"States x time x total^2 adds up to {work:.1e} over the {np.sum(longest > 0):,} "
            f"distinct chains, and the limit is {MAX_WORK:.0e}"
        )
    else:
        return
    advice = f"Count {coarser_rewards()}."
    if layout.law.recursion(on_a_line=True) is Recursion.LADDER:
        advice += f" Or put the means on a line, with {setting('reward_model', 'additive')}."
    raise LimitError(f"{problem} for rewards that need a convolution. {advice}")


def plan_convolution(
    layout: Layout, datasets: Sequence[Rows], schedule: Schedule
) -> ConvolutionPlan:
    """Plans of one shape for several sets of rows, stacked along a first axis."""
    for rows in datasets:
        check_convolution(layout, rows)
    d = layout.n_states
    seconds = functools.partial(grid_seconds, d)
    sizing = Sizing(seconds, functools.partial(grid_bytes, d), lambda _, n: grid_width(n))
    groups, places = plan_groups([Tiles(*rows) for rows in datasets], sizing, schedule)
    n_rows = round_up(max(len(rows.time) for rows in datasets), least=16)
    return ConvolutionPlan(
        rows=stack([jax.tree.map(lambda x: pad(x, n_rows), rows) for rows in datasets]),
        groups=groups,
        place=np.stack([pad(place, n_rows) for place in places]),
        layout=layout,
        schedule=schedule,
        silent=False,
    )

"""Choose the kind of plan that a law's recursion takes. This runs once, on the host."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from rrdph_jax.fast.bounded import Limits, SharedGrids
from rrdph_jax.fast.grids import NARROW, bounded_width, on_the_grid, plan_steps
from rrdph_jax.fast.ladders import (
    LadderPlan,
    check_convolution,
    check_ladder,
    interpolated_if_quicker,
    plan_convolution,
    plan_ladder,
)
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.fast.limits import MAX_REWARD
from rrdph_jax.fast.plan import Plan
from rrdph_jax.fast.schedules import Schedule, default_schedule
from rrdph_jax.laws import Recursion
from rrdph_jax.support import LimitError


def make_plans(
    layout: Layout,
    datasets: Sequence[Rows],
    schedule: Schedule,
    engine: str = "auto",
    *,
    share: bool = True,
    silent: bool = False,
    same_moves: Sequence[np.ndarray] | None = None,
) -> Plan:
    """Plans of one shape for several sets of distinct rows, stacked along a first axis.

    Args:
        layout: How the chains are stored, and their law.
        datasets: The rows, whose totals are without the layout's `least`.
        schedule: The sizes and loops that suit the device.
        engine: Which routes the paper's grid may take.
        share: Whether rows may share a contour. That is quicker, but gives only a summed gradient.
        silent: Whether the rows count through their time alone.
        same_moves: For each set of rows and each chain, a chain that has the same moves.
    """
    if layout.recursion is Recursion.GRID:
        return plan_steps(layout, datasets, schedule, "auto" if silent else engine, share, silent)
    if silent:
        layout = dataclasses.replace(layout, rungs=(0,) * layout.n_states)
    elif layout.recursion is Recursion.CONVOLUTION:
        return plan_convolution(layout, datasets, schedule)
    same_moves = same_moves or [np.arange(rows.chain.max(initial=0) + 1) for rows in datasets]
    plan = plan_ladder(layout, datasets, same_moves, schedule, silent)
    if isinstance(plan, LadderPlan) and share and layout.span and schedule.loop.stops_early:
        pairs = zip(datasets, same_moves, strict=True)
        return interpolated_if_quicker(plan, [x._replace(chain=own[x.chain]) for x, own in pairs])
    return plan


def make_plan(
    layout: Layout, rows: Rows, engine: str = "auto", *, share: bool = True, silent: bool = False
) -> Plan:
    """The plan for one set of distinct rows, on the default device's schedule."""
    plans = make_plans(layout, [rows], default_schedule(), engine, share=share, silent=silent)
    return jax.tree.map(lambda x: x[0], plans)


def check_rows(layout: Layout, rows: Rows, schedule: Schedule, engine: str) -> None:
    """Refuse distinct rows that are past the limits, as planning them would."""
    if layout.recursion is Recursion.GRID:
        on_the_grid(layout, schedule, [rows], engine)
    elif layout.recursion is Recursion.LADDER:
        check_ladder(layout, rows)
    else:
        check_convolution(layout, rows)


def check_bounds(layout: Layout, shared: SharedGrids, schedule: Schedule, limits: Limits) -> None:
    """Refuse bounds within which some rows would be past the limits, with the grid's size."""
    n, n_grids = len(shared.chain), len(np.unique(shared.chain))
    try:
        if layout.recursion is Recursion.GRID:
            bounded_width(layout, schedule, n_grids, n, *limits)
        else:
            corners = (np.full(n, x) for x in (*limits, True))
            check_rows(layout, Rows(shared.chain, *corners), schedule, "auto")
    except LimitError as error:
        # A total that no bound limits is left to a contour.
        width = NARROW - 1 if limits.reward == MAX_REWARD else limits.reward
        width = layout.span * limits.time if layout.recursion is Recursion.LADDER else width
        size = 8e-9 * layout.n_states * limits.time * (width + 1.0)
        lower = (
            "max_time or max_reward" if layout.recursion is Recursion.CONVOLUTION else "max_time"
        )
        raise LimitError(
            f"These bounds are too wide: a grid of {limits.time:,} x {width + 1:,} cells for "
            f"{layout.n_states} levels takes {size:,.3f} GB, and the rows need {n_grids:,}. "
            f"{error} Or lower {lower}, or bind fewer rows at a time."
        ) from None

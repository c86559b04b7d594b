"""About how much time and memory a pass over histories takes, from the sizes of a group."""

import math
from typing import Any

import numpy as np

from rrdph_jax.fast.histories.chunks import Sizes
from rrdph_jax.fast.layout import Layout
from rrdph_jax.fast.limits import MAX_BYTES, coarser_rewards, shorter_ladder
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.laws import Recursion
from rrdph_jax.support import LimitError

MAX_SECONDS = 600.0

# What a value and gradient take for a cell, and for one of the terms in a longer stretch's cell.
_SECONDS_A_CELL, _SECONDS_A_TERM, BYTES_A_CELL = 9e-8, 1e-8, 120.0
_PLAIN_GAIN = 4
# In plain floats: what a grid's cell takes, and each product of a convolution.
_SECONDS_A_PLAIN_CELL, _SECONDS_A_PRODUCT, _PLAIN_SHARE_OF_BYTES = 2e-8, 4e-10, 0.25


def kept_cells(layout: Layout, sizes: Sizes) -> tuple[Any, Any]:
    """How many cells are kept for a slot, and for a grid. A plain float counts for less."""
    d, is_longer, n_sums = layout.n_states, sizes.has_longer, layout.span * sizes.stretch + 1
    parts = np.where(sizes.sums > 1, n_sums, 0)
    of_slot = d * sizes.sums * (1 + is_longer * (d + parts / 8)) + is_longer * d * d * n_sums / 4
    of_grid = _grid_cells(layout, sizes) * np.where(sizes.has_plain_grids, _PLAIN_SHARE_OF_BYTES, 1)
    return np.where(sizes.is_whole, d * n_sums, of_slot), of_grid


def _grid_cells(layout: Layout, sizes: Sizes) -> Any:
    d, columns = layout.n_states, math.prod(x + 1.0 for x in sizes.totals)
    levels = d * np.where(sizes.is_whole, 1.0, d)
    return sizes.has_longer * levels * sizes.stretch * (layout.span * sizes.stretch + 1) * columns


def seconds_each(layout: Layout, sizes: Sizes) -> tuple[Any, Any]:
    """About how long a slot and a grid take."""
    d, n_sums = layout.n_states, layout.span * sizes.stretch + 1
    terms = sizes.has_longer * d * np.where(sizes.sums > 1, n_sums, 1)
    of_slot = d * sizes.sums * (_SECONDS_A_CELL + 2 * _SECONDS_A_TERM * terms)
    of_slot = of_slot / np.where(sizes.is_plain, _PLAIN_GAIN, 1)
    a_cell = np.where(sizes.has_plain_grids, _SECONDS_A_PLAIN_CELL, _SECONDS_A_CELL)
    for k, width in zip(layout.axes, sizes.totals, strict=True):
        if layout.parts[k].recursion is Recursion.CONVOLUTION:
            a_cell = a_cell + _SECONDS_A_PRODUCT * width
    of_slot = np.where(sizes.is_whole, d * n_sums * _SECONDS_A_CELL, of_slot)
    return of_slot, _grid_cells(layout, sizes) * a_cell


def check_pass(
    layout: Layout, sizes: Sizes, schedule: Schedule, n_chunks: int, n_slots: int, n_grids: int
) -> tuple[float, float]:
    """The seconds and the bytes of a chunk of so many slots and grids, within the limits."""
    seconds = float(np.dot([n_slots, n_grids], seconds_each(layout, sizes)))
    size = BYTES_A_CELL * float(np.dot([n_slots, n_grids], kept_cells(layout, sizes)))
    in_all = seconds * n_chunks
    if in_all > MAX_SECONDS or (size > MAX_BYTES and schedule.batch_size(size / 2) == 1):
        what = "totals" if sizes.is_whole else "histories"
        raise LimitError(
            f"A pass over these {what} would take about {in_all:,.0f} s and {size / 1e9:,.1f} "
            f"GB, and the limits are {MAX_SECONDS:.0f} s and 2 GB. {_advice(layout, sizes)}"
        )
    return seconds, size


def _advice(layout: Layout, sizes: Sizes) -> str:
    if layout.recursion is Recursion.JOINT:
        sides = sizes.stretch, layout.span * sizes.stretch + 1, *sizes.totals
        return (
            "Each reward without additive or constant means adds an axis to the grid, which has "
            f"{' x '.join(f'{x:,}' for x in sides if x > 1)} cells for each level. Give the "
            f"rewards such means, count time in longer steps, or count {coarser_rewards()}."
        )
    if layout.axes:
        return f"A stretch of several steps needs a grid of its totals. Count {coarser_rewards()}."
    return ("Fit without frailty. Or: " if sizes.sums > 1 else "") + shorter_ladder(layout)

"""Which rows take the grid and which a contour, and what the grid costs.

Costs are nanoseconds of a value and gradient on one CPU core. Only their ratios matter.
"""

from collections.abc import Sequence

import numpy as np

from rrdph_jax.fast.contours import single_cost
from rrdph_jax.fast.grids.sweep import block_length
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.fast.limits import MAX_BYTES, check_limits, grid_too_large
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import ParameterError, round_up

ENGINES = ("auto", "grid", "contour")
_MAX_COST = 1e12

# The contour's integrand decays as a power of the reward, too slowly below this.
NARROW = 32

_CELL = 10.0  # one state in one cell of the grid
# A route must save this much to be worth compiling.
_ROUTE = 1e6
# The smaller grids that may be added beside the largest.
_WIDTHS: tuple[int, ...] = 128, 32, 8
_LENGTHS = 2048, 512, 128, 32
_SHORTEST_GRID = 32


def grid_sizes(max_steps: int, max_reward: int) -> tuple[int, int]:
    """The grid's length and width."""
    width = round_up(max_reward + 1, least=8 if max_reward else 1)
    return round_up(max_steps, least=_SHORTEST_GRID), width


def grid_bytes(layout: Layout, schedule: Schedule, length: int, width: int) -> float:
    """The memory of one grid's reverse pass: its checkpoints, and one block's cells."""
    block = block_length(layout, schedule.loop, length, width)
    return (length / block + 5 * block) * width * layout.n_states * 8


def grids_in_cache(layout: Layout, width: int) -> int:
    """About how many grids keep a step in a CPU's nearest cache."""
    return int(np.clip(round_up(2048 // (layout.n_states * width)), 1, 256))


def cells_cost(layout: Layout, cells: float) -> float:
    """The cost of so many cells of a grid."""
    return cells * layout.n_states * _CELL


def grid_classes(layout: Layout, schedule: Schedule, parts: Sequence[Rows]) -> list[np.ndarray]:
    """For each row, which of a few grids of rising size it takes, with the rest of its chain.

    Grids differ in width if their loops stop early, and otherwise in length.
    """
    rows = _joined(parts)
    widths = _of_its_chain(rows, rows.reward + 1)
    if schedule.loop.stops_early:
        sizes, candidates, other_side = widths, _WIDTHS, _SHORTEST_GRID
    else:
        sizes = _of_its_chain(rows, layout.law.count_steps(rows.time, rows.reward))
        candidates, other_side = _LENGTHS, widths.max(initial=0)
    share_of_chain = 1 / np.bincount(rows.chain)[rows.chain]
    chosen = [sizes.max(initial=0)]
    for size in candidates:
        saved_cells = share_of_chain[sizes <= size].sum() * other_side * (chosen[-1] - size)
        if cells_cost(layout, saved_cells) > 10 * _ROUTE * len(parts):
            chosen.append(size)
    return _apart(np.searchsorted(chosen[::-1], sizes), parts)


def check_engine(engine: str) -> None:
    """Refuse an unknown engine."""
    if engine not in ENGINES:
        raise ParameterError(f"engine must be one of {', '.join(ENGINES)}; got {engine!r}.")


def on_the_grid(
    layout: Layout, schedule: Schedule, datasets: Sequence[Rows], engine: str
) -> list[np.ndarray]:
    """Which rows take the grid: those with small totals, or all if that is cheap or asked for."""
    check_engine(engine)
    if engine == "contour" and not layout.law.is_unbounded:
        raise ParameterError(
            f"The engine 'contour' needs geometric rewards, not {layout.law.name}; use 'auto'."
        )
    rows, n = _joined(datasets), len(datasets)
    time, reward = int(rows.time.max(initial=1)), int(rows.reward.max(initial=0))
    check_limits(layout, max(len(own.time) for own in datasets), time, reward)
    is_cheap = engine == "auto" and _grid_cost(layout, schedule, rows, n) < 3 * _ROUTE * n
    chosen = (rows.reward < NARROW) | (is_cheap or engine == "grid" or not layout.law.is_unbounded)
    if np.isinf(_grid_cost(layout, schedule, rows.take(chosen), n)):
        raise grid_too_large(layout, len(np.unique(rows.chain)), time, reward)
    return _apart(chosen, datasets)


def bounded_width(
    layout: Layout, schedule: Schedule, n_chains: int, n_rows: int, time: int, reward: int
) -> int:
    """The width of the grid for rows that could lie anywhere within the bounds."""
    check_limits(layout, n_rows, time, reward)
    corners = Rows(np.arange(n_chains), np.full(n_chains, time), np.full(n_chains, reward), True)
    whole = _grid_cost(layout, schedule, corners, 1)
    if layout.law.is_unbounded and reward >= NARROW:
        contours = n_rows * single_cost(layout, time / 2)
        return reward + 1 if whole < contours + 4 * _ROUTE else NARROW
    if not np.isfinite(whole):
        raise grid_too_large(layout, n_chains, time, reward)
    return reward + 1


def _grid_cost(layout: Layout, schedule: Schedule, rows: Rows, n_datasets: int) -> float:
    """For the joined rows of so many data sets. It is infinite if the grid cannot run."""
    if not len(rows.time):
        return 0.0
    steps = np.zeros(rows.chain.max() + 1)
    np.maximum.at(steps, rows.chain, layout.law.count_steps(rows.time, rows.reward))
    length, width = grid_sizes(int(steps.max()), rows.reward.max())
    work = cells_cost(layout, steps.sum() * width)
    if grid_bytes(layout, schedule, length, width) > MAX_BYTES or work > _MAX_COST * n_datasets:
        return np.inf
    return work + length * schedule.step_cost


def _joined(datasets: Sequence[Rows]) -> Rows:
    """The rows of all the data sets, with chains that are numbered through."""
    offsets = np.cumsum([0] + [rows.chain.max(initial=0) + 1 for rows in datasets[:-1]])
    shifted = [x._replace(chain=x.chain + k) for x, k in zip(datasets, offsets, strict=True)]
    return Rows(*map(np.concatenate, zip(*shifted, strict=True)))


def _apart(values: np.ndarray, datasets: Sequence[Rows]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(rows.time) for rows in datasets])[:-1])


def _of_its_chain(rows: Rows, values: np.ndarray) -> np.ndarray:
    """For each row, the largest value in its chain."""
    largest = np.zeros(rows.chain.max(initial=0) + 1, int)
    np.maximum.at(largest, rows.chain, values)
    return largest[rows.chain]

"""The cost model that gives each row its route.

Costs are nanoseconds of a value and gradient on one CPU core. Only their ratios matter.
"""

import dataclasses
import enum
from collections.abc import Sequence

import numpy as np

from rrdph_jax.arrays import next_multiple, round_up
from rrdph_jax.errors import ParameterError
from rrdph_jax.fast.contour import Targets
from rrdph_jax.fast.grid import block_length
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.fast.limits import MAX_BYTES, check_limits, grid_too_large
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.fast.sharing import share_contours

ENGINES = ("auto", "grid", "contour")
_MAX_COST = 1e12

# The contour's integrand decays as a power of the reward, too slowly below this.
NARROW = 32
SINGLE_NODES = 48
SHARED_NODES = 64

_CELL = 10.0  # one state in one cell of the grid
_NODE_VISIT = 5.0  # one state at one node for one visit
_NODE_PRODUCT = 2.0  # one product of a squaring at one node
_NODE_ROW = 14.0  # one node for one row
_NODE = 200.0  # setting up one node
_PRODUCT = 1.0  # one multiplication in a stride
_JOIN = 8.0  # one term of a row's sum after the strides
# A route must save this much to be worth compiling.
_ROUTE = 1e6
# The smaller grids that may be added beside the largest.
_WIDTHS: tuple[int, ...] = 128, 32, 8
_LENGTHS = 2048, 512, 128, 32
_SHORTEST_GRID = 32


class Route(enum.IntEnum):
    """Where a row of the paper's grid is computed first."""

    GRID = 0
    STRIDES = 1
    CONTOUR = 2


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


def stride_sizes(layout: Layout, max_time: int, max_reward: int) -> tuple[int, int, int]:
    """The time, the stride and the number of strides."""
    time = next_multiple(max_time, 8)
    options = [(time, 2**k, round_up(max_reward // 2**k + 1)) for k in range(4, 11)]
    return min(options, key=lambda sizes: stride_cost(layout, *sizes))


def stride_cost(layout: Layout, time: int, stride: int, n_strides: int) -> float:
    """The cost of one chain's strides."""
    d = layout.n_states
    first_stride = cells_cost(layout, (time + stride) * stride * d)
    return first_stride + (n_strides + 20.0) * (time * d) ** 2 * _PRODUCT


def stride_bytes(layout: Layout, time: int, stride: int, n_strides: int) -> float:
    """The memory of one chain's strides."""
    d = layout.n_states
    return 32.0 * ((time * d) ** 2 + n_strides * time * d + (time + stride) * stride * d * d)


def join_cost(layout: Layout, time: int) -> float:
    """The cost of reading one row off the strides."""
    return time * layout.n_states * _JOIN


def node_cost(layout: Layout, target: Targets) -> np.ndarray:
    """The cost of one node of each contour."""
    d = layout.n_states
    visits = (target.top.time - target.skip) * d * _NODE_VISIT
    squarings = np.log2(np.maximum(target.skip, 1)) * d**3 * _NODE_PRODUCT
    return _NODE + visits + squarings


def rows_cost(n_rows: int) -> float:
    """The cost of summing up so many rows, for one node."""
    return n_rows * _NODE_ROW


def sharing_pays(layout: Layout, alone: Sequence[Targets], shared: Sequence[Targets]) -> bool:
    """Whether shared contours, which need more nodes, beat one contour for each row."""
    cost_alone, cost_shared = (
        sum(node_cost(layout, x).sum() for x in xs) for xs in (alone, shared)
    )
    return bool(cost_shared * SHARED_NODES < 0.8 * cost_alone * SINGLE_NODES)


def check_engine(engine: str) -> None:
    """Refuse an unknown engine."""
    if engine not in ENGINES:
        raise ParameterError(f"engine must be one of {', '.join(ENGINES)}; got {engine!r}.")


def choose_routes(
    layout: Layout, schedule: Schedule, datasets: Sequence[Rows], engine: str, share: bool
) -> list[np.ndarray]:
    """The cheapest route for each row that the engine allows.

    Rows below some reward go to the grid. Each chain's other rows take strides or contours.
    """
    allowed = _allowed_routes(layout, schedule, engine)
    rows = _joined(datasets)
    time = int(rows.time.max(initial=1))
    reward = int(rows.reward.max(initial=0))
    check_limits(layout, max(len(own.time) for own in datasets), time, reward)

    widths = [NARROW] if engine == "contour" else [reward + 1]
    if engine == "grid" and Route.STRIDES in allowed:
        widths.append(0)
    if engine == "auto" and Route.CONTOUR in allowed:
        widths += [width for width in (NARROW, 4 * NARROW) if width <= reward]
    pricing = _Pricing(layout, schedule, allowed, share, len(datasets))
    cost, routes = min((pricing.split(rows, width) for width in widths), key=lambda x: x[0])
    if not np.isfinite(cost):
        raise grid_too_large(layout, len(np.unique(rows.chain)), time, reward)
    return _apart(routes, datasets)


def bounded_width(
    layout: Layout, schedule: Schedule, n_chains: int, n_rows: int, time: int, reward: int
) -> int:
    """The width of the grid for rows that could lie anywhere within the bounds."""
    check_limits(layout, n_rows, time, reward)
    corners = Rows(np.arange(n_chains), np.full(n_chains, time), np.full(n_chains, reward), True)
    whole = _Pricing(layout, schedule, {Route.GRID}, False, 1).grid(corners)
    if layout.law.is_unbounded and reward >= NARROW:
        contours = n_rows * SINGLE_NODES * (time / 2 * layout.n_states * _NODE_VISIT + _NODE)
        return reward + 1 if whole < contours + 5 * _ROUTE else NARROW
    if not np.isfinite(whole):
        raise grid_too_large(layout, n_chains, time, reward)
    return reward + 1


def _allowed_routes(layout: Layout, schedule: Schedule, engine: str) -> set[Route]:
    check_engine(engine)
    if engine == "contour" and not layout.law.is_unbounded:
        raise ParameterError(
            f"The engine 'contour' needs geometric rewards, not {layout.law.name}; use 'auto'."
        )
    wanted = {
        Route.STRIDES: engine == "grid" or (engine == "auto" and schedule.takes_strides),
        Route.CONTOUR: engine != "grid",
    }
    return {Route.GRID} | {x for x in wanted if wanted[x] and layout.law.is_unbounded}


@dataclasses.dataclass(frozen=True)
class _Pricing:
    """The costs of routes for the joined rows of some data sets. What cannot run is infinite."""

    layout: Layout
    schedule: Schedule
    allowed: set[Route]
    share: bool
    n_datasets: int

    def split(self, rows: Rows, width: int) -> tuple[float, np.ndarray]:
        """The cost and the routes when the rows with rewards below `width` take the grid."""
        routes = np.full(len(rows.time), Route.GRID)
        wide = rows.reward >= width
        cost = self.grid(rows.take(~wide))
        if not wide.any():
            return cost, routes
        rest = rows.take(wide)
        counts = np.bincount(rest.chain)
        strides = self._strides(rest, counts)
        contours = self._contours(rest, counts)

        def total(by_strides: np.ndarray) -> float:
            n_routes = len(np.unique(by_strides[counts > 0]))
            work = np.where(by_strides, strides, contours)[counts > 0].sum()
            return work + _ROUTE * self.n_datasets * n_routes

        choices = np.zeros_like(counts, bool), np.ones_like(counts, bool), strides < contours
        by_strides = min(choices, key=total)
        routes[wide] = np.where(by_strides[rest.chain], Route.STRIDES, Route.CONTOUR)
        return cost + total(by_strides), routes

    def grid(self, rows: Rows) -> float:
        if not len(rows.time):
            return 0.0
        steps = np.zeros(rows.chain.max() + 1)
        np.maximum.at(steps, rows.chain, self.layout.law.count_steps(rows.time, rows.reward))
        length, width = grid_sizes(int(steps.max()), rows.reward.max())
        work = cells_cost(self.layout, steps.sum() * width)
        size = grid_bytes(self.layout, self.schedule, length, width)
        if size > MAX_BYTES or work > _MAX_COST * self.n_datasets:
            return np.inf
        return work + _ROUTE * self.n_datasets + length * self.schedule.step_cost

    def _strides(self, rows: Rows, counts: np.ndarray) -> np.ndarray:
        never = np.full(len(counts), np.inf)
        if Route.STRIDES not in self.allowed:
            return never
        sizes = stride_sizes(self.layout, rows.time.max(), rows.reward.max())
        costs = stride_cost(self.layout, *sizes) + counts * join_cost(self.layout, sizes[0])
        too_dear = costs[counts > 0].sum() > _MAX_COST * self.n_datasets
        return never if too_dear or stride_bytes(self.layout, *sizes) > MAX_BYTES else costs

    def _contours(self, rows: Rows, counts: np.ndarray) -> np.ndarray:
        if Route.CONTOUR not in self.allowed:
            return np.full(len(counts), np.inf)
        reach = self.schedule.reach(self.layout, rows.time.max())
        target, _ = share_contours(rows, reach, self.share)
        per_node = np.bincount(target.top.chain, node_cost(self.layout, target), len(counts))
        return (SHARED_NODES if self.share else SINGLE_NODES) * (per_node + counts * _NODE_ROW)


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

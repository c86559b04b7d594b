"""The cost model that gives each row its route, and the limits past which work is refused.

Costs are nanoseconds of a value and gradient on one CPU core. Only their ratios matter.
"""

from collections.abc import Sequence

import numpy as np

from rrdph_jax.errors import LimitError, ParameterError
from rrdph_jax.recursions.chain import Layout, Route, Rows
from rrdph_jax.recursions.contour import Shape
from rrdph_jax.recursions.grid import block_length
from rrdph_jax.routes.sharing import share_contours

ENGINES = ("auto", "grid", "contour")
MAX_STATES = 64
MAX_TIME = 100_000
MAX_REWARD = 10**13
MAX_ROWS = 2_000_000
MAX_BYTES = 2e9
_MAX_COST = 1e12

# The contour's integrand decays as a power of the reward, too slowly below this.
NARROW = 32
SINGLE = Shape(max_time=0, nodes=48, chunk=4, block=4)
SHARED = Shape(max_time=0, nodes=64, chunk=4, block=128)

_CELL = 10.0  # one state in one cell of the grid
_NODE_VISIT = 14.0  # one state at one node for one visit
_NODE_ROW = 10.0  # one node for one row
_NODE = 400.0  # setting up one node
_PRODUCT = 1.0  # one multiplication in a stride
_JOIN = 8.0  # one term of a row's sum after the strides
# A route must save this much to be worth compiling.
_ROUTE = 1e6
# The narrower grids that may be added beside the widest.
_WIDTHS = 128, 32, 8


def round_up(n: int, least: int = 1) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, ... that is at least `n` and `least`."""
    n = max(int(n), least)
    unit = 2 ** max(n.bit_length() - 2, 0)
    return -(-n // unit) * unit


def grid_sizes(max_steps: int, max_reward: int) -> tuple[int, int]:
    """The grid's length and width."""
    return round_up(max_steps, least=32), round_up(max_reward + 1, least=8 if max_reward else 1)


def slots_at_once(layout: Layout, max_steps: int, width: int) -> int:
    """How many grids to sweep side by side: about as many as keep a step in the nearest cache."""
    return int(np.clip(round_up(2048 // (layout.n_states * width)), 1, 256))


def width_classes(layout: Layout, parts: Sequence[Rows]) -> list[np.ndarray]:
    """For each row, which of a few grids of rising width it takes, with the rest of its chain."""
    tops, work = [], []
    for rows in parts:
        top = np.zeros(rows.chain.max(initial=0) + 1, int)
        np.maximum.at(top, rows.chain, rows.reward)
        tops.append(top[rows.chain])
        work.append(layout.n_states * _CELL / np.bincount(rows.chain)[rows.chain])
    top, per_cell = np.concatenate(tops), np.concatenate(work)
    widths = [top.max(initial=0) + 1]
    for width in _WIDTHS:
        # A grid takes at least a block of steps.
        if per_cell[top < width].sum() * 32 * (widths[-1] - width) > 10 * _ROUTE * len(parts):
            widths.append(width)
    return [np.searchsorted(widths[::-1], top, side="right") for top in tops]


def stride_sizes(layout: Layout, max_time: int, max_reward: int) -> tuple[int, int, int]:
    """The time, the stride and the number of strides."""
    time = -(-int(max_time) // 8) * 8
    options = [(time, 2**k, round_up(max_reward // 2**k + 1)) for k in range(4, 11)]
    return min(options, key=lambda sizes: stride_cost(layout, *sizes))


def stride_cost(layout: Layout, time: int, stride: int, n_strides: int) -> float:
    """The cost of one chain's strides."""
    d = layout.n_states
    return (time + stride) * stride * d * d * _CELL + (n_strides + 20.0) * (
        time * d
    ) ** 2 * _PRODUCT


def join_cost(layout: Layout, time: int) -> float:
    """The cost of reading one row off the strides."""
    return time * layout.n_states * _JOIN


def check_engine(engine: str) -> None:
    """Refuse an unknown engine."""
    if engine not in ENGINES:
        raise ParameterError(f"engine must be one of {', '.join(ENGINES)}; got {engine!r}.")


def check_limits(layout: Layout, n_rows: int, max_time: int, max_reward: int) -> None:
    """Refuse what no route could compute."""
    d = layout.n_states
    for name, size, limit, advice in (
        ("states", d, MAX_STATES, "Use fewer states."),
        ("distinct rows", n_rows, MAX_ROWS, "Fit a sample, or round the covariates."),
        ("as a time", max_time, MAX_TIME, "Count time in longer steps."),
        ("as a reward", max_reward, MAX_REWARD, "Pass reward_unit (--reward-unit)."),
        ("as time x states", max_time * d, 5 * MAX_TIME, "Count time in longer steps."),
    ):
        if size > limit:
            raise LimitError(f"Got {size:,} {name}, and the limit is {limit:,}. {advice}")


def choose_routes(
    layout: Layout, datasets: Sequence[Rows], engine: str, share: bool
) -> list[np.ndarray]:
    """The cheapest route for each row that the engine allows.

    Rows below some reward go to the grid. Each chain's other rows take strides or contours.
    """
    check_engine(engine)
    if engine == "contour" and Route.CONTOUR not in layout.law.routes:
        raise ParameterError(
            f"The engine 'contour' needs geometric rewards, not {layout.law.name}; use 'auto'."
        )
    lengths = [len(rows.time) for rows in datasets]
    offsets = np.cumsum([0] + [rows.chain.max(initial=0) + 1 for rows in datasets[:-1]])
    rows = Rows(*map(np.concatenate, zip(*datasets, strict=True)))
    rows = rows._replace(chain=rows.chain + np.repeat(offsets, lengths))
    time, reward = int(rows.time.max(initial=1)), int(rows.reward.max(initial=0))
    check_limits(layout, max(lengths), time, reward)

    widths = [NARROW] if engine == "contour" else [reward + 1]
    if Route.CONTOUR in layout.law.routes and engine != "contour":
        widths += [0] if engine == "grid" else [w for w in (NARROW, 4 * NARROW) if w <= reward]
    options = [_split(layout, rows, width, engine, share, len(datasets)) for width in widths]
    cost, routes = min(options, key=lambda option: option[0])
    if not np.isfinite(cost):
        raise _too_large(layout, len(np.unique(rows.chain)), time, reward)
    return np.split(routes, np.cumsum(lengths)[:-1])


def bounded_width(layout: Layout, n_chains: int, n_rows: int, time: int, reward: int) -> int:
    """The width of the grid for rows that could lie anywhere within the bounds."""
    check_limits(layout, n_rows, time, reward)
    corners = Rows(np.arange(n_chains), np.full(n_chains, time), np.full(n_chains, reward), True)
    whole = _grid_cost(layout, corners, 1)
    if Route.CONTOUR in layout.law.routes and reward >= NARROW:
        contours = n_rows * SINGLE.nodes * (time / 2 * layout.n_states * _NODE_VISIT + _NODE)
        return reward + 1 if whole < contours + 5 * _ROUTE else NARROW
    if not np.isfinite(whole):
        raise _too_large(layout, n_chains, time, reward)
    return reward + 1


def _too_large(layout: Layout, n_chains: int, time: int, reward: int) -> LimitError:
    size = float(time) * (reward + 1) * layout.n_states * 8 * n_chains
    remedy = layout.law.size_advice.format(reward_unit="reward_unit (--reward-unit)")
    return LimitError(
        f"The grid is too large: {time:,} times x {reward + 1:,} rewards x {layout.n_states} "
        f"states x {n_chains:,} chains is {size / 1e9:,.1f} GB. {remedy}"
    )


def planned_cost(layout: Layout, cells: float, products: float, node_visits: float) -> float:
    """The seconds that so many grid cells, stride products and node visits take."""
    return 1e-9 * (layout.n_states * (cells * _CELL + node_visits * _NODE_VISIT) + products)


def sharing_pays(parts: Sequence[Rows], tops: Sequence[Rows]) -> bool:
    """Whether shared contours, which need more nodes, beat one contour for each row."""
    visits, shared = (sum(float(r.time.sum() + 4 * len(r.time)) for r in x) for x in (parts, tops))
    return shared * SHARED.nodes < 0.8 * visits * SINGLE.nodes


def _split(
    layout: Layout, rows: Rows, width: int, engine: str, share: bool, n_datasets: int
) -> tuple[float, np.ndarray]:
    """The cost and the routes when the rows with rewards below `width` take the grid."""
    routes = np.full(len(rows.time), Route.GRID)
    wide = rows.reward >= width
    cost = _grid_cost(layout, Rows(*(x[~wide] for x in rows)), n_datasets)
    if not wide.any():
        return cost, routes
    rest = Rows(*(x[wide] for x in rows))
    counts = np.bincount(rest.chain)
    never = np.full(len(counts), np.inf)
    strides = never if engine == "contour" else _strides_costs(layout, rest, counts, n_datasets)
    contours = never if engine == "grid" else _contour_costs(layout, rest, counts, share)
    choices = np.zeros_like(counts, bool), np.ones_like(counts, bool), strides < contours
    totals = [
        np.where(by_strides, strides, contours)[counts > 0].sum()
        + _ROUTE * n_datasets * len(np.unique(by_strides[counts > 0]))
        for by_strides in choices
    ]
    routes[wide] = np.where(choices[np.argmin(totals)][rest.chain], Route.STRIDES, Route.CONTOUR)
    return cost + min(totals), routes


def _grid_cost(layout: Layout, rows: Rows, n_datasets: int) -> float:
    if not len(rows.time):
        return 0.0
    steps = np.zeros(rows.chain.max() + 1)
    np.maximum.at(steps, rows.chain, layout.law.count_steps(rows.time, rows.reward))
    length, width = grid_sizes(int(steps.max()), rows.reward.max())
    stored = length / block_length(length) + 5 * block_length(length)
    cost = steps.sum() * width * layout.n_states * _CELL
    fits = stored * width * layout.n_states * 8 < MAX_BYTES and cost < _MAX_COST * n_datasets
    return cost + _ROUTE * n_datasets if fits else np.inf


def _strides_costs(layout: Layout, rows: Rows, counts: np.ndarray, n_datasets: int) -> np.ndarray:
    d = layout.n_states
    time, stride, n_strides = stride_sizes(layout, rows.time.max(), rows.reward.max())
    stored = 4.0 * (time * d) ** 2 + 4 * n_strides * time * d + 4 * (time + stride) * stride * d * d
    costs = stride_cost(layout, time, stride, n_strides) + counts * join_cost(layout, time)
    fits = stored * 8 < MAX_BYTES and costs[counts > 0].sum() < _MAX_COST * n_datasets
    return costs if fits else np.full(len(counts), np.inf)


def _contour_costs(layout: Layout, rows: Rows, counts: np.ndarray, share: bool) -> np.ndarray:
    top = share_contours(rows, share)[0]
    per_contour = top.time * layout.n_states * _NODE_VISIT + _NODE
    nodes = (SHARED if share else SINGLE).nodes
    return nodes * (np.bincount(top.chain, per_contour, len(counts)) + counts * _NODE_ROW)

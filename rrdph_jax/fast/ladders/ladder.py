"""The route for means on a straight line: a finite mixture over K, the sum of a path's rungs.

    P(time, reward) = sum over K of P(time, K) w(reward | the sum of the means at that K)

The grid of P(time, K) depends on the moves alone, and w is the law's closed form. Rows' cells are
laid end to end in tiles, so that w is compiled once and each row takes only its own K.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rrdph_jax.core import LOG_ZERO, exp_below, or_impossible
from rrdph_jax.fast.derivatives import entrywise
from rrdph_jax.fast.ladders.row_ladders import RowLadders
from rrdph_jax.fast.ladders.tiles import Sizing, TiledPlan, Tiles, gather, plan_groups
from rrdph_jax.fast.ladders.visits import LOG_FLOOR, Ends, is_doubtful, ladder, log_paid
from rrdph_jax.fast.layout import Layout, Rows, Table
from rrdph_jax.fast.limits import MAX_BYTES, check_limits, largest_count, shorter_ladder
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.plan import Plan
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.laws import Recursion, log
from rrdph_jax.support import AnyArray, LimitError, pad, round_finely, round_up, stack

MAX_CELLS = 100_000_000
_CELLS_IN_CACHE = 8192
# Many shared grids fall into several sizes, and each cell of theirs then costs so many of a row's.
_MANY_GROUPS, _SHARING_PAYS = 64, 2.5
# What a value and gradient take: for a cell of w, and for a state's cell of the grid.
_SECONDS_A_CELL = 6e-8
_BYTES_A_CELL = 300.0
_SECONDS_A_GRID_CELL = 5e-9
_BYTES_A_GRID_CELL = 16.0
_SECONDS_FOR_SILENT_ROWS = 2e-3


class LadderPlan(TiledPlan):
    """Rows, and their tiles in chunks."""

    row: Int[AnyArray, "*datasets chunks tiles"]  # a spare tile has the row after the last
    first_sum: Int[AnyArray, "*datasets chunks tiles"]
    place: Int[AnyArray, "*datasets chunks tiles"]  # among the groups' tiles
    tile_width: int = eqx.field(static=True)

    def seconds(self) -> float:
        return super().seconds() + _SECONDS_A_CELL * self.row.size * self.tile_width

    def working_bytes(self) -> float:
        at_once = _BYTES_A_CELL * self.row.shape[-1] + 32.0 * self.row.size
        return super().working_bytes() + at_once * self.tile_width

    def compute(self, table: Table, loop: Loop | None) -> tuple[Array, Array]:
        # XLA would otherwise take each log again for every row that shares its cell.
        log_paths = gather(self.groups, ladder, self.layout, table, loop, self.tile_width)
        log_paths = lax.optimization_barrier(log_paths)
        own = jax.tree.map(lambda x: jnp.asarray(x).at[self.row].get(mode="clip"), self.rows)
        chunks = (
            (1.0 * self.first_sum, 1.0 * own.time, own.totals),
            log_paths[self.place].swapaxes(1, 2),
            [Ends.of(law, own.chain) for law in self.layout.unpack(table).laws],
        )
        of_chunk = entrywise(functools.partial(_tiles, self.layout, self.silent))
        tiles, doubts = lax.map(lambda chunk: of_chunk(*chunk), chunks)

        def largest(values: Array) -> Array:
            lowest = jnp.full(len(self.rows.time), LOG_ZERO)
            return lowest.at[self.row].max(lax.stop_gradient(values), mode="drop")

        top = largest(tiles)
        shares = exp_below(tiles, top.at[self.row].get(mode="fill", fill_value=LOG_ZERO))
        sums = jnp.zeros_like(top).at[self.row].add(shares, mode="drop")
        real = self.rows.time > 0
        values = top + log(jnp.where(sums == 0, 1.0, sums))
        doubtful = real & is_doubtful(values, largest(doubts))
        return jnp.where(real, or_impossible(values), 0.0), doubtful


def _tiles(
    layout: Layout,
    silent: bool,
    outcomes: tuple[Array, Array, tuple[Array, ...]],
    log_paths: Float[Array, "width tiles"],
    ends: list[Ends],
) -> tuple[Array, Array]:
    """The log of each tile's part in its row's probability, and of its largest doubtful term."""
    first_sum, time, totals = outcomes
    terms = log_paths
    if not silent:
        sums = first_sum + jnp.arange(len(log_paths))[:, None]
        terms += log_paid(layout, ends, time, totals, sums)
    doubts = jnp.where(log_paths <= LOG_FLOOR, terms, LOG_ZERO)
    # This is `core.log_sum`, with a logarithm that XLA vectorises.
    top = lax.stop_gradient(terms.max(0))
    return top + log(exp_below(terms, top).sum(0)), doubts.max(0)


def check_ladder(layout: Layout, rows: Rows) -> None:
    """Refuse rows that are past this route's limits."""
    longest = int(rows.time.max(initial=0))
    check_limits(layout, len(rows.time), longest, largest_count(layout, rows))
    span = layout.span
    advice = shorter_ladder(layout)
    if span and longest > (limit := longest_time(layout)):
        raise LimitError(
            f"Got {longest:,} as a time, and with additive means on {layout.n_states} levels the "
            f"limit is {limit:,}. {advice}"
        )
    if (cells := int((span * rows.time + 1).sum())) > MAX_CELLS:
        raise LimitError(
            f"The distinct rows' times x (levels - 1) add up to {cells:,}, and with additive means "
            f"the limit is {MAX_CELLS:,}. Fit a sample. {advice}"
        )


def ladder_seconds(layout: Layout, time: np.ndarray, group: np.ndarray) -> float:
    """About how long a pass takes over distinct rows with these times and transition groups."""
    cells = np.sum(layout.span * time + 1)
    grid_cells = layout.n_states * layout.span * grid_area(time, group)
    return float(_SECONDS_A_CELL * cells + _SECONDS_A_GRID_CELL * grid_cells)


def takes_silent_rows(layout: Layout, rows: Rows, silent: np.ndarray) -> bool:
    """Whether the rows with no total cost so little beside the others as to share their plan.

    Each row's chain stands for its moves.
    """
    if layout.recursion is not Recursion.LADDER:
        return False
    paying, whole = (ladder_seconds(layout, x.time, x.chain) for x in (rows.take(~silent), rows))
    return whole < min(1.1 * paying, paying + _SECONDS_FOR_SILENT_ROWS, 1.0)


def grid_area(time: np.ndarray, group: np.ndarray) -> float:
    """The sum over the transition groups of the square of each one's longest time."""
    longest = np.zeros(group.max(initial=0) + 1)
    np.maximum.at(longest, group, time)
    return float(longest @ longest)


def longest_time(layout: Layout) -> int:
    """The longest time whose grid fits in memory, in round hundreds."""
    most = np.sqrt(MAX_BYTES / (_BYTES_A_GRID_CELL * layout.n_states * layout.span))
    return int(most // 100 * 100)


def plan_ladder(
    layout: Layout,
    datasets: Sequence[Rows],
    same_moves: Sequence[np.ndarray],
    schedule: Schedule,
    silent: bool,
) -> Plan:
    """Plans of one shape, stacked. `same_moves` has a stand-in for each chain's moves."""
    for rows in datasets:
        check_ladder(layout, rows)
    n_rows = round_up(max(len(rows.time) for rows in datasets), least=16)
    padded = stack([_padded(rows, n_rows) for rows in datasets])
    moving = [group[rows.chain] for rows, group in zip(datasets, same_moves, strict=True)]
    pairs = zip(datasets, moving, strict=True)
    if not layout.by_age and all(_seldom_shared(rows.time, x) for rows, x in pairs):
        return RowLadders(padded, layout, schedule, silent, round_finely(padded.time.max(), 8))

    span = layout.span
    usual_cells = np.mean(np.concatenate([span * rows.time + 1 for rows in datasets]))
    width = int(np.clip(2 ** np.round(np.log2(np.sqrt(2 * usual_cells))), 1, 16)) if span else 1

    tiles = [_tiles_of(rows, span, width) for rows in datasets]
    wanted = [
        Tiles(group[row], rows.time[row], tile, rows.event[row])
        for rows, group, (row, tile) in zip(datasets, moving, tiles, strict=True)
    ]
    groups, places = plan_groups(wanted, grid_sizing(layout, width), schedule)

    count = round_finely(max(len(row) for row, _ in tiles), least=16)
    at_once = schedule.at_once(count, _BYTES_A_CELL * width, _CELLS_IN_CACHE // width)
    n_chunks = -(-count // at_once)
    at_once = -(-count // n_chunks)

    def chunked(x: np.ndarray, spare: int = 0) -> np.ndarray:
        return pad(x, n_chunks * at_once, spare).reshape(n_chunks, at_once)

    return LadderPlan(
        rows=padded,
        groups=groups,
        row=np.stack([chunked(row, n_rows) for row, _ in tiles]),
        first_sum=np.stack([chunked(tile * width) for _, tile in tiles]),
        place=np.stack([chunked(place) for place in places]),
        layout=layout,
        schedule=schedule,
        tile_width=width,
        silent=silent,
    )


def grid_sizing(layout: Layout, tile_width: int) -> Sizing:
    """What one chain's ladder takes."""
    cells = layout.n_states * tile_width
    return Sizing(
        seconds=lambda visits, n_tiles: _SECONDS_A_GRID_CELL * cells * visits * n_tiles,
        bytes=lambda visits, n_tiles: _BYTES_A_GRID_CELL * cells * visits * n_tiles,
        room=lambda visits, n_tiles: layout.span * visits // tile_width + 1,
    )


def _seldom_shared(time: np.ndarray, group: np.ndarray) -> bool:
    """Whether so few rows have the same moves that a grid for each row is the quicker way."""
    if len(np.unique(group)) < _MANY_GROUPS:
        return False
    return grid_area(time, np.arange(len(time))) < _SHARING_PAYS * grid_area(time, group)


def _tiles_of(rows: Rows, span: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For each tile, its row and its position along that row's sums."""
    counts = span * rows.time // width + 1
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]


def _padded(rows: Rows, n_rows: int) -> Rows:
    return Rows(*(pad(x, n_rows) for x in rows._replace(reward=rows.reward.astype(float))))

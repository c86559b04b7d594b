"""A shorter way along the ladder, where many rows have one time and the levels' means are close.

A row's log w is smooth in the log of the path's mean. So it is computed at a few Chebyshev nodes,
and a polynomial gives it at every K. Rows with the same moves, time and event share P(time, K) and
that polynomial's weights, so a *block* of them takes two matrix products.

The polynomial's last coefficients bound its error. If any row's is too large, the pass takes every
cell instead.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rrdph_jax.fast.ladders.ladder import LadderPlan, grid_sizing
from rrdph_jax.fast.ladders.tiles import SizeClass, Tiles, gather, plan_groups
from rrdph_jax.fast.ladders.visits import Ends, ladder, log_paid
from rrdph_jax.fast.layout import FLOOR, Layout, Rows, Table
from rrdph_jax.fast.plan import Fallback, Plan, Results
from rrdph_jax.support import AnyArray, first_of_each, label, pad, stack

_N_NODES = 14
_ANGLES = np.pi * (np.arange(_N_NODES) + 0.5) / _N_NODES
_NODES = (1 + np.cos(_ANGLES)) / 2
_BARYCENTRIC = np.sin(_ANGLES) * (-1) ** np.arange(_N_NODES)
# Of the values at the nodes: each less their mean, that mean, and the last two coefficients.
_SUMMARIES = np.vstack(
    [
        np.eye(_N_NODES) - 1 / _N_NODES,
        np.full(_N_NODES, 1 / _N_NODES),
        np.cos(np.outer([_N_NODES - 2, _N_NODES - 1], _ANGLES)) * 2 / _N_NODES,
    ]
)
_TOLERANCE = 1e-11  # as a share of a row's log-probability
# A log w that strays further from its mean could lift a cell that has underflowed.
_MOST_SPREAD = 250.0
# With the top and bottom means further apart, the check would seldom pass.
_MOST_RATIO = 3.0

_BLOCK = 16  # rows
_TILE = 32  # sums
_BLOCKS_IN_CACHE = 32
# What a value and gradient take, for a node and for an interpolated cell.
_SECONDS_A_NODE, _SECONDS_A_CELL = 6e-8, 1e-8
# Compiling this way too takes a few seconds, so it must save this much of each pass.
_LEAST_SECONDS_SAVED, _LEAST_SHARE_SAVED = 0.015, 0.4


class _Chunks(NamedTuple):
    """Blocks of rows, and the tiles of each. A spare tile has the block after the last."""

    row: Int[AnyArray, "*chunks rows"]
    block: Int[AnyArray, "*chunks tiles"]
    kind: Int[AnyArray, "*chunks tiles"]  # which tiles of one time and position share
    place: Int[AnyArray, "*chunks tiles"]  # among the groups' tiles


class _Nodes(NamedTuple):
    """Where log w is computed, and each node's weight in each cell of a chunk."""

    heights: Float[Array, " nodes"]
    weights: Float[Array, "tiles nodes sums"]


class Interpolated(Plan):
    """The rows of a ladder's plan, in blocks."""

    every_cell: LadderPlan
    groups: tuple[SizeClass, ...]
    chunks: _Chunks
    heights: Float[AnyArray, "*datasets kinds sums"]  # a tile's K, over the largest at its time
    slot: Int[AnyArray, "*datasets rows"]  # each row's place among those of the chunks

    def log_probs(self, table: Table) -> Float[Array, " rows"]:
        return self.every_cell.log_probs(table)

    def evaluate(
        self, table: Table, weights: Float[AnyArray, " rows"] | None, fallback: Fallback
    ) -> Results:
        laws = self.layout.unpack(lax.stop_gradient(table[self.rows.chain[0]])).laws
        means = jnp.stack([jax.tree.leaves(law)[0] for law in laws])
        growths = jnp.log(means[:, -1] / means[:, 0])
        growth = growths[jnp.abs(growths).argmax()]
        nothing = Results(
            jnp.full(len(self.rows.time), jnp.nan),
            None if weights is None else jnp.zeros_like(table),
        )
        found = lax.cond(
            jnp.abs(growth) < np.log(_MOST_RATIO),
            lambda: self._by_nodes(table, weights, jnp.where(growth == 0, 1e-9, growth)),
            lambda: nothing,
        )
        return lax.cond(
            jnp.isnan(found.log_prob).any(),
            lambda: self.every_cell.evaluate(table, weights, fallback),
            lambda: found,
        )

    def seconds(self) -> float:
        return self.every_cell.seconds()

    def working_bytes(self) -> float:
        cells = 4 * _TILE * self.chunks.place.size + 2 * _N_NODES * self.heights.size
        return self.every_cell.working_bytes() + 8.0 * cells

    def _by_nodes(self, table: Table, weights: AnyArray | None, growth: Array) -> Results:
        """NaN for the rows that fail their check."""
        chunks, layout, real = self.chunks, self.layout, self.rows.time > 0
        rows = jax.tree.map(lambda x: jnp.asarray(x)[chunks.row], self.rows)
        # The nodes are spaced in the log of the mean, which `growth` gives well enough.
        at_nodes = jnp.expm1(growth * _NODES) / jnp.expm1(growth)
        lagrange = _lagrange(jnp.log1p(self.heights * jnp.expm1(growth)) / growth)

        def ingredients(table: Table) -> tuple[Array, list[Ends]]:
            log_paths = gather(self.groups, ladder, layout, table, self.schedule.loop, _TILE)
            ends = [Ends.of(law, rows.chain) for law in layout.unpack(table).laws]
            return jnp.exp(log_paths)[chunks.place], ends

        def of_chunk(own: tuple[_Chunks, Rows, Any, Any]) -> tuple[Array, Any]:
            chunk, rows, given, weights = own
            nodes = _Nodes(at_nodes, lagrange[chunk.kind])
            function = functools.partial(_log_probs, layout, nodes, chunk.block, rows)
            values, pull_back = jax.vjp(function, *given)
            return values, None if weights is None else pull_back(weights)

        given, pull_back = jax.vjp(ingredients, table)
        if weights is not None:
            weights = jnp.zeros(chunks.row.size).at[self.slot].add(weights).reshape(rows.time.shape)
        values, slopes = lax.map(of_chunk, (chunks, rows, given, weights))
        gradient = None if weights is None else pull_back(slopes)[0]
        return Results(jnp.where(real, values.ravel()[self.slot], 0.0), gradient)


def _log_probs(
    layout: Layout, nodes: _Nodes, block: AnyArray, rows: Rows, paths: Array, ends: list[Ends]
) -> Float[Array, " rows"]:
    """One chunk's log-probabilities, or NaN. `block` has each tile's."""
    sums = layout.span * rows.time * nodes.heights[:, None]
    log_w = log_paid(layout, ends, rows.time, rows.totals, sums)
    # As one product, or else XLA would compute log w again for each use.
    centred, mean, last = jnp.split(log_w.T @ _SUMMARIES.T, [_N_NODES, _N_NODES + 1], axis=1)

    blocks = centred.reshape(-1, _BLOCK, _N_NODES)
    w = jnp.exp(blocks.at[block].get(mode="clip") @ nodes.weights)
    parts = jnp.einsum("tbk,tk->tb", w, paths)
    sums = jax.ops.segment_sum(parts, block, len(blocks)).ravel()

    is_in_range = (sums > FLOOR) & (jnp.abs(centred).max(1) < _MOST_SPREAD)
    values = mean[:, 0] + jnp.log(jnp.where(is_in_range, sums, 1.0))
    is_accurate = jnp.abs(last).sum(1) < _TOLERANCE * jnp.maximum(jnp.abs(values), 1)
    return jnp.where(is_in_range & is_accurate, values, jnp.nan)


def _lagrange(x: Float[Array, "tiles sums"]) -> Float[Array, "tiles nodes sums"]:
    """Each node's weight in the polynomial's value at x."""
    distance = x[:, None] - _NODES[:, None]
    terms = _BARYCENTRIC[:, None] / jnp.where(distance == 0, 1e-100, distance)
    return terms * (1 / terms.sum(1, keepdims=True))


class _Blocks(NamedTuple):
    """A data set's blocks, longest first."""

    row: Int[np.ndarray, "blocks rows"]  # spare places repeat the first row
    slot: Int[np.ndarray, " rows"]
    shared: Rows  # what a block's rows have in common. The chain stands for their moves

    @classmethod
    def of(cls, rows: Rows) -> "_Blocks":
        kind = label(-rows.time, rows.chain, rows.event)
        order = np.argsort(kind, kind="stable")
        rank = np.arange(len(order)) - np.searchsorted(kind[order], kind[order])
        first = order[rank % _BLOCK == 0]
        slot = np.zeros_like(order)
        slot[order] = (np.cumsum(rank % _BLOCK == 0) - 1) * _BLOCK + rank % _BLOCK
        row = np.repeat(first, _BLOCK)
        row[slot] = np.arange(len(slot))
        return cls(row.reshape(-1, _BLOCK), slot, rows.take(first))

    def tiles(self, span: int) -> tuple[np.ndarray, np.ndarray]:
        """For each tile, its block and its position along the sums."""
        counts = span * self.shared.time // _TILE + 1
        block = np.repeat(np.arange(len(counts)), counts)
        return block, np.arange(len(block)) - (np.cumsum(counts) - counts)[block]


def interpolated_if_quicker(plan: LadderPlan, datasets: Sequence[Rows]) -> Plan:
    """A plan that tries the nodes first, or this one. Each row's chain stands for its moves."""
    span = plan.layout.span
    blocks = list(map(_Blocks.of, datasets))
    tiles = [own.tiles(span) for own in blocks]
    n_blocks = max(len(own.row) for own in blocks)
    n_cells = max(len(block) for block, _ in tiles) * _TILE * _BLOCK
    seconds = _SECONDS_A_NODE * n_blocks * _BLOCK * _N_NODES + _SECONDS_A_CELL * n_cells
    whole = jax.tree.map(lambda x: x[0], plan).seconds()
    saved = whole - seconds - sum(group.seconds for group in plan.groups)
    if saved < max(_LEAST_SECONDS_SAVED, _LEAST_SHARE_SAVED * whole):
        return plan

    wanted = [
        Tiles(own.shared.chain[block], own.shared.time[block], tile, own.shared.event[block])
        for own, (block, tile) in zip(blocks, tiles, strict=True)
    ]
    groups, places = plan_groups(wanted, grid_sizing(plan.layout, _TILE), plan.schedule)
    # The blocks are dealt out like cards, so that the chunks have about as many tiles.
    n_chunks = -(-n_blocks // _BLOCKS_IN_CACHE)
    each = -(-n_blocks // n_chunks)
    n_tiles = max(np.bincount(block % n_chunks, minlength=1).max() for block, _ in tiles)

    def chunked(own: _Blocks, block: np.ndarray, want: Tiles, place: np.ndarray) -> _Chunks:
        def dealt(x: np.ndarray, spare: int = 0) -> np.ndarray:
            return np.stack(
                [pad(x[block % n_chunks == k], n_tiles, spare) for k in range(n_chunks)]
            )

        row = pad(own.row, n_chunks * each).reshape(each, n_chunks, _BLOCK).swapaxes(0, 1)
        own_block, kind = dealt(block // n_chunks, each), dealt(label(want.time, want.tile))
        return _Chunks(row.reshape(n_chunks, -1), own_block, kind, dealt(place))

    def slots(own: _Blocks) -> np.ndarray:
        block, within = np.divmod(own.slot, _BLOCK)
        slot = (block % n_chunks * each + block // n_chunks) * _BLOCK + within
        return pad(slot, plan.rows.time.shape[-1])

    chunks = stack(list(map(chunked, blocks, (block for block, _ in tiles), wanted, places)))
    common = plan.rows, plan.layout, plan.schedule, plan.silent
    heights = [_heights(span, want) for want in wanted]
    heights = [pad(own, max(map(len, heights))) for own in heights]
    slot = np.stack(list(map(slots, blocks)))
    return Interpolated(*common, plan, groups, chunks, np.stack(heights), slot)


def _heights(span: int, tiles: Tiles) -> Float[np.ndarray, "kinds sums"]:
    first = first_of_each(label(tiles.time, tiles.tile))
    sums = _TILE * tiles.tile[first, None] + np.arange(_TILE)
    return np.minimum(sums / (span * tiles.time[first, None]), 1)

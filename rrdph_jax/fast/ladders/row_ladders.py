"""The ladder for rows that each have moves of their own, in one program for every length.

The rows are sorted by time, and a chunk lays as many of them end to end as it has room for. It then
takes only as many visits as its first row has. So short rows cost little, and no shape follows the
outcomes. JAX cannot reverse such a loop, so the backward pass is written out:

    a[s + 1, j, K] = Σ_i a[s, i, K - rungs[j]] T_ij          P = Σ a[time, j, K] t_j w(total | K)
    b[s, i, K] = Σ_j T_ij b[s + 1, j, K + rungs[j]]          b[time, j, K] = t_j w(total | K) / P
    ∂ log P / ∂T_ij = Σ a[s, i, K] b[s + 1, j, K + rungs[j]]
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rrdph_jax import core
from rrdph_jax.fast.derivatives import Differentiable, in_any_member, most_in_any_member
from rrdph_jax.fast.ladders.arithmetic import IN_LOGS, PLAIN, Arithmetic
from rrdph_jax.fast.ladders.visits import Ends, is_doubtful, log_paid
from rrdph_jax.fast.layout import Layout, Rows, Table
from rrdph_jax.fast.loops import Loop, read, write
from rrdph_jax.fast.plan import FALLBACK, Fallback, Plan, Results
from rrdph_jax.support import AnyArray

_TILE = 8  # sums
_TILES_IN_CACHE = 256
# What a value and gradient take, for a state's cell at one visit.
_SECONDS_A_CELL = 5.5e-9
# The memory of a chunk of traced rows: so much for each row, but at least a little.
_BYTES_A_ROW, _FEW_BYTES = 16e3, 8e6

Cells = Float[Array, "tiles sums"]
# For each state or each move, an array with all of a chunk's cells end to end.
Flat = list[Array]


class _Moves(NamedTuple):
    """For each tile: π, the entries of T that may be above 0, and the closing vector."""

    initial: Float[Array, "d tiles"]
    moves: Float[Array, "moves tiles"]
    closing: Float[Array, "d tiles"]


class _Tiles(NamedTuple):
    """A chunk. Each of its rows has the same number of tiles, and a spare tile has time 0."""

    place: Int[Array, " tiles"]  # of its row within the chunk
    time: Int[Array, "tiles 1"]
    sums: Int[Array, "tiles sums"]

    def row_max(self, values: Cells) -> Float[Array, "tiles 1"]:
        """For each tile, the largest value of its whole row."""
        return jax.ops.segment_max(values.max(1), self.place, len(self.place))[self.place, None]

    def row_sum(self, values: Cells) -> Float[Array, "tiles 1"]:
        """For each tile, the sum of its whole row's values."""
        return jax.ops.segment_sum(values.sum(1), self.place, len(self.place))[self.place, None]


class _Found(NamedTuple):
    """For each tile: its row's log-probability, or NaN, and its own part in the slopes of that."""

    log_prob: Float[Array, "tiles 1"]
    slopes: tuple[_Moves, Cells] | None  # the second are those in log w


class RowLadders(Plan):
    """Rows whose times are at most `max_time`, and which may be traced."""

    max_time: int = eqx.field(static=True)

    def log_probs(self, table: Table) -> Float[Array, " rows"]:
        function: Differentiable[RowLadders] = Differentiable(
            value=lambda table, plan: plan._each_row(table, FALLBACK, False)[0],
            value_and_slope=lambda table, plan: plan._each_row(table, FALLBACK, True),
            contract=lambda slopes, tangent, plan: plan.rows.changes(slopes, tangent),
            batching=self.batching(),
        )
        return function(table, self)

    def evaluate(
        self, table: Table, weights: Float[AnyArray, " rows"] | None, fallback: Fallback
    ) -> Results:
        log_prob, slopes = self._each_row(table, fallback, weights is not None)
        if weights is None:
            return Results(log_prob, None)
        weighted = jnp.where(weights[:, None] > 0, weights[:, None] * slopes, 0.0)
        return Results(log_prob, jnp.zeros_like(table).at[self.rows.chain].add(weighted))

    def seconds(self) -> float:
        time = np.asarray(self.rows.time)
        cells = np.sum(time * self._tiles_for(time)) * _TILE * self.layout.n_states
        return float(_SECONDS_A_CELL * cells)

    def working_bytes(self) -> float:
        return self._n_tiles() * self._bytes_a_tile() + 400.0 * self.rows.time.shape[-1]

    def _bytes_a_tile(self) -> float:
        return 8.0 * _TILE * (self.layout.n_states * (self.max_time + 12) + 40)

    def _tiles_for(self, time: Any) -> Any:
        return self.layout.span * time // _TILE + 1

    def _n_tiles(self) -> int:
        """The size of a chunk."""
        most = self._tiles_for(self.max_time)
        in_cache = max(_TILES_IN_CACHE // most, 1)
        return most * self.schedule.at_once(self._room(), most * self._bytes_a_tile(), in_cache)

    def _room(self) -> int:
        """For how many rows of the longest time a chunk needs room at most."""
        return self.rows.time.shape[-1]

    def _loop(self) -> Loop:
        return self.schedule.loop

    def _each_row(self, table: Table, fallback: Fallback, slope: bool) -> tuple[Array, Any]:
        """Each row's log-probability and, if asked for, its gradient in its chain's numbers."""
        layout, loop, n_tiles = self.layout, self._loop(), self._n_tiles()
        rows, n_rows = jax.tree.map(jnp.asarray, self.rows), len(self.rows.time)
        order, n_real = jnp.argsort(-rows.time), jnp.sum(rows.time > 0)

        # Parameters that are NaN have no result to look for.
        is_sound = jnp.isfinite(table).all()

        def chunk(carry: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
            first, log_prob, slopes, tape = carry
            longest = self.max_time
            if loop.stops_early:
                longest = most_in_any_member(rows.time[order[first]])
            place, tile = jnp.divmod(jnp.arange(n_tiles), self._tiles_for(longest))
            count = n_tiles // self._tiles_for(longest)
            row = order.at[first + place].get(mode="fill", fill_value=n_rows)
            row = jnp.where((place < count) & (first + place < n_real), row, n_rows)
            own = jax.tree.map(lambda x: x.at[row].get(mode="fill", fill_value=0), rows)
            tiles = _Tiles(place, own.time[:, None], _TILE * tile[:, None] + jnp.arange(_TILE))
            ingredients = functools.partial(self._ingredients, own, tiles)
            (moves, log_w), pull_back = jax.vjp(ingredients, table[own.chain])

            def passes(held: Arithmetic, tape: Any) -> tuple[_Found, Any]:
                return _Passes(layout, loop, held, tiles, longest, self.max_time).run(
                    moves, log_w, tape
                )

            found, tape = passes(PLAIN, tape)
            if fallback.is_on:
                doubtful = in_any_member(
                    (jnp.isnan(found.log_prob) & (tiles.time > 0)).any() & is_sound
                )
                again = functools.partial(passes, IN_LOGS)
                found, tape = lax.cond(doubtful, again, lambda tape: (found, tape), tape)
            log_prob = log_prob.at[row].set(found.log_prob[:, 0], mode="drop")
            if slope:
                slopes = slopes.at[row].add(pull_back(found.slopes)[0], mode="drop")
            return first + count, log_prob, slopes, tape

        tape = [jnp.zeros((self.max_time, n_tiles * _TILE))] * layout.n_states if slope else None
        slopes = jnp.zeros((n_rows, table.shape[1])) if slope else None
        carry = jnp.zeros((), int), jnp.zeros(n_rows), slopes, tape
        if loop.stops_early:
            carry = lax.while_loop(lambda carry: in_any_member(carry[0] < n_real), chunk, carry)
        else:
            n_chunks = -(-n_rows * self._tiles_for(self.max_time) // n_tiles)
            carry = loop.repeat(lambda _, carry: chunk(carry), carry, n_chunks, n_chunks)
        return jnp.where(rows.time > 0, core.or_impossible(carry[1]), 0.0), carry[2]

    def _ingredients(self, rows: Rows, tiles: _Tiles, numbers: Table) -> tuple[_Moves, Cells]:
        """What the passes take, from each tile's row and its chain's numbers: moves and log w."""
        chain = self.layout.unpack(numbers)
        entries = tuple(np.transpose(_entries(self.layout)))
        moves = _Moves(chain.initial, chain.transition[entries], chain.closing(rows.event))
        if self.silent:
            return moves, jnp.zeros(tiles.sums.shape)
        ends, sums = list(map(Ends.of, chain.laws)), 1.0 * tiles.sums.T
        log_w = log_paid(self.layout, ends, rows.time, rows.totals, sums)
        return moves, lax.optimization_barrier(log_w).T


class BoundedLadders(RowLadders):
    """Traced rows. Most are far shorter than their bound, so their loops stop early everywhere."""

    def _room(self) -> int:
        n_rows = self.rows.time.shape[-1]
        longest_row = self._tiles_for(self.max_time) * self._bytes_a_tile()
        return int(np.clip(max(n_rows * _BYTES_A_ROW, _FEW_BYTES) // longest_row, 1, n_rows))

    def _loop(self) -> Loop:
        return self.schedule.stopping_loop(self.layout)


def _entries(layout: Layout) -> list[tuple[int, int]]:
    """The moves (i, j) that may occur."""
    states = range(layout.n_states)
    return [(i, i + k) for i in states for k in layout.offsets if i + k in states]


class _Passes(NamedTuple):
    """The recursion over one chunk, whose first row has the `longest` time."""

    layout: Layout
    loop: Loop
    held: Arithmetic
    tiles: _Tiles
    longest: Any
    max_time: int

    def run(self, given: _Moves, log_w: Cells, tape: Flat | None) -> tuple[_Found, Flat | None]:
        """The forward pass and, if there is a tape to write over, the backward pass."""
        held, tiles, shape = self.held, self.tiles, log_w.shape
        initial, moves, closing = (list(map(self._flat, held.of(x)[..., None])) for x in given)
        # XLA would otherwise spread these over the cells again at every visit.
        moves, time = lax.optimization_barrier((moves, self._flat(1.0 * tiles.time)))
        last, tape = self._forward(self._at_first_visit(initial), moves, time, tape)

        log_paths = held.as_log(self._sum(map(held.multiply, last, closing))).reshape(shape)
        terms, is_low = log_paths + log_w, log_paths <= held.floor
        top = lax.stop_gradient(tiles.row_max(terms))
        log_prob = top + jnp.log(tiles.row_sum(core.exp_below(terms, top)))
        doubts = tiles.row_max(jnp.where(is_low, terms, core.LOG_ZERO))
        checked = jnp.where(is_doubtful(log_prob, doubts), jnp.nan, log_prob)
        if tape is None:
            return _Found(checked, None), None

        source = jnp.where(is_low, held.zero, held.of_log(log_w - log_prob)).ravel()
        b, in_moves = self._backward([held.multiply(source, x) for x in closing], moves, time, tape)
        slopes = self._at_first_visit(b), in_moves, [held.multiply(source, x) for x in last]
        of_tiles = (held.plain(jnp.stack(x)).reshape(-1, *shape).sum(2) for x in slopes)
        return _Found(checked, (_Moves(*of_tiles), core.exp_below(terms, log_prob))), tape

    def _forward(self, a: Flat, moves: Flat, time: Array, tape: Any) -> tuple[Flat, Any]:
        """Each row's cells at its last visit, where they wait for the longer rows."""
        entries, rungs = _entries(self.layout), self.layout.line

        def visit(s: Array, carry: tuple[Flat, Any]) -> tuple[Flat, Any]:
            a, tape = carry
            terms = [
                (j, self.held.multiply(a[i], x)) for (i, j), x in zip(entries, moves, strict=True)
            ]
            later = [
                jnp.where(s + 1 < time, self.held.shifted(self._sum_for(j, terms), rung), a[j])
                for j, rung in enumerate(rungs)
            ]
            return later, tape and [write(own, s, x) for own, x in zip(tape, a, strict=True)]

        return self.loop.recur(visit, (a, tape), self.longest - 1, self.max_time - 1)

    def _backward(self, b: Flat, moves: Flat, time: Array, tape: Flat) -> tuple[Flat, Flat]:
        """b at the first visit, and each cell's part in the slopes of the moves."""
        held, entries, rungs = self.held, _entries(self.layout), self.layout.line

        def visit(turn: Array, carry: tuple[Flat, Flat]) -> tuple[Flat, Flat]:
            b, in_moves = carry
            s = self.longest - 2 - turn
            a, moved = read(tape, s), s + 1 < time
            # What a shift brings from the next row lands where a is 0.
            after = [
                jnp.where(moved, self.held.shifted(b[j], -k), held.zero)
                for j, k in enumerate(rungs)
            ]
            terms = [
                (i, held.multiply(x, after[j])) for (i, j), x in zip(entries, moves, strict=True)
            ]
            earlier = [jnp.where(moved, self._sum_for(i, terms), x) for i, x in enumerate(b)]
            made = (held.multiply(a[i], after[j]) for i, j in entries)
            return earlier, list(map(held.add, in_moves, made))

        nothing = [jnp.full_like(time, held.zero)] * len(moves)
        return self.loop.recur(visit, (b, nothing), self.longest - 1, self.max_time - 1)

    def _flat(self, values: Array) -> Array:
        return jnp.broadcast_to(values, self.tiles.sums.shape).ravel()

    def _at_first_visit(self, cells: Flat) -> Flat:
        """Only the cell that a first visit to each state leads to."""
        pairs = zip(self.layout.line, cells, strict=True)
        return [jnp.where(self.tiles.sums.ravel() == rung, x, self.held.zero) for rung, x in pairs]

    def _sum(self, terms: Iterable[Array]) -> Array:
        return functools.reduce(self.held.add, terms)

    def _sum_for(self, state: int, terms: list[tuple[int, Array]]) -> Array:
        return self._sum(x for own, x in terms if own == state)

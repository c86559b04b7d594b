"""The ladder and the convolution of `rrdph_jax.core` for many chains at once, in plain floats.

Every term is positive, so nothing but underflow can harm a cell. Where it may have, the same grids
run `in_logs`, on the steps of `core` itself. That takes about ten times as long.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from rrdph_jax import core
from rrdph_jax.core import Chain
from rrdph_jax.fast.derivatives import in_any_member
from rrdph_jax.fast.layout import NO_TOTAL, Layout
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.plan import Fallback
from rrdph_jax.fast.recurrence import skewed, unrolled_scan
from rrdph_jax.laws import log
from rrdph_jax.support import AnyArray

# A plain cell above exp(this) cannot have been harmed by the underflow of others.
LOG_FLOOR = -640.0
# Cells that may have underflowed do no harm if they could add only exp(-this) of the result.
_HARMLESS = 35.0
# Sequences are convolved in blocks of up to this length, by one matrix product.
BLOCK = 64
# The most of one chain's cells to keep at a time, 64 MB. A Hessian takes up to 13 times as much.
_CELLS_AT_ONCE = 8_000_000

# For each state, an array (chains, sums). They are stacked, or a tuple.
Cells = tuple[Array, ...] | Array
# For each state, the probabilities of the moves into it.
_Moves = list[list[Array]]


class Grid(NamedTuple):
    """A recursion over visits, not yet run.

    Attributes:
        loop: How to run it, or None if its cells are logs.
        visit: From the constants and one visit's cells, those of the next. It closes over no array.
        reach: The most that a visit adds to a sum.
        by_age: Whether each visit has constants of its own, along a first axis.
    """

    loop: Loop | None
    visit: Callable[[PyTree, Cells], Cells]
    constants: PyTree
    first: Cells
    n_visits: int
    reach: int
    by_age: bool = False

    @property
    def n_segments(self) -> int:
        """In how many runs of visits `tiles` takes the grid."""
        n_cells = self.n_visits * len(self.first) * self.first[0].shape[1]
        return -(-n_cells // _CELLS_AT_ONCE)

    def cells(self) -> tuple[Array, ...]:
        """For each state, the cells (visit, chain, sum) of the whole grid."""
        return _by_state(self._history(self.first, 0, self.n_visits)[1])

    def tiles(self, place: Int[AnyArray, " tiles"], tile_width: int) -> list[Array]:
        """`cells.reshape(-1, tile_width)[place]` for each state.

        A large grid is run in segments, and each is run again for the derivatives (checkpointing).
        So its memory is that of one segment.
        """
        if self.n_segments == 1:
            return [cells.reshape(-1, tile_width)[place] for cells in self.cells()]
        length = -(-self.n_visits // self.n_segments)
        segment, within = jnp.divmod(place, length * self.first[0].size // tile_width)

        @jax.checkpoint
        def run(first: PyTree, number: Array) -> tuple[PyTree, list[Array]]:
            after, history = self._history(first, number * length, length)
            return after, [cells.reshape(-1, tile_width)[within] for cells in _by_state(history)]

        def step(carry: PyTree, number: Array) -> tuple[PyTree, None]:
            first, tiles = carry
            after, found = run(first, number)
            is_here = (segment == number)[:, None]
            return (after, jax.tree.map(functools.partial(jnp.where, is_here), found, tiles)), None

        tiles = [jnp.zeros((len(place), tile_width), self.first[0].dtype)] * len(self.first)
        return lax.scan(step, (self.first, tiles), jnp.arange(self.n_segments))[0][1]

    def closed(self, tiles: list[Array], closing: Float[Array, "d tiles"]) -> Array:
        """The log of Σ_j tiles[j] closing[j]; `LOG_FLOOR` where it may have underflowed."""
        if self.loop is None:
            return jax.vmap(core.close, 1)(jnp.stack(tiles), closing)
        return floored_log(functools.reduce(jnp.add, map(jnp.multiply, tiles, closing[..., None])))

    def _history(self, first: Cells, age: Array | int, n_visits: int) -> tuple[Cells, PyTree]:
        """The cells that follow so many visits from this age on, and those of each visit."""

        def step(constants: PyTree, cells: Cells) -> tuple[Cells, Cells]:
            return self.visit(constants, cells), cells

        if self.by_age:
            own = jax.tree.map(lambda x: x[age + jnp.arange(n_visits)], self.constants)
            return unrolled_scan(lambda cells, constants: step(constants, cells), first, own)
        return (self.loop or Loop()).iterate(step, self.constants, first, n_visits, self.reach)


def _by_state(history: Cells) -> tuple[Array, ...]:
    return history if isinstance(history, tuple) else tuple(history.swapaxes(0, 1))


def floored_log(cells: Array) -> Array:
    """The logs of plain cells; `LOG_FLOOR` where one may have underflowed."""
    low = cells <= jnp.exp(LOG_FLOOR)
    safe = jnp.where(low, 1.0, cells)
    # Scaled to about 1, a tiny cell has no square to underflow in a second derivative.
    fixed = lax.stop_gradient(safe)
    return jnp.where(low, LOG_FLOOR, log(fixed) + log(safe * (1 / fixed)))


def is_doubtful(values: Array, doubts: Array) -> Array:
    """Whether underflow may have harmed each value, given the log of its largest doubtful term."""
    return (doubts > values - _HARMLESS) & (values > core.LOG_ZERO / 2)


def in_logs_if_needed(
    compute: Callable[[Loop | None], tuple[Array, Bool[Array, "..."]]],
    loop: Loop,
    fallback: Fallback,
) -> Array:
    """The values that `compute` gives, with those that it doubts redone in logs, or else NaN."""
    values, doubtful = compute(loop)
    if not fallback.is_on:
        return jnp.where(doubtful, jnp.nan, values)
    # With the checkpoint, a pass that does not fall back has no room to clear for these grids.
    again = jax.checkpoint(lambda: compute(None)[0])
    redone = lax.cond(in_any_member(doubtful.any()), again, lambda: jnp.zeros_like(values))
    return jnp.where(doubtful, redone, values)


def ladder(loop: Loop | None, layout: Layout, chain: Chain, n_visits: int, width: int) -> Grid:
    """`core.ladder`, for chains along a last axis and for sums below `width`."""
    rungs = layout.line
    if loop is None:
        grid = _in_logs(lambda _, x: core.climb(rungs, x), None, chain, n_visits, width)
        return grid._replace(by_age=layout.by_age)
    first = tuple(
        jnp.where(jnp.arange(width) == rung, start[:, None], 0.0)
        for rung, start in zip(rungs, chain.initial, strict=True)
    )
    visit = functools.partial(_climb, layout)
    return Grid(loop, visit, _moves(layout, chain), first, n_visits, layout.span, layout.by_age)


class Ends(NamedTuple):
    """A law on a line: that of the bottom level, and the first parameter of the top level."""

    bottom: Any
    top: Array

    @classmethod
    def of(cls, law: Any, chain: Any = slice(None)) -> "Ends":
        """For a law over levels and chains, the ends of the chains at these places."""
        return cls(jax.tree.map(lambda x: x[0][chain], law), jax.tree.leaves(law)[0][-1][chain])

    def log_total(self, span: int, time: Array, reward: Array, sums: Array) -> Array:
        """log w(total | K) at these sums of rungs; 0 where there is no total."""
        # A spare row, or one with no total, gets an outcome that every law can give.
        counts = (time > 0) & (reward != NO_TOTAL)
        outcome = jnp.maximum(time, 1.0), sums, jnp.where(counts, reward, 1.0)
        return jnp.where(counts, self.bottom.log_total(span, self.top, *outcome), 0.0)


def log_paid(
    layout: Layout, ends: Sequence[Ends], time: Array, totals: Sequence[Array], sums: Array
) -> Array:
    """log w(totals | K) at these sums of rungs. Given K, the rewards are independent."""
    each = zip(layout.parts, ends, totals, strict=True)
    return functools.reduce(jnp.add, (x.log_total(part.span, time, y, sums) for part, x, y in each))


def _climb(layout: Layout, moves: _Moves, cells: Cells) -> Cells:
    # An array for each state makes each a simple shift, which XLA vectorises.
    width = cells[0].shape[1]
    arrived = zip(layout.line, _move(layout, moves, cells), strict=True)
    return tuple(jnp.pad(x, ((0, 0), (rung, 0)))[:, :width] for rung, x in arrived)


def convolution(loop: Loop | None, layout: Layout, chain: Chain, n_visits: int, width: int) -> Grid:
    """`core.convolution`, for chains along a last axis. A width above 64 is a multiple of that."""
    log_pmf = jax.vmap(lambda law: law.log_pmf_table(width), -1, 1)(chain.law)
    if loop is None:
        return _in_logs(core.convolve, log_pmf, chain, n_visits, width)
    pmf = jnp.exp(log_pmf)
    constants = _moves(layout, chain), _kernel(pmf)
    visit = functools.partial(_convolve, layout)
    return Grid(loop, visit, constants, pmf * chain.initial[..., None], n_visits, width)


def _convolve(layout: Layout, constants: tuple[_Moves, Array], cells: Cells) -> Array:
    moves, kernel = constants
    return _convolved(jnp.stack(_move(layout, moves, tuple(cells))), kernel)


def convolve_plainly(log_pmf: Array, arriving: Array) -> Array:
    """`core.convolve`, with no exponential for each term. Doubt any cell below `LOG_FLOOR`."""
    return core.log(convolve_floats(jnp.exp(log_pmf), jnp.exp(arriving)))


def convolve_floats(pmf: Array, arriving: Array) -> Array:
    """Σ_k arriving[y - k] pmf[k], along the last axis."""
    return _convolved(arriving, _kernel(pmf))


def _kernel(pmf: Array) -> Array:
    """kernel[b, k] = pmf[k - b], for each place b in a block."""
    *batch, width = pmf.shape
    return skewed(jnp.broadcast_to(pmf[..., None, :], (*batch, min(BLOCK, width), width)), 1)


def _convolved(cells: Array, kernel: Array) -> Array:
    block = kernel.shape[-2]
    return skewed(cells.reshape(*cells.shape[:-1], -1, block) @ kernel, block).sum(-2)


def _in_logs(
    pay: Callable[[PyTree, Array], Array], law: PyTree, chain: Chain, n_visits: int, width: int
) -> Grid:
    """`pay` takes one chain's part of `law`, and its cells."""

    @jax.checkpoint
    def visit(constants: PyTree, cells: PyTree) -> Array:
        law, transition = constants
        return jax.vmap(pay, 1, 1)(law, jax.vmap(core.move, (1, 2), 1)(cells, transition))

    start = jnp.where(jnp.arange(width) == 0, core.log(chain.initial)[..., None], core.LOG_ZERO)
    first = jax.vmap(pay, 1, 1)(law, start)
    return Grid(None, visit, (law, chain.transition), first, n_visits, width)


def _sources(layout: Layout, state: int) -> list[int]:
    return [state - k for k in layout.offsets if 0 <= state - k < layout.n_states]


def _moves(layout: Layout, chain: Chain) -> _Moves:
    states = range(layout.n_states)
    return [[chain.transition[..., i, j, :, None] for i in _sources(layout, j)] for j in states]


def _move(layout: Layout, moves: _Moves, cells: Cells) -> list[Array]:
    """The product of the cells and T, which skips the moves that cannot occur."""
    return [
        functools.reduce(jnp.add, map(jnp.multiply, (cells[i] for i in _sources(layout, j)), into))
        for j, into in enumerate(moves)
    ]

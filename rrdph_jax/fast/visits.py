"""Grids that take a whole visit a step. Each gives, for every state, cells (visit, chain, sum).

Every term is positive, so nothing but underflow can harm a cell.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from rrdph_jax.arrays import AnyArray
from rrdph_jax.fast.arithmetic import Arithmetic, Visit
from rrdph_jax.fast.layout import Layout

Cells = tuple[Array, ...]
# For each state, the probabilities of the moves into it.
_Moves = list[list[Array]]
# The most of one chain's cells to keep at a time, 64 MB. A Hessian takes up to 13 times as much.
_CELLS_AT_ONCE = 8_000_000


class Grid(NamedTuple):
    """A recursion over visits, not yet run. `first` has cells (chain, sum) for each state."""

    arithmetic: Arithmetic
    visit: Visit
    constants: PyTree
    first: Cells | Array
    n_visits: int

    @property
    def n_segments(self) -> int:
        """In how many runs of visits `tiles` takes the grid."""
        n_cells = self.n_visits * len(self.first) * self.first[0].shape[1]
        return -(-n_cells // _CELLS_AT_ONCE)

    def cells(self) -> Cells:
        """The whole grid."""
        return _by_state(self._history(self.first, self.n_visits))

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
        def run(first: PyTree) -> tuple[PyTree, list[Array]]:
            history = self._history(first, length)
            after = self.visit(self.constants, jax.tree.map(lambda x: x[-1], history))
            return after, [cells.reshape(-1, tile_width)[within] for cells in _by_state(history)]

        def step(carry: PyTree, number: Array) -> tuple[PyTree, None]:
            first, tiles = carry
            after, found = run(first)
            is_here = (segment == number)[:, None]
            return (after, jax.tree.map(functools.partial(jnp.where, is_here), found, tiles)), None

        tiles = [jnp.zeros((len(place), tile_width), self.first[0].dtype)] * len(self.first)
        return lax.scan(step, (self.first, tiles), jnp.arange(self.n_segments))[0][1]

    def _history(self, first: PyTree, n_visits: int) -> PyTree:
        return self.arithmetic.history(self.visit, self.constants, first, n_visits)


def _by_state(history: Cells | Array) -> Cells:
    return history if isinstance(history, tuple) else tuple(history.swapaxes(0, 1))


def climb(
    arithmetic: Arithmetic,
    layout: Layout,
    initial: Float[Array, "d chains"],
    transition: Float[Array, "d d chains"],
    n_visits: int,
    width: int,
) -> Grid:
    """The ladder: a visit to state j adds `layout.rungs[j]` to the sum K.

    a[t, K]_j = (a[t - 1, K - rungs[j]] T)_j
    """
    assert layout.rungs is not None
    first = tuple(
        jnp.where(jnp.arange(width) == rung, start[:, None], arithmetic.zero)
        for rung, start in zip(layout.rungs, arithmetic.of(initial), strict=True)
    )
    visit = functools.partial(_climb_once, arithmetic, layout)
    return Grid(arithmetic, visit, _moves(layout, arithmetic.of(transition)), first, n_visits)


def _climb_once(arithmetic: Arithmetic, layout: Layout, moves: _Moves, cells: Cells) -> Cells:
    # An array for each state makes each a simple shift, which XLA vectorises.
    assert layout.rungs is not None
    width = cells[0].shape[1]
    return tuple(
        jnp.pad(arrived, ((0, 0), (rung, 0)), constant_values=arithmetic.zero)[:, :width]
        for rung, arrived in zip(
            layout.rungs, _arrive(arithmetic, layout, moves, cells), strict=True
        )
    )


def convolve(
    arithmetic: Arithmetic,
    layout: Layout,
    initial: Float[Array, "d chains"],
    transition: Float[Array, "d d chains"],
    log_pmf: Float[Array, "d chains width"],
    n_visits: int,
) -> Grid:
    """The sum is the reward itself. A width above 64 must be a multiple of that.

    a[t, y]_j = sum over k of (a[t - 1, y - k] T)_j pmf[j, k]
    """
    pmf = arithmetic.of_logs(log_pmf)
    first = arithmetic.dot([pmf], [arithmetic.of(initial)[..., None]])
    constants = _moves(layout, arithmetic.of(transition)), arithmetic.kernel(pmf)
    visit = functools.partial(_convolve_once, arithmetic, layout)
    return Grid(arithmetic, visit, constants, first, n_visits)


def _convolve_once(
    arithmetic: Arithmetic, layout: Layout, constants: tuple[_Moves, Array], cells: Array
) -> Array:
    moves, kernel = constants
    return arithmetic.convolve(jnp.stack(_arrive(arithmetic, layout, moves, tuple(cells))), kernel)


def _sources(layout: Layout, state: int) -> list[int]:
    return [state - k for k in layout.offsets if 0 <= state - k < layout.n_states]


def _moves(layout: Layout, transition: Array) -> _Moves:
    states = range(layout.n_states)
    return [[transition[i, j, :, None] for i in _sources(layout, j)] for j in states]


def _arrive(arithmetic: Arithmetic, layout: Layout, moves: _Moves, cells: Cells) -> list[Array]:
    return [
        arithmetic.dot([cells[i] for i in _sources(layout, j)], into)
        for j, into in enumerate(moves)
    ]

"""Grids that take a whole visit a step. Each gives, for every state, cells (visit, chain, sum).

Every term is positive, so nothing but underflow can harm a cell.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from rrdph_jax.recursions.arithmetic import Arithmetic
from rrdph_jax.recursions.chain import Layout

Cells = tuple[Array, ...]
# For each state, the probabilities of the moves into it.
_Moves = list[list[Array]]


def climb(
    arithmetic: Arithmetic,
    layout: Layout,
    initial: Float[Array, "d chains"],
    transition: Float[Array, "d d chains"],
    n_visits: int,
    width: int,
) -> Cells:
    """The ladder: a visit to state j adds `layout.rungs[j]` to the sum K.

    a[t, K]_j = (a[t - 1, K - rungs[j]] T)_j
    """
    assert layout.rungs is not None
    first = tuple(
        jnp.where(jnp.arange(width) == rung, start[:, None], arithmetic.zero)
        for rung, start in zip(layout.rungs, arithmetic.of(initial), strict=True)
    )
    visit = functools.partial(_climb_once, arithmetic, layout)
    return arithmetic.history(visit, _moves(layout, arithmetic.of(transition)), first, n_visits)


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
) -> Cells:
    """The sum is the reward itself. A width above 64 must be a multiple of that.

    a[t, y]_j = sum over k of (a[t - 1, y - k] T)_j pmf[j, k]
    """
    pmf = arithmetic.of_logs(log_pmf)
    first = arithmetic.dot([pmf], [arithmetic.of(initial)[..., None]])
    constants = _moves(layout, arithmetic.of(transition)), arithmetic.kernel(pmf)
    visit = functools.partial(_convolve_once, arithmetic, layout)
    return tuple(arithmetic.history(visit, constants, first, n_visits).swapaxes(0, 1))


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

"""The joint law of fixed integer rewards, by a recursion over the lattice of their totals."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Real

from rrdph_jax.distributions import wide
from rrdph_jax.distributions.wide import Wide
from rrdph_jax.support import AnyArray, LimitError, program

# Cells times states. A gradient keeps about four floats for each, which makes 3.2 GB.
MAX_CELL_STATES = 10**8
# How many units in the last place a row's sum may miss 1 by, through rounding alone.
_ULPS = 64


def lattice_log_prob(
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    rewards: Any,
    y: Real[AnyArray, "*batch k"],
    bounds: Sequence[int],
) -> Float[Array, "*batch"]:
    """The logarithm of `lattice_prob`: -inf for an impossible outcome, and finite otherwise."""
    return wide.log(lattice_prob(initial, transition, exit, rewards, y, bounds))


def lattice_prob(
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    rewards: Any,
    y: Real[AnyArray, "*batch k"],
    bounds: Sequence[int],
) -> Wide:
    """The sum of π_i T_ij ... t_l over the paths of at least one visit whose rewards total y.

    Let a[y, j] be the probability of a visit to j that brings the total to y, and R_j its reward.
    Once the states that earn nothing are folded into π, T and t,

        a[y + R_j, j] = Σ_i a[y, i] T_ij + π_j [y = 0]        P(y) = a[y] · t

    π, T and t are independent inputs, so each times its derivative of log P is its expected
    count. The atom at zero is left out. `rewards` (d, k) and `bounds` (k,) are concrete integers;
    an outcome past `bounds`, or with a NaN, gives NaN.
    """
    bounds = tuple(int(bound) for bound in bounds)
    cells = lattice_cells(bounds)
    if cells * (exit.size + 1) > MAX_CELL_STATES:
        raise LimitError(
            f"rewards up to {bounds} need a lattice of {cells:,} cells for each of {exit.size} "
            f"states, and the limit is {MAX_CELL_STATES:,} in all; count them in a coarser unit"
        )
    rows = tuple(map(tuple, np.asarray(rewards).tolist()))
    return _lattice_prob(initial, transition, exit, jnp.asarray(y, float), rows, bounds)


def lattice_cells(bounds: Sequence[int]) -> int:
    """The number of cells that the recursion computes for totals up to `bounds`."""
    return (sum(bounds) + 1) * math.prod(bound + 1 for bound in sorted(bounds)[:-1])


@program("rows", "bounds")
def _lattice_prob(
    initial: Array,
    transition: Array,
    exit: Array,
    y: Array,
    rows: tuple[tuple[int, ...], ...],
    bounds: tuple[int, ...],
) -> Wide:
    rewards = np.array(rows)
    silent = ~rewards.any(axis=1)
    moves = wide.from_float(jnp.block([[transition, exit[:, None]], [initial, jnp.zeros(1)]]))
    moves = _fold(moves, np.flatnonzero(silent))
    earning = np.flatnonzero(~silent & (rewards <= bounds).all(axis=1))
    kept = np.append(earning, exit.size)

    # A cell is named by the sum of its totals, and by all of them but the longest.
    axes = np.argsort(bounds)[:-1]
    shape = tuple(bounds[axis] + 1 for axis in axes)
    strides = np.array([math.prod(shape[i + 1 :]) for i in range(len(shape))], dtype=int)
    table = _sweep(
        wide.take(moves, np.ix_(kept, kept)),
        rewards[earning].sum(axis=1),
        _sources(rewards[np.ix_(earning, axes)], shape, strides),
        n_fronts=sum(bounds) + 1,
    )

    y = stop_gradient(y)
    possible = jnp.all((y >= 0) & (y == jnp.floor(y)) & jnp.isfinite(y), axis=-1)
    unknown = jnp.isnan(y).any(axis=-1) | (possible & jnp.any(y > np.array(bounds), axis=-1))
    cell = jnp.where((possible & ~unknown)[..., None], y, 0).astype(int)
    found = wide.take(table, (cell.sum(axis=-1), cell[..., axes] @ strides))
    found = wide.where(possible, found, wide.zeros(()))
    return found._replace(mantissa=jnp.where(unknown, jnp.nan, found.mantissa))


def _fold(moves: Wide, silent: np.ndarray) -> Wide:
    """Route [[T, t], [π, 0]] past each silent state k: M_ij += M_ik M_kj / (1 - M_kk)."""
    if silent.size == 0:
        return moves
    states = jnp.arange(len(moves.mantissa))

    def eliminate(moves: Wide, k: Array) -> tuple[Wide, None]:
        onward = wide.where(states == k, wide.zeros(()), wide.take(moves, k))
        stay = wide.to_float(wide.take(moves, (k, k)))
        onward = wide.multiply(onward, _expected_run(stay, wide.total(onward, axis=0)))
        through = wide.multiply(wide.take(moves, (slice(None), k, None)), onward)
        return wide.where(states == k, wide.zeros(()), wide.add(moves, through)), None

    return jax.lax.scan(eliminate, moves, jnp.asarray(silent))[0]


def _expected_run(stay: Array, leave: Wide) -> Wide:
    """1 / (1 - stay), as a function of `stay` alone.

    Where `leave` equals 1 - stay within rounding, it supplies the digits that the subtraction
    loses. A state with no way out leads to no outcome, so any finite value does for it.
    """
    rough, exact = stop_gradient((1 - stay, wide.to_float(leave)))
    value = jnp.where(jnp.abs(rough - exact) < _ULPS * jnp.finfo(stay.dtype).eps, exact, rough)
    gap = wide.from_float(jnp.where(value == 0, 1, value) - (stay - stop_gradient(stay)))
    return Wide(1 / gap.mantissa, 1 / gap.size, -gap.exponent)


def _sources(shifts: np.ndarray, shape: tuple[int, ...], strides: np.ndarray) -> Array:
    """For each cell of a front and each state, the cell that a visit came from, or -1."""
    cells = jnp.arange(math.prod(shape))[:, None]
    totals = cells // strides % np.array(shape, dtype=int)
    return jnp.where(jnp.all(totals[:, None] >= shifts, axis=-1), cells - shifts @ strides, -1)


def _sweep(moves: Wide, lags: np.ndarray, sources: Array, n_fronts: int) -> Wide:
    """P(y) for all cells, a front of equal Σy at a time; a visit to j moves `lags[j]` fronts."""
    width, d = sources.shape
    first = wide.where((jnp.arange(width) == 0)[:, None], wide.take(moves, d), wide.zeros(()))
    ended = wide.take(first, (None, slice(None), d))
    if d == 0:
        return wide.rearrange(_stacked, ended, wide.zeros((n_fronts - 1, width)))
    depth = int(lags.max())

    def advance(recent: Wide, front: Array) -> tuple[Wide, Wide]:
        visits = wide.take(recent, ((front - lags) % depth, sources, np.arange(d)))
        visits = wide.where(sources >= 0, visits, wide.zeros(()))
        moved = wide.matmul(visits, wide.take(moves, slice(d)))
        recent = wide.rearrange(lambda old, new: old.at[front % depth].set(new), recent, moved)
        return recent, wide.take(moved, (..., d))

    recent = wide.rearrange(_stacked, wide.take(first, None), wide.zeros((depth - 1, width, d + 1)))
    _, later = jax.lax.scan(advance, recent, jnp.arange(1, n_fronts))
    return wide.rearrange(_stacked, ended, later)


def _stacked(top: Array, bottom: Array) -> Array:
    return jnp.concatenate([top, bottom])

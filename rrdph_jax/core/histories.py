"""The probability of a history: several readings of one subject.

A *stretch* is the n visits between two readings, which paid y in all. Give it the matrix

    S[i, j] = P(the n visits pay y, and the last is to level j | the first is to level i)

With T_r the moves under the covariates of stretch r, a history has the probability

    π S_1 T_1 S_2 T_2 ... S_R t

One stretch is the paper's model, whose recursions give S from each start i. A stretch of one visit
has S = diag(f(y)), so a reading at each step makes this a hidden Markov model's forward pass.

Frailty ties a subject's stretches together, but only through the sum K of the rungs of the visits
whose pay was seen. So S has a third axis, for the stretch's own part k of that sum, and the cells
carry K as those of `ladder` do. Without frailty both axes have the length 1.

Everything is in logs, and every array has a last axis of *lanes*, which are run side by side. A
lane may hold one subject after another.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from rrdph_jax.core.logs import LOG_ZERO, log_add

Cells = Float[Array, "d sums lanes"]
# Gathers the logs of the ways to reach a cell.
Gather = Callable[[Sequence[Array]], Array]


class Stretch(NamedTuple):
    """One stretch in each lane. For a whole history, each array has a first axis of stretches.

    Attributes:
        is_first: Whether a subject begins with it.
        visit: log f_j(y), if it is one visit whose pay was seen. Otherwise 0.
        climbs: Whether it is such a visit, whose rung then counts towards K.
        matrix: log S[i, j, k] if it is longer, and else the identity. None if no stretch is.
        moves: The diagonals of log T: moves[m, j] is for the move from j - offsets[m] to j.
    """

    is_first: Bool[Array, "*stretches lanes"]
    visit: Float[Array, "*stretches d lanes"]
    climbs: Bool[Array, "*stretches lanes"]
    matrix: Float[Array, "*stretches d d k lanes"] | None
    moves: Float[Array, "*stretches offsets d lanes"]


def total_of(ways: Sequence[Array]) -> Array:
    """The sum of the ways, which gives the forward pass."""
    return functools.reduce(log_add, ways)


def best_of(ways: Sequence[Array]) -> Array:
    """The likeliest of the ways, which gives Viterbi's recursion. A derivative follows only it."""
    return functools.reduce(lambda a, b: jnp.where(a >= b, a, b), ways)


def history(
    start: Float[Array, "d #lanes"],
    stretches: Stretch,
    offsets: tuple[int, ...],
    rungs: tuple[int, ...],
    width: int,
    gather: Gather = total_of,
) -> tuple[Float[Array, "stretches d sums lanes"], Float[Array, "stretches d sums lanes"]]:
    """The cells that arrive at each stretch's first visit, and those of its last visit.

        a_r[j, K] = Σ_i Σ_k (a_(r-1) T_(r-1))[i, K - k] S_r[i, j, k]

    A subject's probability is Σ_j a_R[j] t_j, and with frailty also a sum over K, which is below
    `width`. The derivative of its log in `visit[j]` is the chance that this visit was to level j,
    given the whole history. With `best_of` it is 1 along the likeliest path, and 0 elsewhere.
    """
    begun = jnp.where(jnp.arange(width)[:, None] == 0, start[:, None], LOG_ZERO)

    def step(arriving: Cells, stretch: Stretch) -> tuple[Cells, tuple[Cells, Cells]]:
        arriving = jnp.where(stretch.is_first, begun, arriving)
        cells = arriving + stretch.visit[:, None]
        if any(rungs):
            climbed = [_shifted(level, rung) for level, rung in zip(cells, rungs, strict=True)]
            cells = jnp.where(stretch.climbs, jnp.stack(climbed), cells)
        if stretch.matrix is not None:
            cells = _through(cells, stretch.matrix, gather)
        pairs = zip(offsets, stretch.moves, strict=True)
        moved = gather([_shifted(cells, offset) + moves[:, None] for offset, moves in pairs])
        return moved, (arriving, cells)

    n_lanes = stretches.is_first.shape[-1]
    return lax.scan(step, jnp.broadcast_to(begun, (len(start), width, n_lanes)), stretches)[1]


def _through(cells: Cells, matrix: Float[Array, "d d k lanes"], gather: Gather) -> Cells:
    """Σ_i Σ_k cells[i, K - k] S[i, j, k]."""
    width, n_parts = cells.shape[1], matrix.shape[2]
    padded = jnp.pad(cells, ((0, 0), (n_parts - 1, 0), (0, 0)), constant_values=LOG_ZERO)

    def ways(k: Array | int, part: Float[Array, "d d lanes"]) -> list[Array]:
        earlier = lax.dynamic_slice_in_dim(padded, n_parts - 1 - k, width, axis=1)
        return [level + onward[:, None] for level, onward in zip(earlier, part, strict=True)]

    @jax.checkpoint
    def add_part(so_far: Cells, part: tuple[Array, Array]) -> tuple[Cells, None]:
        return gather([so_far, *ways(*part)]), None

    if n_parts == 1:
        return gather(ways(0, matrix[:, :, 0]))
    parts = jnp.arange(n_parts), jnp.moveaxis(matrix, 2, 0)
    return lax.scan(add_part, jnp.full_like(cells, LOG_ZERO), parts)[0]


def _shifted(cells: Array, amount: int) -> Array:
    """cells[x - amount] for each x on the first axis."""
    edges = [(amount, -amount, 0)] + [(0, 0, 0)] * (cells.ndim - 1)
    return lax.pad(cells, jnp.array(LOG_ZERO, cells.dtype), edges)

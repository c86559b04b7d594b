"""Every state of a linear recursion, in few kernels, for an accelerator.

Each step of a scan starts kernels of its own. But a step of our grids treats all sums alike, so
many steps together are one convolution, a *leap*. Then n steps take three scans of about √n turns:

    1. the leap's weights, from an impulse in each state
    2. a leap from each milestone to the next
    3. the steps after every milestone, side by side

All terms stay positive, so the cells keep their digits.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

Carry = TypeVar("Carry")
Record = TypeVar("Record")
Advance = Callable[[PyTree, PyTree], PyTree]

TURNS_AT_ONCE = 4
# Fewer steps than this are taken one by one. So are those whose leap would have more terms for a
# pair of states: such a step is work enough to hide the start of its kernels.
_FEW_STEPS = 48
_MOST_TERMS = 2**19


def every_state(
    advance: Advance, constants: PyTree, first: PyTree, n_steps: int, reach: int
) -> tuple[PyTree, PyTree]:
    """The cells after the last step, and the cells before each.

    Args:
        advance: From the constants and the cells, the next cells. It is linear in the cells, is the
            same at every sum, and closes over no array.
        constants: Its first argument.
        first: An array (state, chain, sum), or a tuple with an array for each state.
        n_steps: How many steps to take.
        reach: The most that a step adds to a sum.
    """

    def as_given(cells: Array, axis: int = 0) -> PyTree:
        return jnp.unstack(cells, axis=axis) if isinstance(first, tuple) else cells

    def step(constants: PyTree, cells: Array) -> Array:
        return jnp.asarray(advance(constants, as_given(cells)))

    cells = jnp.asarray(first)
    length = TURNS_AT_ONCE * math.ceil(math.sqrt(n_steps / 2) / TURNS_AT_ONCE)
    n_weights = min(reach * length + 1, cells.shape[-1])
    if n_steps < _FEW_STEPS or n_weights * cells.shape[-1] > _MOST_TERMS:
        last, before = _states(step, n_steps, constants, cells)
        return as_given(last), as_given(before, 1)

    side_by_side = jax.vmap(step, (None, 0))
    d, n_chains, _ = cells.shape
    impulses = jnp.eye(d)[:, :, None, None] * (jnp.arange(n_weights) == 0)
    impulses = jnp.broadcast_to(impulses, (d, d, n_chains, n_weights))
    weights, _ = _states(side_by_side, length, constants, impulses)
    _, milestones = _states(_leap, -(-n_steps // length), weights, cells)
    ends, between = _states(side_by_side, length, constants, milestones)
    before = between.swapaxes(0, 1).reshape(-1, *cells.shape)
    last = before[n_steps] if n_steps % length else ends[-1]
    return as_given(last), as_given(before[:n_steps], 1)


def _leap(weights: Float[Array, "d d chains k"], cells: Float[Array, "d chains sums"]) -> Array:
    """Σ_i Σ_k cells[i, y - k] weights[i, j, k], for each state j and sum y."""
    d, n_chains, width = cells.shape
    earlier = skewed(
        jnp.broadcast_to(cells[:, :, None], (d, n_chains, weights.shape[-1], width)), 1
    )
    return (weights[..., None] * earlier[:, None]).sum((0, 3))


def skewed(rows: Array, stride: int) -> Array:
    """Row i moved i strides to the right, and cut to the same length."""
    *batch, n_rows, length = rows.shape
    if n_rows == 1:
        return rows
    wide = length + n_rows * stride
    padded = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, wide - length)])
    flat = padded.reshape(*batch, -1)[..., : n_rows * (wide - stride)]
    return flat.reshape(*batch, n_rows, -1)[..., :length]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _states(
    advance: Advance, n_steps: int, constants: PyTree, first: PyTree
) -> tuple[PyTree, PyTree]:
    """A linear recursion: the state after the last step, and the state before each.

    If x[k+1] = f(c, x[k]) is linear in x, then dx[k+1] = f(c, dx[k]) + f'(c, x[k]) dc. The last
    term is known for every k once the states are, so it takes a few wide kernels outside the loop.
    JAX's own derivative would compute it, and keep what it needs, at each turn.
    """
    return unrolled_scan(lambda x, _: (advance(constants, x), x), first, jnp.arange(n_steps))


@_states.defjvp
def _states_and_changes(
    advance: Advance, n_steps: int, primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]
) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, PyTree]]:
    constants, first = primals
    change_in_constants, change_in_first = tangents
    last, before = _states(advance, n_steps, constants, first)

    def every_step(constants: PyTree) -> PyTree:
        return jax.vmap(advance, (None, 0))(constants, before)

    def turn(change: PyTree, source: PyTree) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lax.add, advance(constants, change), source), change

    _, sources = jax.jvp(every_step, (constants,), (change_in_constants,))
    return (last, before), unrolled_scan(turn, change_in_first, sources)


def unrolled_scan(
    step: Callable[[Carry, PyTree], tuple[Carry, Record]],
    carry: Carry,
    inputs: PyTree,
    unroll: int = TURNS_AT_ONCE,
    reverse: bool = False,
) -> tuple[Carry, Record]:
    """`lax.scan`, which an accelerator takes `unroll` turns at a time.

    That spares it most of the launches that count the turns and copy the carry. A CPU's compiler
    would compute each turn's values again in the later ones.
    """
    scan = functools.partial(lax.scan, step, reverse=reverse)
    if unroll == 1:
        return scan(carry, inputs)
    unrolled = functools.partial(scan, unroll=unroll)
    return lax.platform_dependent(carry, inputs, cpu=scan, default=unrolled)

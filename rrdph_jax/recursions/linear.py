"""A linear recursion whose derivative keeps the loop as light as the recursion itself.

If x[k+1] = f(c, x[k]) is linear in x, then dx[k+1] = f(c, dx[k]) + f'(c, x[k]) dc. The last term is
known for every k once the states are, so it takes a few wide kernels outside the loop. JAX's own
derivative would compute it, and keep what it needs, at each turn.
"""

import functools
from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import PyTree

Advance = Callable[[PyTree, PyTree], PyTree]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def states(
    advance: Advance, n_steps: int, constants: PyTree, first: PyTree
) -> tuple[PyTree, PyTree]:
    """The state after the last step, and the state before each."""
    return lax.scan(lambda x, _: (advance(constants, x), x), first, length=n_steps)


@states.defjvp
def _states_and_changes(
    advance: Advance, n_steps: int, primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]
) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, PyTree]]:
    constants, first = primals
    change_in_constants, change_in_first = tangents
    last, before = states(advance, n_steps, constants, first)

    def every_step(constants: PyTree) -> PyTree:
        return jax.vmap(advance, (None, 0))(constants, before)

    def turn(change: PyTree, source: PyTree) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lax.add, advance(constants, change), source), change

    _, sources = jax.jvp(every_step, (constants,), (change_in_constants,))
    return (last, before), lax.scan(turn, change_in_first, sources)

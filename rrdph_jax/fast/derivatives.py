"""What a caller's `vmap`, `grad` and `hessian` do to functions whose loops have no fixed length.

JAX cannot reverse a `while_loop`. So each derivative is computed outright, the first by the
function itself and the later ones in forward mode, and the tangent is its product with the input's
tangent, which JAX can transpose.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, PyTree

from rrdph_jax.support import next_multiple

Result = TypeVar("Result")

# The memory of a Hessian's column over the estimate for a gradient. XLA's buffers for the parallel
# schedule, when compiled for a CPU, come to between 1.2 (a convolution) and 8.7 (frailty).
HESSIAN_MEMORY = 10.0


@dataclasses.dataclass(frozen=True)
class Batching:
    """Gives a function that `vmap` runs so many members at a time. It must close over no array."""

    size: int

    def __call__(self, function: Callable[..., Result]) -> Callable[..., Result]:
        wrapped = custom_vmap(function)
        # One at a time holds for any further `vmap` around this one too.
        of_member = wrapped if self.size == 1 else function

        @wrapped.def_vmap
        def _(count: int, is_batched: PyTree, *arguments: PyTree) -> tuple[Result, PyTree]:
            leaves, structure = jax.tree.flatten(arguments)
            batched = {k: leaves[k] for k, flag in enumerate(jax.tree.leaves(is_batched)) if flag}
            if not batched:
                # Only tangents are, as with a Hessian's columns. JAX takes those side by side.
                results = function(*arguments)
                return results, jax.tree.map(lambda _: False, results)

            def member(own: dict[int, Array]) -> Result:
                merged = [own.get(k, leaf) for k, leaf in enumerate(leaves)]
                return of_member(*jax.tree.unflatten(structure, merged))

            results = self.map(member, batched)
            return results, jax.tree.map(lambda _: True, results)

        return wrapped

    def map(self, function: Callable[[PyTree], Result], items: PyTree) -> Result:
        """`lax.map`, with so many items side by side. The groups are even, to share one program."""
        count = len(jax.tree.leaves(items)[0])
        if self.size == 1:
            return lax.map(function, items)
        if count <= self.size:
            return jax.vmap(function)(items)
        n_groups = -(-count // self.size)
        places = np.minimum(np.arange(next_multiple(count, n_groups)), count - 1)
        groups = jax.tree.map(lambda x: x[places.reshape(n_groups, -1)], items)
        found = lax.map(jax.vmap(function), groups)
        return jax.tree.map(lambda x: x.reshape(len(places), *x.shape[2:])[:count], found)

    def of_larger(self, factor: float) -> "Batching":
        """For members that each take so many times the memory."""
        return Batching(max(int(self.size // factor), 1))

    def of_columns(self, count: int) -> "Batching":
        """For the columns of a Hessian that has so many, if this is for its gradient."""
        return Batching(min(self.of_larger(HESSIAN_MEMORY).size, max(count, 1)))


IN_TURN = Batching(1)


@custom_vmap
def most_in_any_member(count: ArrayLike) -> ArrayLike:
    """The count, or under `vmap` the largest that a member has."""
    return count


@most_in_any_member.def_vmap
def _over_members(size: int, is_batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return most_in_any_member(counts.max()), False


def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member has it. A `cond` on that stays a real branch."""
    return most_in_any_member(flag)


Constants = TypeVar("Constants")


class Differentiable(NamedTuple, Generic[Constants]):
    """f(x, constants), from two functions that JAX can differentiate in forward mode only.

    The slope has one more axis than the value, for the last axis of x.
    """

    value: Callable[[Array, Constants], Array]
    value_and_slope: Callable[[Array, Constants], tuple[Array, Array]]
    # From the slope and a tangent of x, the value's tangent.
    contract: Callable[[Array, Array, Constants], Array]
    batching: Batching

    def __call__(self, x: Array, constants: Constants) -> Array:
        @jax.custom_jvp
        def function(x: Array, constants: Constants) -> Array:
            return self.batching(self.value)(x, constants)

        @function.defjvp
        def _(primals: tuple[Array, Constants], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
            value, slope = self._both(*primals)
            return value, self.contract(slope, tangents[0], primals[1])

        return function(x, constants)

    def _both(self, x: Array, constants: Constants) -> tuple[Array, Array]:
        @jax.custom_jvp
        def both(x: Array, constants: Constants) -> tuple[Array, Array]:
            return self.batching(self.value_and_slope)(x, constants)

        @both.defjvp
        def _(
            primals: tuple[Array, Constants], tangents: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            x, constants = primals
            value, slope = both(x, constants)
            higher = self._derivative(x.shape[-1])
            _, in_slope = jax.jvp(lambda x: higher(x, constants), (x,), (tangents[0],))
            return (value, slope), (self.contract(slope, tangents[0], constants), in_slope)

        return both(x, constants)

    def _derivative(self, n_columns: int) -> "Differentiable[Constants]":
        """The slope as a function of its own."""

        def slope(x: Array, constants: Constants) -> Array:
            return self.value_and_slope(x, constants)[1]

        columns = self.batching.of_columns(n_columns)
        members = self.batching.of_larger(HESSIAN_MEMORY * columns.size)
        return self.in_forward_mode(slope, self.contract, members, columns)

    @classmethod
    def in_forward_mode(
        cls,
        value: Callable[[Array, Constants], Array],
        contract: Callable[[Array, Array, Constants], Array],
        batching: Batching,
        columns: Batching,
    ) -> "Differentiable[Constants]":
        """For a function with no slope of its own. That has a column for each entry of x."""

        def value_and_slope(x: Array, constants: Constants) -> tuple[Array, Array]:
            def along(direction: Array) -> tuple[Array, Array]:
                tangent = jnp.broadcast_to(direction, x.shape)
                return jax.jvp(lambda x: value(x, constants), (x,), (tangent,))

            values, slopes = columns.map(along, jnp.eye(x.shape[-1], dtype=x.dtype))
            return values[0], jnp.moveaxis(slopes, 0, -1)

        return cls(value, value_and_slope, contract, batching)


def entrywise(function: Callable[..., tuple[Array, Array]]) -> Callable[..., tuple[Array, Array]]:
    """For a function whose k-th value depends only on entry k of each argument's last axis.

    One reverse pass then gives every value's own slopes. It is made at once, while the function's
    workings are in the cache, and they need not be kept. The first argument is a tree of constants,
    and the second result is not differentiated.
    """

    @jax.custom_jvp
    def wrapped(constants: PyTree, *arguments: PyTree) -> tuple[Array, Array]:
        return function(constants, *arguments)

    @wrapped.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        constants, *arguments = primals
        own = functools.partial(function, constants)
        values, pull_back, other = jax.vjp(own, *arguments, has_aux=True)
        changes = jax.tree.map(jnp.multiply, pull_back(jnp.ones_like(values)), tuple(tangents[1:]))
        parts = (x.sum(range(x.ndim - 1)) for x in jax.tree.leaves(changes))
        change = functools.reduce(jnp.add, parts)
        return (values, other), (change, jnp.zeros_like(other))

    return wrapped

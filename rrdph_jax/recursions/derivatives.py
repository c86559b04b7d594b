"""Derivatives of every order and mode for functions whose loops have no fixed length.

JAX cannot reverse a `while_loop`. So each derivative is computed outright, the first by the
function itself and the later ones in forward mode, and the tangent is its product with the input's
tangent, which JAX can transpose.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from rrdph_jax.recursions.batching import Batching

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
            higher = self._derivative()
            _, in_slope = jax.jvp(lambda x: higher(x, constants), (x,), (tangents[0],))
            return (value, slope), (self.contract(slope, tangents[0], constants), in_slope)

        return both(x, constants)

    def _derivative(self) -> "Differentiable[Constants]":
        """The slope as a function of its own."""

        def slope(x: Array, constants: Constants) -> Array:
            return self.value_and_slope(x, constants)[1]

        def slope_and_next(x: Array, constants: Constants) -> tuple[Array, Array]:
            def along(direction: Array) -> tuple[Array, Array]:
                tangent = jnp.broadcast_to(direction, x.shape)
                return jax.jvp(lambda x: slope(x, constants), (x,), (tangent,))

            slopes, second = lax.map(along, jnp.eye(x.shape[-1], dtype=x.dtype))
            return slopes[0], jnp.moveaxis(second, 0, -1)

        return self._replace(value=slope, value_and_slope=slope_and_next)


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

"""Derivatives of every order and mode for functions whose loops have no fixed length.

JAX cannot reverse a `while_loop`. So each derivative is computed outright, the first by the
function itself and the later ones in forward mode, and the tangent is its product with the input's
tangent, which JAX can transpose.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

Function = Callable[[Array, Any], Array]
WithSlope = Callable[[Array, Any], tuple[Array, Array]]


def with_derivatives(
    value: Function, value_and_slope: WithSlope, contract: Callable[[Array, Array, Any], Array]
) -> Function:
    """A differentiable f(x, constants).

    The slope has one more axis than the value, for the last axis of x, and
    `contract(slope, tangent of x, constants)` gives the value's tangent. Under `vmap` the loops run
    one lane after another, since a batched `while_loop` copies its whole state at every step.
    """

    def with_next_slope(x: Array, constants: Any) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            tangent = jnp.broadcast_to(direction, x.shape)
            return jax.jvp(lambda x: value_and_slope(x, constants)[1], (x,), (tangent,))

        slopes, second = lax.map(along, jnp.eye(x.shape[-1], dtype=x.dtype))
        return slopes[0], jnp.moveaxis(second, 0, -1)

    @jax.custom_jvp
    def both(x: Array, constants: Any) -> tuple[Array, Array]:
        return sequential_vmap(value_and_slope)(x, constants)

    @both.defjvp
    def both_jvp(primals: Any, tangents: Any) -> Any:
        x, constants = primals
        result, slope = both(x, constants)
        higher = with_derivatives(lambda *a: with_next_slope(*a)[0], with_next_slope, contract)
        second = jax.jvp(lambda x: higher(x, constants), (x,), (tangents[0],))[1]
        return (result, slope), (contract(slope, tangents[0], constants), second)

    @jax.custom_jvp
    def function(x: Array, constants: Any) -> Array:
        return sequential_vmap(value)(x, constants)

    @function.defjvp
    def function_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        result, slope = both(*primals)
        return result, contract(slope, tangents[0], primals[1])

    return function

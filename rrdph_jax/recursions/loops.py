"""Helpers that make loops of small steps quick on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

_Carry = TypeVar("_Carry")


def tight_loop(n_steps: Array, body: Callable[[Array, _Carry], _Carry], start: _Carry) -> _Carry:
    """A `fori_loop` that XLA's CPU backend compiles as a whole, not operation by operation.

    It does so unasked only for loops over a few bytes. Results are the same either way, and both
    compiling and running are quicker. The body may only slice and do arithmetic: no reduction,
    product of matrices or scatter. The hint is given only to versions it was tested with.
    """
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 13):
        return lax.fori_loop(0, n_steps, body, start)
    leaves, tree = jax.tree.flatten(jax.jit(lambda: lax.fori_loop(0, n_steps, body, start))())
    leaves[-1] = set_xla_metadata(leaves[-1], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, leaves)


def read(array: Array, index: Any) -> Array:
    """array[index], without the test for a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def window(arrays: Any, start: Any, size: int) -> Any:
    """x[start : start + size] for each array of a tree."""
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, start, size, allow_negative_indices=False), arrays
    )


def write(array: Array, index: Any, value: Array) -> Array:
    """Overwrite array[index], or with a value of the array's own rank the entries from there on."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

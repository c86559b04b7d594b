"""Indexing for loops of small steps, in which every extra operation shows."""

from typing import Any

import jax
from jax import lax
from jaxtyping import Array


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

"""Checks of the kinds of argument that every layer takes."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rrdph_jax.support.errors import LimitError, ParameterError
from rrdph_jax.support.programs import refuse_forked_worker

# A seed or an upper bound may have any size. Every other count must fit in an int64.
_ANY_SIZE = frozenset({"seed", "thin", "max_time", "max_reward"})


def is_concrete(x: Any) -> bool:
    """Say whether the values of an array, or of a nest of them, are known now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def real_array(values: Any, name: str) -> Any:
    """Return floats in a NumPy array if they are concrete, and in a JAX array if not."""
    refuse_forked_worker()
    try:
        array = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
        if array.dtype.kind == "f":
            return array
        if array.dtype.kind in "biuO" and values is not None:
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ParameterError(f"{name}: expected an array of real numbers, got {values!r:.80}")


def checked_count(value: Any, name: str, *, least: int = 0) -> int:
    """Return a concrete whole number that is at least `least`."""
    try:
        is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if is_whole else operator.index(value)
    except TypeError:
        raise ParameterError(f"{name}: expected a concrete integer, got {value!r:.80}") from None
    if count < least:
        raise ParameterError(f"{name}: expected at least {least}, got {count}")
    if count >= 2**63 and name not in _ANY_SIZE:
        raise LimitError(f"{name}: the number is too large to count. Use a far smaller one.")
    return count

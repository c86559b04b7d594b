"""Probabilities held as they are or as their logs, so that a recursion is written once for both."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from rrdph_jax import core
from rrdph_jax.fast.ladders.visits import LOG_FLOOR
from rrdph_jax.laws import log


class Arithmetic(NamedTuple):
    """How probabilities are held."""

    zero: float
    add: Callable[[Array, Array], Array]
    multiply: Callable[[Array, Array], Array]
    of: Callable[[Array], Array]
    of_log: Callable[[Array], Array]
    as_log: Callable[[Array], Array]
    plain: Callable[[Array], Array]
    floor: float  # the log of a cell that may have underflowed

    def shifted(self, cells: Array, amount: int, axis: int = 0) -> Array:
        """cells[x - amount] for each x along an axis."""
        edges = [(0, 0, 0)] * cells.ndim
        edges[axis] = amount, -amount, 0
        return lax.pad(cells, jnp.asarray(self.zero, cells.dtype), edges)


def _floored_log(cells: Array) -> Array:
    low = cells <= np.exp(LOG_FLOOR)
    return jnp.where(low, LOG_FLOOR, log(jnp.where(low, 1.0, cells)))


def _exp(logs: Array) -> Array:
    # The slope in a probability of 0 may be past the largest float.
    return jnp.exp(jnp.minimum(logs, -LOG_FLOOR))


def _same(x: Array) -> Array:
    return x


PLAIN = Arithmetic(0.0, jnp.add, jnp.multiply, _same, _exp, _floored_log, _same, LOG_FLOOR)
IN_LOGS = Arithmetic(core.LOG_ZERO, core.log_add, jnp.add, core.log, _same, _same, _exp, -np.inf)

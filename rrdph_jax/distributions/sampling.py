"""Draws of how often a chain visits each state.

A run of self-loops is one geometric draw, so the cost follows the number of changes of state.
`Jumps` holds that algorithm once. Two short loops drive it: one that JAX can trace, and one in
NumPy, which is done with a simulated table long before the other would have compiled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rrdph_jax import core
from rrdph_jax.arguments import checked_count
from rrdph_jax.arrays import AnyArray
from rrdph_jax.core.sampling import Jumps, choose
from rrdph_jax.errors import ParameterError
from rrdph_jax.programs import program


class Walks(NamedTuple):
    """Subjects' visits to each state, whether each has ended, and the state of its last visit."""

    visits: Int[np.ndarray, "n d"]
    ended: Bool[np.ndarray, " n"]
    last: Int[np.ndarray, " n"]


def draw_visits(
    rng: np.random.Generator,
    initial: Float[AnyArray, "*subjects d"],
    transition: Float[AnyArray, "*subjects d d"],
    exit: Float[AnyArray, "*subjects d"],
    horizons: np.ndarray,
) -> Walks:
    """Run a subject for each horizon, which is its most visits."""
    n = len(horizons)
    d = np.shape(exit)[-1]
    with np.errstate(divide="ignore"):
        jumps = Jumps.of(np.broadcast_to(transition, (n, d, d)), np.broadcast_to(exit, (n, d)))
    state = (rng.random((n, 1)) >= np.cumsum(np.asarray(initial), axis=-1)).sum(1)
    visits = np.zeros((n, d))
    running = np.flatnonzero(state < d)
    last = state.copy()
    while len(running):
        last[running] = state[running]
        here = jumps.at((running, state[running]))
        left = horizons[running] - visits[running].sum(1)
        with np.errstate(divide="ignore", over="ignore"):
            run = here.run_length(rng.exponential(size=len(running)))
        if not np.all(np.minimum(run, left) < 2.0**53):
            raise ParameterError("These parameters give times too long to count.")
        visits[running, state[running]] += np.minimum(run, left)
        watched = run <= left
        running = running[watched]
        state[running] = choose(here.thresholds[watched], rng.random((len(running), 1)))
        running = running[state[running] < d]
    return Walks(visits.astype(np.int64), state == d, last)


def sample_visits(
    key: PRNGKeyArray,
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    shape: int | Sequence[int] = (),
) -> Int[Array, "*shape d"]:
    """Run chains until they end, and count their visits to each state.

    The largest integer stands for a count too large to hold, and for a chain that never ends.
    """
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    sizes = tuple(checked_count(size, "shape") for size in sizes)
    return _sample_visits(key, core.Chain(initial, transition, exit), sizes)


@program()
def total_rewards(
    visits: Int[Array, "*shape d"], rewards: Int[AnyArray, "d *k"]
) -> Int[Array, "..."]:
    """`visits @ rewards`, with the largest integer in place of an overflow."""
    largest = jnp.iinfo(visits.dtype).max
    return jnp.where(visits.astype(float) @ rewards < float(largest), visits @ rewards, largest)


_sample_visits = program("shape")(core.sample_visits)

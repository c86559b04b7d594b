"""Draws of how often a chain visits each state.

A run of self-loops is one geometric draw, so the cost follows the number of changes of state.
`_Jumps` holds that algorithm once. Two short loops drive it: one that JAX can trace, and one in
NumPy, which is done with a simulated table long before the other would have compiled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rrdph_jax.arguments import checked_count
from rrdph_jax.arrays import AnyArray
from rrdph_jax.distributions.checks import atom
from rrdph_jax.errors import ParameterError
from rrdph_jax.programs import program


class _Jumps(NamedTuple):
    """The ways out of each state, in NumPy or JAX. Absorption is the state after the last."""

    thresholds: Float[AnyArray, "... targets"]  # the cumulative probability of each target
    rate: Float[AnyArray, "..."]  # minus the log of the probability of staying

    @classmethod
    def of(cls, transition: AnyArray, exit: AnyArray) -> "_Jumps":
        xp = exit.__array_namespace__()
        loops = np.eye(exit.shape[-1], dtype=bool)
        targets = xp.concatenate([xp.where(loops, 0, transition), exit[..., None]], axis=-1)
        thresholds = targets.cumsum(-1)
        leave = thresholds[..., -1]
        stay = xp.diagonal(transition, axis1=-2, axis2=-1)
        log_stay = xp.where(leave < 0.5, xp.log1p(-xp.minimum(leave, 0.5)), xp.log(stay))
        return cls(thresholds, xp.abs(log_stay))

    def at(self, index: AnyArray | tuple[AnyArray, ...]) -> "_Jumps":
        return _Jumps(self.thresholds[index], self.rate[index])

    def run_length(self, exponential: AnyArray) -> AnyArray:
        """The visits that are made in a row, from a standard exponential draw."""
        return 1 + self.rate.__array_namespace__().floor(exponential / self.rate)


def _choose(thresholds: AnyArray, uniform: AnyArray) -> AnyArray:
    """The target in whose share of the total a uniform draw falls."""
    return (uniform * thresholds[..., -1:] >= thresholds[..., :-1]).sum(-1)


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
        jumps = _Jumps.of(np.broadcast_to(transition, (n, d, d)), np.broadcast_to(exit, (n, d)))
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
        state[running] = _choose(here.thresholds[watched], rng.random((len(running), 1)))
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
    return _sample_visits(key, initial, transition, exit, sizes)


@program()
def total_rewards(
    visits: Int[Array, "*shape d"], rewards: Int[AnyArray, "d *k"]
) -> Int[Array, "..."]:
    """`visits @ rewards`, with the largest integer in place of an overflow."""
    largest = jnp.iinfo(visits.dtype).max
    return jnp.where(visits.astype(float) @ rewards < float(largest), visits @ rewards, largest)


@program("shape")
def _sample_visits(
    key: Array, initial: Array, transition: Array, exit: Array, shape: tuple[int, ...]
) -> Array:
    initial, transition, exit = jax.lax.stop_gradient((initial, transition, exit))
    d = exit.size
    jumps = _Jumps.of(transition, exit)
    # Traced parameters are not checked, and must not make the loop endless.
    trapped = ~_can_end(transition, exit) | ~jnp.isfinite(jumps.thresholds[:, -1])
    largest = jnp.iinfo(jnp.result_type(int)).max

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, state, visits = carry
        key, run_key, jump_key = jax.random.split(key, 3)
        live = jnp.minimum(state, d - 1)
        here = jumps.at(live)
        run = here.run_length(jax.random.exponential(run_key, shape))
        run = jnp.where(trapped[live] | (run >= float(largest)), largest, run.astype(int))
        added = jnp.where(state[..., None] == jnp.arange(d), run[..., None], 0)
        target = _choose(here.thresholds, jax.random.uniform(jump_key, (*shape, 1)))
        state = jnp.where((state == d) | trapped[live], d, target)
        return key, state, visits + jnp.minimum(added, largest - visits)

    key, start_key = jax.random.split(key)
    starts = jnp.cumsum(jnp.append(initial, atom(initial)))
    state = _choose(starts, jax.random.uniform(start_key, (*shape, 1)))
    start = key, jnp.asarray(state), jnp.zeros_like(state, shape=(*shape, d))
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] < d), advance, start)[2]


def _can_end(transition: Array, exit: Array) -> Bool[Array, " d"]:
    def spread(_: Array, ends: Array) -> Array:
        return ends | jnp.any((transition > 0) & ends, axis=1)

    return jax.lax.fori_loop(0, exit.size, spread, exit > 0)

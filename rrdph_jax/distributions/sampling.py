"""Draws of how often a chain visits each state."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rrdph_jax.arguments import checked_count
from rrdph_jax.distributions.checks import atom


def sample_visits(
    key: PRNGKeyArray,
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    shape: int | Sequence[int] = (),
) -> Int[Array, "*shape d"]:
    """Run chains until they end, and count their visits to each state.

    A run of self-loops is one geometric draw, so the cost follows the number of changes of state.
    The largest integer stands for a count too large to hold, and for a chain that never ends.
    """
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    sizes = tuple(checked_count(size, "shape") for size in sizes)
    return _sample_visits(key, initial, transition, exit, sizes)


@jax.jit
def total_rewards(
    visits: Int[Array, "*shape d"], rewards: Int[Array | np.ndarray, "d *k"]
) -> Int[Array, "..."]:
    """`visits @ rewards`, with the largest integer in place of an overflow."""
    largest = jnp.iinfo(visits.dtype).max
    return jnp.where(visits.astype(float) @ rewards < float(largest), visits @ rewards, largest)


@partial(jax.jit, static_argnames="shape")
def _sample_visits(
    key: Array, initial: Array, transition: Array, exit: Array, shape: tuple[int, ...]
) -> Array:
    initial, transition, exit = jax.lax.stop_gradient((initial, transition, exit))
    d = exit.size
    jumps = jnp.column_stack([jnp.where(jnp.eye(d, dtype=bool), 0, transition), exit])
    thresholds = jnp.cumsum(jumps, axis=1)
    leave = thresholds[:, -1]
    rate = -jnp.where(leave < 0.5, jnp.log1p(-leave), jnp.log(jnp.diag(transition)))
    # Traced parameters are not checked, and must not make the loop endless.
    trapped = ~_can_end(transition, exit) | ~jnp.isfinite(leave)
    largest = jnp.iinfo(jnp.result_type(int)).max

    def choose(key: Array, thresholds: Array) -> Array:
        point = jax.random.uniform(key, (*shape, 1)) * thresholds[..., -1:]
        return (point >= thresholds[..., :-1]).sum(axis=-1)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, state, visits = carry
        key, run_key, jump_key = jax.random.split(key, 3)
        live = jnp.minimum(state, d - 1)
        run = 1 + jnp.floor(jax.random.exponential(run_key, shape) / rate[live])
        run = jnp.where(trapped[live] | (run >= float(largest)), largest, run.astype(int))
        added = jnp.where(state[..., None] == jnp.arange(d), run[..., None], 0)
        state = jnp.where((state == d) | trapped[live], d, choose(jump_key, thresholds[live]))
        return key, state, visits + jnp.minimum(added, largest - visits)

    key, start_key = jax.random.split(key)
    state = choose(start_key, jnp.cumsum(jnp.append(initial, atom(initial))))
    start = key, state, jnp.zeros_like(state, shape=(*shape, d))
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] < d), advance, start)[2]


def _can_end(transition: Array, exit: Array) -> Bool[Array, " d"]:
    def spread(_: Array, ends: Array) -> Array:
        return ends | jnp.any((transition > 0) & ends, axis=1)

    return jax.lax.fori_loop(0, exit.size, spread, exit > 0)

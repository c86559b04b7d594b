"""Draws of a chain's path, of its visits to each state, and of Poisson counts.

A run of visits to one state has a geometric length, so it is one draw. The cost of `sample_visits`
therefore follows the number of changes of state, and not the time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from rrdph_jax.core.chain import Chain, atom
from rrdph_jax.support import AnyArray

# JAX draws a Poisson count in float32, which is good enough up to this rate.
_SMALL_RATE = 200.0


@functools.partial(jax.jit, static_argnames="length")
def sample_path(key: PRNGKeyArray, chain: Chain, length: int) -> Int[Array, " length"]:
    """The state at each of the first `length` steps, where d stands for having been absorbed.

    Each step has a key of its own, so a longer path with the same key continues a shorter one.
    """
    d = len(chain.exit)
    moves = jnp.vstack([jnp.column_stack([chain.transition, chain.exit]), jnp.eye(d + 1)[d]])

    def visit(chances: Array, step: Array) -> tuple[Array, Array]:
        state = jax.random.categorical(step_keys(key, step)[0], jnp.log(chances))
        return moves[state], state

    return lax.scan(visit, jnp.append(chain.initial, atom(chain.initial)), jnp.arange(length))[1]


def step_keys(key: PRNGKeyArray, step: Array) -> Array:
    """The keys for the state and for the reward of one step of a path."""
    return jax.random.split(jax.random.fold_in(key, step))


class Jumps(NamedTuple):
    """The ways out of each state, in NumPy or JAX. Absorption is the state after the last."""

    thresholds: Float[AnyArray, "... targets"]  # the cumulative probability of each target
    rate: Float[AnyArray, "..."]  # minus the log of the probability of staying

    @classmethod
    def of(cls, transition: AnyArray, exit: AnyArray) -> "Jumps":
        """Those of a chain, or of chains along the first axes."""
        xp = exit.__array_namespace__()
        loops = np.eye(exit.shape[-1], dtype=bool)
        targets = xp.concatenate([xp.where(loops, 0, transition), exit[..., None]], axis=-1)
        thresholds = targets.cumsum(-1)
        leave = thresholds[..., -1]
        stay = xp.diagonal(transition, axis1=-2, axis2=-1)
        log_stay = xp.where(leave < 0.5, xp.log1p(-xp.minimum(leave, 0.5)), xp.log(stay))
        return cls(thresholds, xp.abs(log_stay))

    def at(self, index: AnyArray | tuple[AnyArray, ...]) -> "Jumps":
        """Those out of some states."""
        return Jumps(self.thresholds[index], self.rate[index])

    def run_length(self, exponential: AnyArray) -> AnyArray:
        """The visits that are made in a row, from a standard exponential draw."""
        return 1 + self.rate.__array_namespace__().floor(exponential / self.rate)


def choose(thresholds: AnyArray, uniform: AnyArray) -> AnyArray:
    """The target in whose share of the total a uniform draw falls."""
    return (uniform * thresholds[..., -1:] >= thresholds[..., :-1]).sum(-1)


def sample_visits(key: PRNGKeyArray, chain: Chain, shape: tuple[int, ...]) -> Int[Array, "..."]:
    """Run chains until they end, and count their visits to each state, along a last axis.

    The largest integer stands for a count too large to hold, and for a chain that never ends.
    """
    return sample_life(key, chain, shape, None)[0]


@functools.partial(jax.jit, static_argnames="shape")
def sample_life(
    key: PRNGKeyArray, chain: Chain, shape: tuple[int, ...], horizon: ArrayLike | None
) -> tuple[Int[Array, "..."], Bool[Array, "..."]]:
    """The visits to each state of chains that make at most `horizon`, and which have ended."""
    initial, transition, exit = lax.stop_gradient(chain[:3])
    d = exit.size
    jumps = Jumps.of(transition, exit)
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
        left = largest if horizon is None else horizon - visits.sum(-1)
        added = jnp.where(state[..., None] == jnp.arange(d), jnp.minimum(run, left)[..., None], 0)
        target = choose(here.thresholds, jax.random.uniform(jump_key, (*shape, 1)))
        # The state d is the end, and d + 1 stands for a chain that was stopped.
        state = jnp.where(state >= d, state, jnp.where(trapped[live] | (run > left), d + 1, target))
        return key, state, visits + jnp.minimum(added, largest - visits)

    key, start_key = jax.random.split(key)
    starts = jnp.cumsum(jnp.append(initial, atom(initial)))
    state = choose(starts, jax.random.uniform(start_key, (*shape, 1)))
    start = key, jnp.asarray(state), jnp.zeros_like(state, shape=(*shape, d))
    _, state, visits = lax.while_loop(lambda carry: jnp.any(carry[1] < d), advance, start)
    return visits, state == d


def _can_end(transition: Array, exit: Array) -> Bool[Array, " d"]:
    """The states from which some path leads to an exit."""

    def spread(_: Array, ends: Array) -> Array:
        return ends | jnp.any((transition > 0) & ends, axis=1)

    return lax.fori_loop(0, exit.size, spread, exit > 0)


def poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Int[Array, "..."]:
    """Count the arrivals of a unit-rate process before `rate`, skipping most of them at once.

    The n-th arrival comes after a Gamma(n) time. Each skip stops 10 standard deviations short of
    the end, so that it overshoots with a probability below 1e-20.
    """

    def skip(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, count, left = carry
        key, draw = jax.random.split(key)
        n = jnp.where(left > _SMALL_RATE, jnp.floor(left - 10 * jnp.sqrt(left)), 0.0)
        elapsed = jnp.where(n > 0, jax.random.gamma(draw, jnp.maximum(n, 1.0)), 0.0)
        return key, count + n, jnp.maximum(left - elapsed, 0.0)

    # An infinite rate would never be used up.
    start = key, jnp.zeros_like(rate), jnp.minimum(rate, 2.0**63)
    key, count, left = lax.while_loop(lambda carry: jnp.any(carry[2] > _SMALL_RATE), skip, start)
    # JAX's own sampler takes no other kind of key.
    key = jax.random.wrap_key_data(jnp.resize(jax.random.key_data(key), (2,)), impl="threefry2x32")
    return count.astype(int) + jax.random.poisson(key, left, dtype=int)

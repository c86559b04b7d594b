"""NumPyro's NUTS in a whitened frame, which is the same as a dense mass matrix from the Hessian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from rrdph_jax.distributions.keys import key_from_seed
from rrdph_jax.inference.bayes.posterior_mode import Frame, potential, prior_terms
from rrdph_jax.inference.bayes.priors import Priors
from rrdph_jax.likelihood.function import total
from rrdph_jax.likelihood.lanes import Lane, Lanes
from rrdph_jax.likelihood.problem import Problem
from rrdph_jax.programs import LARGE, program
from rrdph_jax.routes.padding import stack

_DRAWS_AT_ONCE = 10
# Chains start this many posterior standard deviations from the mode, so that R-hat has a meaning.
_SPREAD = 2.0
# A shorter warm-up would estimate the scales worse than the Hessian does.
_WARMUP_FOR_MASS_MATRIX = 300

Step = Callable[[HMCState], HMCState]


class Target(NamedTuple):
    """The posterior that is sampled."""

    priors: Priors
    problem: Problem
    frame: Frame


class Tuning(NamedTuple):
    """The sampler's options."""

    warmup: int
    target_accept: float
    max_tree_depth: int = 8


class Draws(NamedTuple):
    """What is kept of each draw."""

    theta: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    energy: np.ndarray


def _kernel(
    target: Target, tuning: Tuning, start: ParamInfo, key: PRNGKeyArray
) -> tuple[HMCState, Step]:
    def energy(u: Array) -> Array:
        prior_energy, theta = prior_terms(target.priors, target.frame.point(u))
        return prior_energy - total(theta, target.problem)

    begin, step = hmc(energy, algo="NUTS")
    state = begin(
        start,
        tuning.warmup,
        step_size=0.5,
        adapt_mass_matrix=tuning.warmup >= _WARMUP_FOR_MASS_MATRIX,
        target_accept_prob=tuning.target_accept,
        max_tree_depth=tuning.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@program("tuning", store=LARGE)
def _begin(target: Target, tuning: Tuning, start: ParamInfo, key: PRNGKeyArray) -> HMCState:
    return _kernel(target, tuning, start, key)[0]


@functools.cache
def _advancing(tuning: Tuning) -> Callable[..., tuple[HMCState, Draws]]:
    """The function of a lane, which takes a chain a few draws further."""

    def advance(
        problem: Problem, priors: Priors, frame: Frame, state: HMCState
    ) -> tuple[HMCState, Draws]:
        here = ParamInfo(state.z, state.potential_energy, state.z_grad)
        _, step = _kernel(Target(priors, problem, frame), tuning, here, state.rng_key)

        def draw(state: HMCState, _: None) -> tuple[HMCState, Draws]:
            state = step(state)
            theta = prior_terms(priors, frame.point(state.z))[1]
            return state, Draws(theta, state.diverging, state.num_steps, state.energy)

        return jax.lax.scan(draw, state, length=_DRAWS_AT_ONCE)

    return advance


def run_chains(
    lanes: Lanes,
    target: Target,
    tuning: Tuning,
    chains: int,
    draws: int,
    seed: int,
    say: Callable[[str], None],
) -> Draws:
    """The draws after warm-up, shaped (chain, draw, ...). Each chain has a lane."""
    starts = _starts(target, chains, np.random.default_rng(seed))
    # Lanes pass through the host, so their keys are plain arrays.
    keys = np.asarray(jax.random.key_data(jax.random.split(key_from_seed(seed), chains)))
    states = [
        jax.device_get(_begin(target, tuning, start, key))
        for start, key in zip(starts, keys, strict=True)
    ]
    priors = jax.device_get(target.priors)
    length = tuning.warmup + draws
    blocks: list[list[Draws]] = [[] for _ in range(chains)]

    def lane(chain: int) -> Lane:
        return Lane(0, (priors, target.frame, states[chain]))

    def is_done(chain: int, result: tuple[HMCState, Draws]) -> bool:
        states[chain], block = result
        blocks[chain].append(block)
        done = [min(len(own) * _DRAWS_AT_ONCE, length) for own in blocks]
        say(f"sampling: {sum(done):,} of {chains * length:,} iterations")
        return done[chain] == length

    def kept(own: list[Draws]) -> Draws:
        return jax.tree.map(lambda *x: np.concatenate(x)[tuning.warmup : length], *own)

    say("sampling: compiling")
    lanes.work_through(_advancing(tuning), chains, lane, is_done)
    return stack(list(map(kept, blocks)))


def _starts(target: Target, chains: int, rng: np.random.Generator) -> list[ParamInfo]:
    """A point near the mode for each chain, with its energy and gradient in the whitened frame."""
    size = len(target.frame.centre)

    def evaluated(u: np.ndarray) -> ParamInfo:
        energy, gradient = potential(target.priors, target.problem, target.frame.point(u))
        return ParamInfo(u, np.float64(energy), gradient @ target.frame.root)

    # Under a normal posterior a start is 2 * size above the mode on average, and hardly ever this.
    highest = evaluated(np.zeros(size)).potential_energy + 5 * size + 20
    starts = []
    for _ in range(chains):
        start = evaluated(_SPREAD * rng.normal(size=size))
        # Where the posterior is far from normal, a start may lie behind a cliff.
        while start.potential_energy > highest:
            start = evaluated(start.z / 2)
        starts.append(start)
    return starts

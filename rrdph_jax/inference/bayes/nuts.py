"""NumPyro's NUTS in a whitened frame, which is the same as a dense mass matrix from the Hessian."""

import concurrent.futures
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from rrdph_jax.inference.bayes.posterior_mode import Frame, potential, prior_terms
from rrdph_jax.inference.bayes.priors import Priors
from rrdph_jax.inference.mle.lanes import count_cores
from rrdph_jax.likelihood.compiling import compiler_options
from rrdph_jax.likelihood.function import total
from rrdph_jax.likelihood.problem import Problem

_DRAWS_AT_ONCE = 10
# Chains start this many posterior standard deviations from the mode, so that R-hat has a meaning.
_SPREAD = 2.0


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

    theta: Any
    diverging: Any
    n_steps: Any
    energy: Any


def _kernel(target: Target, tuning: Tuning, start: ParamInfo, key: Array) -> tuple[HMCState, Any]:
    def energy(u: Array) -> Array:
        prior, theta = prior_terms(target.priors, target.frame.centre + target.frame.root @ u)
        return prior - total(theta, target.problem)

    begin, step = hmc(energy, algo="NUTS")
    state = begin(
        start,
        tuning.warmup,
        step_size=0.5,
        # A short warm-up would estimate the scales worse than the Hessian does.
        adapt_mass_matrix=tuning.warmup >= 300,
        target_accept_prob=tuning.target_accept,
        max_tree_depth=tuning.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@jax.jit(static_argnames="tuning")
def _begin(target: Target, tuning: Tuning, start: ParamInfo, key: Array) -> HMCState:
    return _kernel(target, tuning, start, key)[0]


@functools.cache
def _program() -> Any:
    return jax.jit(_advance, static_argnames="tuning", compiler_options=compiler_options())


def _advance(target: Target, tuning: Tuning, state: HMCState) -> tuple[HMCState, Draws]:
    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernel(target, tuning, here, state.rng_key)[1]

    def draw(state: HMCState, _: None) -> tuple[HMCState, Draws]:
        state = step(state)
        theta = prior_terms(target.priors, target.frame.centre + target.frame.root @ state.z)[1]
        return state, Draws(theta, state.diverging, state.num_steps, state.energy)

    return jax.lax.scan(draw, state, length=_DRAWS_AT_ONCE)


def run_chains(
    target: Target, tuning: Tuning, chains: int, draws: int, seed: int, say: Callable[[str], None]
) -> Draws:
    """The draws after warm-up, shaped (chain, draw, ...). Chains run side by side on the cores."""
    rng, (centre, root) = np.random.default_rng(seed), target.frame
    energy = functools.partial(potential, target.priors, target.problem)
    highest = energy(centre)[0] + 5 * len(centre) + 20
    states = []
    for key in jax.random.split(jax.random.key(seed), chains):
        u = _SPREAD * rng.normal(size=len(centre))
        # Where the posterior is far from normal, a start may lie behind a cliff.
        while (found := energy(centre + root @ u))[0] > highest:
            u /= 2
        start = ParamInfo(u, np.float64(found[0]), found[1] @ root)
        states.append(_strong(_begin(target, tuning, start, key)))
    say("sampling: compiling")
    _program().lower(target, tuning, states[0]).compile()
    length, stop = tuning.warmup + draws, threading.Event()
    done = [0] * chains

    def run(chain: int) -> Draws:
        state, blocks = states[chain], []
        while done[chain] < length and not stop.is_set():
            state, block = _program()(target, tuning, state)
            state = _strong(state)
            blocks.append(jax.device_get(block))
            done[chain] = min(done[chain] + _DRAWS_AT_ONCE, length)
            say(f"sampling: {sum(done):,} of {chains * length:,} iterations")
        return jax.tree.map(lambda *x: np.concatenate(x)[tuning.warmup : length], *blocks)

    threads = count_cores() if target.problem.mesh is None else 1
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        try:
            return jax.tree.map(lambda *x: np.stack(x), *pool.map(run, range(chains)))
        finally:
            stop.set()


def _strong(state: HMCState) -> HMCState:
    """Without weak types, which would compile the step a second time."""
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)

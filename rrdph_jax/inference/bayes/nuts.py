"""NumPyro's NUTS within each of the posterior's modes, and Metropolis jumps between them.

A chain is in one mode's frame at a time. The posterior is shared out among the modes, at each point
in proportion to the densities of t laws at their peaks, and NUTS samples that mode's share. A jump
keeps the whitened coordinates, and proposes another frame. The shares sum to 1, so the draws follow
the whole posterior however the modes overlap (Pompe, Holmes and Łatuszyński, 2020).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo
from scipy.special import logsumexp

from rrdph_jax.distributions import key_from_seed
from rrdph_jax.inference.bayes import convergence
from rrdph_jax.inference.bayes.modes import Frame, Mode, Target, prior_terms
from rrdph_jax.inference.bayes.priors import Priors
from rrdph_jax.inference.likelihood import Batches, Member, Problem, total
from rrdph_jax.inference.optimisers import choose
from rrdph_jax.support import LARGE, AnyArray, Say, program, stack

_DEGREES_OF_FREEDOM = 7.0
DRAWS_AT_ONCE = 10
# Chains start this many posterior standard deviations from the mode, so that R-hat has a meaning.
_SPREAD = 2.0
# A shorter warm-up would estimate the scales worse than the Hessian does.
_WARMUP_FOR_MASS_MATRIX = 300
# NumPyro restarts the step size at ten times its value when a tenth of such a warm-up is left,
# which is too late to bring it down. In a shorter one it never does.
_SHORT_WARMUPS = range(20, 150)
# A posterior is nearly normal if its log density over the normal's has no larger spread than this.
_NEARLY_NORMAL, _PROBES = 0.6, 50
_FEW_DIMENSIONS, _STEPS_A_QUARTER = 24, 1.35


class Tuning(NamedTuple):
    """The sampler's options."""

    warmup: int
    target_accept: float
    max_tree_depth: int = 8
    n_steps: int | None = None  # if given, of plain Hamiltonian trajectories in place of trees

    def suited_to(self, sampler: "Sampler") -> "Tuning":
        """With trajectories of a quarter of an orbit, if the posterior is nearly normal.

        Those give independent draws. NUTS would go on to the far side, which takes twice as long
        and tells no more about the tails. Trees of three steps go so far in a few dimensions. In
        many, the steps are shorter, and a tree's draw would mostly lie short of its end.
        """
        if not sampler.is_nearly_normal():
            return self
        if (size := sampler.frames.frames.centre.shape[1]) <= _FEW_DIMENSIONS:
            return self._replace(max_tree_depth=2)
        return self._replace(n_steps=round(_STEPS_A_QUARTER * size**0.25))

    @property
    def steps_told(self) -> int:
        """The length of the warm-up for NumPyro's schedule."""
        return (
            min(self.warmup, _SHORT_WARMUPS.start - 1)
            if self.warmup < _SHORT_WARMUPS.stop
            else self.warmup
        )

    def as_told(self, i: Array) -> Array:
        """An iteration's number in that schedule, whose warm-up ends when ours does."""
        return jnp.maximum(i - (self.warmup - self.steps_told), 0)


class Draws(NamedTuple):
    """What is kept of each draw."""

    theta: np.ndarray
    diverging: np.ndarray
    n_steps: np.ndarray
    energy: np.ndarray
    mode: AnyArray

    def thinned(self) -> "Draws":
        """Every second draw, with the steps and the divergences of both."""
        first, second = (Draws._make(x[:, k::2] for x in self) for k in (0, 1))
        return second._replace(
            diverging=first.diverging | second.diverging, n_steps=first.n_steps + second.n_steps
        )


class Frames(NamedTuple):
    """The modes, along a first axis.

    Attributes:
        log_proposals: The log chance that a jump from each mode tries each other one.
    """

    frames: Frame
    inverse_roots: np.ndarray
    log_volumes: np.ndarray
    log_heights: np.ndarray
    log_proposals: np.ndarray

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> "Frames":
        """Light modes are tried more often than their masses say, since those are rough."""
        frames = stack([mode.frame for mode in modes])
        volumes, masses = np.transpose([(mode.log_volume, mode.log_mass) for mode in modes])
        odds = np.where(np.eye(len(modes)), -1e300, (masses - masses.max()) / 2)
        proposals = odds - logsumexp(odds, axis=1, keepdims=True)
        return cls(frames, np.linalg.inv(frames.root), volumes, masses - volumes, proposals)

    def point(self, mode: AnyArray, u: AnyArray) -> Array:
        """The point on the sampler's scale."""
        return jnp.asarray(self.frames.root)[mode] @ u + jnp.asarray(self.frames.centre)[mode]

    def energy(self, mode: AnyArray, u: AnyArray) -> Array:
        """What being in this mode's frame adds to the posterior's own energy."""
        offsets = self.point(mode, u) - self.frames.centre
        squares = jnp.sum(jnp.einsum("kij,kj->ki", self.inverse_roots, offsets) ** 2, axis=1)
        falls = (_DEGREES_OF_FREEDOM + len(u)) / 2 * jnp.log1p(squares / _DEGREES_OF_FREEDOM)
        log_shares = jax.nn.log_softmax(self.log_heights - falls)
        return -(log_shares + self.log_volumes - self.log_volumes[0])[mode]


class State(NamedTuple):
    """A chain's mode, and NumPyro's state in that mode's frame."""

    mode: AnyArray
    nuts: HMCState


class Sampler(NamedTuple):
    """What all the chains share."""

    problem: Problem
    priors: Priors
    frames: Frames

    def target(self, mode: int) -> Target:
        """The whole posterior, in one mode's frame."""
        return Target(self.priors, self.problem, Frame(*(x[mode] for x in self.frames.frames)))

    def is_nearly_normal(self) -> bool:
        """Whether there is one mode, and Laplace's approximation is close over draws from it."""
        n_modes, size = self.frames.frames.centre.shape
        if n_modes > 1:
            return False
        probes = np.random.default_rng(0).normal(size=(_PROBES, size))
        # Group effects are each nearly normal, and so many that their small errors would add up.
        probes[:, sum(len(block.terms) for block in self.priors.blocks) :] = 0
        errors = [self.target(0).potential(u)[0] - u @ u / 2 for u in probes]
        return bool(np.isfinite(errors).all() and np.std(errors) < _NEARLY_NORMAL)

    def energy_in(self, mode: AnyArray) -> Callable[[Array], Array]:
        """Minus the log density of being in this mode, as a function of its coordinates."""

        def energy(u: Array) -> Array:
            prior_energy, theta = prior_terms(self.priors, self.frames.point(mode, u))
            return prior_energy - total(theta, self.problem) + self.frames.energy(mode, u)

        return energy

    def kernel(
        self, tuning: Tuning, mode: AnyArray, start: ParamInfo, key: PRNGKeyArray
    ) -> tuple[State, Callable[[State], State]]:
        """A chain's first state, and the function that gives each next one."""
        begin, step = hmc(potential_fn_gen=self.energy_in, algo="HMC" if tuning.n_steps else "NUTS")
        first = begin(
            start,
            tuning.steps_told,
            step_size=0.5,
            adapt_mass_matrix=tuning.warmup >= _WARMUP_FOR_MASS_MATRIX,
            target_accept_prob=tuning.target_accept,
            max_tree_depth=tuning.max_tree_depth,
            num_steps=tuning.n_steps,
            trajectory_length=None,
            model_args=(mode,),
            rng_key=key,
        )

        def draw(state: State) -> State:
            mode, old = self._jump(state) if len(self.frames.log_volumes) > 1 else state
            new = step(old._replace(i=tuning.as_told(old.i)), model_args=(mode,))
            return State(mode, new._replace(i=old.i + 1))

        return State(mode, first), draw

    def _jump(self, state: State) -> State:
        key, to_choose, to_accept = jax.random.split(state.nuts.rng_key, 3)
        here, old = state.mode, state.nuts._replace(rng_key=key)
        proposals = jnp.asarray(self.frames.log_proposals)
        there = jax.random.categorical(to_choose, proposals[here])
        energy, slope = jax.value_and_grad(self.energy_in(there))(old.z)
        log_ratio = old.potential_energy - energy + proposals[there, here] - proposals[here, there]
        accept = (log_ratio > -jax.random.exponential(to_accept)) & jnp.isfinite(slope).all()
        new = old._replace(potential_energy=energy, z_grad=slope)
        return choose(accept, State(there, new), State(here, old))


@program("tuning", store=LARGE)
def begin_chain(
    sampler: Sampler, tuning: Tuning, mode: Array, start: ParamInfo, key: PRNGKeyArray
) -> State:
    """The first state. `start` has the posterior's own energy and gradient."""
    more, slope = jax.value_and_grad(sampler.frames.energy, 1)(mode, start.z)
    start = ParamInfo(start.z, start.potential_energy + more, start.z_grad + slope)
    return sampler.kernel(tuning, mode, start, key)[0]


@functools.cache
def advancing(tuning: Tuning) -> Callable[..., tuple[State, Draws]]:
    """The function that takes a chain a few draws further."""

    def advance(
        problem: Problem, priors: Priors, frames: Frames, state: State
    ) -> tuple[State, Draws]:
        mode, nuts = state
        here = ParamInfo(nuts.z, nuts.potential_energy, nuts.z_grad)
        _, step = Sampler(problem, priors, frames).kernel(tuning, mode, here, nuts.rng_key)

        def draw(state: State, _: None) -> tuple[State, Draws]:
            mode, nuts = state = step(state)
            theta = prior_terms(priors, frames.point(mode, nuts.z))[1]
            return state, Draws(theta, nuts.diverging, nuts.num_steps, nuts.energy, mode)

        return jax.lax.scan(draw, state, length=DRAWS_AT_ONCE)

    return advance


def run_chains(
    batches: Batches, sampler: Sampler, tuning: Tuning, chains: int, draws: int, seed: int, say: Say
) -> Draws:
    """The draws after warm-up, shaped (chain, draw, ...). The chains are one batch.

    They begin in the modes by turns, so R-hat shows it if they fail to jump. If they narrowly miss
    convergence they run as long again, and every second draw is kept.
    """
    rng, frames, tuning = np.random.default_rng(seed), sampler.frames, tuning.suited_to(sampler)
    # Chains pass through the host, so their keys are plain arrays.
    keys = np.asarray(jax.random.key_data(jax.random.split(key_from_seed(seed), chains)))
    states = []
    for mode, key in zip(np.arange(chains) % len(frames.log_volumes), keys, strict=True):
        start = _start(sampler.target(int(mode)), rng)
        states.append(jax.device_get(begin_chain(sampler, tuning, mode, start, key)))
    shared = jax.device_get(sampler.priors), frames
    blocks: list[list[Draws]] = [[] for _ in range(chains)]

    def run_until(length: int) -> Draws:
        def onward(chain: int, result: tuple[State, Draws]) -> tuple[Priors, Frames, State] | None:
            states[chain], block = result
            blocks[chain].append(block)
            done = [min(len(own) * DRAWS_AT_ONCE, length) for own in blocks]
            say(f"sampling: {sum(done):,} of {chains * length:,} iterations")
            return (*shared, states[chain]) if done[chain] < length else None

        def kept(own: list[Draws]) -> Draws:
            return jax.tree.map(lambda *x: np.concatenate(x)[tuning.warmup : length], *own)

        batch = [Member(0, (*shared, state)) for state in states]
        batches.work_through(advancing(tuning), batch, onward, share=1.0)
        return stack(list(map(kept, blocks)))

    say("sampling: compiling")
    found = run_until(tuning.warmup + draws)
    if convergence.is_near_miss(found.theta, found.diverging):
        return run_until(tuning.warmup + 2 * draws).thinned()
    return found


def _start(target: Target, rng: np.random.Generator) -> ParamInfo:
    """A point near the mode, with its energy and gradient in the whitened frame."""
    size = len(target.frame.centre)

    def evaluated(u: np.ndarray) -> ParamInfo:
        energy, gradient = target.potential(u)
        return ParamInfo(u, np.float64(energy), gradient)

    # Under a normal posterior a start is 2 * size above the mode on average, and hardly ever this.
    highest = evaluated(np.zeros(size)).potential_energy + 5 * size + 20
    start = evaluated(_SPREAD * rng.normal(size=size))
    # Where the posterior is far from normal, a start may lie behind a cliff.
    while start.potential_energy > highest:
        start = evaluated(start.z / 2)
    return start

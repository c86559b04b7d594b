"""NumPyro's NUTS, in a frame that is whitened by the curvature at the posterior's mode.

`whitened_target` finds that frame, and `run_chains` samples in it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo
from scipy.optimize import minimize

from rrdph_jax.arrays import namespace, stack
from rrdph_jax.distributions.sampling import key_from_seed
from rrdph_jax.errors import ParameterError, ignoring
from rrdph_jax.fast.plan import with_fallback_if_needed
from rrdph_jax.inference.batches import Batches, Member
from rrdph_jax.inference.bayes.priors import BlockPrior, Priors
from rrdph_jax.inference.likelihood import total, value_and_gradient
from rrdph_jax.inference.problem import Problem
from rrdph_jax.models.family import Theta
from rrdph_jax.models.iem_link import EFFECTS
from rrdph_jax.programs import LARGE, program
from rrdph_jax.progress import Say

Vector = TypeVar("Vector", Array, np.ndarray)

# Steps for differences of gradients: in logits, and then in posterior standard deviations.
_STEP_IN_LOGITS = 1e-4
_STEP_WHEN_WHITENED = 1e-2
# One round of whitening stretches a flat direction at most tenfold.
_LEAST_CURVATURE = 1e-2
DRAWS_AT_ONCE = 10
# Chains start this many posterior standard deviations from the mode, so that R-hat has a meaning.
_SPREAD = 2.0
# A shorter warm-up would estimate the scales worse than the Hessian does.
_WARMUP_FOR_MASS_MATRIX = 300
# NumPyro restarts the step size at ten times its value when a tenth of such a warm-up is left,
# which is too late to bring it down. In a shorter one it never does.
_SHORT_WARMUPS = range(20, 150)


class Tuning(NamedTuple):
    """The sampler's options."""

    warmup: int
    target_accept: float
    max_tree_depth: int = 8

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


class Frame(NamedTuple):
    """Coordinates u for the sampler's scale, in which the posterior is near a standard normal."""

    centre: np.ndarray
    root: np.ndarray

    def point(self, u: Vector) -> Vector:
        """The point on the sampler's scale."""
        return u @ self.root.T + self.centre


class Target(NamedTuple):
    """The posterior that is sampled, in the coordinates of a frame."""

    priors: Priors
    problem: Problem
    frame: Frame

    def potential(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log posterior density, and its gradient; infinite if it cannot be computed."""
        z = self.frame.point(u)
        (energy, theta), (slope, jacobian) = jax.device_get(_prior_slopes(self.priors, z))
        value, gradient = with_fallback_if_needed(
            lambda fallback: jax.device_get(_likelihood_slope(theta, self.problem, fallback)),
            checked=lambda found: found[0],
        )
        if not np.isfinite(energy - value):
            return np.inf, np.zeros_like(u)
        return float(energy - value), (slope - gradient @ jacobian) @ self.frame.root

    def hessian(self, u: np.ndarray, step: float = _STEP_IN_LOGITS) -> np.ndarray:
        """The potential's Hessian. It only tunes the sampler, so differences of gradients do."""
        _, gradient = self.potential(u)
        changes = [self.potential(u + step * axis)[1] - gradient for axis in np.eye(len(u))]
        columns = np.array(changes) / step
        return (columns + columns.T) / 2


_likelihood_slope = program(store=LARGE)(value_and_gradient)


def _by_block(priors: Priors, x: Vector) -> list[tuple[BlockPrior, Vector]]:
    bounds = itertools.pairwise(np.cumsum([0, *(len(block.terms) for block in priors)]).tolist())
    return [(block, x[start:stop]) for block, (start, stop) in zip(priors, bounds, strict=True)]


@program()
def prior_terms(priors: Priors, z: Float[Array, " p"]) -> tuple[Float[Array, ""], Theta]:
    """Minus the log prior density of a point on the sampler's scale, and its coefficients."""
    energy = jnp.zeros(())
    blocks = []
    for block, part in _by_block(priors, z):
        coefficients = block.scale.coefficients(part)
        energy -= block.log_prob(coefficients) + block.scale.log_jacobian(part)
        blocks.append(coefficients)
    return energy, _leaning(priors, jnp.concatenate(blocks), -1)


def _leaning(priors: Priors, theta: Vector, sign: int) -> Vector:
    """From coefficients to their values at the covariates' means, or with a sign of -1 back."""
    effects = [part for block, part in _by_block(priors, theta) if block.name == EFFECTS]
    if not effects:
        return theta
    lean = namespace(theta).concatenate([block.lean for block in priors])
    return theta + sign * lean @ effects[0]


@program()
def _point(priors: Priors, theta: Theta) -> Float[Array, " p"]:
    return jnp.concatenate([block.scale.point(part) for block, part in _by_block(priors, theta)])


@program()
def _prior_slopes(priors: Priors, z: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The prior's energy and the coefficients at a point, and the derivatives of both."""
    return prior_terms(priors, z), jax.jacfwd(prior_terms, 1)(priors, z)


def whitened_target(priors: Priors, problem: Problem, theta: np.ndarray) -> Target:
    """Climb from the likelihood's optimum to the posterior's mode, and whiten it there."""
    frame, origin = _first_frame(priors, theta), np.zeros(len(theta))
    target = Target(priors, problem, frame)
    if not np.isfinite(target.potential(origin)[0]):
        raise ParameterError("The posterior is 0 near the best fit. Do the priors suit the data?")
    limits = {"gtol": 1e-2, "max_trust_radius": 20.0, "maxiter": 60}
    # SciPy 1.18 calls what NumPy 2.6 has deprecated.
    with ignoring(DeprecationWarning, "numpy.isfortran"):
        mode = minimize(
            target.potential,
            origin,
            method="trust-exact",
            jac=True,
            hess=target.hessian,
            options=limits,
        )
    frame = frame._replace(centre=frame.point(mode.x))
    # Large curvatures drown small ones in the first Hessian, and no longer do in the second.
    for step in (_STEP_IN_LOGITS, _STEP_WHEN_WHITENED):
        curvatures, axes = np.linalg.eigh(Target(priors, problem, frame).hessian(origin, step))
        # The symmetric root does not depend on the eigenvectors' signs, which rounding decides.
        inverse_root = (axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))) @ axes.T
        frame = frame._replace(root=frame.root @ inverse_root)
    return Target(priors, problem, frame)


def _first_frame(priors: Priors, theta: np.ndarray) -> Frame:
    """A frame near these coefficients, in which no unit step moves the logits by much over 1."""
    theta = _leaning(priors, theta, 1)
    shrunk = [block.columns.shrunk(part) for block, part in _by_block(priors, theta)]
    start = np.asarray(_point(priors, np.concatenate(shrunk)))
    # An estimate outside a prior's support gives no starting value.
    start = np.where(np.isfinite(start), start, 0.0)
    _, (_, jacobian) = jax.device_get(_prior_slopes(priors, start))
    standardise = scipy.linalg.block_diag(*(block.columns.matrix for block in priors))
    logits_moved = np.linalg.norm(standardise @ _leaning(priors, jacobian, 1), axis=0)
    return Frame(start, np.diag(1 / np.maximum(logits_moved, 1)))


def _kernel(
    target: Target, tuning: Tuning, start: ParamInfo, key: PRNGKeyArray
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    def energy(u: Array) -> Array:
        prior_energy, theta = prior_terms(target.priors, target.frame.point(u))
        return prior_energy - total(theta, target.problem)

    begin, step = hmc(energy, algo="NUTS")
    state = begin(
        start,
        tuning.steps_told,
        step_size=0.5,
        adapt_mass_matrix=tuning.warmup >= _WARMUP_FOR_MASS_MATRIX,
        target_accept_prob=tuning.target_accept,
        max_tree_depth=tuning.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )

    def draw(state: HMCState) -> HMCState:
        return step(state._replace(i=tuning.as_told(state.i)))._replace(i=state.i + 1)

    return state, draw


@program("tuning", store=LARGE)
def begin_chain(target: Target, tuning: Tuning, start: ParamInfo, key: PRNGKeyArray) -> HMCState:
    return _kernel(target, tuning, start, key)[0]


@functools.cache
def advancing(tuning: Tuning) -> Callable[..., tuple[HMCState, Draws]]:
    """The function that takes a chain a few draws further."""

    def advance(
        problem: Problem, priors: Priors, frame: Frame, state: HMCState
    ) -> tuple[HMCState, Draws]:
        here = ParamInfo(state.z, state.potential_energy, state.z_grad)
        _, step = _kernel(Target(priors, problem, frame), tuning, here, state.rng_key)

        def draw(state: HMCState, _: None) -> tuple[HMCState, Draws]:
            state = step(state)
            theta = prior_terms(priors, frame.point(state.z))[1]
            return state, Draws(theta, state.diverging, state.num_steps, state.energy)

        return jax.lax.scan(draw, state, length=DRAWS_AT_ONCE)

    return advance


def run_chains(
    batches: Batches, target: Target, tuning: Tuning, chains: int, draws: int, seed: int, say: Say
) -> Draws:
    """The draws after warm-up, shaped (chain, draw, ...). The chains are one batch."""
    starts = _starts(target, chains, np.random.default_rng(seed))
    # Chains pass through the host, so their keys are plain arrays.
    keys = np.asarray(jax.random.key_data(jax.random.split(key_from_seed(seed), chains)))
    states = jax.device_get(
        [begin_chain(target, tuning, *x) for x in zip(starts, keys, strict=True)]
    )
    shared = jax.device_get(target.priors), target.frame
    length = tuning.warmup + draws
    blocks: list[list[Draws]] = [[] for _ in range(chains)]

    def onward(chain: int, result: tuple[HMCState, Draws]) -> tuple[Priors, Frame, HMCState] | None:
        state, block = result
        blocks[chain].append(block)
        done = [min(len(own) * DRAWS_AT_ONCE, length) for own in blocks]
        say(f"sampling: {sum(done):,} of {chains * length:,} iterations")
        return (*shared, state) if done[chain] < length else None

    def kept(own: list[Draws]) -> Draws:
        return jax.tree.map(lambda *x: np.concatenate(x)[tuning.warmup : length], *own)

    say("sampling: compiling")
    batch = [Member(0, (*shared, state)) for state in states]
    batches.work_through(advancing(tuning), batch, onward, share=1.0)
    return stack(list(map(kept, blocks)))


def _starts(target: Target, chains: int, rng: np.random.Generator) -> list[ParamInfo]:
    """A point near the mode for each chain, with its energy and gradient in the whitened frame."""
    size = len(target.frame.centre)

    def evaluated(u: np.ndarray) -> ParamInfo:
        energy, gradient = target.potential(u)
        return ParamInfo(u, np.float64(energy), gradient)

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

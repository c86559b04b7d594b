"""The posterior's modes, each with a frame that is whitened by the curvature there."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy.optimize import minimize

from rrdph_jax.fast import with_fallback_if_needed
from rrdph_jax.inference.bayes.priors import BlockPrior, Priors
from rrdph_jax.inference.likelihood import Problem, value_and_gradient
from rrdph_jax.models import Theta
from rrdph_jax.support import LARGE, ParameterError, ignoring, namespace, program

Vector = TypeVar("Vector", Array, np.ndarray)

# Steps for differences of gradients: in logits, and then in posterior standard deviations.
_STEP_IN_LOGITS = 1e-4
_STEP_WHEN_WHITENED = 1e-2
# One round of whitening stretches a flat direction at most tenfold.
_LEAST_CURVATURE = 1e-2
# Peaks that are within so many standard deviations are one.
_SAME = 1.0
# A mode with less mass than this, beside the heaviest, needs no draws. The masses are rough.
_NEGLIGIBLE = 3e-4


class Frame(NamedTuple):
    """Coordinates u for the sampler's scale, in which the posterior is near a standard normal."""

    centre: np.ndarray
    root: np.ndarray

    def point(self, u: Vector) -> Vector:
        """The point on the sampler's scale."""
        return u @ self.root.T + self.centre


class Mode(NamedTuple):
    """A peak of the posterior, and the energy there."""

    frame: Frame
    energy: float

    @property
    def log_volume(self) -> float:
        """The log of the frame's Jacobian determinant."""
        return float(np.linalg.slogdet(self.frame.root).logabsdet)

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        return self.log_volume - self.energy

    def holds(self, z: np.ndarray) -> bool:
        """Whether a point is as good as the peak itself."""
        return bool(np.linalg.norm(np.linalg.solve(self.frame.root, z - self.frame.centre)) < _SAME)

    def peak(self, priors: Priors) -> tuple[np.ndarray, float]:
        """The coefficients, and the log of the likelihood times their prior density."""
        theta, _, log_jacobian = jax.device_get(_at_point(priors, self.frame.centre))
        return theta, -self.energy - float(log_jacobian)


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
    bounds = itertools.pairwise(np.cumsum([0, *(len(x.terms) for x in priors.blocks)]).tolist())
    return [(block, x[slice(*own)]) for block, own in zip(priors.blocks, bounds, strict=True)]


@program()
def prior_terms(priors: Priors, z: Float[Array, " p"]) -> tuple[Float[Array, ""], Theta]:
    """Minus the log prior density of a point on the sampler's scale, and its coefficients."""
    theta, log_density, log_jacobian = _at_point(priors, z)
    return -log_density - log_jacobian, theta


@program()
def _at_point(priors: Priors, z: Float[Array, " p"]) -> tuple[Theta, Array, Array]:
    """The coefficients, their log prior density, and the log of the scale's Jacobian."""
    log_density = log_jacobian = jnp.zeros(())
    blocks = []
    for block, part in _by_block(priors, z):
        blocks.append(block.scale.coefficients(part))
        log_density += block.log_prob(blocks[-1])
        log_jacobian += block.scale.log_jacobian(part)
    common = _leaning(priors, jnp.concatenate(blocks), -1)
    if priors.groups is None:
        return common, log_density, log_jacobian
    effects, of_effects = priors.groups.effects(common, z[len(common) :])
    log_jacobian += priors.groups.log_jacobian(common)
    return jnp.append(common, effects), log_density + of_effects, log_jacobian


def _leaning(priors: Priors, theta: Vector, sign: int) -> Vector:
    """From coefficients to their values at the covariates' means, or with a sign of -1 back.

    Any group effects are left out.
    """
    parts = {block.name: part for block, part in _by_block(priors, theta)}
    moved = [parts[x.name] + sign * x.lean @ parts.get(x.effects, theta[:0]) for x in priors.blocks]
    return namespace(theta).concatenate(moved)


@program()
def _point(priors: Priors, at_means: Array, effects: Array) -> Array:
    """The point on the sampler's scale. An estimate outside a prior's support gives 0."""
    z = jnp.concatenate([block.scale.point(part) for block, part in _by_block(priors, at_means)])
    z = jnp.where(jnp.isfinite(z), z, 0.0)
    if priors.groups is None:
        return z
    common = _at_point(priors._replace(groups=None), z)[0]
    return jnp.append(z, priors.groups.scores(common, effects))


@program()
def _prior_slopes(priors: Priors, z: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The prior's energy and the coefficients at a point, and the derivatives of both."""
    return prior_terms(priors, z), jax.jacfwd(prior_terms, 1)(priors, z)


def find_modes(priors: Priors, problem: Problem, thetas: Sequence[np.ndarray]) -> list[Mode]:
    """The modes that matter, of those to which these coefficients lead. The heaviest is first."""
    modes: list[Mode] = []
    for theta in thetas:
        target, origin = Target(priors, problem, _first_frame(priors, theta)), np.zeros(len(theta))
        if not np.isfinite(target.potential(origin)[0]):
            continue
        # SciPy 1.18 calls what NumPy 2.6 has deprecated.
        with ignoring(DeprecationWarning, "numpy.isfortran"):
            top = minimize(
                target.potential,
                origin,
                method="trust-exact",
                jac=True,
                hess=target.hessian,
                options={"gtol": 1e-2, "max_trust_radius": 20.0, "maxiter": 60},
            )
        frame = target.frame._replace(centre=target.frame.point(top.x))
        if not any(mode.holds(frame.centre) for mode in modes):
            modes.append(Mode(_whitened(target._replace(frame=frame)), float(top.fun)))
    if not modes:
        raise ParameterError("The posterior is 0 near the best fit. Do the priors suit the data?")
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_NEGLIGIBLE)]


def _whitened(target: Target) -> Frame:
    """The frame with the same centre, in which the Hessian there is the identity."""
    frame, origin = target.frame, np.zeros(len(target.frame.centre))
    # Large curvatures drown small ones in the first Hessian, and no longer do in the second.
    for step in (_STEP_IN_LOGITS, _STEP_WHEN_WHITENED):
        curvatures, axes = np.linalg.eigh(target._replace(frame=frame).hessian(origin, step))
        # The symmetric root does not depend on the eigenvectors' signs, which rounding decides.
        inverse_root = (axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))) @ axes.T
        frame = frame._replace(root=frame.root @ inverse_root)
    return frame


def _first_frame(priors: Priors, theta: np.ndarray) -> Frame:
    """A frame near these coefficients, in which no unit step moves the logits by much over 1."""
    at_means = _leaning(priors, theta, 1)
    shrunk = [block.columns.shrunk(part) for block, part in _by_block(priors, at_means)]
    start = np.asarray(_point(priors, np.concatenate(shrunk), theta[len(at_means) :]))
    _, (_, jacobian) = jax.device_get(_prior_slopes(priors, start))
    standardise = scipy.linalg.block_diag(*(block.columns.matrix for block in priors.blocks))
    logits_moved = np.linalg.norm(standardise @ _leaning(priors, jacobian, 1), axis=0)
    return Frame(start, np.diag(1 / np.maximum(logits_moved, 1)))

"""The posterior on the sampler's unconstrained scale, its mode and its curvature there."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn
from scipy.optimize import minimize

from rrdph_jax.errors import ParameterError
from rrdph_jax.inference.bayes.priors import Priors, sample_theta
from rrdph_jax.likelihood.problem import Problem
from rrdph_jax.models.family import Theta
from rrdph_jax.routes.running import FIRST_ROUTES, FULL, Effort

Point = Float[Array, " p"]


class Frame(NamedTuple):
    """centre + root @ u is the unconstrained point, and the posterior of u is near standard."""

    centre: Any
    root: Any


def _sites(priors: Priors, theta: Any) -> dict[str, Any]:
    sizes = np.cumsum([len(block.terms) for block in priors])[:-1]
    parts = zip(priors, jnp.split(theta, sizes), strict=True)
    return {name: x for block, part in parts for name, x in block.sites(part).items()}


@jax.jit
def prior_terms(priors: Priors, z: Point) -> tuple[Float[Array, ""], Theta]:
    """Minus the log prior density of the unconstrained point, and its coefficients."""
    sites = ravel_pytree(_sites(priors, z))[1](z)
    values = constrain_fn(sample_theta, (priors,), {}, sites, return_deterministic=True)
    theta = jnp.concatenate([values[block.name] for block in priors])
    return potential_energy(sample_theta, (priors,), {}, sites), theta


@jax.jit
def _unconstrained(priors: Priors, theta: Theta) -> Point:
    return ravel_pytree(unconstrain_fn(sample_theta, (priors,), {}, _sites(priors, theta)))[0]


@jax.jit
def _prior_slopes(priors: Priors, z: Point) -> Any:
    return prior_terms(priors, z), jax.jacfwd(prior_terms, 1)(priors, z)


@jax.jit
def _likelihood_slope(problem: Problem, theta: Theta, effort: Effort) -> tuple[Array, Array]:
    probabilities, pull_back = jax.vjp(problem.link.probabilities, theta)
    value, _, slopes = problem.evaluate(probabilities, effort)
    return value, pull_back(slopes)[0]


def potential(priors: Priors, problem: Problem, z: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the log posterior density and its gradient; infinite where it cannot be computed."""
    (energy, theta), (slope, jacobian) = jax.device_get(_prior_slopes(priors, z))
    for effort in (FIRST_ROUTES, FULL):
        value, gradient = jax.device_get(_likelihood_slope(problem, theta, effort))
        if np.isfinite(energy - value):
            return float(energy - value), slope - gradient @ jacobian
    return np.inf, np.zeros_like(z)


def find_frame(priors: Priors, problem: Problem, theta: np.ndarray, units: np.ndarray) -> Frame:
    """Climb from the likelihood's optimum to the posterior's mode, and whiten the posterior there.

    `units` is the change in each coefficient that moves the logits by about 1. The Hessian only
    tunes the sampler, so differences of exact gradients suffice and nothing more is compiled.
    """
    start = np.asarray(_unconstrained(priors, theta))
    # An estimate outside a prior's support gives no starting value.
    start = np.where(np.isfinite(start), start, 0.0)
    jacobian = np.asarray(_prior_slopes(priors, start)[1][1])
    scale = 1 / np.maximum(np.linalg.norm(jacobian / units[:, None], axis=0), 1e-300)
    scale = np.where(np.abs(jacobian).max(0) == 1, scale, np.minimum(scale, 1))

    @functools.cache
    def scaled(x: tuple[float, ...]) -> tuple[float, np.ndarray]:
        energy, gradient = potential(priors, problem, start + scale * np.array(x))
        return energy, gradient * scale

    def hessian(x: np.ndarray) -> np.ndarray:
        steps = 1e-5 * np.eye(len(x))
        columns = np.array([scaled(tuple(x + h))[1] - scaled(tuple(x))[1] for h in steps]) / 1e-5
        return (columns + columns.T) / 2

    origin = np.zeros(len(start))
    if not np.isfinite(scaled(tuple(origin))[0]):
        raise ParameterError("The posterior is 0 near the best fit. Do the priors suit the data?")
    options = {"gtol": 1e-2, "max_trust_radius": 20.0, "maxiter": 60}
    mode = minimize(
        lambda x: scaled(tuple(x)),
        origin,
        jac=True,
        hess=hessian,
        method="trust-exact",
        options=options,
    ).x
    curvature, axes = np.linalg.eigh(hessian(mode))
    return Frame(start + scale * mode, scale[:, None] * axes / np.sqrt(np.maximum(curvature, 1e-2)))

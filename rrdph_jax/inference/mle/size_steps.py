"""EM's step for a law's means, dispersion and frailty, which have no M-step in closed form.

They take a Newton step on the likelihood itself, as in ECME (Liu and Rubin, 1994). The E-step has
given its gradient already, and the curvature is measured only now and then.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.likelihood.problem import Problem, information_along
from rrdph_jax.models.family import Theta
from rrdph_jax.recursions.batching import in_any_lane
from rrdph_jax.routes.rescue import Effort

Curvature = Float[Array, "k k"]

_MAX_STEP = 1.0
_LEAST_CURVATURE = 1e-9


def _columns(problem: Problem) -> tuple[Int[Array, " k"], Bool[Array, " k"]]:
    """Columns of the basis, and which of them move the sizes. Fixed sizes leave some over."""
    places = np.array(problem.link.uncounted)
    moves_sizes = jnp.any(problem.basis[places] != 0, axis=0)
    columns = jnp.argsort(~moves_sizes)[: len(places)]
    return columns, moves_sizes[columns]


def no_curvature(problem: Problem) -> Curvature:
    """What stands for the curvature until it is measured."""
    size = min(len(problem.link.uncounted), problem.basis.shape[1])
    return jnp.zeros((size, size))


def measured(
    problem: Problem, theta: Theta, effort: Effort, needed: Array, known: Curvature
) -> Curvature:
    """The information along the sizes, at theta if it is `needed` and sound there."""
    columns, used = _columns(problem)

    def measure() -> Array:
        return information_along(problem, theta, columns, effort) * jnp.outer(used, used)

    fresh = lax.cond(in_any_lane(needed), measure, lambda: known)
    return jnp.where(needed & jnp.isfinite(fresh).all(), fresh, known)


def newton_step(problem: Problem, gradient: Float[Array, " r"], curvature: Curvature) -> Theta:
    """The change in theta. It goes uphill along every axis, even one that curves upward."""
    columns, used = _columns(problem)
    strengths, axes = jnp.linalg.eigh(curvature)
    slopes = (gradient[columns] * used) @ axes
    lengths = slopes / jnp.maximum(jnp.abs(strengths), _LEAST_CURVATURE)
    change = axes @ jnp.clip(lengths, -_MAX_STEP, _MAX_STEP) * used
    return jnp.asarray(problem.basis)[:, columns] @ change


def squared_length(problem: Problem, curvature: Curvature, change: Float[Array, " r"]) -> Array:
    """The squared length of the sizes' part of a change along the basis, under the curvature."""
    columns, used = _columns(problem)
    strengths, axes = jnp.linalg.eigh(curvature)
    return jnp.abs(strengths) @ ((change[columns] * used) @ axes) ** 2

"""An estimate of the inverse information, which gives near-Newton steps from a warm start.

It begins as the inverse of the information that whole paths would give, which the expected counts
tell with no further pass. The data tell less than that, so the estimate has only to grow. The
symmetric rank-one update (SR1) does that in about a step for each coefficient. A step that shows
it to be too large gets the BFGS update, so it stays positive definite (Fletcher, 1970).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from rrdph_jax.fast import in_any_member
from rrdph_jax.inference.likelihood import Problem
from rrdph_jax.models import Theta

Vector = Float[Array, " r"]

# With more coefficients than this, the matrix is not kept.
_MOST_COEFFICIENTS = 64
# The least information that is assumed of a subject, along any direction of the basis.
_LEAST_INFORMATION = 1e-3


class Inverse(NamedTuple):
    """The estimate, along the basis. It is NaN where there is none."""

    matrix: Float[Array, "kept kept"] | None

    @classmethod
    def unknown(cls, r: int) -> "Inverse":
        """No estimate, for so many directions."""
        return cls(jnp.full((r, r), jnp.nan, float) if r <= _MOST_COEFFICIENTS else None)

    @property
    def is_known(self) -> Bool[Array, ""]:
        """Whether there is an estimate."""
        return jnp.array(False) if self.matrix is None else jnp.isfinite(self.matrix).all()

    def direction(self, gradient: Vector, otherwise: Vector) -> Vector:
        """Newton's step."""
        if self.matrix is None:
            return otherwise
        return jnp.where(self.is_known, self.matrix @ gradient, otherwise)

    def begun_if(self, wanted: Array, problem: Problem, theta: Theta, counts: PyTree) -> "Inverse":
        """The first estimate at theta if that is wanted, and otherwise this one."""
        if self.matrix is None:
            return self

        def begin(old: Array) -> Array:
            return jnp.where(wanted, jnp.linalg.inv(_of_whole_paths(problem, theta, counts)), old)

        return Inverse(lax.cond(in_any_member(wanted), begin, lambda old: old, self.matrix))

    def updated(self, step: Vector, fall: Vector) -> "Inverse":
        """After a step over which the gradient fell by so much."""
        if self.matrix is None:
            return self
        miss = step - self.matrix @ fall
        lacking, curvature = miss @ fall, step @ fall
        sr1 = jnp.outer(miss, miss) / lacking
        half = jnp.outer(miss - lacking / (2 * curvature) * step, step) / curvature
        return Inverse(self.matrix + jnp.where(lacking > 1e-2 * curvature, sr1, half + half.T))


def _of_whole_paths(problem: Problem, theta: Theta, counts: PyTree) -> Float[Array, "r r"]:
    """Σ count ∇log p ∇log p' over the events. A size, such as a mean, gets 1 for each subject."""
    link, basis = problem.link, jnp.asarray(problem.basis)

    def logs(along: Vector) -> PyTree:
        counted = link.counted(link.probabilities(theta + basis @ along))
        return jax.tree.map(lambda p: jnp.log(jnp.maximum(p, 1e-300)), counted)

    zero = jnp.zeros(basis.shape[1])
    _, push = jax.linearize(logs, zero)
    # An entry or a deadline takes counts away.
    weights = jax.tree.map(jnp.abs, link.counted(counts))

    def column(direction: Vector) -> Vector:
        weighted = jax.tree.map(jnp.multiply, weights, push(direction))
        return jax.linear_transpose(push, zero)(weighted)[0]

    moves_sizes = jnp.any(basis[np.array(link.uncounted, int)] != 0, axis=0)
    assumed = problem.n_obs * jnp.where(moves_sizes, 1.0, _LEAST_INFORMATION)
    return lax.map(column, jnp.eye(len(zero))) + jnp.diag(assumed)

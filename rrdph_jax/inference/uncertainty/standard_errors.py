"""Standard errors from the observed information, and the reasons why some do not exist."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from rrdph_jax.models import Geometry, null_space
from rrdph_jax.support import AnyArray

FIXED = "fixed"
BOUNDARY = "on the boundary"
HIDDEN = "not identified"
FLAT = "not identified: flat likelihood"
SADDLE = "not at a maximum"
UNKNOWN = "no Hessian"

EXPLANATIONS = {
    FIXED: "held at a given value",
    BOUNDARY: (
        "the best value makes a probability 0 or 1, or a size 0, "
        "where a standard error has no meaning"
    ),
    HIDDEN: "other values, together with other parameters, give the very same distribution",
    FLAT: "these data leave the likelihood level in this direction",
    SADDLE: "the likelihood still curves upward in this direction",
    UNKNOWN: "the second derivatives could not be computed",
}
# Less information than this along a unit of logit means a standard error above 100.
_LEAST_INFORMATION = 1e-4
# The information on a probability that is as good as 0 is its expected count, which is below this.
_MOST_ON_BOUNDARY = 0.1
# A quantity whose gradient has this share along a bad direction is spoilt by it.
_LOADING = 1e-3


class Uncertainty(NamedTuple):
    """What is known about theta + basis u."""

    basis: np.ndarray
    root: np.ndarray  # root @ root.T is the covariance of u, along the sound directions
    unsound: dict[str, np.ndarray]  # for each reason, orthonormal directions of u

    def notes(self, gradients: np.ndarray) -> list[str]:
        """For quantities with these gradients in theta: why each has no standard error, or ""."""
        slopes = gradients @ self.basis
        sizes = np.linalg.norm(slopes, axis=1)
        notes = np.where(sizes == 0, FIXED, "").astype(object)
        # The intercept beside a timestamp is so steep along the sound directions that a bad one
        # has a tiny share in it. Those that follow from the design are exact enough to see that.
        is_coefficient = np.count_nonzero(gradients, axis=1) == 1
        exact_loading = np.where(is_coefficient, self._rounding(), _LOADING)
        for reason, directions in self.unsound.items():
            loading = exact_loading if reason in (HIDDEN, BOUNDARY) else _LOADING
            spoilt = np.linalg.norm(slopes @ directions, axis=1) > loading * sizes
            notes[spoilt & (notes == "")] = reason
        return list(notes)

    def along(self, *reasons: str) -> np.ndarray:
        """The directions that are unsound for any of these reasons."""
        return np.hstack(
            [self.root[:, :0], *(x for why, x in self.unsound.items() if why in reasons)]
        )

    def joined(self, columns: np.ndarray) -> "Uncertainty":
        """With further directions, along which u is standard normal. They may lengthen theta."""
        n_rows, n_columns = len(columns) - len(self.basis), columns.shape[1]
        return Uncertainty(
            np.hstack([np.pad(self.basis, ((0, n_rows), (0, 0))), columns]),
            scipy.linalg.block_diag(self.root, np.eye(n_columns)),
            {why: np.pad(x, ((0, n_columns), (0, 0))) for why, x in self.unsound.items()},
        )

    def _rounding(self) -> float:
        """The share of a direction in a coefficient that rounding could account for."""
        sizes = np.linalg.norm(self.basis, axis=1)
        if not (sizes.any() and self.along(HIDDEN, BOUNDARY).size):
            return _LOADING
        condition = np.linalg.cond(self.basis[sizes > 0] / sizes[sizes > 0, None])
        return float(np.clip(1e-14 * condition, 1e-9, _LOADING))

    def covariance(self, gradients: np.ndarray) -> np.ndarray:
        """The delta method's covariance, for these gradients in theta; NaN where there is none."""
        spread = gradients @ self.basis @ self.root
        sound = np.array([note == "" for note in self.notes(gradients)])
        return np.where(np.outer(sound, sound), spread @ spread.T, np.nan)

    def std_errors(self, gradients: np.ndarray) -> np.ndarray:
        """The delta method's standard errors, for these gradients; NaN where there is none."""
        errors = np.linalg.norm(gradients @ self.basis @ self.root, axis=1)
        return np.where([note == "" for note in self.notes(gradients)], errors, np.nan)

    def deviations(self, n: int, seed: int) -> np.ndarray:
        """Normal draws of theta's error, in mirrored pairs, along the sound directions."""
        half = np.random.default_rng(seed).normal(size=((n + 1) // 2, self.root.shape[1]))
        return np.vstack([half, -half])[:n] @ (self.basis @ self.root).T


def noted(notes: Mapping[tuple[str, str], str], reason: str) -> list[str]:
    """The names of the parameters whose note is this reason."""
    return [f"{block} [{term}]" for (block, term), note in notes.items() if note == reason]


def structural(basis: np.ndarray, geometry: Geometry) -> Uncertainty:
    """What is known without the Hessian: the notes, but no errors."""
    unsound = {HIDDEN: geometry.hidden, BOUNDARY: geometry.edge}
    return Uncertainty(basis, np.zeros((basis.shape[1], 0)), unsound)


def from_information(known: Uncertainty, information: np.ndarray, n_obs: float) -> Uncertainty:
    """Invert the information along the directions where that has a meaning.

    It may be of the basis's first columns alone. The others are then as `joined` left them.
    """
    if (n := len(information)) < known.basis.shape[1]:
        unsound = {why: x[:n] for why, x in known.unsound.items()}
        first = Uncertainty(known.basis[:, :n], known.root[:n, :0], unsound)
        return from_information(first, information, n_obs).joined(known.basis[:, n:])
    rest = null_space(np.hstack(list(known.unsound.values())).T)
    if not np.isfinite(information).all():
        return known._replace(unsound=known.unsound | {UNKNOWN: rest})
    # Two sizes may vanish together while the data still tell their ratio. It is estimated too.
    edge = known.unsound.get(BOUNDARY, rest[:, :0])
    curvature, axes = np.linalg.eigh(edge.T @ information @ edge)
    rest = np.hstack([rest, edge @ axes[:, curvature > _MOST_ON_BOUNDARY]])
    curvature, axes = np.linalg.eigh(rest.T @ information @ rest)
    axes = rest @ axes
    least = max(_LEAST_INFORMATION * min(n_obs, 1), 1e-11 * curvature.max(initial=0))
    sound = curvature > least
    upward = curvature < -100 * least
    unsound = known.unsound | {SADDLE: axes[:, upward], FLAT: axes[:, ~sound & ~upward]}
    return Uncertainty(known.basis, axes[:, sound] / np.sqrt(curvature[sound]), unsound)


def traced_std_errors(information: Array, basis: AnyArray) -> Array:
    """Standard errors inside a JAX program; NaN for a coefficient that a flat direction moves."""
    curvature, axes = jnp.linalg.eigh(information)
    # A Hessian is symmetric, and its errors are not.
    noise = jnp.maximum(1e-11 * curvature.max(), 100 * jnp.abs(information - information.T).max())
    sound = curvature > jnp.maximum(_LEAST_INFORMATION, noise)
    squares = (basis @ axes) ** 2
    is_known = squares @ ~sound <= _LOADING**2 * squares.sum(1)
    variances = squares @ (sound / jnp.where(sound, curvature, 1.0))
    return jnp.where(is_known, jnp.sqrt(jnp.where(is_known, variances, 1.0)), jnp.nan)

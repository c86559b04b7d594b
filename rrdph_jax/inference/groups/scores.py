"""The scale on which a sampler moves group effects.

On their own scale the effects lie in a funnel where the spread is small. As multiples of the spread
they lie in one where the data fix them. So each is a standard score of its normal law given all
else, under the likelihood's curvature at the fit. That is only a change of variables: the posterior
is exact however rough the law is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

from rrdph_jax.inference.groups.laplace import Laplace
from rrdph_jax.inference.optimisers import Runner
from rrdph_jax.models import Setup
from rrdph_jax.support import AnyArray


class GroupScores(NamedTuple):
    """The methods take `common`, which is theta up to the effects.

    Attributes:
        spread: The place there of each effect's spread.
        precision: The likelihood's curvature in each effect.
        pull: Its gradient at an effect of 0, if `common` is `centre`.
        cross: How that gradient falls with `common`.
    """

    spread: np.ndarray
    precision: np.ndarray
    pull: np.ndarray
    cross: np.ndarray
    centre: np.ndarray

    @classmethod
    def near(cls, setup: Setup, runner: Runner, theta: np.ndarray) -> "GroupScores":
        """For a setup with nothing fixed, at an optimum."""
        family, laplace = setup.family, Laplace(setup, runner, 0)
        n, curvature, order = family.n_common, laplace.curvature(theta), np.argsort(laplace.effects)
        sizes = [len(family.terms[x.name]) for x in family.groups]
        precision = np.maximum(np.diag(curvature.effects)[order], 0)
        pull = (curvature.gradient[laplace.effects])[order] + precision * theta[-sum(sizes) :]
        cross = np.linalg.solve(setup.basis[:n].T, curvature.cross[order].T).T
        spread = n + np.repeat(np.arange(len(sizes)), sizes)
        cross = np.pad(cross, ((0, 0), (0, len(sizes))))
        return cls(spread, precision, pull, cross, theta[: -sum(sizes)])

    def effects(self, common: Array, scores: Array) -> tuple[Array, Array]:
        """The effects at these scores, and their log prior density."""
        mean, width = self._law(common)
        effects = mean + width * scores
        return effects, norm.logpdf(effects, 0, common[self.spread]).sum()

    def scores(self, common: Array, effects: AnyArray) -> Array:
        """The inverse of `effects`."""
        mean, width = self._law(common)
        return (effects - mean) / width

    def log_jacobian(self, common: Array) -> Array:
        """The logarithm of the Jacobian determinant of `effects`."""
        return jnp.log(self._law(common)[1]).sum()

    def _law(self, common: Array) -> tuple[Array, Array]:
        spread = common[self.spread]
        width = spread / jnp.sqrt(1 + self.precision * spread**2)
        return width**2 * (self.pull - self.cross @ (common - self.centre)), width

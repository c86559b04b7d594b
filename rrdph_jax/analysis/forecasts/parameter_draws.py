"""Some rows' chains at sets of parameters that show what is not known of those."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from rrdph_jax.analysis.estimates import FitRecord, FittedModel, probabilities_at
from rrdph_jax.analysis.intervals import DEPENDENT, MORE_FOR_A_MEAN, Quantity, alternatives
from rrdph_jax.core import Chain
from rrdph_jax.inference import BOUNDARY, FLAT

_LEVEL = 0.95
# A bound is under a half, so a probability stays under 1 at this multiple of it.
_MOST_BOUNDS = 2.0
# The spread in logits of what the data leave flat.
_FLAT_SPREAD = 3.0


class ChainDraws(NamedTuple):
    """How many sets of parameters there are, and the chains at each.

    A fit's sets have standard normal `scores`, in which the quantity's logs have these `slopes`.
    """

    size: int
    chains: Iterator[Chain]
    scores: Float[np.ndarray, "sets r"] | None = None
    slopes: Float[np.ndarray, "r values"] | None = None


def normal_scores(count: int, gradient: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows of normal draws, stratified along a gradient so that few of them fill its tails."""
    scores = rng.normal(size=(count, len(gradient)))
    if 0 < (length := np.linalg.norm(gradient)) < np.inf:
        along = gradient / length
        scores += np.outer(ndtri(_stratified(count, rng)) - scores @ along, along)
    return scores


@functools.singledispatch
def chain_draws(
    estimate: FittedModel, quantity: Quantity, n_uses: int, rng: np.random.Generator
) -> ChainDraws:
    """Sets that show the uncertainty of a quantity, at most one for each use.

    A posterior gives those over which the quantity's mean is taken.
    """
    thetas = estimate.averaged_over(min(MORE_FOR_A_MEAN * quantity.draws, n_uses))
    return ChainDraws(len(thetas), map(quantity.rows.at, thetas))


@chain_draws.register
def _from_information(
    fit: FitRecord, quantity: Quantity, n_uses: int, rng: np.random.Generator
) -> ChainDraws:
    """Normal draws, stratified along the gradient of the quantity's last number.

    Off the boundary, the drop in log-likelihood has an exponential law. Of several walks, a set
    takes the one whose draw is the largest.
    """
    known, rows = fit.uncertainty, quantity.rows
    count = min(quantity.draws, n_uses) if known.basis.size else 1
    value, flat = quantity.at(fit.theta), known.along(FLAT)
    along_root = list(quantity.slopes(fit.theta, value, known.basis, known.root))
    slopes = np.reshape(along_root, (-1, value.size))
    scores = normal_scores(count, slopes[:, -1], rng)
    thetas = fit.theta + scores @ (known.basis @ known.root).T
    if quantity.steepness(fit.theta, value, known.basis, flat).max() > DEPENDENT:
        thetas += rng.normal(0, _FLAT_SPREAD, (count, flat.shape[1])) @ (known.basis @ flat).T
    if walks := fit.walks:
        drops = -np.log1p(-(_stratified(count, rng) ** (1 / len(walks))))
        thetas += [walks[k % len(walks)].at(x) - fit.theta for k, x in enumerate(drops)]
    if walks is not None or not known.along(BOUNDARY).size:
        return ChainDraws(count, map(rows.at, thetas), scores, slopes)

    fitted = probabilities_at(rows.link, fit.theta)
    shifts = jax.tree.map(np.subtract, alternatives(rows.link, fit, _LEVEL).opened, fitted)
    bounds = np.minimum(np.log(_stratified(count, rng)) / np.log((1 - _LEVEL) / 2), _MOST_BOUNDS)

    def opened(theta: np.ndarray, share: float) -> Chain:
        drawn = probabilities_at(rows.link, theta)
        return rows.given(jax.tree.map(lambda x, y: np.maximum(x + share * y, 0), drawn, shifts))

    return ChainDraws(count, map(opened, thetas, bounds))


def _stratified(count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform draws, one in each of so many equal parts of (0, 1), in random order."""
    return (rng.permutation(count) + rng.random(count)) / count

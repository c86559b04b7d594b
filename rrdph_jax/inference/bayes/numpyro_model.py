"""The IEM as a NumPyro model, on the same likelihood as the fits."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from rrdph_jax.inference.bayes.predictive import predictive_model
from rrdph_jax.inference.bayes.sites import prior_sites
from rrdph_jax.inference.likelihood import Likelihood
from rrdph_jax.inference.traced import IEM
from rrdph_jax.models import Key, set_up
from rrdph_jax.support import warn

# The log-likelihoods of this many subjects already take 16 GB over 2,000 draws.
_MAX_ADDED_TERMS = 1_000_000


def numpyro_model(
    model: IEM,
    data: Any,
    priors: Mapping[Key, Distribution] | None = None,
    *,
    pointwise: bool = False,
    predictive: bool = False,
) -> Callable[[], None]:
    """A plain NumPyro model of no arguments, with a site for each block of `params`.

    Args:
        model: The IEM.
        data: Observations, or any source with the columns "time" and "reward".
        priors: NumPyro distributions, keyed by a block or by (block, term), in place of the
            defaults.
        pointwise: Whether the factor "outcomes" has a term for each subject, as
            `numpyro.infer.log_likelihood` needs for LOO. A row of weight 2.5 gives two whole terms
            and half of one. One summed term has a quicker gradient.
        predictive: Whether to draw the outcomes and not score them, for `numpyro.infer.Predictive`.
            The sites "time" and "reward" then hold a whole life for each row's covariates, with no
            censoring, entry or deadline. Rewards are in the data's own unit. The block "reward" is
            then recorded as "reward_coefficients". Several rewards each have a site of their name.

    Raises:
        ParameterError: A prior names no parameter, or does not suit it.
        DataError: The rows cannot be read.

    Example:
        >>> from numpyro.infer import MCMC, NUTS
        >>> own = rr.numpyro_model(rr.IEM(2), {"time": [2, 5], "reward": [3, 9]})
        >>> sampler = MCMC(NUTS(own), num_warmup=200, num_samples=500)
        >>> sampler.sampler.model is own
        True
    """
    setup = set_up(model, data)
    if predictive:
        return predictive_model(setup, priors)
    sample_params = prior_sites(setup, priors, {})
    # The devices are the caller's to use, as for parallel chains, so the rows are not split.
    likelihood = Likelihood(setup, devices=jax.local_devices()[:1])
    terms = _subject_terms(setup.data.weights) if pointwise else None

    def iem() -> None:
        params = sample_params()
        if terms is None:
            numpyro.factor("outcomes", likelihood(params))
            return
        rows, weights = terms
        with numpyro.plate("row", len(rows)):
            numpyro.factor("outcomes", likelihood.pointwise(params)[rows] * weights)

    return iem


def _subject_terms(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the weight of each term: one for a whole subject, and one for any fraction."""
    counted = np.flatnonzero(weights)
    counts = np.ceil(weights)
    if counts.sum() > len(counted) + _MAX_ADDED_TERMS:
        warn(
            f"The weights stand for {weights.sum():,.0f} subjects, too many for a term each. Each "
            "row has one term, times its weight, so LOO would leave out a whole row at once."
        )
        return counted, weights[counted]
    rows = np.repeat(np.arange(len(weights)), counts.astype(int))
    first_of_row = np.searchsorted(rows, rows)
    subjects_before = np.arange(len(rows)) - first_of_row
    return rows, np.minimum(weights[rows] - subjects_before, 1.0)

"""What a visit to each level pays, as a function of theta, and which levels pay alike."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates import FitRecord, FittedModel
from rrdph_jax.analysis.intervals import check_level, smooth_intervals
from rrdph_jax.models import IEMFamily, IEMLink

# From rows of theta, which may be complex, to a row of values for each.
Function = Callable[[np.ndarray], np.ndarray]

# Predictors that differ by less than this are the same for any purpose.
_SAME = 1e-3


def reward_predictors(family: IEMFamily, at: pd.DataFrame | None = None) -> Function:
    """The predictor of each level's own parameter, for one row or where the effects are 0."""
    link = _link(family, at)

    def predictors(thetas: np.ndarray) -> np.ndarray:
        of_levels = link.reward.of_levels(_columns(link, thetas))
        return np.broadcast_to(of_levels, (len(thetas), family.layout.n_states))

    return predictors


def shared_predictors(family: IEMFamily, at: pd.DataFrame | None = None) -> Function:
    """The predictors of the law's other parameters, for one row or where the effects are 0."""
    link = _link(family, at)
    return lambda thetas: _columns(link, thetas)[:, link.reward.n_levels :]


def _link(family: IEMFamily, at: pd.DataFrame | None) -> IEMLink:
    return family.baseline() if at is None else family.link(at, family.held(None))[0]


def _columns(link: IEMLink, thetas: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.asarray(link.reward.with_groups(thetas.T))[0], 0, -1)


def alike_levels(estimate: FittedModel) -> str:
    """A sentence on the levels whose rewards do not differ beyond chance, or ""."""
    family, d = estimate.family, estimate.model.n_states
    if not estimate.has_random_rewards or estimate.columns["reward"] is None or d == 1:
        return ""
    pairs = np.array(list(itertools.combinations(range(d), 2)))
    contrasts = np.eye(d)[pairs[:, 1]] - np.eye(d)[pairs[:, 0]]
    if isinstance(family, IEMFamily):
        word, predictors = "level", reward_predictors(family)
        gap, lower, upper = smooth_intervals(estimate, lambda x: predictors(x) @ contrasts.T, 0.95)
    else:
        assert isinstance(estimate, FitRecord)
        word, gap = "state", contrasts @ estimate.params["reward"]
        slopes = family.jacobian(estimate.theta, estimate.held)[family.locate("reward", "")]
        spread = check_level(0.95) * estimate.uncertainty.std_errors(contrasts @ slopes)
        lower, upper = gap - spread, gap + spread
    is_same = np.isnan(lower) & (np.abs(gap) < _SAME * (word == "level") + 1e-12)
    alike = pairs[is_same | ((lower <= 0) & (upper >= 0))] + 1
    if not len(alike):
        return ""
    which = "; ".join(f"{i} and {j}" for i, j in alike)
    if len(alike) == len(pairs) > 1:
        which = f"1 to {d}"
    of = family.naming(" of {}")
    return f"{word.capitalize()}s {which} cannot be told apart by what they pay{of}."

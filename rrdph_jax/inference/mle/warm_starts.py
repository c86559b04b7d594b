"""A start for one IEM, from the estimates of another."""

import numpy as np

from rrdph_jax.inference.mle.holding import nearest
from rrdph_jax.inference.mle.starts import Starts
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.predictors import Sizes
from rrdph_jax.models.setup import Setup


def carried_over(family: IEMFamily, theta: np.ndarray, setup: Setup) -> np.ndarray:
    """The setup's coefficients that come nearest to these, with the levels stretched to fit.

    What the other model lacks, or holds on another scale, comes from the central start.
    """
    target = setup.link
    assert isinstance(target, IEMLink)
    source, chain = family.link(setup.data.covariates, family.held(None))
    wanted = {}
    for name in sorted(source.predictors.keys() & target.predictors.keys()):
        own = source.predictors[name]
        values = np.asarray(own.linear(theta))[chain * own.per_chain]
        other = target.predictors[name]
        values = _means(values, setup.chain * other.per_chain, setup.data.weights)
        if isinstance(own, Sizes) and isinstance(other, Sizes):
            if set(other.kinds) <= set(own.kinds):
                wanted[name] = _same_sizes(values, own, other)
        elif name != "reward" or source.layout.law is target.layout.law:
            wanted[name] = _stretched(values, other.design.shape[1])
    return nearest(setup, Starts(setup, 0).central(), wanted)


def _means(values: np.ndarray, group: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.transpose([np.bincount(group, weights * column) for column in values.T])
    return sums / np.maximum(np.bincount(group, weights), 1e-300)[:, None]


def _same_sizes(values: np.ndarray, own: Sizes, other: Sizes) -> np.ndarray:
    columns = [
        _stretched(values[:, np.array(own.kinds) == kind], other.kinds.count(kind))
        for kind in dict.fromkeys(other.kinds)
    ]
    return np.hstack(columns)


def _stretched(values: np.ndarray, n_levels: int) -> np.ndarray:
    """Columns for another number of levels, by straight lines between these."""
    if n_levels == 1:
        return values.mean(1, keepdims=True)
    old, new = np.linspace(0, 1, values.shape[1]), np.linspace(0, 1, n_levels)
    return values @ np.array([np.interp(new, old, unit) for unit in np.eye(len(old))])

"""A digest of the outcomes that a likelihood covers. Likelihoods compare only where it is equal."""

import hashlib
from typing import Any

import numpy as np

from rrdph_jax.errors import DataError
from rrdph_jax.likelihood.planning import outcome_rows, rewards_count
from rrdph_jax.models.setup import Setup, usable_rows
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.routes.sharing import label


def fingerprint(setup: Setup) -> str:
    """The same for any order of the rows, and for weight 2 as for two rows."""
    data = setup.data
    parts = [np.asarray(data.reward)]
    if data.time is not None:
        parts = [*outcome_rows(setup)[1:], rewards_count(setup)]
    outcomes = np.column_stack(parts).astype("<i8")[data.weights > 0]
    place = label(*outcomes.T)
    weights = np.bincount(place, data.weights[data.weights > 0]).astype("<f4")
    distinct = outcomes[np.unique(place, return_index=True)[1]]
    return hashlib.sha256(distinct.tobytes() + weights.tobytes()).hexdigest()[:16]


def own_setup(result: FittedModel, data: Any = None) -> Setup:
    """A fit's or a posterior's model, bound to the rows it was made from, which `data` must be."""
    if data is None and result.data is None:
        raise DataError("A loaded fit does not hold its rows: pass them as data.")
    rows = usable_rows(result.family, result.data if data is None else data)
    setup = Setup.of(result.family, rows, result.held)
    if fingerprint(setup) != result.fingerprint:
        raise DataError("These are not the outcomes that the model was fitted on.")
    return setup

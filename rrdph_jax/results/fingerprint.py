"""A digest of the outcomes that a likelihood covers. Likelihoods compare only where it is equal."""

import hashlib

import numpy as np

from rrdph_jax.inference.planning import outcome_rows, rewards_count
from rrdph_jax.models.setup import Setup
from rrdph_jax.recursions.sharing import label


def fingerprint(setup: Setup) -> str:
    """The same for any order of the rows, and for weight 2 as for two rows."""
    data = setup.data
    parts = [data.reward] if data.time is None else [*outcome_rows(setup)[1:], rewards_count(setup)]
    outcomes = np.column_stack(parts).astype("<i8")[data.weights > 0]
    place = label(*outcomes.T)
    weights = np.bincount(place, data.weights[data.weights > 0]).astype("<f4")
    distinct = outcomes[np.unique(place, return_index=True)[1]]
    return hashlib.sha256(distinct.tobytes() + weights.tobytes()).hexdigest()[:16]

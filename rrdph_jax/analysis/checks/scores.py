"""How probable any rows are under an estimate."""

from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates import (
    FittedModel,
    require_estimates,
    rows_of,
    warn_if_not_identified,
)
from rrdph_jax.data import Observations, Side
from rrdph_jax.inference import Likelihood
from rrdph_jax.models import Setup
from rrdph_jax.support import LimitError, in_float64


def log_prob(estimate: FittedModel, data: Any) -> pd.Series:
    """See `Estimate.log_prob`."""
    rows = rows_of(estimate, data, unneeded=["weights"])
    return pd.Series(_log_probs(estimate, rows), rows.index, name="log_prob")


def score(estimate: FittedModel, data: Any) -> float:
    """See `Estimate.score`."""
    rows = rows_of(estimate, data)
    rows = rows.take(rows.weights > 0)
    return float(np.average(_log_probs(estimate, rows), weights=rows.weights))


@in_float64
def _log_probs(estimate: FittedModel, rows: Observations) -> np.ndarray:
    require_estimates(estimate)
    own = rows.stretches
    warn_if_not_identified(estimate, own.covariates, own.seen, own.sides != Side.UNKNOWN)
    likelihood = Likelihood(Setup.of(estimate.family, rows, estimate.held))
    found = np.asarray(likelihood.pointwise(estimate.params))
    if (lost := np.isnan(found) & (rows.weights > 0)).any():
        raise LimitError(
            f"The probability of {rows.describe_rows(lost)} is past the reach of every route. "
            "Count time in longer steps."
        )
    return found

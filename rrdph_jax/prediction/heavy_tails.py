"""A power tail of index h, which leaves the reward without a mean if h is at most 1."""

import numpy as np

from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.intervals import linear_intervals


def may_have_no_mean(estimate: FittedModel, level: float) -> bool:
    """Whether the tail index is at most 1, or its interval reaches that far."""
    if not np.isfinite(estimate.tail_index):
        return False
    frailty = np.eye(len(estimate.theta))[estimate.family.locate("frailty", "")]
    return bool(
        estimate.tail_index <= 1 or linear_intervals(estimate, frailty, level).upper[0] >= 0
    )


def why_no_mean(estimate: FittedModel) -> str:
    """The sentence for a tail index of at most 1."""
    return (
        f"The totals have a power tail of index {estimate.tail_index:.3g}. At an index of 1 or "
        "less the mean reward is infinite, so use quantiles, as in predict(quantiles=[0.5, 0.9])."
    )

"""A warning for answers that have no interval to show that the data do not determine them."""

import numpy as np
import pandas as pd

from rrdph_jax.analysis.fitted import FittedModel
from rrdph_jax.data.messages import describe_frame_rows, warn
from rrdph_jax.errors import FitWarning
from rrdph_jax.models.iem_link import IEMLink

# A hidden direction moves a logit of the fit's own rows by under 1e-4, and others by about 1.
_MOVED = 0.01


def warn_if_not_identified(
    estimate: FittedModel, frame: pd.DataFrame, rewards: np.ndarray | bool, sides: np.ndarray | bool
) -> None:
    """Name the rows whose chains differ between parameters that fit the data equally well.

    `rewards` and `sides` say, for each row or for all, whether the answer involves those.
    """
    hidden = estimate.hidden_directions
    if not hidden.size or not len(frame) or not np.isfinite(estimate.theta).all():
        return
    link, chain = estimate.family.link(frame, estimate.held)
    if not isinstance(link, IEMLink):
        return
    for name, matters in link.matters(rewards, sides).items():
        slopes = np.abs(link.predictors[name].slopes(hidden)).max((1, 2))
        if (moved := matters & (np.broadcast_to(slopes, chain.max() + 1)[chain] > _MOVED)).any():
            warn(
                f"For {describe_frame_rows(frame, moved)}, the {name} is not identified: the data "
                "that were fitted say nothing of it, so the result is arbitrary.",
                FitWarning,
            )

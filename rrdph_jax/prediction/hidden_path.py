"""Where a subject was at each step, and where it left."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from rrdph_jax.errors import LimitError, ParameterError
from rrdph_jax.float64 import in_float64
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.prediction import outlook
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.forecasts import warn_of_impossible
from rrdph_jax.prediction.given import hidden_paths
from rrdph_jax.prediction.last_state import histories_of
from rrdph_jax.prediction.subjects import RowChains, counted_rewards, fitted_chains, timed_rows
from rrdph_jax.recursions.chain import Rows
from rrdph_jax.routes.limits import MAX_BYTES
from rrdph_jax.routes.sharing import label


@in_float64
def state_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.state_probabilities`."""
    layout = estimate.family.layout
    rows = timed_rows(estimate, data)
    rows = rows.take(np.asarray(rows.time) > 0)
    time = np.asarray(rows.time)
    reward, seen = counted_rewards(layout, rows)
    if (size := 8.0 * time.sum() * layout.n_states) > MAX_BYTES:
        raise LimitError(f"These paths would take {size / 1e9:.1f} GB. Pass fewer rows at a time.")
    values = np.zeros((0, layout.n_states))
    if len(rows):
        chains, chain = fitted_chains(estimate, rows)
        place = label(*Rows(chain, time, reward, rows.event), seen)
        first = np.unique(place, return_index=True)[1]
        outcomes = (x[first] for x in (time, rows.event, reward, seen))
        paths = hidden_paths(layout, chains.take(chain[first]), *outcomes)
        warn_of_impossible(rows, np.array([np.isnan(path).any() for path in paths])[place])
        values = np.concatenate([paths[i] for i in place])
    steps = np.arange(len(values)) - np.repeat(np.cumsum(time) - time, time) + 1
    labels = rows.index.to_flat_index().repeat(time)
    index = pd.MultiIndex.from_arrays([labels, steps], names=["row", "step"])
    return pd.DataFrame(values, index, [f"state {j + 1}" for j in range(layout.n_states)])


@in_float64
def exit_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.exit_probabilities`."""
    rows = timed_rows(estimate, data)
    fitted = RowChains.of(estimate, rows.covariates)
    if not isinstance(link := fitted.link, IEMLink):
        raise ParameterError("Only an IEM has a bottom and a top to leave at.")
    chains = fitted.at(estimate.theta)
    # The share of each level's exits that are at the bottom.
    is_bottom = np.zeros((*chains.exit.shape, 1))
    if link.layout.n_states > 1:
        is_bottom[:, 0] = 1
    else:
        # Both exits are from the one level, and escalation chooses between them.
        escalation = link.escalation.linear(estimate.theta)[:, 0]
        is_bottom[:, 0, 0] = expit(-escalation)
    ahead = outlook.totals(chains, chains.exit[..., None] * is_bottom)
    histories = histories_of(link.layout, fitted.chain, rows)
    bottom = np.minimum(histories.expect(chains, ahead, is_bottom)[:, 0], 1)
    warn_of_impossible(rows, np.isnan(bottom))
    return pd.DataFrame({"bottom": bottom, "top": 1 - bottom}, rows.index)

"""Where a subject was at each step, and where it left."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from rrdph_jax.errors import LimitError, ParameterError
from rrdph_jax.models.iem import IEMLink
from rrdph_jax.prediction import outlook
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.forecasts import warn_of_impossible
from rrdph_jax.prediction.last_state import Histories
from rrdph_jax.prediction.reward_tails import Given
from rrdph_jax.prediction.smoothing import smooth
from rrdph_jax.prediction.subjects import RowChains, counted_rewards, fitted_chains, timed_rows
from rrdph_jax.recursions.chain import Rows
from rrdph_jax.routes.costs import MAX_BYTES
from rrdph_jax.routes.sharing import label


def state_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.state_probabilities`."""
    rows, layout = timed_rows(estimate, data), estimate.family.layout
    rows = rows.take(np.asarray(rows.time) > 0)
    time, (reward, seen) = np.asarray(rows.time), counted_rewards(layout, rows)
    if (size := 8.0 * time.sum() * layout.n_states) > MAX_BYTES:
        raise LimitError(f"These paths would take {size / 1e9:.1f} GB. Pass fewer rows at a time.")
    values = np.zeros((0, layout.n_states))
    if len(rows):
        chains, chain = fitted_chains(estimate, rows)
        place = label(*Rows(chain, time, reward, rows.event), seen)
        first = np.unique(place, return_index=True)[1]
        own = chains.take(chain[first])
        own = own._replace(law=own.law.silenced(~seen[first, None]))
        given = Given.of(own, time[first], rows.event[first])
        paths = smooth(given, reward[first])
        warn_of_impossible(rows, np.array([np.isnan(path).any() for path in paths])[place])
        values = np.concatenate([paths[i] for i in place])
    steps = np.arange(len(values)) - np.repeat(np.cumsum(time) - time, time) + 1
    labels = rows.index.to_flat_index().repeat(time)
    index = pd.MultiIndex.from_arrays([labels, steps], names=["row", "step"])
    return pd.DataFrame(values, index, [f"state {j + 1}" for j in range(layout.n_states)])


def exit_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.exit_probabilities`."""
    rows = timed_rows(estimate, data)
    fitted = RowChains.of(estimate, rows.covariates)
    if not isinstance(link := fitted.link, IEMLink):
        raise ParameterError("Only an IEM has a bottom and a top to leave at.")
    chains, d = fitted.at(estimate.theta), link.layout.n_states
    # With one level both exits are from it, and escalation chooses between them.
    down = expit(-link.escalation @ link.split(estimate.theta)[1]) if d == 1 else 1.0
    is_bottom = (np.reshape(down, (-1, 1)) * np.eye(d)[0] * np.ones_like(chains.exit))[..., None]
    ahead = outlook.totals(chains, chains.exit[..., None] * is_bottom)
    histories = Histories(link.layout, fitted.chain, rows)
    bottom = np.minimum(histories.expect(chains, ahead, is_bottom)[:, 0], 1)
    warn_of_impossible(rows, np.isnan(bottom))
    return pd.DataFrame({"bottom": bottom, "top": 1 - bottom}, rows.index)

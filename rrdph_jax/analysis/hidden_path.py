"""Where a subject was at each step, and where it left."""

from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis import outlook
from rrdph_jax.analysis.chains import split_by_side
from rrdph_jax.analysis.fitted import FittedModel
from rrdph_jax.analysis.forecasts import warn_of_impossible
from rrdph_jax.analysis.last_state import histories_of
from rrdph_jax.analysis.subjects import (
    RowChains,
    chains_as_ended,
    counted_rewards,
    given_times,
    path_rows,
    warn_if_not_identified,
)
from rrdph_jax.arrays import first_of_each, label
from rrdph_jax.data.schemes import Side
from rrdph_jax.errors import LimitError
from rrdph_jax.fast.layout import Rows
from rrdph_jax.fast.limits import MAX_BYTES
from rrdph_jax.programs import in_float64


@in_float64
def state_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.state_probabilities`."""
    layout = estimate.family.layout
    rows = path_rows(estimate, data)
    rows = rows.take(np.asarray(rows.time) > 0)
    time = np.asarray(rows.time)
    reward, seen = counted_rewards(layout, rows)
    if (size := 8.0 * time.sum() * layout.n_states) > MAX_BYTES:
        raise LimitError(f"These paths would take {size / 1e9:.1f} GB. Pass fewer rows at a time.")
    warn_if_not_identified(estimate, rows.covariates, seen, sides=False)
    values = np.zeros((0, layout.n_states))
    if len(rows):
        chains, chain = chains_as_ended(estimate, rows)
        place = label(*Rows(chain, time, reward, rows.event), seen)
        first = first_of_each(place)
        given = given_times(layout, chains.take(chain[first]), time[first], rows.event[first])
        paths = given.paths(reward[first], seen[first])
        warn_of_impossible(rows, np.array([np.isnan(path).any() for path in paths])[place])
        values = np.concatenate([paths[i] for i in place])
    steps = np.arange(len(values)) - np.repeat(np.cumsum(time) - time, time) + 1
    labels = rows.index.to_flat_index().repeat(time)
    index = pd.MultiIndex.from_arrays([labels, steps], names=["row", "step"])
    return pd.DataFrame(values, index, [f"state {j + 1}" for j in range(layout.n_states)])


@in_float64
def exit_probabilities(estimate: FittedModel, data: Any) -> pd.DataFrame:
    """See `Estimate.exit_probabilities`."""
    rows = path_rows(estimate, data)
    fitted = RowChains.of(estimate, rows.covariates)
    warn_if_not_identified(estimate, rows.covariates, rows.has_reward, rows.sides == Side.UNKNOWN)
    chains, exits = split_by_side(fitted.by_side().at(estimate.theta))
    at_bottom = exits[..., :1]
    share = at_bottom / np.maximum(exits.sum(2, keepdims=True), 1e-300)
    histories = histories_of(fitted.layout, fitted.chain, rows)
    bottom = np.minimum(histories.expect(chains, outlook.totals(chains, at_bottom), share)[:, 0], 1)
    warn_of_impossible(rows, np.isnan(bottom) & (rows.sides == Side.UNKNOWN))
    bottom = np.where(rows.sides == Side.UNKNOWN, bottom, rows.sides == Side.BOTTOM)
    return pd.DataFrame({"bottom": bottom, "top": 1 - bottom}, rows.index)

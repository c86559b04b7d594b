"""How far off a model's forecasts are on held-out subjects, by the same simulation for any model.

The tables hold no totals part-way, so a forecast knows a subject's covariates and that it is still
running. Only subjects who ended can be checked. Each is weighted by the inverse of its chance of
being followed so long, and the forecasts are of subjects who end within the longest time seen.
"""

from typing import Protocol

import numpy as np
import pandas as pd
from scipy import stats

_MOST_SUBJECTS = 600


class Simulator(Protocol):
    """A fit, or the two regressions."""

    def simulate(self, covariates: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
        """A time and a reward for each row."""


def forecast_errors(
    model: Simulator, rows: pd.DataFrame, covariates: list[str], cut: int, n_draws: int
) -> dict[str, float]:
    """The coverage of 90% intervals for new subjects, and the medians' errors for running ones."""
    ended = rows[rows.event == 1].head(_MOST_SUBJECTS)
    followed = stats.ecdf(stats.CensoredData.right_censored(rows.time, rows.event == 1)).sf
    weights = 1 / followed.evaluate(ended.time - 1)
    draws = model.simulate(ended[covariates].iloc[np.repeat(np.arange(len(ended)), n_draws)])
    times = draws.time.to_numpy().reshape(-1, n_draws)
    in_view = times <= rows.time.max()
    running = (ended.time > cut).to_numpy()

    found = {}
    for name in ("time", "reward"):
        values = np.where(in_view, draws[name].to_numpy(float).reshape(-1, n_draws), np.nan)
        truth = ended[name].to_numpy()
        # Ties are shared out, so that a true model has 90% even where totals are small counts.
        below, at_most = ((op(values, truth[:, None])).sum(1) for op in (np.less, np.less_equal))
        low, high = below / in_view.sum(1), at_most / in_view.sum(1) + 1e-12
        covered = np.clip(np.minimum(high, 0.95) - np.maximum(low, 0.05), 0, None) / (high - low)
        found[f"{name}_coverage"] = np.average(covered, weights=weights)
        medians = np.nanmedian(np.where(times > cut, values, np.nan)[running], axis=1)
        errors = np.abs(medians - truth[running])
        found[f"{name}_error"] = np.average(errors, weights=weights[running])
    return found

"""Rows that are quick to fit, on which to compare the candidates' structures."""

import dataclasses

import numpy as np

from rrdph_jax.data.observations import Observations
from rrdph_jax.fitting.subjects import sample, subjects_of

# The most visits that the subjects may have between them.
_MOST_VISITS = 80_000
_LEAST_SUBJECTS = 300
# A grid's cost grows with the square of the longest time. Past the first, times are cut to the
# second, or to where no more than this share of the subjects is cut.
_TOO_LONG, _LONGEST, _SHARE_CUT = 270, 120, 0.05
# Cutting less than this factor does not repay the programs that all the rows then need.
_WORTH_CUTTING = 1.5


def screening_rows(rows: Observations, seed: int) -> Observations:
    """The rows themselves if they are quick already. If not, a sample with its long times cut.

    A row that is cut is censored there and loses its total, so the likelihood stays a true one.
    """
    time = np.asarray(rows.time)
    subjects = subjects_of(rows.weights)
    longest = max(_LONGEST, int(_quantile(time, subjects, 1 - _SHARE_CUT)))
    # A row with a deadline cannot be censored, nor one that had yet to enter.
    cut = (time > longest) & (rows.window.entry < longest) & np.isinf(rows.window.deadline)
    if time.max() > max(_TOO_LONG, _WORTH_CUTTING * np.where(cut, longest, time).max()):
        time = np.where(cut, longest, time)
        rows = dataclasses.replace(
            rows,
            time=time,
            reward=None if rows.reward is None else rows.reward * ~cut,
            has_reward=rows.has_reward & ~cut,
            event=rows.event & ~cut,
            exit=None if rows.exit is None else rows.exit * ~cut,
        )
    size = max(int(_MOST_VISITS / np.average(time, weights=subjects)), _LEAST_SUBJECTS)
    if subjects.sum() <= _WORTH_CUTTING * size:
        return rows
    weights = sample(rows.weights, size, seed)
    return rows.with_weights(weights).take(weights > 0)


def _quantile(values: np.ndarray, counts: np.ndarray, share: float) -> float:
    """NumPy's default quantile of the values, each repeated by its count."""
    order = np.argsort(values)
    rank = share * (counts.sum() - 1)
    around = np.searchsorted(np.cumsum(counts[order]), [np.floor(rank), np.ceil(rank)], "right")
    return float(np.quantile(values[order[around]], rank % 1))

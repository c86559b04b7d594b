"""The subjects that weighted rows stand for, and random parts of them: folds and samples.

Subjects are numbered in the order of their rows, so one seed draws the same subjects from a table
of counts as from that table with each row repeated by its count.
"""

import dataclasses

import numpy as np

from rrdph_jax.data import Observations
from rrdph_jax.support import DataError

# Past this many subjects beyond the rows, each row's count is drawn and no subject is numbered.
_MOST_SHUFFLED = 10_000_000
_MOST_IN_A_ROW = 2.0**53
_COUNT_DIGITS = 9
# The most visits that the subjects for screening may have between them.
_MOST_VISITS = 80_000
_LEAST_SUBJECTS = 300
# A grid's cost grows with the square of the longest time. Past the first, times are cut to the
# second, or to where no more than this share of the subjects is cut.
_TOO_LONG, _LONGEST, _SHARE_CUT = 270, 120, 0.05
# Cutting less than this factor does not repay the programs that all the rows then need.
_WORTH_CUTTING = 1.5


def are_counts(weights: np.ndarray) -> bool:
    """Whether most of the weights above 0 are whole. If not, they are shares or survey weights."""
    return bool(np.mean(weights[weights > 0].round(_COUNT_DIGITS) % 1 == 0) > 0.5)


def subjects_of(weights: np.ndarray) -> np.ndarray:
    """How many subjects share each row's weight: its whole part for counts, and at least one."""
    whole = np.floor(weights.round(_COUNT_DIGITS)) if are_counts(weights) else 1
    return np.clip(whole, 1, _MOST_IN_A_ROW) * (weights > 0)


def deal(weights: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each row's weight in each fold, shaped (folds, rows). Subjects are shuffled, then dealt."""
    subjects = subjects_of(weights)
    if subjects.sum() < folds:
        raise DataError(f"{subjects.sum():.0f} subjects are too few for {folds} folds.")
    rng = np.random.default_rng(seed)
    if subjects.sum() > len(weights) + _MOST_SHUFFLED:
        counts = rng.multinomial(subjects.astype(np.int64), np.full(folds, 1 / folds)).T
    else:
        rows = _shuffled(subjects, rng)
        counts = np.array([np.bincount(rows[k::folds], None, len(weights)) for k in range(folds)])
    return _weight_of(counts, subjects, weights)


def sample(weights: np.ndarray, size: int, seed: int) -> np.ndarray:
    """Each row's weight in a random sample of so many subjects."""
    subjects = subjects_of(weights)
    rng = np.random.default_rng(seed)
    if subjects.sum() > len(weights) + _MOST_SHUFFLED:
        counts = rng.binomial(subjects.astype(np.int64), size / subjects.sum())
    else:
        counts = np.bincount(_shuffled(subjects, rng)[:size], None, len(weights))
    return _weight_of(counts, subjects, weights)


def _shuffled(subjects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each subject's row, in a random order of the subjects."""
    return rng.permutation(np.repeat(np.arange(len(subjects)), subjects.astype(np.int64)))


def _weight_of(counts: np.ndarray, subjects: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight of so many of each row's subjects. That of them all is the row's own, exactly."""
    return np.where(counts == subjects, weights, counts * (weights / np.maximum(subjects, 1)))


def screening_rows(rows: Observations, seed: int) -> Observations:
    """The rows themselves if they are quick already. If not, a sample with its long times cut.

    A row that is cut is censored there and loses its total, so the likelihood stays a true one.
    Histories are not cut.
    """
    time = np.asarray(rows.time)
    subjects = subjects_of(rows.weights)
    longest = max(_LONGEST, int(_quantile(time, subjects, 1 - _SHARE_CUT)))
    # A row with a deadline cannot be censored, nor one that had yet to enter.
    cut = (time > longest) & (rows.window.entry < longest) & np.isinf(rows.window.deadline)
    if not rows.has_histories and time.max() > max(
        _TOO_LONG, _WORTH_CUTTING * np.where(cut, longest, time).max()
    ):
        time = np.where(cut, longest, time)
        rows = dataclasses.replace(
            rows.as_totals(),
            time=time,
            totals=None if rows.totals is None else (rows.totals.T * ~cut).T,
            has_reward=rows.has_reward & ~cut,
            several=None if rows.several is None else np.where(cut[:, None], np.nan, rows.several),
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

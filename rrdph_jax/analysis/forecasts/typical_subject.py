"""A typical subject, and how its life and its total change with each covariate."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates import FittedModel, RowChains, expectations
from rrdph_jax.analysis.forecasts.horizon import Horizon
from rrdph_jax.analysis.intervals import Band, Quantity, band, band_with_rivals
from rrdph_jax.core import Chain
from rrdph_jax.data import Column, Observations, find_column, fold
from rrdph_jax.models import Family

_MOST_CATEGORIES = 6
_FEW_NUMBERS = 4
_POSTERIOR_DRAWS = 200


class Contrast(NamedTuple):
    """The typical subject with another value of one covariate."""

    column: Hashable
    value: Any


class Comparison(NamedTuple):
    """The mean time and total of the typical subject, and then of each contrast.

    The arrays are shaped (subjects, 2). Frailty is left out if it makes the mean total infinite.

    Attributes:
        means: Within the horizon, and in the model's unit.
        ratios: To the typical subject's.
        lasting: Each one's chance of outlasting an earlier time.
    """

    contrasts: list[Contrast]
    means: Band
    ratios: Band
    lasting: np.ndarray

    def beside(self, other: "Comparison") -> "Comparison":
        """With a further column, for the reward of another comparison of these subjects."""
        joined = jax.tree.map(
            lambda a, b: np.concatenate([a, b[..., 1:]], axis=-1), self[1:3], other[1:3]
        )
        return Comparison(self.contrasts, joined[0], joined[1], self.lasting)


def typical_subject(estimate: FittedModel, rows: Observations) -> pd.DataFrame:
    """One row of covariates, with the median of each number and the commonest of each category."""
    row = rows.covariates.iloc[:1].reset_index(drop=True)
    present = set(map(fold, row.columns))
    for family in (estimate.family, *(rival.fit.family for rival in estimate.rivals)):
        for name in (x for x in family.variables if fold(x) in present):
            column = find_column(row, name)
            row[column] = _values(family, rows, column)[:1] or [np.nan]
    return row


def _values(family: Family, rows: Observations, column: Hashable) -> list[Any]:
    """The typical value, and then those to set beside it."""
    rows = rows.stretches if rows.has_histories and rows.changes(column).any() else rows
    cells = rows.covariates[column]
    if cells.dtype.kind == "O":
        group, labels = Column.of(rows.covariates, column).groups(rows.weights)
        cells = pd.Series([*labels, None], dtype=object).take(group)
    counts = pd.Series(rows.weights).groupby(cells.to_numpy(), sort=False).sum()
    if cells.dtype.kind not in "iuf" or counts.empty or family.is_category(column):
        return list(counts.sort_values(ascending=False, kind="stable").index[:_MOST_CATEGORIES])
    numbers, weights = counts.index.to_numpy(cells.dtype.type), counts.to_numpy()
    median, *ends = np.quantile(numbers, [0.5, 0.1, 0.9], weights=weights, method="inverted_cdf")
    others = sorted(numbers) if len(numbers) <= _FEW_NUMBERS else ends
    if all(x == median for x in others):
        others = [numbers.min(), numbers.max()]
    return list(dict.fromkeys([median, *others]))


def compare_subjects(
    estimate: FittedModel, rows: Observations, typical: pd.DataFrame, horizon: Horizon, time: int
) -> Comparison:
    """The typical subject beside those that differ from it in one covariate."""
    columns = [find_column(typical, name) for name in estimate.family.variables]
    contrasts = [
        Contrast(x, value) for x in columns for value in _values(estimate.family, rows, x)[1:]
    ]
    frames = [typical.copy() for _ in range(len(contrasts) + 1)]
    for frame, (column, value) in zip(frames[1:], contrasts, strict=True):
        frame[column] = [value]
    frame = pd.concat(frames, ignore_index=True)

    def of_fit(fit: FittedModel, level: float | None) -> Band:
        fitted = RowChains.of(fit, frame)

        def means_and_ratios(chains: Chain) -> np.ndarray:
            factor = np.nan_to_num(expectations.frailty_factor(chains), posinf=1)[:, None]
            pay = factor * np.asarray(chains.law.nominal_mean()) + fitted.layout.least
            worth = horizon.worth(chains, np.stack([np.ones_like(pay), pay], axis=-1))
            means = np.einsum("cd,cdk->ck", chains.initial, worth)[fitted.chain]
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.array([means, means / means[0]])

        return band(fit, Quantity(fitted, means_and_ratios, draws=_POSTERIOR_DRAWS), level)

    found = band_with_rivals(estimate, 0.95, of_fit)
    fitted = RowChains.of(estimate, frame)
    lasting = expectations.survival(fitted.at(estimate.theta), np.array([time]))[fitted.chain, 0]
    return Comparison(contrasts, found.take(np.array(0)), found.take(np.array(1)), lasting)

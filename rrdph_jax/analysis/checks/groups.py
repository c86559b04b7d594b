"""The groups of subjects, and the bands of time, over which a fit is checked."""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.data import Column, Observations, label_of
from rrdph_jax.models import Family

# A number with more values is cut into thirds.
_FEW_NUMBERS = 12
_N_BANDS = 6


class Grouping(NamedTuple):
    """Each subject's group, and each group's label and name. The whole has the column None."""

    column: Hashable
    group: np.ndarray
    labels: list[Any]
    names: list[str]

    @classmethod
    def of(cls, family: Family, rows: Observations, by: Hashable | None) -> "Grouping":
        """By a covariate as it was at each subject's start. Those who lack it are a group too."""
        if by is None:
            return cls(None, np.zeros(len(rows), int), ["all"], ["all"])
        column = Column.of(rows.first_covariates, by)
        group, labels = column.groups(rows.weights)
        names = [f"{column.name} = {label_of(x)}" for x in labels]
        if column.is_numeric and len(labels) > _FEW_NUMBERS and not family.is_category(by):
            numbers, known = column.numbers(), group >= 0
            tops = _quantiles(numbers[known], rows.weights[known], 3)
            group = np.where(known, np.searchsorted(tops, numbers), -1)
            labels = [f"{numbers[group == k].min():,.6g} to {x:,.6g}" for k, x in enumerate(tops)]
            names = [f"{column.name} from {x}" for x in labels]
        if (group < 0).any():
            group, labels = group % (len(labels) + 1), [*labels, np.nan]
            names.append(f"a missing {column.name}")
        return cls(column.name, group, list(labels), names)

    def follows_an_outcome(self, rows: Observations) -> bool:
        """Whether the groups are ranges of the time, the event or a total, as no model can know."""
        outcomes = pd.DataFrame(np.column_stack([np.asarray(rows.time), rows.event, rows.paid]))
        lows, highs = (outcomes.groupby(self.group).agg(end) for end in ("min", "max"))
        are_apart = np.sort(lows, axis=0)[1:] > np.sort(highs, axis=0)[:-1]
        return len(lows) > 1 and bool(are_apart.all(0).any())

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Each group's sum of a number for each subject."""
        return np.bincount(self.group, values, len(self.labels))


def time_bands(at_risk: np.ndarray, ended: np.ndarray) -> pd.IntervalIndex:
    """Bands with like shares of the visits and the endings, given those at each step from 0."""
    shares = at_risk / at_risk.sum() + ended / max(ended.sum(), 1e-300)
    tops = _quantiles(np.arange(len(shares)), shares, _N_BANDS)
    bands = [(low + 1, high) for low, high in itertools.pairwise([0, *tops])]
    return pd.IntervalIndex.from_tuples(bands, closed="both")


def _quantiles(values: np.ndarray, weights: np.ndarray, n_parts: int) -> np.ndarray:
    """The distinct upper ends of so many equal parts."""
    shares = np.arange(1, n_parts) / n_parts
    inner = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    return np.unique(np.append(inner, values.max()))

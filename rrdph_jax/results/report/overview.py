"""A typical subject, and what each covariate does to it, in plain words."""

import functools
from typing import NamedTuple

import numpy as np

from rrdph_jax.analysis import (
    Comparison,
    FittedModel,
    Horizon,
    RowChains,
    compare_subjects,
    covariates_change,
    curves,
    expectations,
    has_rewards,
    reward_quantiles,
    time_quantiles,
    typical_subject,
)
from rrdph_jax.data import Observations, find_column, listing
from rrdph_jax.results.text import age_of, amount, percent, span, written
from rrdph_jax.support import ParameterError

_SHARES = np.array([0.5, 0.1, 0.9])
# A change that is smaller than this is none.
_NO_CHANGE = 1e-6
_MANY_TIMES, _VAST = 3, 1e3


class Section(NamedTuple):
    """Some statements, and then how far to trust them."""

    sentences: list[str]
    trust: list[str]


class Line(NamedTuple):
    """A row of the table of covariates. Each cell has a mean, and what is known of that."""

    subject: str
    cells: list[tuple[str, str]]
    trust: str


class Overview:
    """For a model of times, and rows whose weights are all above 0."""

    def __init__(self, estimate: FittedModel, rows: Observations) -> None:
        self.estimate, self.rows = estimate, rows
        self.longest = estimate.longest_time or max(int(np.asarray(rows.time).max()), 1)
        self.typical, self.landmark = typical_subject(estimate, rows), _landmark(rows)
        # The estimate behind each outcome: the time, and then each reward that was seen.
        paying = [x for k, x in enumerate(estimate.focuses) if has_rewards(x, rows.of_reward(k))]
        self.focuses = [estimate.focus(), *paying]
        named = (rows.columns["reward"] if x is estimate else x.columns["reward"] for x in paying)
        self.names = list(map(str, [rows.columns["time"], *named]))
        self.units = [1, *(x.reward_unit for x in paying)]
        each = (
            compare_subjects(x, rows, self.typical, Horizon(self.longest), self.landmark)
            for x in paying or self.focuses
        )
        self.comparison = functools.reduce(Comparison.beside, each)

    def typical_life(self) -> Section:
        """The typical subject's time and total."""
        fitted = RowChains.of(self.estimate, self.typical)
        chains, time = fitted.at(self.estimate.theta), self.names[0]
        columns = [find_column(self.typical, name) for name in self.estimate.family.variables]
        values = [f"{x} = {written(self.typical[x].iloc[0])}" for x in columns]
        sentences = [f"A typical subject has {listing(values, len(values))}."] if values else []
        if covariates_change(self.estimate, self.rows):
            sentences.append("Real subjects' covariates change. Here and ahead they stay the same.")
        lasting = expectations.survival(chains, np.array([self.longest]))[0, 0]
        outlast = f"{lasting:.0%} outlast {age_of(self.longest, time)}, the longest observed"
        if lasting >= 0.5:
            sentences.append(f"Of such subjects, {outlast}, so the data do not show a whole life.")
            return Section(sentences, self._trust_in_typical())
        quantiles = [time_quantiles(chains, _SHARES)[0]]
        quantiles += map(self._reward_quantiles, self.focuses[1:])
        for name, unit, found in zip(self.names, self.units, quantiles, strict=False):
            median, *ends = found * unit
            if np.isfinite(median):
                usual = f", and 8 in 10 have {span(*ends)}" if np.isfinite(ends).all() else ""
                sentences.append(f"The median of its {name} is {amount(median)}{usual}.")
        beyond = [f"{outlast}; their figures rest on the model alone."] * bool(lasting >= 0.05)
        return Section(sentences, self._trust_in_typical() + beyond)

    def _reward_quantiles(self, focus: FittedModel) -> np.ndarray:
        fitted = RowChains.of(focus, self.typical)
        try:
            return reward_quantiles(fitted.layout, fitted.at(focus.theta), _SHARES)[0]
        except ParameterError:
            # A user's law may lack the generating function that these need.
            return np.full(len(_SHARES), np.nan)

    def _trust_in_typical(self) -> list[str]:
        _, lower, upper = self.comparison.means
        found = []
        for k, name in enumerate(self.names):
            value = self.comparison.means.value[0, k]
            if k and self.focuses[k].tail_index <= 1:
                found.append(f"A few totals of {name} are so large that there is no mean.")
            elif value > 0 and not upper[0, k] <= _VAST * lower[0, k]:
                found.append(f"The data do not determine the mean of {name}.")
            elif value > 0:
                error = max(upper[0, k] / value - 1, 1 - lower[0, k] / value)
                found.append(f"The mean of {name} is known to within {error:.0%}.")
        return found

    def covariates(self) -> list[Line]:
        """The typical subject, and then each that differs from it in one covariate."""
        comparison = self.comparison
        lines = [Line("Typical", self._cells(0), "")]
        for i, (column, value) in enumerate(comparison.contrasts, start=1):
            cells = self._cells(i)
            lines.append(Line(f"{column} = {written(value)}", cells, self._trust_in_effect(i)))
        return lines if comparison.contrasts else []

    def _cells(self, i: int) -> list[tuple[str, str]]:
        means = (self._cell(i, k) for k in range(len(self.names)))
        return [(percent(self.comparison.lasting[i]), ""), *means]

    def _cell(self, i: int, k: int) -> tuple[str, str]:
        mean, *ends = (x[i, k] * self.units[k] for x in self.comparison.means)
        ratio, lower, upper = (x[i, k] for x in self.comparison.ratios)
        has_mean = not k or self.focuses[k].tail_index > 1
        shown = amount(mean) if has_mean else "no mean"
        if not i:
            return shown, span(*ends) if has_mean else ""
        if abs(ratio - 1) < _NO_CHANGE:
            return shown, "no change"
        if not np.isfinite(upper):
            return shown, "not determined"
        if upper >= _MANY_TIMES and upper <= _VAST:
            return shown, f"{amount(ratio)} times ({span(lower, upper)})"
        return shown, f"{_change(ratio)} ({_change(lower)} to {_change(upper)})"

    def _trust_in_effect(self, i: int) -> str:
        n = len(self.names)
        ratio, lower, upper = (x[i, :n] for x in self.comparison.ratios)
        acts = np.abs(ratio - 1) >= _NO_CHANGE
        if not np.isfinite(upper[acts]).all() and not (lower[acts] > 1).all():
            return "The data cannot tell"
        unclear = np.array(self.names)[acts & (lower <= 1) & (upper >= 1)]
        if len(unclear) == acts.sum():
            return "May be chance"
        return f"May be chance for {listing(unclear)}" if len(unclear) else "Beyond chance"


def _landmark(rows: Observations) -> int:
    """An early time at which to count who is left: a sixth of the longest, or the median."""
    times, lasting, _ = curves.observed_endings(rows)
    return int(max(min([-(-times[-1] // 6), *times[lasting <= 0.5][:1]]), 1))


def _change(ratio: float) -> str:
    """A ratio for a reader.

    >>> [_change(x) for x in (0.8, 1.004, 7.26, 1e9)]
    ['-20%', '+0.4%', '7.3 times', 'vastly more']
    """
    if ratio >= _MANY_TIMES:
        return "vastly more" if ratio > _VAST else f"{amount(ratio, 2 + (ratio >= 10))} times"
    return f"{ratio - 1:+z.{int(abs(ratio - 1) < 0.01)}%}"

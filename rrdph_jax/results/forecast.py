"""`Forecast`: a forecast's tables, with what they mean and how far to trust them in words."""

import dataclasses
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis import (
    FittedModel,
    ForecastRecord,
    answers,
    forecast_tables,
    other_fits,
    place_of_reward,
    side_by_side,
)
from rrdph_jax.data import listing
from rrdph_jax.results.text import WIDTH, age_of, amount, as_html, span, time_ahead
from rrdph_jax.support import FitWarning, warn

_MOST = 0.5
_ALL = "all groups"
_NAMES = {"expected_reward": "expected value", "gain": "gain"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(ForecastRecord):
    """What subjects so far will bring. Printing it gives the totals, and how far to trust them.

    Rewards are discounted and in the data's own unit. Times and counts are not discounted. With
    several rewards, each has columns of its own, such as `expected_reward.cost` and in `draws`
    `all.cost`. One row of `draws` is one future for them all.

    Attributes:
        subjects: A row for each of the data's, with `expected_time`, `expected_reward` and
            `end_probability` within the horizon. `ultimate_reward` adds the total so far, or its
            expectation if that is unknown. A fit with exits adds `bottom_probability` and
            `top_probability`.
        total: A row for each group, with its `subjects`, ended ones included; `expected_reward`
            with `_lower` and `_upper`; likewise the `gain` from any changes; and the quantiles of
            its sum, such as `reward_q99.5`.
        overall: One row for all groups together. It has the columns of `total` and of `checks`, and
            the central share `level` of its draws, from `outcome_lower` to `outcome_upper`.
        misfits: What the model misses of the rows that it was fitted to. See `Check`.
        steps: A row for each group and step from now. `expected_running` is how many make that
            step, and `expected_reward` what they pay in it. For a dated table, `period` names it.
        draws: A row for each draw, with each group's sum.
        checks: A row for each group. It has how many are `running`; the share of the value that
            is `beyond_observed`; and the `_least` and `_most` that `expected_reward` and `gain` are
            under this fit and those that are about as good.
        has_range: For each group, whether its draws show all that is not known of the parameters.
        beyond_observed: The share of the whole value that comes after `longest_time`.
        longest_time: The longest time that was fitted, or else the longest in the data.
        knows_longest_time: Whether it is the first. An older saved file does not hold that.
        n_rivals: How many other fits the ranges allow for.
        is_lone_optimum: Whether the search found several optima, and this one only once.

    Example:
        >>> so_far = {"x": [0, 1, 1], "time": [2, 0, 5], "reward": [9, 0, 14]}
        >>> ahead = fit.forecast(so_far, horizon=6, discount=0.01, by="x", quantiles=[0.9])
        >>> ahead.total.subjects.tolist(), ahead.draws.shape
        ([1.0, 2.0], (2000, 2))
    """

    @classmethod
    def of(cls, record: ForecastRecord) -> "Forecast":
        """The record, with these methods."""
        return cls(**vars(record))

    def with_warnings_given(self) -> "Forecast":
        """Itself, after a `FitWarning` for each of its warnings."""
        for text in self.warnings:
            warn(text, FitWarning)
        return self

    def of_reward(self, reward: str | None = None) -> "Forecast":
        """With several rewards, the forecast of one alone: by default the first."""
        place_of_reward([self.columns["reward"]], reward)
        return self

    def __repr__(self) -> str:
        return f"<Forecast of {self.title}: {amount(self.total.expected_reward.sum(skipna=False))}>"

    def __str__(self) -> str:
        warnings = (textwrap.fill(f"Warning: {text}", WIDTH) for text in self.warnings)
        return "\n".join([self.text(), *warnings])

    def text(self) -> str:
        """The totals and the notes, without the warnings."""
        lines = [f"Forecast of {self.title}", "", self.shown_total().to_string(), ""]
        return "\n".join([*lines, *(textwrap.fill(text, WIDTH) for text in self.notes)])

    def _repr_html_(self) -> str:
        lines = [f"Forecast of {self.title}", *self.notes, *self.warnings]
        return as_html(lines, {"Totals": self.shown_total()})

    @property
    def title(self) -> str:
        """What is forecast, in a few words."""
        period = "over the rest of life"
        if self.horizon is not None:
            period = time_ahead(self.horizon, self.columns["time"])
        if "period" in self.steps:
            period += f" from {self.steps.period.iloc[0]}"
        parts = [f"{self._what} {period}"]
        if self.discount:
            parts.append(f"discounted by {100 * self.discount:.6g}% a step")
        if self.changes:
            changes = (f"{name} set to {_as_planned(x)}" for name, x in self.changes.items())
            parts.append(f"with {listing(changes)}")
        return ", ".join(parts)

    @property
    def _what(self) -> str:
        return str(self.columns["reward"] or "the reward")

    def outcome_range(self) -> pd.DataFrame:
        """For each group, the `lower` and `upper` end of the central share `level` of its draws."""
        shares = [(1 - self.level) / 2, (1 + self.level) / 2]
        draws = self.draws if len(self.draws) else np.full((1, len(self.total)), np.nan)
        ends = np.quantile(draws, shares, axis=0, method="inverted_cdf")
        ends = np.where(self.has_range, ends, np.nan)
        return pd.DataFrame(ends.T, self.total.index, ["lower", "upper"])

    def table(self) -> pd.DataFrame:
        """A row like `overall` for each group and, if there are groups, last that one itself."""
        ranges = self.outcome_range().add_prefix("outcome_")
        table = pd.concat([self.total, ranges, self.checks], axis=1)[self.overall.columns]
        if (by := self.total.index.name) is None:
            return table
        return pd.concat([table, self.overall.set_axis([_ALL])]).rename_axis(by)

    def shown_total(self) -> pd.DataFrame:
        """That table's main columns as text."""
        total, percent = self.table(), f"{100 * self.level:g}%"
        shown = {"running": total.running.map("{:,.10g}".format)}
        for name in total.columns.intersection(list(_NAMES)):
            ends = total[f"{name}_lower"], total[f"{name}_upper"]
            shown[_NAMES[name]] = total[name].map(amount)
            shown[f"its {percent} interval" + " " * (name == "gain")] = list(map(span, *ends))
        if len(self.draws):
            outcomes = map(span, total.outcome_lower, total.outcome_upper)
            shown[f"{percent} of outcomes"] = list(outcomes)
        quantiles = {name: total[name].map(amount) for name in total if name.startswith("reward_q")}
        return pd.DataFrame(shown | quantiles, total.index)

    @property
    def notes(self) -> list[str]:
        """What the forecast rests on, where that gives no cause for a warning."""
        notes = []
        if self.beyond_observed < 0.005:
            notes.append("Next to none of this value lies beyond the times that were observed.")
        elif self.beyond_observed <= _MOST:
            notes.append(self._beyond(f"Of this value, {self.beyond_observed:.0%}"))
        if self.n_rivals:
            notes.append(f"The ranges allow for {other_fits(self.n_rivals)}.")
        if (is_shifted := self._draws_are_shifted()).any():
            notes.append(
                f"The mean of the draws{self._among(is_shifted)} lies outside the interval. The "
                "parameters' normal law is then only a rough guide, and a posterior a better one."
            )
        if self.changes:
            notes.append(
                "The gain assumes that a changed subject goes on like those who had that value "
                "anyway. It is no trial, and shows no cause."
            )
        return notes

    @property
    def warnings(self) -> list[str]:
        """Why the forecast may be further off than its intervals say."""
        return [*self.misfits, *self.doubts]

    @property
    def doubts(self) -> list[str]:
        """Those warnings that would hold for a right model too."""
        total, found = self.total, []
        value = total.expected_reward
        if np.isinf(value).any():
            found.append(
                f"The expected reward is infinite{self._among(np.isinf(value))}: a few outcomes "
                "are vast. Go by the quantiles."
            )
        is_unknown = np.isfinite(value) & total.filter(like="_lower").isna().any(axis=1)
        is_unknown |= value.notna() & ~self.has_range
        if is_unknown.any():
            found.append(
                f"The forecast{self._among(is_unknown)} depends on a parameter that is not "
                "identified. The data say nothing of it, so its range is NaN."
            )
        if (is_open := np.isfinite(value) & np.isinf(total.expected_reward_upper)).any():
            found.append(
                f"The data set no upper bound to the expected value{self._among(is_open)}, so that "
                "value says little."
            )
        shares = self.checks.beyond_observed
        if self.beyond_observed > _MOST:
            found.append(self._beyond(f"Most of this value, {self.beyond_observed:.0%},"))
        elif (shares > _MOST).any():
            found.append(self._beyond(f"Most of the value{self._among(shares > _MOST)}"))
        if self.is_lone_optimum:
            found.append(
                "Only one start of the search reached this optimum. A fit from another seed may "
                "end elsewhere, and give values outside these intervals."
            )
        return found

    def _draws_are_shifted(self) -> pd.Series:
        """For each group, whether chance cannot explain why the draws' mean is off the interval."""
        with np.errstate(invalid="ignore", over="ignore"):
            mean, noise = self.draws.mean(), 3 * self.draws.sem()
        lower, upper = self.total.expected_reward_lower, self.total.expected_reward_upper
        slack = noise + 1e-9 * mean
        return (mean - slack > upper) | (mean + slack < lower)

    def _beyond(self, what: str) -> str:
        longest = age_of(self.longest_time, self.columns["time"])
        if not self.knows_longest_time:
            return f"{what} comes after {longest}, the longest in these rows."
        return f"{what} comes after {longest}, the longest observed, and rests on the model alone."

    def _among(self, chosen: pd.Series) -> str:
        return "" if chosen.all() else f" for {listing(map(self._named, chosen.index[chosen]))}"

    def _named(self, group: Hashable) -> str:
        return f"{self.total.index.name} {group}"


def _as_planned(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", then ".join(f"{_as_planned(value[x])} from step {x}" for x in sorted(value))
    return "new values" if np.ndim(value) else str(value)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointForecast(Forecast):
    """`each` has the forecast of each reward, by its name."""

    each: dict[str, Forecast]

    @classmethod
    def of_each(cls, alone: Sequence[Forecast]) -> "JointForecast":
        """From forecasts that differ only in their reward."""
        each = {x.columns["reward"]: x for x in alone}
        endings = [f".{name}" for name in each]
        joined = {
            table: side_by_side(endings, (getattr(x, table) for x in alone))
            for table in ("subjects", "total", "overall", "checks")
        }
        # With no horizon, each reward's steps end where next to nothing of it is left.
        longest = max((x.steps for x in alone), key=len)
        paid = (x.steps.expected_reward.reindex(longest.index, fill_value=0.0) for x in alone)
        joined["steps"] = side_by_side(endings, (longest.assign(expected_reward=x) for x in paid))
        draws = [x.draws.add_suffix(end) for x, end in zip(alone, endings, strict=True)]
        changed = {
            "draws": pd.concat(draws, axis=1),
            "has_range": pd.concat([x.has_range for x in alone], axis=1).all(axis=1),
            "beyond_observed": max(x.beyond_observed for x in alone),
            "columns": alone[0].columns | {"reward": list(each)},
        }
        return cls(**vars(alone[0]) | joined | changed, each=each)

    def of_reward(self, reward: str | None = None) -> Forecast:
        return list(self.each.values())[place_of_reward(list(self.each), reward)]

    def __repr__(self) -> str:
        return f"<Forecast of {self.title}>"

    @property
    def _what(self) -> str:
        return listing(self.each, len(self.each))

    def outcome_range(self) -> pd.DataFrame:
        ranges = (x.outcome_range().add_suffix(f".{name}") for name, x in self.each.items())
        return pd.concat(list(ranges), axis=1)

    def shown_total(self) -> pd.DataFrame:
        return pd.concat({name: x.shown_total() for name, x in self.each.items()})

    @property
    def notes(self) -> list[str]:
        return self._of_each(lambda x: x.notes)

    @property
    def doubts(self) -> list[str]:
        return self._of_each(lambda x: x.doubts)

    def _of_each(self, texts: Callable[[Forecast], list[str]]) -> list[str]:
        """Each text once, after the names of its rewards unless it is of them all."""
        names: dict[str, list[str]] = {}
        for name, own in self.each.items():
            for text in texts(own):
                names.setdefault(text, []).append(name)
        return [
            text if len(own) == len(self.each) else f"{listing(own)}: {text}"
            for text, own in names.items()
        ]


def forecast_of(estimate: FittedModel, *args: Any, **options: Any) -> Forecast:
    """`forecasts.forecast`, for all the rewards that a model has."""
    each = answers(estimate, lambda x: Forecast.of(forecast_tables.forecast(x, *args, **options)))
    return JointForecast.of_each(each) if estimate.family.reward_names else each[0]

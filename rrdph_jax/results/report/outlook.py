"""The top of a report: what the running subjects will bring, in all and by group."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.analysis import FittedModel, Grouping, Horizon, curves, evenly, groups_of
from rrdph_jax.data import Observations, find_column, has_column
from rrdph_jax.results.forecast import Forecast, forecast_of
from rrdph_jax.results.plots import MOST_COLOURS, draw_survival, plot_forecast
from rrdph_jax.results.report.overview import Overview
from rrdph_jax.results.report.pictures import Picture, picture_of
from rrdph_jax.results.text import age_of, counted, percent, rounded
from rrdph_jax.support import DataError, LimitError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEW_SUBJECTS = 100
# A report's own forecast is quick: it has few draws, and none for very many subjects.
_DRAWS, _PARAMETER_SETS, _MOST_DRAWN = 400, 40, 20_000
_FEW_GROUPS, _ENOUGH_AT_RISK = 6, 30
# The sizes of pictures that stay legible in a half and in a third of the page, or on a phone.
_HALF, _THIRD = (4.8, 3.2), (3.9, 2.7)
# A life table is given for up to so many steps, and explained where it differs by the share.
_MOST_STEPS, _CLOSE = 2000, 0.05


class Ahead(NamedTuple):
    """The forecast of one reward. Without a value, the first sentence says why there is none."""

    title: str
    value: str
    sentences: list[str]
    table: pd.DataFrame | None = None
    picture: Picture | None = None
    trust: tuple[str, ...] = ()

    @classmethod
    def of(cls, ahead: Forecast, who: str = "") -> "Ahead":
        """By default it is of the subjects who are still running."""
        row, level = ahead.overall.iloc[0], f"{100 * ahead.level:g}%"
        who = who or f"the {counted(ahead.checks.running.sum(), 'subject')} still running"
        sentences = [f"That is what {who} are expected to bring."]
        if np.isinf(row.expected_reward):
            sentences = [f"For {who}, the mean is infinite."]
        if np.isfinite([row.outcome_lower, row.outcome_upper]).all():
            sentences.append(f"{level} of outcomes lie from {_range(row, 'outcome')}.")
        elif np.isfinite(row.expected_reward_upper):
            sentences.append(f"Its {level} interval is {_range(row, 'expected_reward')}.")
        if "gain" in row:
            sentences.append(f"The change gains {rounded(row.gain)} ({_range(row, 'gain')}).")

        table = ahead.table()
        shown = pd.DataFrame({"Running": table.running.map("{:,.10g}".format)})
        shown["Expected"] = table.expected_reward.map(rounded)
        shown[f"Its {level} interval"] = table.apply(_range, axis=1, name="expected_reward")
        if len(ahead.draws):
            shown[f"{level} of outcomes"] = table.apply(_range, axis=1, name="outcome")
        if "gain" in table:
            shown["Gain"] = [
                f"{rounded(x.gain)} ({_range(x, 'gain')})" for _, x in table.iterrows()
            ]
        beyond = f"Share after {age_of(ahead.longest_time, ahead.columns['time'])}"
        shown[beyond] = table.beyond_observed.map("{:.0%}".format)
        alt = f"The forecast of {ahead.columns['reward']}"
        picture = picture_of(partial(plot_forecast, ahead), alt, "", _HALF)
        value = rounded(row.expected_reward) if np.isfinite(row.expected_reward) else ""
        return cls(ahead.title, value, sentences, shown, picture, (*ahead.doubts, *ahead.notes))


class Group(NamedTuple):
    """Who was still there, as observed and as fitted."""

    name: str
    sentence: str
    picture: Picture

    @classmethod
    def of(
        cls, estimate: FittedModel, rows: Observations, name: str, landmark: int | None = None
    ) -> "Group":
        """The sentence is of any `landmark`, and of the last time at which enough are at risk."""
        # Who is censored early may depend on the covariates, which moves both of these alike.
        both = (
            curves.observed_endings(rows)[:2],
            curves.expected_endings(estimate, rows)[:2],
        )
        share = max(1 - _ENOUGH_AT_RISK / rows.n_obs, 0.5)
        time_of = np.asarray(rows.time)
        last = int(np.quantile(time_of, share, weights=rows.weights, method="inverted_cdf"))
        shares = []
        for step in dict.fromkeys([min(landmark or last, last), last]):
            seen, fitted = (percent(y[np.searchsorted(x, step, "right") - 1]) for x, y in both)
            shares.append(
                f"after {age_of(step, rows.columns['time'])}: {seen}, and {fitted} by the model"
            )
        sentence = f"{counted(rows.n_obs, 'subject')}. Still there {'; '.join(shares)}."
        alt = f"Observed and fitted share still running: {name}"
        picture = picture_of(partial(_draw_survival, both, rows), alt, "", _THIRD)
        return cls(name, sentence, picture)


class Outlook:
    """For rows whose weights are all above 0. `everyone` also has those who have just begun."""

    def __init__(
        self, overview: Overview, everyone: Observations, given: Forecast | None, has_misfit: bool
    ) -> None:
        self._has_misfit = has_misfit
        self._overview, self._everyone, self._given = overview, everyone, given
        self._estimate, self._rows = overview.estimate, overview.rows
        by = None if given is None else given.total.index.name
        self._by = by if by is not None and has_column(everyone.covariates, by) else self._own_by()

    def _own_by(self) -> Hashable:
        """The first covariate that has few values."""
        frame, names = self._rows.covariates, self._estimate.family.variables
        counts = frame[[find_column(frame, name) for name in names]].nunique()
        return next(iter(counts.index[counts.between(2, _FEW_GROUPS)]), None)

    def forecasts(self) -> list[Ahead]:
        """One for each reward that was seen."""
        if len(self._overview.names) == 1:
            return []
        try:
            forecast = self._given or self._own_forecast()
        except (DataError, LimitError) as error:
            return [Ahead("Forecast", "", [f"There is none. {error}"])]
        is_named = bool(self._estimate.family.reward_names)
        names = self._overview.names[1:]
        return [self._ahead(forecast.of_reward(name if is_named else None)) for name in names]

    def _own_forecast(self) -> Forecast:
        """For the running subjects over a third of the longest time, or else for new ones."""
        longest = self._overview.longest
        rows, horizon = self._rows.take(~self._rows.event), Horizon(max(longest // 3, 1))
        if not len(rows):
            rows = self._rows.take(evenly(self._rows.weights, _NEW_SUBJECTS)).as_new()
            rows, horizon = rows.with_weights(np.ones(_NEW_SUBJECTS)), Horizon(longest)
        options = {"draws": _DRAWS * (len(rows) <= _MOST_DRAWN), "n_sets": _PARAMETER_SETS}
        return forecast_of(self._estimate, rows, horizon, by=self._by, **options)

    def _ahead(self, ahead: Forecast) -> Ahead:
        is_of_new = self._given is None and self._rows.event.all()
        found = Ahead.of(
            ahead, f"{_NEW_SUBJECTS} new subjects like those in the data" * bool(is_of_new)
        )
        if found.table is None or (plain := self._life_table(ahead)) is None:
            return found
        found.table["Life table"] = list(map(rounded, plain))
        return found._replace(trust=(*found.trust, *self._beside_life_table(ahead, plain)))

    def _life_table(self, ahead: Forecast) -> np.ndarray | None:
        """A value for each row of the forecast's table, if that is of these rows as they are."""
        names = self._estimate.family.reward_names
        rows = self._everyone.of_reward(names.index(ahead.columns["reward"]) if names else 0)
        is_plain = not ahead.changes and (ahead.horizon or np.inf) <= _MOST_STEPS
        if not (is_plain and rows.event.any() and rows.has_reward.any()):
            return None
        by = ahead.total.index.name
        if by is not None and not has_column(rows.covariates, by):
            return None
        group, labels = groups_of(rows, by)
        own = [rows.take(group == k) for k in labels.get_indexer(ahead.total.index)]
        running = [x.weights @ ~x.event for x in own]
        if not np.allclose(running, ahead.checks.running) or not all(np.any(x.time) for x in own):
            return None
        values = [curves.life_table_value(x, ahead.horizon or 0, ahead.discount) for x in own]
        return np.array(values + [sum(values)] * (by is not None)) * rows.reward_unit

    def _beside_life_table(self, ahead: Forecast, plain: np.ndarray) -> Iterator[str]:
        table = ahead.table()
        longest = age_of(ahead.longest_time, ahead.columns["time"])
        yield (
            "The life table uses no model. Each subject goes on paying its own mean, and ends as "
            "often as its group did at that age."
        )
        gaps = (table.expected_reward / np.where(plain > 0, plain, np.nan) - 1)[: len(ahead.total)]
        reasons = []
        for k in np.flatnonzero(gaps.abs().between(_CLOSE, np.inf, "neither"))[:_FEW_GROUPS]:
            whom = "" if table.index.name is None else f" for {table.index.name} {table.index[k]}"
            side = "above" if gaps.iloc[k] > 0 else "below"
            yield f"The forecast{whom} is {abs(gaps.iloc[k]):.0%} {side} the life table's."
            reason = "The model lets pay rise or fall with the level, and goes by the covariates."
            if self._has_misfit:
                reason = "The model misses its data, as the warnings say, so trust neither much."
            elif (beyond := table.beyond_observed.iloc[k]) > abs(gaps.iloc[k]):
                yield f"{beyond:.0%} of that value comes after {longest}, where there are no data."
                reason = (
                    "Beyond the data, the life table goes on at the mean rate of endings of their "
                    "last sixth, and the model by its own last chances."
                )
            reasons.append(reason)
        yield from dict.fromkeys(reasons)

    def groups(self) -> list[Group]:
        """The largest groups, each with its observed and its fitted survival."""
        grouping = Grouping.of(self._estimate.family, self._rows, self._by)
        largest = np.sort(np.argsort(-grouping.sums(self._rows.weights))[:MOST_COLOURS])
        names = ["All subjects"] if self._by is None else grouping.names
        landmark = self._overview.landmark
        return [
            Group.of(self._estimate, self._rows.take(grouping.group == k), names[k], landmark)
            for k in largest
        ]


def _draw_survival(both: tuple[curves.Curve, curves.Curve], rows: Observations, ax: "Axes") -> None:
    draw_survival({"": both}, rows, ax)
    ax.set_title(ax.get_title().removeprefix("Survival").lstrip(", "), fontsize="small")


def _range(row: pd.Series, name: str) -> str:
    ends = row[f"{name}_lower"], row[f"{name}_upper"]
    lower, upper = map(rounded, ends)
    unit = upper.lstrip("0123456789.,-")
    return "unknown" if np.isnan(ends).any() else f"{lower.removesuffix(unit)} to {upper}"

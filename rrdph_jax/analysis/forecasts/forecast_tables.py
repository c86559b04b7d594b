"""A forecast for subjects so far: its expectations, its draws, and the checks of both."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates import (
    FittedModel,
    Rival,
    check_no_clock,
    models_rewards,
    running_rows,
    split_by_side,
    wants_exits,
    warn_of_impossible,
)
from rrdph_jax.analysis.forecasts.changes import changed_covariates
from rrdph_jax.analysis.forecasts.horizon import Horizon
from rrdph_jax.analysis.forecasts.large_portfolios import draw_sums
from rrdph_jax.analysis.forecasts.portfolio import NextStates, Portfolio, Question
from rrdph_jax.analysis.intervals import (
    MORE_FOR_A_MEAN,
    MOST_VALUES,
    Band,
    Quantity,
    answers_of_rivals,
    band,
    check_level,
    level_of,
    may_have_no_mean,
    rivals_within,
)
from rrdph_jax.analysis.paths import hidden_path
from rrdph_jax.analysis.predictions import checked_shares, quantile_names, spread_over
from rrdph_jax.core import Chain
from rrdph_jax.data import Column, Observations
from rrdph_jax.support import DataError, LimitError, ParameterError, Progress, checked_count, option

# A fit's futures share at most so many sets of parameters.
PARAMETER_SETS = 400
_ENDS = "", "_lower", "_upper"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ForecastRecord:
    """A forecast's tables, which `Forecast` describes, and what was asked."""

    subjects: pd.DataFrame
    total: pd.DataFrame
    overall: pd.DataFrame
    steps: pd.DataFrame
    draws: pd.DataFrame
    checks: pd.DataFrame
    has_range: pd.Series
    horizon: int | None
    discount: float
    changes: dict[Hashable, Any]
    level: float
    longest_time: int
    knows_longest_time: bool
    beyond_observed: float
    n_rivals: int
    is_lone_optimum: bool
    columns: dict[str, Any]
    misfits: tuple[str, ...] = ()


def forecast(
    estimate: FittedModel,
    data: Any,
    horizon: Horizon,
    *,
    by: Hashable | None = None,
    quantiles: Sequence[float] = (),
    changes: Mapping[Hashable, Any] | None = None,
    draws: int = 0,
    seed: int = 0,
    level: float = 0.95,
    n_sets: int = PARAMETER_SETS,
) -> ForecastRecord:
    """See `Estimate.forecast`."""
    check_level(level)
    shares, seed = checked_shares(quantiles), checked_count(seed, "seed")
    draws = checked_count(draws, option("draws"))
    if len(shares) and not draws:
        raise ParameterError(f"Quantiles come from the draws, so {option('draws')} cannot be 0.")
    rows, index, places = running_rows(estimate, data, by=by)
    group, groups = groups_of(rows, by)
    if draws * len(groups) > MOST_VALUES:
        raise LimitError(f"{draws:,} draws for each of {len(groups):,} groups are too many.")
    changed = changed_covariates(estimate, rows.covariates, changes, index, places)
    check_no_clock(estimate, rows, held=list(changes or ()))
    asked = Question(rows, group, len(groups), horizon, changed)
    tables = _Tables(estimate, asked, groups, level, n_sets)
    # What may be past a limit comes first.
    steps = tables.steps()
    sums = tables.draws(draws, seed)
    sums = np.column_stack([sums, sums.sum(1)])
    has_range = tables.is_determined() & ~np.isnan(sums).any(0)

    def quantiles_at(shares: Any) -> np.ndarray:
        drawn = sums if draws else np.full((1, len(has_range)), np.nan)
        return np.where(has_range, np.quantile(drawn, shares, 0, method="inverted_cdf"), np.nan)

    total, checks = tables.total, tables.checks()
    total[quantile_names("reward", shares)] = quantiles_at(shares).T
    lower, upper = quantiles_at([(1 - level) / 2, (1 + level) / 2])
    whole = pd.concat([total.assign(outcome_lower=lower, outcome_upper=upper), checks], axis=1)
    return ForecastRecord(
        subjects=spread_over(tables.subjects(), places, index),
        total=total[:-1].set_axis(groups),
        overall=whole[-1:].set_axis(["all"]),
        steps=steps if by is not None else steps.droplevel(0),
        draws=pd.DataFrame(sums[:, :-1], columns=groups).rename_axis("draw"),
        checks=checks[:-1].set_axis(groups),
        has_range=pd.Series(has_range[:-1], groups),
        horizon=horizon.steps,
        discount=horizon.discount,
        changes=dict(changes or {}),
        level=level,
        longest_time=tables.longest_time,
        knows_longest_time=estimate.longest_time is not None,
        beyond_observed=float(tables.beyond_observed[-1]),
        n_rivals=len(tables.rivals),
        is_lone_optimum=estimate.is_lone_optimum,
        columns=estimate.columns,
    )


def groups_of(rows: Observations, by: Hashable | None) -> tuple[np.ndarray, pd.Index]:
    """Each row's group, and the groups' labels. Rows that lack a value are a group too."""
    if by is None:
        return np.zeros(len(rows), int), pd.Index(["all"])
    column = Column.of(rows.covariates, by)
    group, labels = column.groups(rows.weights)
    if (group < 0).any():
        group, labels = group % (len(labels) + 1), [*labels, np.nan]
    return group, pd.Index(labels, name=column.name, tupleize_cols=False)


class _Expected(NamedTuple):
    """Each row's time, reward and chances of ending; `Portfolio.sums`; and `Portfolio.steps`."""

    of_rows: np.ndarray
    sums: np.ndarray
    steps: np.ndarray

    def plus(self, other: "_Expected") -> "_Expected":
        """The sum of two, whose steps may end at different times."""
        short, steps = sorted((self.steps, other.steps), key=lambda x: x.shape[1])
        steps[:, : short.shape[1]] += short
        return _Expected(self.of_rows + other.of_rows, self.sums + other.sums, steps)


class _Tables:
    """The tables of one forecast. Only rows that are running, and possible, reach the portfolio."""

    def __init__(
        self, estimate: FittedModel, asked: Question, groups: pd.Index, level: float, n_sets: int
    ) -> None:
        self.estimate, self.asked, self.groups, self.level = estimate, asked, groups, level
        self.n_sets = n_sets
        self.unit = estimate.reward_unit if models_rewards(estimate) else np.nan
        rows = asked.rows
        self.longest_time = estimate.longest_time or int(np.asarray(rows.time).max())
        self.is_running = ~rows.event
        self.is_lost = np.zeros(len(rows), bool)
        self._prepare()
        if (lost := np.isnan(self.states.shares[:, 0])).any():
            self.is_lost[self.is_running] = lost
            warn_of_impossible(rows, self.is_lost)
            self.is_running &= ~self.is_lost
            self._prepare()

    def _prepare(self) -> None:
        question = self.asked.take(self.is_running)
        if not self.is_running.any():
            # One new subject of weight 0 gives every table its shape, and its zeros.
            question = self.asked.take(np.arange(len(self.is_running)) == 0)
            question = dataclasses.replace(question, rows=question.rows.as_new().with_weights([0]))
        self.portfolio = Portfolio(self.estimate, question)
        self.estimate = self.estimate.with_new_groups(self.portfolio.fitted.link)
        self.chains: Chain = self.portfolio.fitted.at(self.estimate.theta)
        self.states: NextStates = self.portfolio.next_states(self.chains)

    @functools.cached_property
    def expected(self) -> _Expected:
        """The expectations at a fit, or their means over a posterior's draws."""
        thetas = self.estimate.averaged_over(MORE_FOR_A_MEAN * self.n_sets)
        by_side = self.portfolio.fitted.by_side() if wants_exits(self.estimate, None) else None

        def at(k: int) -> _Expected:
            say(f"expectations: {k} of {len(thetas)} draws")
            portfolio, chains = self.portfolio, self.portfolio.fitted.at(thetas[k])
            states = portfolio.next_states(chains)
            ways = [] if by_side is None else split_by_side(by_side.at(thetas[k]))[1:]
            times, *ends = portfolio.counts(chains, states, ways)
            of_rows = np.array([times, portfolio.rewards(chains, states), *np.minimum(ends, 1)])
            return _Expected(of_rows.T, portfolio.sums(chains), portfolio.steps(chains, states))

        with Progress(None) as say:
            total = functools.reduce(_Expected.plus, map(at, range(len(thetas))))
        return _Expected(*(x / len(thetas) for x in total))

    def subjects(self) -> pd.DataFrame:
        """A row for each usable subject."""
        rows = self.asked.rows
        table = pd.DataFrame(
            {"expected_time": 0.0, "expected_reward": 0.0, "end_probability": 1.0}, range(len(rows))
        )
        if wants_exits(self.estimate, None):
            table[["bottom_probability", "top_probability"]] = np.nan
            if rows.event.any():
                left = hidden_path.exit_probabilities(self.estimate, rows.take(rows.event))
                table.iloc[rows.event, 3:] = left.to_numpy()
        if self.is_running.any():
            table.iloc[self.is_running] = self.expected.of_rows
        table.iloc[self.is_lost] = np.nan
        table["expected_reward"] *= self.unit
        table.insert(3, "ultimate_reward", self._paid_so_far() + table.expected_reward)
        return table

    def _paid_so_far(self) -> np.ndarray:
        """In the data's unit. What is unknown, after any last running total, is expected."""
        rows = self.asked.rows
        paid = np.zeros(len(rows)) if rows.totals is None else rows.totals * 1.0
        unknown = ~rows.has_reward & (np.asarray(rows.time) > 0)
        if unknown.any() and models_rewards(self.estimate):
            steps, known = rows.take(unknown).last_running_totals()
            paths = hidden_path.visit_rewards(self.estimate, rows.take(unknown))
            paid[unknown] = known + [x[n:].sum() for x, n in zip(paths, steps, strict=True)]
        return paid * self.unit

    @functools.cached_property
    def rivals(self) -> list[tuple[float, "_Tables"]]:
        """Each rival's likelihood beside the estimate's, and its tables."""

        def tables(rival: Rival) -> tuple[float, _Tables]:
            level = level_of(rival, self.level)
            own = _Tables(
                rival.fit, self.asked.take(~self.is_lost), self.groups, level, self.n_sets
            )
            if own.is_lost.any():
                raise DataError(f"It cannot produce {own.asked.rows.describe_rows(own.is_lost)}.")
            return float(np.exp(-rival.gap)), own

        wanted = models_rewards(self.estimate) and not self.is_lost.all()
        return answers_of_rivals(rivals_within(self.estimate, self.level) * wanted, tables)

    @functools.cached_property
    def bands(self) -> tuple[Band, Band, Band]:
        """Of each group's expected reward, of its gain, and of its reward with finite factors."""
        portfolio, at_estimate = self.portfolio, self.expected.sums
        scale = np.maximum(at_estimate[:2].max(0), 1e-300)

        def positive(sums: np.ndarray) -> np.ndarray:
            """Intervals are found on the scale of logs, and a gain may be negative."""
            asked, unchanged, finite = sums
            with np.errstate(invalid="ignore", over="ignore"):
                return np.array([asked, np.exp((asked - unchanged) / scale), finite])

        found = Band(at_estimate, at_estimate, at_estimate)
        if models_rewards(self.estimate):
            quantity = Quantity(
                portfolio.fitted,
                lambda chains: positive(portfolio.sums(chains)),
                draws=self.n_sets,
                value=positive(at_estimate),
            )
            found = band(self.estimate, quantity, self.level)
        reward, gain, finite = (Band(*(x[k] for x in found)) for k in range(3))
        rows = portfolio.question.rows
        has_paid = rows.runs.any(rows.stretches.has_reward) & (np.asarray(rows.time) > 0)
        unknown_frailty = portfolio.question.sums(~has_paid)
        is_open = (unknown_frailty > 0) & may_have_no_mean(self.estimate, self.level)
        upper = np.where(is_open | np.isinf(reward.value), np.inf, reward.upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = Band(*(scale * np.log(x) for x in gain))
        return reward._replace(upper=upper), gain, finite

    @functools.cached_property
    def total(self) -> pd.DataFrame:
        """A row for each group and one for all, without the quantiles."""
        reward, gain = (self.bands[k].holding(x.bands[k] for _, x in self.rivals) for k in (0, 1))
        columns = {"subjects": self.asked.sums(1.0 * ~self.is_lost)}
        shown = {"expected_reward": reward} | ({"gain": gain} if self.asked.changed else {})
        for name, own in shown.items():
            columns |= {name + end: x * self.unit for end, x in zip(_ENDS, own, strict=True)}
        return pd.DataFrame(columns)

    def is_determined(self) -> np.ndarray:
        """Which groups, and then all together, depend on no parameter that cannot be drawn."""
        finite = self.bands[2]
        return ~np.isnan(finite.lower) | np.isinf(finite.value)

    def draws(self, n_draws: int, seed: int) -> np.ndarray:
        """Each group's sums. The estimate and its rivals share the draws by their likelihoods."""
        if not (self.portfolio.question.rows.weights.any() and models_rewards(self.estimate)):
            return np.zeros((n_draws, len(self.groups))) * self.unit
        weights, tables = zip((1.0, self), *self.rivals, strict=True)
        # Each takes a stretch of evenly spaced marks, in a random order.
        marks = (np.random.default_rng(seed).permutation(n_draws) + 0.5) / n_draws
        owner = np.searchsorted(np.cumsum(weights), marks * sum(weights))
        sums = np.zeros((n_draws, len(self.groups)))
        for k in np.unique(owner):
            own, count = tables[k], int(np.sum(owner == k))
            n_sets = math.ceil(self.n_sets * count / n_draws)
            sums[owner == k] = draw_sums(own.estimate, own.portfolio, count, n_sets, seed + int(k))
        return sums * self.unit

    def steps(self) -> pd.DataFrame:
        """A row for each group and step from now."""
        found = self.expected.steps * [1, self.unit]
        steps = pd.RangeIndex(1, found.shape[1] + 1, name="step")
        index = pd.MultiIndex.from_product([self.groups, steps])
        table = pd.DataFrame(found.reshape(-1, 2), index, ["expected_running", "expected_reward"])
        if (calendar := self.asked.rows.calendar) is not None and calendar.last is not None:
            table["period"] = calendar.named(calendar.last + index.get_level_values(1).to_numpy())
        return table

    @functools.cached_property
    def beyond_observed(self) -> np.ndarray:
        """The share of the value that lies past the longest time, for each group and for all."""
        shares = self.portfolio.share_after(self.longest_time, self.chains, self.states)
        return shares + 0 * self.unit

    def checks(self) -> pd.DataFrame:
        """A row for each group and one for all, with what its figures rest on."""
        columns = {
            "running": self.asked.sums(1.0 * self.is_running),
            "beyond_observed": self.beyond_observed,
        }
        answers = np.array([x.expected.sums for _, x in [(1, self), *self.rivals]]) * self.unit
        with np.errstate(invalid="ignore"):
            compared = {"expected_reward": answers[:, 0], "gain": answers[:, 0] - answers[:, 1]}
        for name in self.total.columns.intersection(list(compared)):
            columns[f"{name}_least"] = np.fmin.reduce(compared[name])
            columns[f"{name}_most"] = np.fmax.reduce(compared[name])
        return pd.DataFrame(columns)

"""`Estimate`: the questions that a fit and a posterior both answer."""

import dataclasses
import functools
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from rrdph_jax.analysis import (
    FittedModel,
    Horizon,
    answers,
    covariates_of,
    hidden_path,
    models_rewards,
    one_subject,
    prediction_tables,
    scores,
    side_by_side,
    table_of_each,
    wants_exits,
    warn_if_not_identified,
)
from rrdph_jax.data import Observations
from rrdph_jax.distributions import DPH, MDPH, RRDPH
from rrdph_jax.models import IEMFamily, draw_table, window_of, with_outcomes
from rrdph_jax.results.check import Check, check_of, misfits_of
from rrdph_jax.results.forecast import Forecast, forecast_of
from rrdph_jax.results.report import ReportWarnings, write_report
from rrdph_jax.results.storage import estimate_json, saved_files
from rrdph_jax.results.text import coefficients, printouts
from rrdph_jax.support import ParameterError, Public, checked_count, in_float64


class Estimate(FittedModel, Public):
    """The methods that `Fit` and `Posterior` share."""

    _public: ClassVar[str] = """
        model params std_errors summary levels log_likelihood converged status n_obs reward_unit
        columns data longest_time tail_index distribution log_prob score predict
        predict_survival predict_remaining forecast state_probabilities most_likely_path
        reward_path exit_probabilities simulate check save report group_effects group_spreads
    """

    def _repr_html_(self) -> str:
        return printouts.estimate_html(self, self.misfits)

    @functools.cached_property
    def misfits(self) -> list[str]:
        """Those of the usual check, on the rows that were fitted."""
        return misfits_of(self)

    def check(self, data: Any = None, by: Hashable | None = None) -> Check:
        """The observed endings and rewards beside those that the model expects, by group.

        Args:
            data: Rows with the fit's columns. By default, the fit's own.
            by: A column, for whose values there is a group each. A number with over 12 values is
                cut into thirds, unless the model takes it as groups or categories. By default it
                takes the whole, and each covariate of the model.
        """
        return check_of(self, data, by)

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The effect of each group of each `(1 | column)`, indexed by (block, column, group).

        It has an `estimate`, a `std_error`, and an interval from `lower` to `upper`.
        """
        return coefficients.group_effects(self, level)

    def group_spreads(self, level: float = 0.95) -> pd.DataFrame:
        """The standard deviation of each `(1 | column)`, indexed by (block, column).

        It has an `estimate` and a `std_error`. A posterior adds an interval.
        """
        return coefficients.group_spreads(self, level)

    def distribution(self, row: Any = None, *, reward: str | None = None) -> DPH | MDPH | RRDPH:
        """The fitted distribution for one row of covariates, counting rewards in `reward_unit`.

        With several rewards, it is that of the time and of `reward`, by default the first.
        """
        if self.family.layout.by_age:
            raise ParameterError(
                "Under step() the moves change with age, and an RRDPH's do not. Use predict, "
                "predict_survival, log_prob or simulate."
            )
        frame = one_subject(self, row)
        warn_if_not_identified(self, frame, models_rewards(self), sides=False)
        dist = self.focus(reward).family.distribution(self.theta, self.held, frame)
        return jax.tree.map(lambda x: x[0], dist) if isinstance(self.family, IEMFamily) else dist

    def log_prob(self, data: Any = None) -> pd.Series:
        """Each row's log-probability at `params`, with the formulas as they were trained.

        Any rows will do, and they are read as the fit's own were. An impossible one gets -inf.
        """
        return scores.log_prob(self, data)

    def score(self, data: Any = None) -> float:
        """The weighted mean of `log_prob`, in nats a subject. Higher is better."""
        return scores.score(self, data)

    def predict(
        self,
        rows: Any = None,
        *,
        quantiles: Sequence[float] = (),
        level: float | None = 0.95,
        exits: bool | None = None,
    ) -> pd.DataFrame:
        """The expected time and reward of a new subject, for each row of covariates.

        Args:
            rows: A table of covariates, or a number of rows. By default, the fit's own.
            quantiles: Adds columns such as `time_q50` and `reward_q90`.
            level: The coverage of the intervals for the expectations, or None to skip them.
            exits: Whether to add `bottom_probability` and `top_probability`. By default they are
                there if the fit's rows had an exit column.
        """
        return table_of_each(
            self, lambda x: prediction_tables.predict(x, rows, quantiles, level, exits)
        )

    def predict_survival(
        self,
        rows: Any = None,
        times: Any = None,
        *,
        level: float | None = 0.95,
        exits: bool = False,
    ) -> pd.DataFrame:
        """P(time > t), indexed by (row, time). By default the times reach the 99% quantile.

        `exits` adds `bottom_incidence` and `top_incidence`, the chances of having left there by t.

        Args:
            rows: See `predict`.
            times: Whole numbers of steps.
            level: The intervals' coverage, or None to skip them.
            exits: Whether to split the endings by side.
        """
        return prediction_tables.predict_survival(self.focus(), rows, times, level, exits)

    def predict_remaining(
        self, data: Any = None, *, horizon: int | None = None, level: float | None = 0.95
    ) -> pd.DataFrame:
        """The expected further time and reward, given each row's time and reward so far.

        Rows without an event column are all still running, and one that has ended gets 0.
        `horizon` adds `end_probability`, the chance of ending within so many more steps. It does
        not limit the expectations; `forecast` does that, and discounts and sums them.

        Args:
            data: The subjects so far, with the fit's columns. By default, the fit's own rows.
            horizon: A number of further steps.
            level: The intervals' coverage, or None to skip them.
        """
        return table_of_each(
            self, lambda x: prediction_tables.predict_remaining(x, data, horizon, level)
        )

    @in_float64
    def forecast(
        self,
        data: Any = None,
        horizon: int | None = None,
        discount: float = 0.0,
        by: Hashable | None = None,
        quantiles: Sequence[float] = (),
        changes: Mapping[Hashable, Any] | None = None,
        draws: int = 2000,
        seed: int = 0,
        *,
        level: float = 0.95,
    ) -> Forecast:
        """What subjects so far will bring, each and in sum, with how far to trust that.

        A `FitWarning` says if the model misses the rows that it was fitted to, if most of the value
        lies beyond their longest time, or if the mean is infinite or has no bound. The ranges allow
        for fits that are about as good.

        Args:
            data: The subjects so far, as for `predict_remaining`. Time 0 is a new subject.
            horizon: How many steps from now count. By default, the rest of life.
            discount: The rate a step. The k-th step from now counts (1 + discount)^-k.
            by: A column, for whose values there is a total each.
            quantiles: Of each group's sum, such as [0.05, 0.995].
            changes: New values of covariates from now on: one for all rows, or one for each.
                A plan such as {1: 30, 13: 33} gives the value from each of those steps on.
            draws: How many futures to simulate, for the quantiles. The expectations need none.
            seed: Decides the draws.
            level: The intervals' coverage.
        """
        options = {"quantiles": quantiles, "changes": changes, "draws": draws, "level": level}
        period = Horizon.checked(horizon, discount)
        return self.checked_forecast(data, period, by, seed=seed, **options).with_warnings_given()

    def checked_forecast(
        self, data: Any, period: Horizon, by: Hashable | None, **options: Any
    ) -> Forecast:
        """`forecast`, without giving its warnings."""
        ahead = forecast_of(self, data, period, by=by, **options)
        is_known = by is None and self.data is not None
        misfits = self.misfits if is_known else misfits_of(self, data, by)
        return dataclasses.replace(ahead, misfits=tuple(misfits))

    def state_probabilities(self, data: Any = None) -> pd.DataFrame:
        """The probability of each level given a row's totals or readings, by (row, step).

        A path from totals rests on the model's structure. A `FitWarning` says if other fits that
        are about as good give other paths.
        """
        return hidden_path.state_probabilities(self.focus(), data)

    def most_likely_path(self, data: Any = None) -> pd.Series:
        """Each row's likeliest sequence of levels, counted from 1 and indexed by (row, step).

        That is the likeliest path as a whole, by Viterbi's recursion. It may differ from each
        step's likeliest level, and of equally likely paths it gives one. Without additive or
        constant means, a long stretch between readings may be past a limit.
        """
        return hidden_path.most_likely_path(self.focus(), data)

    def reward_path(self, data: Any = None) -> pd.Series | pd.DataFrame:
        """Each visit's expected reward given a row's totals or readings, indexed by (row, step).

        A row's visits add up to its total. As `state_probabilities`, it rests on the model.
        Several rewards give a table, with a column for each.
        """
        paths = answers(self, lambda x: hidden_path.reward_path(x, data))
        if not self.family.reward_names:
            return paths[0]
        table = side_by_side(self.family.endings, (path.to_frame() for path in paths))
        table.attrs = paths[0].attrs
        return table

    def exit_probabilities(self, data: Any = None) -> pd.DataFrame:
        """The probability that each row left an IEM at the bottom or the top, or will."""
        return hidden_path.exit_probabilities(self.focus(), data)

    def simulate(
        self,
        covariates: Any,
        seed: int = 0,
        *,
        exits: bool | None = None,
        entry: str | None = None,
        deadline: str | None = None,
        uncertainty: bool = False,
        readings: int | None = None,
    ) -> pd.DataFrame:
        """Like `rrdph_jax.simulate` at the estimates, with rewards in the data's own unit.

        By default the exits are there if the fit's rows had them. With `uncertainty`, the seed also
        draws the parameters, once for all the rows: from the posterior, or from the estimate's
        normal law.
        """
        frame = covariates_of(self, covariates)
        scheme = wants_exits(self, exits), window_of(frame, entry, deadline)
        warn_if_not_identified(self, frame, rewards=True, sides=scheme[0])
        theta = self.theta
        if uncertainty:
            theta = self.with_new_groups(self.family.link(frame, self.held)[0])._drawn_theta(seed)
        who = covariates if isinstance(covariates, Observations) else frame
        frame, outcomes = draw_table(self.family, theta, self.held, who, seed, *scheme, readings)
        units = self.reward_unit
        if not self.family.reward_names:
            units = {name: units for name in outcomes if name.startswith("reward")}
        outcomes |= {name: outcomes[name] * unit for name, unit in units.items() if unit != 1}
        return with_outcomes(self.family, frame, outcomes)

    def _drawn_theta(self, seed: int) -> np.ndarray:
        # The parameters must not share the subjects' random numbers.
        own = np.random.SeedSequence(checked_count(seed, "seed")).spawn(1)[0].generate_state(1)
        return self.theta_draws(1, int(own[0]))[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result as JSON, without its rows. `rrdph_jax.load` reads it back."""
        saved_files.save(estimate_json(self, self.misfits), path, self.data)

    def report(
        self, path: str | os.PathLike[str], data: Any = None, *, forecast: Forecast | None = None
    ) -> ReportWarnings:
        """Write one self-contained HTML page: the answers first, then the estimates and checks.

        It shows the given `forecast`, or else one of its own for the running subjects.

        Returns the page's warnings as a list of texts. Its `misfits` are those which say that the
        model fits an outcome badly.
        """
        return write_report(self, path, data, forecast)

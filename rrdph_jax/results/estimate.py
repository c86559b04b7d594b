"""What a fit and a posterior have in common: a model with values, ready to answer questions."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import pandas as pd

from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.mdph import MDPH
from rrdph_jax.distributions.rrdph import RRDPH
from rrdph_jax.errors import DataError
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.simulate import draw, window_of, with_outcomes
from rrdph_jax.prediction import forecasts, hidden_path, scores
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.identified import warn_if_not_identified
from rrdph_jax.prediction.subjects import covariates_of, models_rewards, wants_exits
from rrdph_jax.reporting.notebook import estimate_html
from rrdph_jax.reporting.report import ReportWarnings, write_report
from rrdph_jax.results import storage


class Estimate(FittedModel):
    """The methods that `Fit` and `Posterior` share."""

    def _repr_html_(self) -> str:
        return estimate_html(self)

    def distribution(self, row: Any = None) -> DPH | MDPH | RRDPH:
        """The fitted distribution for one row of covariates, counting rewards in `reward_unit`."""
        if row is None and self.family.variables:
            raise DataError(f"Pass a row with the covariates {', '.join(self.family.variables)}.")
        is_empty = row is None or (isinstance(row, Mapping) and not row)
        frame = covariates_of(self, 1 if is_empty else row)
        if len(frame) != 1:
            raise DataError(f"Expected one row of covariates, got {len(frame)}.")
        warn_if_not_identified(self, frame, models_rewards(self), sides=False)
        dist = self.family.distribution(self.theta, self.held, frame)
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
        return forecasts.predict(self, rows, quantiles, level, exits)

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
        return forecasts.predict_survival(self, rows, times, level, exits)

    def predict_remaining(
        self, data: Any = None, *, horizon: int | None = None, level: float | None = 0.95
    ) -> pd.DataFrame:
        """The expected further time and reward, given each row's time and reward so far.

        Rows without an event column are all still running, and one that has ended gets 0.
        `horizon` adds `end_probability`, the chance of ending within so many more steps.

        Args:
            data: The subjects so far, with the fit's columns. By default, the fit's own rows.
            horizon: A number of further steps.
            level: The intervals' coverage, or None to skip them.
        """
        return forecasts.predict_remaining(self, data, horizon, level)

    def state_probabilities(self, data: Any = None) -> pd.DataFrame:
        """The probability of each level given a row's totals, indexed by (row, step)."""
        return hidden_path.state_probabilities(self, data)

    def exit_probabilities(self, data: Any = None) -> pd.DataFrame:
        """The probability that each row left an IEM at the bottom or the top, or will."""
        return hidden_path.exit_probabilities(self, data)

    def simulate(
        self,
        covariates: Any,
        seed: int = 0,
        *,
        exits: bool | None = None,
        entry: str | None = None,
        deadline: str | None = None,
    ) -> pd.DataFrame:
        """Like `rrdph_jax.simulate` at the estimates, with rewards in the data's own unit.

        By default the exits are there if the fit's rows had them.
        """
        frame = covariates_of(self, covariates)
        scheme = wants_exits(self, exits), window_of(frame, entry, deadline)
        warn_if_not_identified(self, frame, rewards=True, sides=scheme[0])
        outcomes = draw(self.family, self.theta, self.held, frame, seed, *scheme)
        if self.reward_unit != 1:
            outcomes |= {
                k: v * self.reward_unit for k, v in outcomes.items() if k.startswith("reward")
            }
        return with_outcomes(self.family, frame, outcomes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result as JSON, without its rows. `rrdph_jax.load` reads it back."""
        storage.save(self, path)

    def report(self, path: str | os.PathLike[str], data: Any = None) -> ReportWarnings:
        """Write one self-contained HTML page with the estimates, warnings and plots.

        Returns the page's warnings as a list of texts. Its `misfits` are those which say that the
        model fits an outcome badly.
        """
        return write_report(self, path, data)

"""The result of a maximum-likelihood fit."""

import warnings
from typing import Any

import pandas as pd

from rrdph_jax.errors import FitWarning
from rrdph_jax.inference.mle.exact_totals import with_rewards_held
from rrdph_jax.inference.mle.profile import Profiler
from rrdph_jax.inference.mle.profile_table import profile_table
from rrdph_jax.likelihood.placement import Placement
from rrdph_jax.models.family import Key
from rrdph_jax.prediction.fitted import FitRecord
from rrdph_jax.prediction.heavy_tails import why_no_mean
from rrdph_jax.prediction.intervals import check_level
from rrdph_jax.reporting import printouts, tables
from rrdph_jax.results.estimate import Estimate
from rrdph_jax.results.fingerprint import own_setup


class Fit(FitRecord, Estimate):
    """A fitted model. Printing it gives a readable table.

    Attributes:
        log_likelihood: Its value at `params`, without any penalty.
        n_obs: The sum of the rows' weights.
        n_params: How many parameters are free and identified.
        converged: Whether the tolerance was met.
        status: The same in words, with the parameters that are on the boundary.
        optima: A table of each distinct optimum, best first.
        trace: The objective along the final run.
        n_iter: The iterations of that run.
        n_evals: The passes over the data, of all runs together.
        data: The rows that were used; None after loading.

    Example:
        >>> fit.summary().index[0]
        ('inertia', 'Intercept')
        >>> list(fit.predict({"x": [1]}, level=None))
        ['expected_time', 'expected_reward']
        >>> fit.state_probabilities({"x": [1], "time": [4], "reward": [9]}).shape
        (4, 3)
    """

    def __repr__(self) -> str:
        score = f"log-likelihood {self.log_likelihood:.2f}"
        return f"<Fit of {tables.title(self.model)}: {score}, {self.status}>"

    def __str__(self) -> str:
        return printouts.fit_text(self)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix, indexed both ways by (block, term)."""
        index = tables.parameter_index(self.family)
        return pd.DataFrame(self.uncertainty.covariance(self._gradients), index, index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors, Wald intervals and p-values, indexed by (block, term).

        Where a coefficient is itself a logit, the table also has the probability and mean reward.
        Reward effects have their `multiplier`.
        """
        return tables.summary(self, level)

    def levels(self, level: float = 0.95) -> pd.DataFrame:
        """Each level's reward probability and mean reward a visit, in the data's own unit.

        Only geometric and Bernoulli rewards have the probability. With reward effects, the values
        are those where their terms are 0. A free start adds `start_share`, and a power tail adds
        `scale`, the mean before frailty. A warning names the levels that have no interval, unless
        they were fixed.
        """
        table = tables.levels(self, level)
        if self.tail_index <= 1:
            warnings.warn(why_no_mean(self), FitWarning, stacklevel=2)
        if doubt := tables.level_doubt(self):
            warnings.warn(doubt, FitWarning, stacklevel=2)
        return table

    def profile_intervals(
        self, parameters: list[Key] | None = None, *, level: float = 0.95, data: Any = None
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, which also exist on the boundary. An open side is infinite.

        `parameters` lists blocks or (block, term) pairs. A loaded fit needs its `data` again.
        """
        check_level(level)
        setup = own_setup(self, data)
        if self.has_exact_totals:
            setup = with_rewards_held(setup, self.theta)
        # Perhaps only one process of several asks.
        placement = (self.placement or Placement.of()).alone()
        with placement.settings():
            profiler = Profiler(setup, self.theta, self.log_likelihood, placement)
            return profile_table(profiler, self.summary(), parameters, level)

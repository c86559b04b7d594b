"""`Fit` and `Posterior`: what each adds to an `Estimate`."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rrdph_jax.analysis import (
    FitRecord,
    PosteriorRecord,
    check_level,
    one_subject,
    why_no_mean,
)
from rrdph_jax.data import listing
from rrdph_jax.inference import FIXED, Placement, Profiler, held_if_exact, profile_table
from rrdph_jax.models import Key
from rrdph_jax.results import arviz_export
from rrdph_jax.results.estimate import Estimate
from rrdph_jax.results.storage import own_setup
from rrdph_jax.results.text import coefficients, level_tables, printouts, tables
from rrdph_jax.support import FitWarning, warn


class Fit(FitRecord, Estimate):
    """A fitted model. Printing it gives a readable table.

    Attributes:
        log_likelihood: Its value at `params`, without any penalty. Group effects are among those.
        n_obs: The sum of the rows' weights.
        n_params: How many parameters are free and identified. A group effect counts for a share.
        converged: Whether the tolerance was met.
        status: How the search ended, in words, with the parameters that are on the boundary.
        optima: A table of each distinct optimum, best first.
        trace: The objective along the final run.
        n_iter: The iterations of that run.
        n_evals: The passes over the data, of all runs together.
        seconds: How long the search took, with any compiling.
        data: The rows that were used; None after loading.

    Example:
        >>> fit.summary().index[0]
        ('inertia', 'Intercept')
        >>> list(fit.predict({"x": [1]}, level=None))
        ['expected_time', 'expected_reward']
        >>> fit.state_probabilities({"x": [1], "time": [4], "reward": [9]}).shape
        (4, 3)
    """

    _public: ClassVar[str] = """
        covariance notes boundary profile_intervals aic bic n_params method penalty optima trace
        n_iter n_evals seconds has_exact_totals not_tried marginal_log_likelihood
    """

    def __repr__(self) -> str:
        score = f"log-likelihood {self.log_likelihood:.2f}"
        return f"<Fit of {tables.title(self.model)}: {score}, {self.status}>"

    def __str__(self) -> str:
        return printouts.fit_text(self, self.misfits)

    def _drawn_theta(self, seed: int) -> np.ndarray:
        if names := [f"{block} [{term}]" for (block, term), x in self.notes.items() if x != FIXED]:
            message = f"The draws leave out the uncertainty of {listing(names)}: no standard error."
            warn(message, FitWarning)
        return super()._drawn_theta(seed)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix, indexed both ways by (block, term)."""
        index = coefficients.parameter_index(self.family)
        return pd.DataFrame(self.uncertainty.covariance(self._gradients), index, index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors, Wald intervals and p-values, indexed by (block, term).

        Where a coefficient is itself a logit, the table also has the probability and mean reward.
        Reward effects have their `multiplier`.
        """
        return coefficients.summary(self, level)

    def levels(self, level: float = 0.95, *, at: Any = None) -> pd.DataFrame:
        """Each level's reward probability and mean reward a visit, in the data's own unit.

        Only geometric and Bernoulli rewards have the probability. With reward effects, the values
        are those where their terms are 0, or `at` one row of covariates. A free start adds
        `start_share`, and a power tail adds `scale`, the mean before frailty. A warning names the
        levels that have no interval, unless they were fixed.
        """
        subject = None if at is None else one_subject(self, at)
        table = level_tables.levels_of_each(self, level, subject)
        for focus in self.focuses:
            if focus.tail_index <= 1:
                warn(why_no_mean(focus), FitWarning)
            if doubt := level_tables.level_doubt(focus, subject):
                warn(doubt, FitWarning)
        return table

    def profile_intervals(
        self, parameters: list[Key] | None = None, *, level: float = 0.95, data: Any = None
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, which also exist on the boundary. An open side is infinite.

        `parameters` lists blocks or (block, term) pairs. A loaded fit needs its `data` again.
        """
        check_level(level)
        self.family.refuse_groups("profile_intervals", "Sample the posterior for such intervals.")
        setup = own_setup(self, data)
        if self.has_exact_totals:
            setup = held_if_exact(setup, self.theta)
        # Perhaps only one process of several asks.
        placement = (self.placement or Placement.of()).alone()
        with placement.settings():
            profiler = Profiler(setup, self.theta, self.log_likelihood, placement)
            return profile_table(profiler, self.summary(), parameters, level)


class Posterior(PosteriorRecord, Estimate):
    """A posterior sample. `params` holds its means, and printing it gives a readable table.

    Attributes:
        draws: The flattened coefficients, shaped (chain, draw, coefficient). They are of all modes.
        priors: Each coefficient's prior, in words.
        cautions: The warnings that sampling gave.
        data: The rows that were used; None after loading.

    Example:
        >>> options = {"chains": 1, "warmup": 20, "draws": 20, "init": truth}  # far too few
        >>> posterior = rr.sample_posterior(model, table, **options)
        >>> posterior.converged
        False
    """

    _public: ClassVar[str] = """
        samples draws modes priors cautions divergences diverging n_steps energy to_arviz
    """

    def __repr__(self) -> str:
        return f"<Posterior of {tables.title(self.model)}: {self.status}>"

    def __str__(self) -> str:
        return printouts.posterior_text(self, self.misfits)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Means, central intervals, R-hat and effective sample sizes, indexed by (block, term)."""
        return coefficients.summary(self, level)

    def levels(self, level: float = 0.95, *, at: Any = None) -> pd.DataFrame:
        """Each level's reward probability and mean reward a visit: medians and intervals.

        With reward effects, they are those where their terms are 0, or `at` one row of covariates.
        """
        return level_tables.levels_of_each(
            self, level, None if at is None else one_subject(self, at)
        )

    def to_arviz(
        self,
        data: Any = None,
        *,
        thin: int = 1,
        seed: int = 0,
        prior: bool | Mapping[Key, Any] = False,
    ) -> Any:
        """The draws for ArviZ, with each subject's log-likelihood and posterior predictive draws.

        A loaded posterior needs its `data` again. `thin` keeps one draw in so many, which saves
        time and memory. Predictive outcomes are censored as the data were.

        `prior=True` adds the groups "prior" and "prior_predictive", whose lives are not censored.
        A file does not hold priors of your own, so after loading pass those as `prior`.
        """
        return arviz_export.to_arviz(self, data, thin, seed, prior)

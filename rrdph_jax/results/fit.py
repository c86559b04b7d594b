"""The result of a maximum-likelihood fit."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.errors import FitWarning
from rrdph_jax.inference.mle import uncertainty
from rrdph_jax.inference.mle.uncertainty import Uncertainty
from rrdph_jax.models.family import Key
from rrdph_jax.models.iem import IEMFamily
from rrdph_jax.reporting import tables
from rrdph_jax.results.estimate import Estimate
from rrdph_jax.results.fingerprint import own_setup


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Fit(Estimate):
    """A fitted model. Printing it gives a readable table.

    Attributes:
        log_likelihood: Its value at `params`.
        n_params: How many parameters are free and identified; this is what AIC and BIC count.
        method: "em" or "mle".
        converged: Whether the tolerance was met. An optimum on the boundary counts.
        status: The same in words, with the parameters that are on the boundary.
        n_iter: The iterations of the final run.
        n_evals: The passes over the data, of all runs together.
        trace: The log-likelihood at the final run's start and after each of its iterations.
        optima: Each distinct optimum, best first, and how many starts found it.
        fingerprint: Tells whether two fits were made on the same outcomes.
        structure: What is known of the uncertainty without the Hessian.
        information: Gives the observed information along the basis. It is called on first need.
    """

    log_likelihood: float
    n_params: int
    method: str
    converged: bool
    status: str
    n_iter: int
    n_evals: int
    trace: np.ndarray
    optima: pd.DataFrame
    fingerprint: str
    structure: Uncertainty
    information: Callable[[], np.ndarray]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"information": functools.partial(np.asarray, self.information())}

    def __repr__(self) -> str:
        score = f"log-likelihood {self.log_likelihood:.2f}"
        return f"<Fit of {tables.title(self.model)}: {score}, {self.status}>"

    def __str__(self) -> str:
        return tables.fit_text(self)

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `n_obs` as the sample size."""
        return math.log(self.n_obs or math.nan) * self.n_params - 2 * self.log_likelihood

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """The inverse of the observed information, where it has one."""
        return uncertainty.from_information(self.structure, self.information(), self.n_obs)

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return self.family.jacobian(self.theta, self.held)

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """Standard errors, shaped like `params`. Where one is NaN, `notes` says why."""
        return self.family.unflatten(self.uncertainty.std_errors(self._gradients))

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix, indexed both ways by (block, term)."""
        index = tables.parameter_index(self.family)
        return pd.DataFrame(self.uncertainty.covariance(self._gradients), index, index)

    @property
    def notes(self) -> dict[tuple[str, str], str]:
        """For each (block, term) without a standard error, the reason."""
        return self.notes_from(self.uncertainty)

    @property
    def boundary(self) -> list[tuple[str, str]]:
        """The (block, term) of each estimate that makes a probability 0 or 1."""
        notes = self.notes_from(self.structure)
        return [label for label, note in notes.items() if note == uncertainty.BOUNDARY]

    def notes_from(self, known: Uncertainty) -> dict[tuple[str, str], str]:
        """The notes that follow from what is known."""
        notes = np.array(known.notes(self._gradients), object)
        if not isinstance(self.family, IEMFamily):
            # A probability that has reached exactly 0 or 1 has no gradient, but it is not fixed.
            start = self.family.values(self.family.theta(None, self.held), self.held)
            moved = self.family.values(self.theta, self.held) != start
            notes[(notes == uncertainty.FIXED) & moved] = uncertainty.BOUNDARY
        return {label: note for label, note in zip(self.family.labels, notes, strict=True) if note}

    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Normal draws. What is on the boundary or not identified stays at its estimate."""
        return self.theta + self.uncertainty.deviations(n, seed)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors, Wald intervals and p-values, indexed by (block, term).

        Where a coefficient is itself a logit, the table also has the probability and mean reward.
        """
        return tables.summary(self, level)

    def levels(self, level: float = 0.95) -> pd.DataFrame:
        """Each state's reward probability and mean reward a visit, in the data's own unit."""
        return tables.levels(self, level)

    def profile_intervals(
        self, parameters: list[Key] | None = None, *, level: float = 0.95, data: Any = None
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, which also exist on the boundary. An open side is infinite.

        `parameters` lists blocks or (block, term) pairs. A loaded fit needs its `data` again.
        """
        from rrdph_jax.inference.mle.profile import Profiler

        tables.check_level(level)
        family, table = self.family, self.summary()[["estimate", "std_error"]]
        keys = [parameters] if isinstance(parameters, str | tuple) else parameters or family.terms
        places = [int(i) for key in keys for i in family.locate(key, "parameters")]
        places = [i for i in places if self.notes.get(family.labels[i]) != uncertainty.FIXED]
        profiler = Profiler(own_setup(self, data), self.theta, self.log_likelihood)
        ends = [profiler.interval(i, table.std_error.iloc[i], level) for i in places]
        if profiler.highest > self.log_likelihood + 0.01:
            message = f"Profiling found a higher log-likelihood, {profiler.highest:.2f}. "
            message += "Fit again with more starts."
            warnings.warn(message, FitWarning, stacklevel=2)
        lower, upper = np.reshape(ends, (-1, 2)).T
        return table.iloc[places][["estimate"]].assign(lower=lower, upper=upper)

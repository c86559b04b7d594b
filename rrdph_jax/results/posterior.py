"""Draws from an IEM's posterior."""

from typing import Any

import pandas as pd

from rrdph_jax.prediction.fitted import PosteriorRecord
from rrdph_jax.reporting import printouts, tables
from rrdph_jax.results import arviz_export
from rrdph_jax.results.estimate import Estimate


class Posterior(PosteriorRecord, Estimate):
    """A posterior sample. `params` holds its means, and printing it gives a readable table.

    Attributes:
        draws: The flattened coefficients, shaped (chain, draw, coefficient).
        priors: Each coefficient's prior, in words.
        cautions: The warnings that sampling gave.
        data: The rows that were used; None after loading.

    Example:
        >>> options = {"chains": 1, "warmup": 20, "draws": 20, "init": truth}  # far too few
        >>> posterior = rr.sample_posterior(model, table, **options)
        >>> posterior.converged
        False
    """

    def __repr__(self) -> str:
        return f"<Posterior of {tables.title(self.model)}: {self.status}>"

    def __str__(self) -> str:
        return printouts.posterior_text(self)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Means, central intervals, R-hat and effective sample sizes, indexed by (block, term)."""
        return tables.summary(self, level)

    def levels(self, level: float = 0.95) -> pd.DataFrame:
        """Each level's reward probability and mean reward a visit: medians and intervals."""
        return tables.levels(self, level)

    def to_arviz(self, data: Any = None, *, thin: int = 1, seed: int = 0) -> Any:
        """The draws for ArviZ, with each subject's log-likelihood and posterior predictive draws.

        A loaded posterior needs its `data` again. `thin` keeps one draw in so many, which saves
        time and memory. Predictive outcomes are censored as the data were.
        """
        return arviz_export.to_arviz(self, data, thin, seed)

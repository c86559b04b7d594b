"""The fits of a bootstrap's replicates."""

from collections.abc import Sequence

import pandas as pd

from rrdph_jax.reporting import tables
from rrdph_jax.results.batch import Batch
from rrdph_jax.results.fit import Fit


class Bootstrap(Batch):
    """The fits of the replicates, and the fit that they vary around."""

    def __init__(self, fit: Fit, replicates: Sequence[Fit]) -> None:
        super().__init__(replicates, range(len(replicates)))
        self.fit = fit

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Standard errors, bias and percentile intervals, from the replicates that converged."""
        tables.check_level(level)
        index, family = tables.parameter_index(self.fit.family), self.fit.family
        rows = [family.values(fit.theta, fit.held) for fit in self if fit.converged]
        values, estimate = (
            pd.DataFrame(rows, columns=index),
            family.values(self.fit.theta, self.fit.held),
        )
        return pd.DataFrame(
            {
                "estimate": pd.Series(estimate, index),
                "std_error": values.std(),
                "bias": values.mean() - estimate,
                "lower": values.quantile((1 - level) / 2),
                "upper": values.quantile((1 + level) / 2),
            }
        )

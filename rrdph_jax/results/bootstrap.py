"""The bootstrap, on top of batch fitting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.observations import Observations
from rrdph_jax.distributions.checks import checked_count
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.inference.options import Options
from rrdph_jax.inference.progress import Progress
from rrdph_jax.models.censored import redraw, subjects
from rrdph_jax.models.setup import Setup
from rrdph_jax.results import tables
from rrdph_jax.results.batch import Batch, fit_jobs
from rrdph_jax.results.fingerprint import own_setup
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


def bootstrap(
    fit: Fit,
    data: Any = None,
    replicates: int = 200,
    kind: str = "cases",
    *,
    seed: int = 0,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Bootstrap:
    """Fit the model again to resampled data, each time starting from the estimates.

    Args:
        fit: The fit whose variability is wanted.
        data: The rows that it was fitted on; needed only for a loaded fit.
        replicates: How many data sets to draw.
        kind: "cases" draws subjects with replacement. "parametric" keeps the covariates and the
            pattern of censoring and missing rewards, and draws outcomes from the fit.
        seed: Decides the draws.
        progress: See `fit`.
        devices: See `fit`.
    """
    if kind not in ("cases", "parametric"):
        raise ParameterError(f"kind must be cases or parametric; got {kind!r}.")
    count, rows = checked_count(replicates, "replicates", least=1), own_setup(fit, data).data
    if np.any(rows.weights % 1):
        raise DataError("The bootstrap draws whole subjects, so the weights must be whole numbers.")
    rng = np.random.default_rng(checked_count(seed, "seed"))
    with Progress(progress) as say:
        if kind == "cases":
            samples = [_cases(rows, rng) for _ in range(count)]
        else:
            rows = subjects(rows)
            samples = [redraw(fit.family, fit.theta, fit.held, rows, rng) for _ in range(count)]
        jobs = [(Setup.of(fit.family, sample, fit.held), fit.theta) for sample in samples]
        return Bootstrap(fit, fit_jobs(jobs, Options(fit.method), devices, say))


def _cases(rows: Observations, rng: np.random.Generator) -> Observations:
    counts = rng.multinomial(int(rows.n_obs), rows.weights / rows.n_obs)
    return rows.with_weights(counts).take(counts > 0)

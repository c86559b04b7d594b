"""`bootstrap`: a model fitted again to resampled data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rrdph_jax.arguments import checked_count
from rrdph_jax.data.observations import Observations
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.fitting.many import fit_jobs
from rrdph_jax.inference.mle.options import Options
from rrdph_jax.models.censored import redraw, subjects
from rrdph_jax.models.setup import Setup
from rrdph_jax.progress import Progress
from rrdph_jax.results.bootstrap import Bootstrap
from rrdph_jax.results.fingerprint import own_setup
from rrdph_jax.results.fit import Fit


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

"""`cross_validate`: a model's score on rows that it was not fitted on."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.arguments import checked_count
from rrdph_jax.data.messages import warn
from rrdph_jax.errors import DataError
from rrdph_jax.fitting.many import fit_jobs
from rrdph_jax.fitting.single import first_start
from rrdph_jax.fitting.subjects import are_counts, deal, subjects_of
from rrdph_jax.inference.mle.options import TOL, Options
from rrdph_jax.likelihood.function import Likelihood
from rrdph_jax.likelihood.placement import Placement
from rrdph_jax.likelihood.planning import require_float64
from rrdph_jax.models.family import Key, Params
from rrdph_jax.models.penalty import checked_scale
from rrdph_jax.models.setup import Model, Setup, set_up
from rrdph_jax.progress import Progress, Say
from rrdph_jax.results.batch import Batch
from rrdph_jax.results.validation import CrossValidation


def cross_validate(
    model: Model,
    data: Any,
    folds: int = 5,
    seed: int = 0,
    *,
    method: str = "auto",
    init: Params | None = None,
    starts: int | None = None,
    fixed: Mapping[Key, Any] | None = None,
    penalty: bool | float | None = None,
    max_iter: int | None = None,
    tol: float = TOL,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    schedule: str = "auto",
) -> CrossValidation:
    """Fit all folds but one, score that one, and so on for each. The fits are one batch.

    A row whose weight is a whole number counts as so many subjects, who are dealt to the folds one
    by one. The formulas learn their categories and transforms from all the rows.

    Args:
        model: See `fit`, as for the keywords.
        data: Observations, or any source with the columns "time" and "reward".
        folds: Into how many parts to split the subjects.
        seed: Decides the folds and the starts.

    Returns:
        The held-out scores.

    Raises:
        ParameterError: An option or a starting value is not valid.
        DataError: The rows cannot be read, or the model cannot produce one.
        FormulaError: A formula does not suit the data.
        LimitError: The work is past a limit. The message gives the remedy.

    Example:
        >>> rr.cross_validate(model, table, init=truth).score < fit.score()
        True
    """
    require_float64()
    options = Options(method, starts, max_iter=max_iter, tol=tol, seed=seed, schedule=schedule)
    count = checked_count(folds, "folds", least=2)
    placement = Placement.of(devices, schedule)
    setup = set_up(model, data, fixed, checked_scale(penalty))
    warn_of_heavy_rows(setup.data.weights)
    with Progress(progress) as say, placement.settings():
        return validated(setup, first_start(setup, init), count, options, placement, say)


def warn_of_heavy_rows(weights: np.ndarray) -> None:
    """Warn if each row is to be held out whole, though some weigh as much as several subjects."""
    if not are_counts(weights) and weights.max() >= 2 * min(np.median(weights[weights > 0]), 1):
        warn(
            "The weights are mostly fractional, so cross-validation takes each row for one subject "
            "and holds it out whole. If a row stands for several, give their number as its weight."
        )


def validated(
    setup: Setup,
    first: np.ndarray | None,
    folds: int,
    options: Options,
    placement: Placement,
    say: Say,
) -> CrossValidation:
    """The same, for a model that has been set up."""
    rows = setup.data
    held_out = deal(rows.weights, folds, options.seed)
    # With weights of 0 for the held-out rows, every fold has the same shape and so one program.
    kept = [rows.with_weights(rows.weights - weights) for weights in held_out]
    jobs = [(Setup.of(setup.family, x, setup.held, setup.penalty_scale), first) for x in kept]
    fits = Batch(fit_jobs(jobs, options, placement, say), range(folds))
    if failures := [fit.status for fit in fits if np.isnan(fit.log_likelihood)]:
        raise DataError(f"{len(failures)} of {folds} folds could not be fitted. One {failures[0]}")

    likelihood = Likelihood(setup, devices=placement.devices, schedule=placement.schedule.name)
    logs = np.where(held_out > 0, [likelihood.pointwise(fit.params) for fit in fits], 0.0)
    sums = held_out * logs
    score = sums.sum() / rows.n_obs
    n_subjects = subjects_of(rows.weights).sum()
    with np.errstate(invalid="ignore"):
        variance = np.sum(held_out * (logs - score) ** 2) / rows.n_obs / (n_subjects - 1)
        of_rows = pd.Series(sums.sum(0) / rows.weights, rows.index, name="log_prob")
    return CrossValidation(
        float(score), float(np.sqrt(variance)), sums.sum(1) / held_out.sum(1), of_rows, fits
    )

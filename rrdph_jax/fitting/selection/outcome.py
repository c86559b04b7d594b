"""From the trials to the table that the user sees."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from rrdph_jax.data.observations import Observations
from rrdph_jax.errors import RRDPHError
from rrdph_jax.fitting.selection.trials import Trial
from rrdph_jax.results.selection import Selection

_SCORES = "n_params", "log_likelihood", "aic", "bic"


def criterion_of(trial: Trial, criterion: str) -> float:
    """Lower is better. Cross-validation is put on the scale of AIC."""
    assert trial.fit is not None
    if criterion == "cv":
        return -2 * trial.fit.n_obs * trial.cv_score
    return float(getattr(trial.fit, criterion))


def selection_of(
    trials: list[Trial], best: Trial, rows: Observations, criterion: str, interrupted: bool
) -> Selection:
    """`trials` starts with the paper's model."""
    assert best.fit is not None
    is_discrete = best.fit.family.layout.law.is_discrete
    complete = [x for x in trials if x.rows is rows]
    models = {x.recipe.model for x in complete}
    screened = [x for x in trials if x.rows is not rows]
    leader = min((x.fit.aic for x in screened if x.fit is not None), default=math.nan)

    def is_scored(trial: Trial) -> bool:
        law = trial.recipe.model.layout.law
        return trial.rows is rows and trial.fit is not None and law.is_discrete == is_discrete

    def record(trial: Trial) -> dict[str, Any]:
        scored = is_scored(trial)
        return {
            **dataclasses.asdict(trial.recipe.model),
            **{name: getattr(trial.fit, name) if scored else math.nan for name in _SCORES},
            **({"cv_score": trial.cv_score} if criterion == "cv" else {}),
            "criterion": criterion_of(trial, criterion) if scored else math.nan,
            "delta": math.nan,
            "is_paper": trial is trials[0],
            "status": _status(trial, is_scored, is_discrete, leader),
            "seconds": trial.seconds,
        }

    shown = [best, *(x for x in complete if x is not best)]
    shown += [x for x in screened if x.recipe.model not in models]
    table = pd.DataFrame(map(record, shown))
    table["delta"] = table.criterion - table.criterion[0]
    order = [0, *table[1:].sort_values("criterion", kind="stable").index]
    fits = {k: fit for k, i in enumerate(order) if is_scored(shown[i]) and (fit := shown[i].fit)}
    return Selection(
        best.fit, table.loc[order].reset_index(drop=True), fits, criterion, interrupted
    )


def _status(
    trial: Trial, is_scored: Callable[[Trial], bool], is_discrete: bool, leader: float
) -> str:
    if trial.recipe.model.layout.law.is_discrete != is_discrete:
        return "not fitted: it gives probabilities of whole numbers, and gamma gives densities"
    if isinstance(trial.error, RRDPHError):
        return f"failed: {trial.error}"
    if trial.error is not None:
        return f"failed: {type(trial.error).__name__}: {trial.error}"
    if trial.fit is None:
        return "interrupted"
    if is_scored(trial):
        return trial.fit.status
    return (
        f"screened: on the screening rows its AIC is {trial.fit.aic - leader:.1f} above the least"
    )

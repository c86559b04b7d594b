"""Leave-one-out scores of posteriors, by ArviZ's Pareto-smoothed importance sampling."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rrdph_jax.data import Observations
from rrdph_jax.inference import checked_rows, plan_problems
from rrdph_jax.results import Posterior, own_setup
from rrdph_jax.support import FitWarning, Progress, in_float64, warn

_MOST_PARETO_K = 0.7
# So many log-probabilities are held at once. For more, each part of the rows takes its own passes.
_MOST_VALUES = 2e8


class _Scores(NamedTuple):
    """For each row, those of one subject."""

    rows: Observations
    elpd: np.ndarray
    pareto_k: np.ndarray
    p_loo: np.ndarray

    def error(self, values: np.ndarray) -> float:
        """The standard error of a sum over the subjects."""
        weights = self.rows.weights
        return float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))

    def error_beside(self, other: "_Scores") -> float:
        """That of the difference, which takes the same rows in the same order."""
        mine, others = (
            np.column_stack([np.asarray(x.time), x.paid, x.weights])
            for x in (self.rows, other.rows)
        )
        is_paired = np.array_equal(mine, others, equal_nan=True)
        return self.error(self.elpd - other.elpd) if is_paired else np.nan


def loo_columns(posteriors: Sequence[Posterior], data: Any) -> dict[str, Any]:
    """The columns of `compare` for posteriors of the same outcomes."""
    each = [_scores(posterior, data) for posterior in posteriors]
    elpd = np.array([x.rows.weights @ x.elpd for x in each])
    doubtful = [round(x.rows.weights @ (x.pareto_k > _MOST_PARETO_K)) for x in each]
    if any(doubtful):
        warn(
            f"Up to {max(doubtful):,} subjects weigh so much on a posterior that their scores are "
            "not reliable. See the column high_pareto_k, and use cross_validate instead.",
            FitWarning,
        )
    return {
        "elpd_loo": elpd,
        "se": [x.error(x.elpd) for x in each],
        "p_loo": [x.rows.weights @ x.p_loo for x in each],
        "delta_elpd": elpd.max() - elpd,
        "delta_se": [x.error_beside(each[elpd.argmax()]) for x in each],
        "high_pareto_k": doubtful,
    }


@in_float64
def _scores(posterior: Posterior, data: Any) -> _Scores:
    # This takes a second to import.
    from arviz_stats.base import array_stats

    setup, draws = own_setup(posterior, data), posterior.pooled
    problems, counted = plan_problems([setup]), np.flatnonzero(setup.data.weights)
    problem, found = problems.one(), []
    ess = array_stats.ess(posterior.draws, chain_axis=0, draw_axis=1, method="mean")
    with Progress(None) as say:
        for part in np.array_split(counted, int(len(counted) * len(draws) // _MOST_VALUES) + 1):
            logs = np.zeros((len(part), 1, len(draws)))
            for k, theta in enumerate(draws):
                say(f"leaving one out: {k:,} of {len(draws):,} draws")
                logs[:, 0, k] = np.asarray(checked_rows(theta, problem, problems.places[0]))[part]
            found.append(array_stats.loo(logs, r_eff=ess.mean() / len(draws)))
    return _Scores(setup.data.take(counted), *np.hstack(found))

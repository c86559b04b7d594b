"""The fits of a bootstrap's replicates, and of the folds of a cross-validation."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rrdph_jax.analysis import check_level
from rrdph_jax.inference import BOUNDARY, HIDDEN
from rrdph_jax.models import IEMFamily
from rrdph_jax.results.batch import Batch
from rrdph_jax.results.fit import Fit
from rrdph_jax.results.text import coefficients


class Bootstrap(Batch):
    """The fits of the replicates, and the fit that they vary around.

    Example:
        >>> rr.bootstrap(fit, replicates=3).summary().replicates.tolist()
        [3, 3, 3, 3, 3, 3]
    """

    def __init__(self, fit: Fit, replicates: Sequence[Fit]) -> None:
        super().__init__(replicates, range(len(replicates)))
        self.fit = fit

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, a row for each replicate. NaN where the resample lacks what would tell."""
        return self.fit.family.unflatten(np.where(self.lost, np.nan, self._values))

    @property
    def lost(self) -> np.ndarray:
        """For each replicate and parameter: the whole data identify it, and the resample not."""
        return (self._notes == HIDDEN) & (_structural_notes(self.fit) != HIDDEN)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Standard errors, bias and percentile intervals.

        Each parameter's come from the `replicates` that converged and identify it. Of those,
        `on_boundary` put it on the boundary. An IEM's coefficient is then infinite: it counts in
        the error and the bias with the value at which the search stopped, which makes the error a
        lower bound, and an end of the interval that falls on it is open. If the estimate itself is
        infinite, it has no error and no bias.
        """
        check_level(level)
        family = self.fit.family
        index = coefficients.parameter_index(family)
        counted = self.converged[:, None] & (self._notes != HIDDEN)
        on_boundary = counted & (self._notes == BOUNDARY)
        values = pd.DataFrame(np.where(counted, self._values, np.nan), columns=index)
        is_logit = isinstance(family, IEMFamily)
        infinite = on_boundary & is_logit
        has_no_error = (_structural_notes(self.fit) == BOUNDARY) & is_logit
        estimate = family.values(self.fit.theta, self.fit.held)
        return pd.DataFrame(
            {
                "estimate": pd.Series(estimate, index),
                "std_error": values.std().mask(has_no_error),
                "bias": (values.mean() - estimate).mask(has_no_error),
                "lower": _percentile(values, infinite, (1 - level) / 2),
                "upper": _percentile(values, infinite, (1 + level) / 2),
                "replicates": counted.sum(0),
                "on_boundary": on_boundary.sum(0),
            }
        )

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return np.stack([fit.family.values(fit.theta, fit.held) for fit in self])

    @functools.cached_property
    def _notes(self) -> np.ndarray:
        return np.stack([_structural_notes(fit) for fit in self])


def _structural_notes(fit: Fit) -> np.ndarray:
    """Each parameter's note, of those that need no Hessian."""
    notes = fit.notes_from(fit.structure)
    return np.array([notes.get(label, "") for label in fit.family.labels])


def _percentile(values: pd.DataFrame, infinite: np.ndarray, share: float) -> pd.Series:
    """Each column's quantile, or an open end if it rests on a value that stands for infinity."""
    is_open = np.zeros(values.shape[1], bool)
    for side in ("lower", "higher"):
        neighbour = values.quantile(share, interpolation=side)
        is_open |= (infinite & (values == neighbour).to_numpy()).any(0)
    return values.quantile(share).mask(is_open, -np.inf if share < 0.5 else np.inf)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """How well a model predicts rows that it was not fitted on, in nats a subject.

    Attributes:
        score: The weighted mean of `log_prob`. Higher is better.
        std_error: Its standard error, from the spread of the subjects.
        scores: Each fold's own mean.
        log_prob: Each row's log-probability under the fit that left it out. To compare two models,
            use one seed and take the differences of these, which vary far less.
        fits: The fit that leaves out each fold.

    Example:
        >>> found = rr.cross_validate(model, table, init=truth)
        >>> found.scores.shape, found.log_prob.shape
        ((5,), (400,))
    """

    score: float
    std_error: float
    scores: np.ndarray
    log_prob: pd.Series
    fits: Batch

    def __repr__(self) -> str:
        return (
            f"<CrossValidation of {len(self.scores)} folds: {self.score:.4f} nats a subject, "
            f"standard error {self.std_error:.4f}>"
        )

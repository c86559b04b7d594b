"""The result of cross-validation."""

import dataclasses

import numpy as np
import pandas as pd

from rrdph_jax.results.batch import Batch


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

"""The fits of one model to many data sets: a batch, a bootstrap's replicates, or folds."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import overload

import numpy as np
import pandas as pd

from rrdph_jax.analysis import check_level
from rrdph_jax.inference import BOUNDARY, HIDDEN
from rrdph_jax.models import IEMFamily
from rrdph_jax.results.fit import Fit
from rrdph_jax.results.text import as_html, tables, title


class Batch(Sequence[Fit]):
    """The fits of several data sets, in their order. `batch[i]` is a `Fit`.

    A data set that failed has NaN estimates, and its `status` gives the error.

    Attributes:
        labels: The keys of a dict of data sets, or else their positions.
        terms: For each block, the terms along the last axis of `params`. A term that a data set
            lacks, such as a category that it never takes, is NaN there.

    Example:
        >>> rr.fit_many(model, [table, table], init=truth).params["inertia"].shape
        (2, 2)
    """

    def __init__(self, fits: Sequence[Fit], labels: Sequence[Hashable]) -> None:
        self._fits = list(fits)
        self.labels = list(labels)
        self.terms = {
            block: tuple(dict.fromkeys(term for fit in fits for term in fit.family.terms[block]))
            for block in fits[0].family.terms
        }

    def __len__(self) -> int:
        return len(self._fits)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> list[Fit]: ...
    def __getitem__(self, index: int | slice) -> Fit | list[Fit]:
        return self._fits[index]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} fits, {self.converged.sum()} converged>"

    def _repr_html_(self) -> str:
        facts = {"n_obs": [fit.n_obs for fit in self], "log_likelihood": self.log_likelihood}
        estimates = {
            f"{block} [{term}]": values.reshape(len(self), -1)[:, k]
            for block, values in self.params.items()
            for k, term in enumerate(self.terms[block])
        }
        labels = pd.Index(list(map(str, self.labels)))
        table = pd.DataFrame(facts | estimates | {"status": self.status}, labels)
        return as_html([repr(self).strip("<>"), title(self[0].model)], {"Estimates": table})

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, with the data sets along the first axis."""
        return self._stacked([fit.params for fit in self])

    @property
    def std_errors(self) -> dict[str, np.ndarray]:
        """The standard errors, shaped like `params`."""
        return self._stacked([fit.std_errors for fit in self])

    @property
    def log_likelihood(self) -> np.ndarray:
        """Each fit's log-likelihood."""
        return np.array([fit.log_likelihood for fit in self])

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit converged."""
        return np.array([fit.converged for fit in self])

    @property
    def status(self) -> list[str]:
        """Each fit's status."""
        return [fit.status for fit in self]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The fits' summaries, indexed by (data set, block, term)."""
        return pd.concat([fit.summary(level) for fit in self], keys=self.labels, names=["data"])

    def _stacked(self, each: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        def aligned(fit: Fit, block: str, values: np.ndarray) -> np.ndarray:
            if fit.family.terms[block] == self.terms[block]:
                return values
            return pd.Series(values, fit.family.terms[block]).reindex(self.terms[block]).to_numpy()

        return {
            block: np.stack(
                [aligned(fit, block, x[block]) for fit, x in zip(self, each, strict=True)]
            )
            for block in self.terms
        }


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
        index = tables.parameter_index(family)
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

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

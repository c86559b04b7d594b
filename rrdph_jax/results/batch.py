"""`Batch`, the fits of one model to many data sets; and `load`, which reads any saved result."""

import functools
import numbers
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from rrdph_jax.analysis import Horizon
from rrdph_jax.data import fold, listing, show
from rrdph_jax.results.batch_forecast import forecast_of_batch, rows_of_each
from rrdph_jax.results.fit import Fit, Posterior
from rrdph_jax.results.forecast import Forecast
from rrdph_jax.results.report import ReportWarnings, write_batch_report
from rrdph_jax.results.storage import saved_files
from rrdph_jax.results.text import as_html, title
from rrdph_jax.support import ParameterError, in_float64, option


class Batch(Sequence[Fit]):
    """The fits of several data sets, in their order.

    `batch["label"]` is a `Fit`, and so is `batch[i]` for a position. If the batch was made by a
    column of whole numbers, those are its labels, and `list(batch)` goes by position.

    A data set that failed has NaN estimates, and its `status` gives the error.

    Attributes:
        labels: The groups, or the keys of a dict of data sets, or else their positions.
        by: The columns whose values the labels are, if there are any.
        terms: For each block, the terms along the last axis of `params`. A term that a data set
            lacks, such as a category that it never takes, is NaN there.

    Example:
        >>> rr.fit_many(model, [table, table], init=truth).params["inertia"].shape
        (2, 2)
    """

    def __init__(
        self, fits: Sequence[Fit], labels: Sequence[Hashable], by: Sequence[Hashable] = ()
    ) -> None:
        self._fits = list(fits)
        self.by = list(by)
        self.labels = list(labels)
        self.terms = {
            block: tuple(dict.fromkeys(term for fit in fits for term in fit.family.terms[block]))
            for block in fits[0].family.terms
        }

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits)

    def __reversed__(self) -> Iterator[Fit]:
        return reversed(self._fits)

    @overload
    def __getitem__(self, key: float | str | tuple[Any, ...]) -> Fit: ...
    @overload
    def __getitem__(self, key: slice) -> list[Fit]: ...
    def __getitem__(self, key: Any) -> Fit | list[Fit]:
        has_numbers = self.by and all(isinstance(x, numbers.Real) for x in self.labels)
        if isinstance(key, slice) or (isinstance(key, int | np.integer) and not has_numbers):
            return self._fits[key]
        if key not in self._by_label:
            raise KeyError(f"{show(key)} is not among {listing(map(show, self.labels), 10)}.")
        return self._by_label[key]

    @functools.cached_property
    def _by_label(self) -> dict[Hashable, Fit]:
        return dict(zip(self.labels, self, strict=True))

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
        return as_html([repr(self).strip("<>"), title(self._fits[0].model)], {"Estimates": table})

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

    @in_float64
    def forecast(
        self,
        data: Any = None,
        horizon: int | None = None,
        discount: float = 0.0,
        by: Hashable | None = None,
        quantiles: Sequence[float] = (),
        changes: Mapping[Hashable, Any] | None = None,
        draws: int = 2000,
        seed: int = 0,
        *,
        level: float = 0.95,
    ) -> Forecast:
        """As `Fit.forecast`, with each group forecast by its own fit, and a total for each.

        The groups' errors count as independent. `by` can only name the batch's own column.

        Args:
            data: One table with the column that the batch was made by. If it was made from a dict
                or a list, then another such. By default, the rows that were fitted.
        """
        if by is not None and [fold(by)] != list(map(fold, self.by)):
            raise ParameterError(
                f"{option('by')}: a batch gives a total for each of its own groups."
            )
        options = {"quantiles": quantiles, "changes": changes, "draws": draws, "level": level}
        period = Horizon.checked(horizon, discount)
        ahead = forecast_of_batch(self._by_label, self.by, data, period, seed, **options)
        return ahead.with_warnings_given()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one JSON file, without their rows. `rrdph_jax.load` reads it."""
        content = saved_files.batch_json([(x, x.misfits) for x in self], self.labels, self.by)
        saved_files.save(content, path, *(fit.data for fit in self))

    def report(
        self, path: str | os.PathLike[str], data: Any = None, *, forecast: Forecast | None = None
    ) -> ReportWarnings:
        """Write one HTML page with the groups side by side, and with any `forecast` of this batch.

        `data` is as for `forecast`. For all that is known of one group, see its own fit's `report`.
        """
        if not isinstance(forecast, Forecast | None):
            raise ParameterError(f"forecast: expected a Forecast, got {type(forecast).__name__}.")
        of = ", ".join(map(str, self.by)) or "data"
        parts = {} if data is None else rows_of_each(self._by_label, self.by, data)[0]
        fits, rows = ({f"{of} {x}": own[x] for x in own} for own in (self._by_label, parts))
        return write_batch_report(fits, path, rows, forecast)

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


def load(path: str | os.PathLike[str]) -> Fit | Posterior | Batch:
    """Read a saved fit, posterior or batch, or raise a StorageError. Nothing in the file is run.

    Args:
        path: A file that `save` or `--save` wrote.

    Raises:
        StorageError: The file is missing, damaged, or from a newer release.

    Example:
        >>> fit.save("fit.json")
        >>> rr.load("fit.json").aic == fit.aic
        True
    """
    return saved_files.read(path, {"fit": Fit, "posterior": Posterior, "batch": Batch})

"""The errors and warnings that users can cause."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any


class RRDPHError(ValueError):
    """The base of every error that points to a mistake in the input.

    Example:
        >>> issubclass(rr.DataError, rr.RRDPHError)
        True
    """


class ParameterError(RRDPHError):
    """A parameter, an option or a model is not valid.

    Example:
        >>> rr.IEM(3, initial="last")
        Traceback (most recent call last):
        rrdph_jax.support.errors.ParameterError: initial must be one of first, free; got 'last'.
    """


class DataError(RRDPHError):
    """A file, a column or a cell cannot be used.

    Example:
        >>> rr.read_observations({"time": [1]})
        Traceback (most recent call last):
        rrdph_jax.support.errors.DataError: There is no column 'reward'. ...
    """


class FormulaError(RRDPHError):
    """A formula is malformed, not allowed, or does not suit the data.

    Example:
        >>> rr.IEM(3, inertia="open(x)")
        Traceback (most recent call last):
        rrdph_jax.support.errors.FormulaError: ...
    """


class LimitError(RRDPHError):
    """The work would need more memory or time than the library's limits allow.

    Example:
        >>> rr.IEM(100)
        Traceback (most recent call last):
        rrdph_jax.support.errors.LimitError: Got 100 states, and the limit is 64. Use fewer states.
    """


class StorageError(RRDPHError):
    """A saved fit is damaged, or was written by a newer release.

    Example:
        >>> rr.load("missing.json")
        Traceback (most recent call last):
        rrdph_jax.support.errors.StorageError: Cannot read 'missing.json': ...
    """


class DataWarning(UserWarning):
    """Some rows were left out, or were read in a way worth checking.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=rr.DataWarning):
        ...     rr.read_observations({"time": [0, 2], "reward": [0, 5]})
        Traceback (most recent call last):
        rrdph_jax.support.errors.DataWarning: Set aside 1 row with time 0 ...
    """


class FitWarning(UserWarning):
    """A fit or a posterior sample should not be taken at face value.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=rr.FitWarning):
        ...     rr.fit(model, table, init=truth, max_iter=1)
        Traceback (most recent call last):
        rrdph_jax.support.errors.FitWarning: The fit did not converge ...
    """


@contextlib.contextmanager
def ignoring(category: type[Warning], start: str, module: str = "") -> Iterator[None]:
    """Hide another library's warnings whose text begins with the regular expression `start`.

    `warnings.catch_warnings` would put back a copy of all the filters, and so undo or prolong what
    other threads did meanwhile. This takes out only the entry that it put in.
    """
    entry = ("ignore", re.compile(start), category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(entry)

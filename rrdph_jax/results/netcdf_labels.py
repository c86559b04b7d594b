"""Labels of rows and terms, in forms that a NetCDF file gives back as they were."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd


def row_labels(index: pd.Index) -> np.ndarray:
    """Numbers, times and text as they are, and any other label as text.

    Times with a zone become UTC. Where the labels do not tell the rows apart, positions do.
    """
    labels = _plain_values(index)
    if labels is None:
        labels = text_labels(index.tolist())
    return labels if pd.Index(labels).is_unique else np.arange(len(index))


def text_labels(labels: Iterable[Hashable]) -> np.ndarray:
    """The labels as text, with escapes for what NetCDF's strings cannot hold."""
    encodable = (str(label).encode(errors="backslashreplace").decode() for label in labels)
    return np.array([text.replace("\0", r"\0") for text in encodable], dtype=str)


def _plain_values(index: pd.Index) -> np.ndarray | None:
    """The labels as an array of numbers or of times, if they are all of one such kind."""
    if isinstance(index, pd.MultiIndex) or index.hasnans or index.inferred_type == "string":
        return None
    if not isinstance(index.dtype, np.dtype) or index.dtype == object:
        # This finds the values inside categorical, nullable and Arrow types.
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        try:
            # xarray reads times back in nanoseconds, which span only the years 1678 to 2261.
            return index.as_unit("ns").to_numpy()
        except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            return None
    values = index.to_numpy()
    return values if values.dtype.kind in "biuf" else None

"""Floats of 16 and 32 bits. The float32 nearest to 0.1 lies above 0.1, but stands for it."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

FALLBACK = 64
_NARROW = {16: np.float16, 32: np.float32}
WIDTHS = (*_NARROW, FALLBACK)


def float_bits(values: pd.Series) -> int:
    """The width of a column's floats, however they are wrapped; 64 for any other column."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if isinstance(dtype, pd.SparseDtype):
        dtype = dtype.subtype
    return min(8 * dtype.itemsize, FALLBACK) if dtype.kind == "f" else FALLBACK


def rounded(values: ArrayLike, bits: ArrayLike) -> np.ndarray:
    """Each value as the nearest float of its width, in float64. One that overflows is kept."""
    result = np.asarray(values, dtype=float)
    for width, narrow_type in _NARROW.items():
        chosen = np.asarray(bits) == width
        if chosen.any():
            with np.errstate(over="ignore"):
                narrow = result.astype(narrow_type)
            result = np.where(chosen & np.isfinite(narrow), narrow, result)
    return result


def shortest(value: float, bits: int) -> float:
    """The shortest decimal that a narrow float stands for. Any other number is kept."""
    if bits == FALLBACK or value.is_integer() or rounded(value, bits) != value:
        return value
    return float(str(_NARROW[bits](value)))

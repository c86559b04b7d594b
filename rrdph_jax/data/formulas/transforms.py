"""The functions that formulas may call.

A stateful transform learns a few numbers from the training rows, counting each by its weight,
and uses the same numbers for all later rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rrdph_jax.support import FormulaError

# Given a function from the training weights, all positive, to some numbers, returns the numbers:
# newly learnt while training, and the stored ones afterwards.
Learn = Callable[[Callable[[np.ndarray], list[float]]], list[float]]

_MAX_COLUMNS = 50
_COUNT_DIGITS = 10


def _unary(function: np.ufunc) -> Callable[..., Any]:
    """The ufunc with one argument only: its second would be an array to write into."""
    return lambda x, /: function(x)


_UNARY = "abs ceil cos exp exp2 expm1 floor log log10 log1p log2 sign sin sqrt square tanh"
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _UNARY.split()},
    "round": lambda x, /: np.rint(x),
    "minimum": lambda x, y, /: np.minimum(x, y),
    "maximum": lambda x, y, /: np.maximum(x, y),
    "power": lambda x, y, /: np.power(x, y),
    "clip": lambda x, low, high, /: np.clip(x, low, high),
}


@dataclass(frozen=True, eq=False)
class Basis:
    """Several columns from one factor, numbered from 1. NaN marks rows outside its range."""

    columns: np.ndarray


def as_counts(weights: np.ndarray) -> np.ndarray:
    """Positive weights as numbers of subjects: as they are, unless they can only be shares.

    Each row holds at least one subject. Weights that are all below 1, or that sum to under half of
    those subjects, are scaled to sum to them. A row of weight 2 counts here as two rows do.
    """
    subjects = np.maximum(weights, 1).sum()
    # Less 1, because a variance divides by that.
    too_few = weights.sum() - 1 < (subjects - 1) / 2
    if too_few or (weights.size and weights.max() < 1):
        return weights / weights.sum() * subjects
    return weights


def center(learn: Learn, x: np.ndarray, /) -> np.ndarray:
    """x less its mean."""
    (mean,) = learn(lambda weights: [np.average(x, weights=weights)])
    return x - mean


def scale(learn: Learn, x: np.ndarray, /, *, ddof: float = 1) -> np.ndarray:
    """x less its mean, over its standard deviation."""

    def moments(weights: np.ndarray) -> list[float]:
        _require_distinct(x, 2)
        if weights.sum() - ddof < 1e-9:
            raise FormulaError(f"the weights must sum to more than ddof, which is {ddof:g}")
        mean = np.average(x, weights=weights)
        return [mean, np.sqrt(weights @ (x - mean) ** 2 / (weights.sum() - ddof))]

    mean, deviation = learn(moments)
    return (x - mean) / deviation


def poly(learn: Learn, x: np.ndarray, /, degree: float = 1, *, raw: bool = False) -> Basis:
    """Orthonormal polynomials, from p[k+1] = (x - a[k]) p[k] - (n[k] / n[k-1]) p[k-1]."""
    order = _whole(degree, "degree", 1)
    if raw:
        return Basis(x[:, None] ** np.arange(1, order + 1))

    def step(p: list[np.ndarray], a: list[float], n: list[float]) -> np.ndarray:
        k = len(p) - 1
        return (x - a[k]) * p[k] - (n[k] / n[k - 1] * p[k - 1] if k else 0)

    def recurrence(weights: np.ndarray) -> list[float]:
        _require_distinct(x, order + 1)
        polynomials = [np.ones_like(x)]
        shifts: list[float] = []
        norms = [weights.sum()]
        for k in range(order):
            shifts.append(weights @ (x * polynomials[k] ** 2) / norms[k])
            polynomials.append(step(polynomials, shifts, norms))
            norms.append(weights @ polynomials[-1] ** 2)
        return shifts + norms

    learnt = learn(recurrence)
    shifts = learnt[:order]
    norms = learnt[order:]
    polynomials = [np.ones_like(x)]
    for _ in range(order):
        polynomials.append(step(polynomials, shifts, norms))
    return Basis((np.column_stack(polynomials) / np.sqrt(norms))[:, 1:])


def bs(
    learn: Learn,
    x: np.ndarray,
    /,
    df: float | None = None,
    *,
    knots: list[float] | None = None,
    degree: float = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Basis:
    """B-splines without the first, with inner knots at quantiles unless they are given."""
    from scipy.interpolate import BSpline

    order = _whole(degree, "degree", 1)
    if df is not None and knots is not None:
        raise FormulaError("give df or knots, not both")
    n_inner = 0 if df is None else _whole(df, "df", order) - order

    def breaks(weights: np.ndarray) -> list[float]:
        _require_distinct(x, 2)
        inner = knots or _quantiles(x, weights, np.linspace(0, 1, n_inner + 2)[1:-1])
        low = x.min() if lower_bound is None else lower_bound
        return [low, *sorted(inner), x.max() if upper_bound is None else upper_bound]

    padded = np.pad(learn(breaks), order, mode="edge")
    splines = BSpline(padded, np.eye(len(padded) - order - 1), order, extrapolate=False)
    return Basis(splines(x)[:, 1:])


STATEFUL: dict[str, Callable[..., Any]] = {"center": center, "scale": scale, "poly": poly, "bs": bs}


def _quantiles(x: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """NumPy's default quantiles, of the sample in which each row repeats by its weight."""
    order = np.argsort(x)
    # Rounded, so that shares which were scaled to whole counts add up to whole numbers.
    ends = np.cumsum(weights[order].round(_COUNT_DIGITS))
    rank = probabilities * (ends[-1] - 1)
    below, above = (
        x[order][np.minimum(np.searchsorted(ends, np.floor(rank) + step, "right"), len(x) - 1)]
        for step in (0, 1)
    )
    return below + rank % 1 * (above - below)


def _whole(value: float, name: str, least: int) -> int:
    if value not in range(least, _MAX_COLUMNS + 1):
        raise FormulaError(f"{name} must be a whole number from {least} to {_MAX_COLUMNS}")
    return int(value)


def _require_distinct(x: np.ndarray, count: int) -> None:
    if len(np.unique(x)) < count:
        raise FormulaError(f"it needs at least {count} different values")

"""Chains that the data cannot tell from a fit's own, where a parameter has no standard error.

This serves the fits that have no `walks`: free-form ones, and those from files before version 4.
Near p = 0 the log-likelihood falls like -c p, and the information along
the logit of p is then c p. So the information gives c, and with it the largest p that the data
allow, without the rows. For no events in c trials that is the exact Poisson bound.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rrdph_jax.analysis.estimates import FitRecord, probabilities_at
from rrdph_jax.inference import BOUNDARY, FIXED
from rrdph_jax.models import FreeLink, IEMLink, Link, Logits, Shares, Sizes

# What is tried for a probability that the data do not bound.
_ANYWHERE = (3e-4, 0.5, 1 - 3e-4)
# c cannot exceed the number of steps in the data. Far more means that -c p is not the right form.
_MOST_STEPS_A_SUBJECT = 1e3
_LEAST_SIGNAL_TO_NOISE = 30

Probabilities = Any  # as `Link.probabilities` gives them


class Alternatives(NamedTuple):
    """Other values of a link's probabilities.

    Attributes:
        opened: Every boundary estimate that the data bound is at its bound.
        bounded: Some of them are, since their effects could cancel in `opened`.
        unbounded: Like `opened`, with other values for what the data do not bound.
    """

    opened: Probabilities
    bounded: Sequence[Probabilities]
    unbounded: Sequence[Probabilities]


def bounds(fit: FitRecord, gradients: np.ndarray, small: np.ndarray, level: float) -> np.ndarray:
    """The most that probabilities near 0 can be, or NaN where that cannot be told.

    `gradients` has those of their logits with respect to theta, and `level` is the coverage.
    """
    most = _size_bounds(fit, gradients, small, level)
    one_in = (most - small) / -np.log((1 - level) / 2)  # 1 / c
    plausible = one_in * _MOST_STEPS_A_SUBJECT * fit.n_obs > 1
    return np.where(plausible & (most < 0.5), most, np.nan)


def _size_bounds(
    fit: FitRecord, gradients: np.ndarray, small: np.ndarray, level: float
) -> np.ndarray:
    """The most that sizes near 0, such as a mean, can be; NaN where that cannot be told."""
    known = fit.uncertainty
    edge = known.along(BOUNDARY)
    information = fit.information()
    if not edge.size or not np.isfinite(information).all():
        return np.full(len(small), np.nan)
    noise = max(np.finfo(float).eps * np.linalg.norm(information, 2), 1e-100)
    curvatures, axes = np.linalg.eigh(edge.T @ information @ edge)
    loadings = (gradients @ known.basis @ edge @ axes) ** 2
    variance = loadings @ (1 / np.maximum(curvatures, noise))
    above_noise = _LEAST_SIGNAL_TO_NOISE * noise * variance < loadings.sum(1)
    return np.where(above_noise, small * (1 - np.log((1 - level) / 2) * variance), np.nan)


@functools.singledispatch
def alternatives(link: Link, fit: FitRecord, level: float) -> Alternatives:
    """Other probabilities that the data allow at this coverage, for each chain by itself."""
    raise NotImplementedError(type(link))


@alternatives.register
def _of_an_iem(link: IEMLink, fit: FitRecord, level: float) -> Alternatives:
    fitted = probabilities_at(link, fit.theta)
    opened = dict(fitted)
    bounded = []
    others = {}
    for name, predictor in link.predictors.items():
        gradients = np.asarray(predictor.slopes(np.eye(len(fit.theta))))
        tried = _TRIALS[type(predictor)](fit, gradients, fitted[name], level)
        opened[name] = tried.opened
        bounded += [fitted | {name: values} for values in tried.bounded]
        others[name] = tried.unbounded
    unbounded = [opened | {name: values} for name, own in others.items() for values in own]
    return Alternatives(opened, bounded, unbounded)


def _of_logits(
    fit: FitRecord, gradients: np.ndarray, pairs: np.ndarray, level: float
) -> Alternatives:
    gradients = gradients.reshape(-1, len(fit.theta))
    pair = pairs.reshape(2, -1)
    notes = np.array(fit.uncertainty.notes(gradients))
    most = bounds(fit, gradients, pair.min(0), level)
    has_bound = (notes == BOUNDARY) & ~np.isnan(most) & _moves_as_one(fit, gradients)
    opened = pair
    bounded = []
    for rare, at_bound in enumerate(([most, 1 - most], [1 - most, most])):
        if (chosen := has_bound & (pair.argmin(0) == rare)).any():
            bounded.append(np.where(chosen, at_bound, pair).reshape(pairs.shape))
            opened = np.where(chosen, at_bound, opened)
    free = ~np.isin(notes, ["", FIXED]) & ~has_bound
    unbounded = [np.where(free, [[p], [1 - p]], opened).reshape(pairs.shape) for p in _ANYWHERE]
    return Alternatives(opened.reshape(pairs.shape), bounded, unbounded if free.any() else [])


def _of_shares(
    fit: FitRecord, gradients: np.ndarray, shares: np.ndarray, level: float
) -> Alternatives:
    gradients = gradients[0] - shares[0] @ gradients[0]
    notes = np.array(fit.uncertainty.notes(gradients))
    most = bounds(fit, gradients, shares[0], level)
    rare = (notes == BOUNDARY) & (shares[0] < 1e-4)

    def raised(shares: np.ndarray, chosen: np.ndarray, to: np.ndarray | float) -> np.ndarray:
        new = np.where(chosen, to, shares)
        return new / new.sum()

    each = np.eye(len(rare), dtype=bool)
    opened = raised(shares, rare & ~np.isnan(most), most)
    bounded = [raised(shares, one, most) for one in each[rare & ~np.isnan(most)]]
    return Alternatives(
        opened, bounded, [raised(opened, one, 1) for one in each[rare & np.isnan(most)]]
    )


def _of_sizes(
    fit: FitRecord, gradients: np.ndarray, sizes: np.ndarray, level: float
) -> Alternatives:
    """What is merely flat has the delta method's own test, so only the boundary is tried."""
    gradients = gradients.reshape(-1, len(fit.theta))
    vanishing = np.reshape(fit.uncertainty.notes(gradients), sizes.shape) == BOUNDARY
    most = _size_bounds(fit, gradients, sizes.ravel(), level).reshape(sizes.shape)
    has_bound = vanishing & ~np.isnan(most)
    columns = np.eye(sizes.shape[1], dtype=bool)
    opened = np.where(has_bound, most, sizes)
    bounded = [np.where(has_bound & one, most, sizes) for one in columns[has_bound.any(0)]]
    free = vanishing & ~has_bound
    # These would be of moderate size.
    unbounded = [np.where(free & one, sizes * 1e6, opened) for one in columns[free.any(0)]]
    return Alternatives(opened, bounded, unbounded)


_TRIALS = {Logits: _of_logits, Shares: _of_shares, Sizes: _of_sizes}


def _moves_as_one(fit: FitRecord, gradients: np.ndarray) -> np.ndarray:
    """Whether each logit meets the boundary through categories alone, and not through a slope.

    Along a slope each row has its own rate, so one c does not describe them.
    """
    notes = np.array(fit.uncertainty.notes(np.eye(len(fit.theta))))
    return np.all(np.isin(gradients[:, notes == BOUNDARY], [-1, 0, 1]), axis=1)


@alternatives.register
def _of_a_free_form(link: FreeLink, fit: FitRecord, level: float) -> Alternatives:
    fitted = probabilities_at(link, fit.theta)
    rows, columns = np.nonzero(link.free & (fitted < 1e-4))
    gradients = np.zeros((len(rows), *fitted.shape))
    gradients[np.arange(len(rows)), rows] = -_free_shares(link, fitted)[rows]
    gradients[np.arange(len(rows)), rows, columns] += 1
    gradients = gradients.reshape(len(rows), fitted.size)

    edge = fit.uncertainty.along(BOUNDARY)
    on_edge = np.linalg.norm(gradients @ fit.uncertainty.basis @ edge, axis=1) > 0.1
    rows, columns = rows[on_edge], columns[on_edge]
    most = bounds(fit, gradients[on_edge], fitted[rows, columns], level)
    # Nothing is known of a state that is never entered, so nothing bounds a move into it.
    d = link.layout.n_states
    most[(rows <= d) & np.append(~_entered(fitted, d), False)[columns]] = np.nan

    has_bound = ~np.isnan(most)
    opened = fitted
    bounded = []
    for row, column, bound in zip(
        rows[has_bound], columns[has_bound], most[has_bound], strict=True
    ):
        bounded.append(_raised(link, fitted, row, column, bound))
        opened = _raised(link, opened, row, column, bound)
    unbounded = [
        _raised(link, opened, row, column, 0.5)
        for row, column in zip(rows[~has_bound], columns[~has_bound], strict=True)
    ]
    return Alternatives(opened, bounded, unbounded)


def _free_shares(link: FreeLink, matrix: np.ndarray) -> np.ndarray:
    free = matrix * link.free
    return free / np.maximum(free.sum(1, keepdims=True), 1e-300)


def _entered(matrix: np.ndarray, d: int) -> np.ndarray:
    likely = matrix[: d + 1, :d] >= 1e-4
    entered = likely[0]
    for _ in range(d):
        entered = entered | entered @ likely[1:]
    return entered


def _raised(link: FreeLink, matrix: np.ndarray, row: int, column: int, share: float) -> np.ndarray:
    """The matrix after this share of a row's free probability has gone to one entry."""
    taken = share * matrix[row] * link.free[row]
    raised = matrix.copy()
    raised[row] -= taken
    raised[row, column] += taken.sum()
    return raised

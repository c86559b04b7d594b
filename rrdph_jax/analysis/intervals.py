"""Intervals for any function of the chains, from a fit's covariance or a posterior's draws."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from rrdph_jax.analysis.boundary_bounds import Probabilities, alternatives
from rrdph_jax.analysis.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.analysis.row_chains import RowChains
from rrdph_jax.core import Chain
from rrdph_jax.errors import FitWarning, LimitError, ParameterError
from rrdph_jax.inference.uncertainty import BOUNDARY
from rrdph_jax.progress import Progress
from rrdph_jax.warning import warn

POSTERIOR_DRAWS = 400
# A mean rests on the tail, so it takes so many times the draws of an interval.
MORE_FOR_A_MEAN = 5
MOST_VALUES = 2e8
_STEP = 1e-3
# A quantity depends on a parameter that moves its log or logit by this much.
_DEPENDENT = 0.01
# Past this, a logit shows mostly rounding.
_MOST_CERTAIN = 1 - 1e-9


class Band(NamedTuple):
    """Values and the ends of their intervals, which are NaN where the data cannot give them."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of_points(cls, value: np.ndarray, is_arbitrary: np.ndarray) -> "Band":
        """With no width."""
        ends = np.where(is_arbitrary, np.nan, value)
        return cls(value, ends, ends)

    def times(self, units: np.ndarray) -> "Band":
        """The band in other units, which run along the last axis."""
        return Band(*(x * units for x in self))


@dataclasses.dataclass(frozen=True)
class Quantity:
    """Numbers that are not negative, as a function of some rows' chains.

    Attributes:
        rows: Gives the chains at any parameters.
        of: The function. It counts rewards in whole units of the model.
        is_probability: For all the numbers, or for each along the last axis.
        draws: How many of a posterior's draws its intervals take.
        value: Its value under the estimate, if that is known already.
    """

    rows: RowChains
    of: Callable[[Chain], np.ndarray]
    is_probability: np.ndarray | bool = False
    draws: int = POSTERIOR_DRAWS
    value: np.ndarray | None = None

    def at(self, theta: np.ndarray) -> np.ndarray:
        """The numbers at these parameters."""
        return self.of(self.rows.at(theta))

    def steepness(
        self, theta: np.ndarray, value: np.ndarray, basis: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        """The length of the linked numbers' gradient at theta, where they are `value`.

        It is taken along the columns of `directions`, which are in the basis's coordinates.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            squares = (x**2 for x in self.slopes(theta, value, basis, directions))
            return np.sqrt(sum(squares, np.zeros_like(value)))

    def slopes(
        self, theta: np.ndarray, value: np.ndarray, basis: np.ndarray, directions: np.ndarray
    ) -> Iterator[np.ndarray]:
        """That gradient along each of the directions, by finite differences."""
        for direction in directions.T:
            step = _STEP / max(float(np.linalg.norm(direction)), 1)
            moved = self.at(theta + basis @ direction * step)
            yield (self.linked(moved) - self.linked(value)) / step

    def is_hidden(self, estimate: FittedModel, value: np.ndarray) -> np.ndarray:
        """Which of the numbers, at the estimate, depend on what its rows cannot identify."""
        hidden = estimate.hidden_directions
        return self.steepness(estimate.theta, value, hidden, np.eye(hidden.shape[1])) > _DEPENDENT

    def linked(self, values: np.ndarray) -> np.ndarray:
        """The logit of a probability, and the log of anything else."""
        values = np.maximum(values, 1e-300)
        logits = logit(np.minimum(values, _MOST_CERTAIN))
        return np.where(self.is_probability, logits, np.log(values))

    def unlinked(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `linked`."""
        return np.where(self.is_probability, expit(values), np.exp(values))


def check_level(level: float) -> float:
    """The normal quantile of a two-sided interval with this coverage."""
    if not 0 < level < 1:
        raise ParameterError(f"level: expected a coverage between 0 and 1, got {level!r}")
    return float(ndtri((1 + level) / 2))


def central_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """The two quantiles, along the first axis, that have this share of the draws between them."""
    check_level(level)
    shares = [(1 - level) / 2, (1 + level) / 2]
    with np.errstate(invalid="ignore"):
        ends = np.quantile(draws, shares, axis=0)
    # Nothing lies between two draws of which one is infinite.
    if np.isinf(draws).any():
        ends = np.where(np.isnan(ends), np.quantile(draws, shares, axis=0, method="higher"), ends)
    return ends


def smooth_intervals(
    estimate: FittedModel, function: Callable[[np.ndarray], np.ndarray], level: float
) -> Band:
    """Intervals for a function of theta, on a scale where it is nearly linear.

    A posterior gives its median. The function takes rows of theta, and gives a row for each.
    """
    if isinstance(estimate, PosteriorRecord):
        draws = function(estimate.pooled)
        return Band(np.median(draws, 0), *central_interval(draws, level))
    assert isinstance(estimate, FitRecord)
    value = function(estimate.theta[None])[0]
    spread = check_level(level) * estimate.uncertainty.std_errors(slopes(estimate, function))
    return Band(value, value - spread, value + spread)


def slopes(estimate: FittedModel, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The gradient of each of the function's values, by a complex step. It is 0 at an infinity."""
    steps = estimate.theta + 1e-30j * np.eye(len(estimate.theta))
    return np.nan_to_num(function(steps).imag.T) / 1e-30


def linear_intervals(estimate: FittedModel, gradients: np.ndarray, level: float) -> Band:
    """Intervals for linear functions of theta, which have these gradients."""
    return smooth_intervals(estimate, lambda thetas: thetas @ gradients.T, level)


def band(estimate: FittedModel, quantity: Quantity, level: float | None) -> Band:
    """The quantity at a fit, or its mean under a posterior, with intervals of this coverage.

    For None both ends are the value itself, and still NaN where the data do not determine it.
    """
    if level is not None:
        check_level(level)
    return _band(estimate, quantity, level)


@functools.singledispatch
def _band(estimate: FittedModel, quantity: Quantity, level: float | None) -> Band:
    raise NotImplementedError(type(estimate))


@_band.register
def _from_draws(posterior: PosteriorRecord, quantity: Quantity, level: float | None) -> Band:
    value = quantity.at(posterior.theta)
    if quantity.is_hidden(posterior, value).any():
        message = "Some predictions depend on a parameter that is not identified, so on its prior."
        warn(message, FitWarning)
    n_kept = 0 if level is None else quantity.draws
    if value.size * n_kept > MOST_VALUES:
        raise LimitError(
            f"{value.size:,} values for each of {quantity.draws} draws are too many. Predict fewer "
            "rows at a time, or pass level=None."
        )
    is_known = quantity.value is not None
    thetas = posterior.averaged_over(n_kept if is_known else MORE_FOR_A_MEAN * quantity.draws)
    total, kept = np.zeros_like(value), []
    with Progress(None) as say:
        for k, theta in enumerate(thetas):
            say(f"intervals: {k} of {len(thetas)} draws")
            total += (found := quantity.at(theta))
            kept += [found] * (k < n_kept)
    mean = total / len(thetas) if quantity.value is None else quantity.value
    return Band(mean, *((mean, mean) if level is None else central_interval(np.array(kept), level)))


@_band.register
def _from_information(fit: FitRecord, quantity: Quantity, level: float | None) -> Band:
    """The delta method on the linked scale, widened by how far boundary estimates may move."""
    value = quantity.at(fit.theta)
    centre = quantity.linked(value)
    if level is None and not fit.converged:
        # Away from an optimum, only the design tells what the data cannot.
        return Band.of_points(value, quantity.is_hidden(fit, value))
    known = fit.uncertainty

    def steepness(*groups: np.ndarray) -> np.ndarray:
        directions = np.hstack([known.root[:, :0], *groups])
        return quantity.steepness(fit.theta, value, known.basis, directions)

    vanishing = value < 1e-4
    certain = quantity.is_probability & (value > 1 - 1e-4)
    saturated = quantity.is_probability & (value > _MOST_CERTAIN)
    edge = [x for reason, x in known.unsound.items() if reason == BOUNDARY]
    unknown = [x for reason, x in known.unsound.items() if reason != BOUNDARY]
    with Progress(None) as say, np.errstate(invalid="ignore", over="ignore"):
        say("intervals")
        fall, rise = _reach(fit, quantity, centre, level or 0.95)
        # Such a value still changes on the way to the boundary. It is on its way to 0, to
        # certainty, or else to infinity, and then it only tells where the optimiser stopped.
        drifting = steepness(*edge) > _DEPENDENT
        arbitrary = (steepness(*unknown) > _DEPENDENT) | (drifting & ~vanishing & ~certain)
        arbitrary |= np.isnan(fall + rise)
        if level is None:
            return Band.of_points(value, arbitrary)
        spread = check_level(level) * steepness(known.root)
        lower = quantity.unlinked(centre - np.hypot(spread, fall))
        upper = quantity.unlinked(centre + np.hypot(spread, rise))
        if (hidden := saturated & (value < 1)).any():
            lower[hidden] = np.minimum(lower[hidden], _lower_by_steps(fit, quantity, hidden, level))
    arbitrary |= np.isnan(lower) | np.isnan(upper)

    lower = np.where(drifting & vanishing, 0, np.minimum(lower, value))
    upper = np.where((drifting & certain) | saturated, 1, np.maximum(upper, value))
    # What no parameter moves from exactly 0 or 1, as for a subject that has ended, stays there.
    lower = np.where(certain & (value == 1) & (fall == 0), 1, lower)
    upper = np.where((value == 0) & (rise == 0), 0, upper)
    return Band(value, np.where(arbitrary, np.nan, lower), np.where(arbitrary, np.nan, upper))


def _lower_by_steps(
    fit: FitRecord, quantity: Quantity, chosen: np.ndarray, level: float
) -> np.ndarray:
    """Lower ends by whole steps, for probabilities so near 1 that a small step shows nothing."""

    def logits(theta: np.ndarray) -> np.ndarray:
        return logit(quantity.at(theta)[chosen])

    centre = logits(fit.theta)
    squares = np.zeros_like(centre)
    for step in (check_level(level) * fit.uncertainty.basis @ fit.uncertainty.root).T:
        lowest = np.min([centre, logits(fit.theta + step), logits(fit.theta - step)], axis=0)
        squares += (centre - lowest) ** 2
    return expit(centre - np.sqrt(squares))


def _reach(
    fit: FitRecord, quantity: Quantity, centre: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """How far the linked values fall and rise as the parameters without an error move.

    Both are NaN for a value that depends on one which the data do not bound.
    """
    fall, rise = np.zeros_like(centre), np.zeros_like(centre)
    if not any(directions.size for directions in fit.uncertainty.unsound.values()):
        return fall, rise

    def shift(probabilities: Probabilities) -> np.ndarray:
        return quantity.linked(quantity.of(quantity.rows.given(probabilities))) - centre

    found = alternatives(quantity.rows.link, fit, level)
    opened = shift(found.opened) if found.bounded else np.zeros_like(centre)
    for moved in itertools.chain([opened], map(shift, found.bounded)):
        fall = np.maximum(fall, -moved)
        rise = np.maximum(rise, moved)
    for moved in map(shift, found.unbounded):
        dependent = ~(np.abs(moved - opened) <= _DEPENDENT)
        fall[dependent] = rise[dependent] = np.nan
    return fall, rise


def may_have_no_mean(estimate: FittedModel, level: float) -> bool:
    """Whether the tail index is at most 1, or its interval reaches that far."""
    if not np.isfinite(estimate.tail_index):
        return False
    frailty = np.eye(len(estimate.theta))[estimate.family.locate("frailty", "")]
    return bool(
        estimate.tail_index <= 1 or linear_intervals(estimate, frailty, level).upper[0] >= 0
    )


def why_no_mean(estimate: FittedModel) -> str:
    """The sentence for a tail index of at most 1, at the estimate or in a posterior's draws."""
    of = estimate.family.naming(" of {}")
    if estimate.tail_index > 1:
        return (
            f"In some draws, the totals{of} have a power tail of index 1 or less. The mean reward "
            "is then infinite, so use quantiles, as in predict(quantiles=[0.5, 0.9])."
        )
    return (
        f"The totals{of} have a power tail of index {estimate.tail_index:.3g}. At an index of 1 or "
        "less the mean reward is infinite, so use quantiles, as in predict(quantiles=[0.5, 0.9])."
    )

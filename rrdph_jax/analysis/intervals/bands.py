"""Intervals for any function of the chains, from a fit's covariance or a posterior's draws."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from rrdph_jax.analysis.estimates import FitRecord, FittedModel, PosteriorRecord, RowChains
from rrdph_jax.analysis.intervals.boundary_bounds import Probabilities, alternatives
from rrdph_jax.core import Chain
from rrdph_jax.inference import BOUNDARY, FLAT, HIDDEN, SADDLE, UNKNOWN
from rrdph_jax.support import FitWarning, LimitError, ParameterError, Progress, warn

POSTERIOR_DRAWS = 400
# A mean rests on the tail, so it takes so many times the draws of an interval.
MORE_FOR_A_MEAN = 5
MOST_VALUES = 2e8
_STEP = 1e-3
# A quantity depends on a parameter that moves its log or logit by this much.
DEPENDENT = 0.01
# Past this, a logit shows mostly rounding.
_MOST_CERTAIN = 1 - 1e-9
# A flat direction is tried this far. What is still on its way then has no bound.
_FAR = 20.0


class Band(NamedTuple):
    """Values and the ends of their intervals, which are NaN where nothing identifies them."""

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

    def take(self, places: np.ndarray) -> "Band":
        """Its rows at these places."""
        return Band(*(x[places] for x in self))

    def holding(self, others: Iterable["Band"]) -> "Band":
        """With intervals that also hold those of the others, or their values if they have none."""
        _, lower, upper = self
        for other in others:
            least, most = np.fmin.reduce(other), np.fmax.reduce(other)
            lower = np.where(least < lower, least, lower)
            upper = np.where(most > upper, most, upper)
        return Band(self.value, lower, upper)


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
        is_felt = self.rows.is_felt(len(theta))
        for direction, change in zip(directions.T, (basis @ directions).T, strict=True):
            step = _STEP / max(float(np.linalg.norm(direction)), 1)
            moved = self.at(theta + change * step) if change[is_felt].any() else value
            yield (self.linked(moved) - self.linked(value)) / step

    def is_hidden(self, estimate: FittedModel, value: np.ndarray) -> np.ndarray:
        """Which of the numbers, at the estimate, depend on what its rows cannot identify."""
        hidden = estimate.hidden_directions
        return self.steepness(estimate.theta, value, hidden, np.eye(hidden.shape[1])) > DEPENDENT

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


def allowed_drop(level: float) -> float:
    """The drop in log-likelihood that rules out a point far from the estimate.

    For no events in c trials, it gives the exact Poisson bound: 3.7 / c at 95%.
    """
    return float(-np.log((1 - level) / 2))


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
    return _band(estimate.with_new_groups(quantity.rows.link), quantity, level)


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

    def depends_on(*reasons: str) -> np.ndarray:
        directions = known.along(*reasons)
        return quantity.steepness(fit.theta, value, known.basis, directions) > DEPENDENT

    saturated = quantity.is_probability & (value > _MOST_CERTAIN)
    certain = quantity.is_probability & (value > 1 - 1e-4)
    with Progress(None) as say, np.errstate(invalid="ignore", over="ignore"):
        say("intervals")
        # Such a value still changes on the way to the boundary. It is on its way to 0, to
        # certainty, or else to infinity, and then it only tells where the optimiser stopped.
        drifting = depends_on(BOUNDARY)
        arbitrary, is_loose = depends_on(HIDDEN, SADDLE, UNKNOWN), depends_on(FLAT)
        if level is None:
            endless = drifting & (value > 1e-4) & ~certain
            return Band.of_points(value, arbitrary | endless | is_loose)
        fall, rise = _reach(fit, quantity, centre, drifting, is_loose, level)
        spread = check_level(level) * quantity.steepness(fit.theta, value, known.basis, known.root)
        lower = quantity.unlinked(centre - np.hypot(spread, fall))
        upper = quantity.unlinked(centre + np.hypot(spread, rise))
        if (hidden := saturated & (value < 1)).any():
            lower[hidden] = np.minimum(lower[hidden], _lower_by_steps(fit, quantity, hidden, level))

    # What has overflowed on the way is open.
    lower = np.minimum(np.nan_to_num(lower, posinf=np.inf), value)
    upper = np.where(np.isnan(upper), quantity.unlinked(np.full_like(value, np.inf)), upper)
    upper = np.where(saturated, 1, np.maximum(upper, value))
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
    fit: FitRecord,
    quantity: Quantity,
    centre: np.ndarray,
    drifting: np.ndarray,
    is_loose: np.ndarray,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """How far the linked values fall and rise as the parameters without an error move.

    Each is infinite where the data set no bound. `is_loose` marks what a flat direction moves.
    """
    drop = allowed_drop(level)

    def shift(theta: np.ndarray) -> np.ndarray:
        return quantity.linked(quantity.at(theta)) - centre

    def off_the_boundary() -> Iterator[np.ndarray]:
        if fit.walks is None:
            yield from _shifts_by_information(fit, quantity, centre, level)
        for walk in fit.walks or ():
            *_, before, last = found = [0 * centre, *map(shift, walk.up_to(drop))]
            yield from found
            if walk.is_open_at(drop):
                yield np.where(np.abs(last - before) > 0.5, (last - before) * np.inf, 0)

    down = up = np.zeros_like(centre)
    for moved in off_the_boundary():
        down, up = np.fmax(down, -moved), np.fmax(up, moved)
    # A value drifts away from the interior, and has no bound on that side.
    fall = np.where(drifting & (down <= up), np.inf, down)
    rise = np.where(drifting & (up <= down), np.inf, up)
    flat = _FAR * (fit.uncertainty.basis @ fit.uncertainty.along(FLAT)).T
    for step in [*flat, *-flat] * bool(is_loose.any()):
        further = (moved := shift(fit.theta + step)) - shift(fit.theta + step / 2)
        moved = np.where(
            is_loose, np.where(np.abs(further) > _FAR / 10, further * np.inf, moved), 0
        )
        fall, rise = np.fmax(fall, -moved), np.fmax(rise, moved)
    return fall, rise


def _shifts_by_information(
    fit: FitRecord, quantity: Quantity, centre: np.ndarray, level: float
) -> Iterator[np.ndarray]:
    """For a fit without walks: the linked values' changes at the bounds of `boundary_bounds`."""
    if not fit.uncertainty.along(BOUNDARY).size:
        return

    def shift(probabilities: Probabilities) -> np.ndarray:
        return quantity.linked(quantity.of(quantity.rows.given(probabilities))) - centre

    found = alternatives(quantity.rows.link, fit, level)
    opened = shift(found.opened) if found.bounded else np.zeros_like(centre)
    yield from (opened, *map(shift, found.bounded))
    for moved in map(shift, found.unbounded):
        is_open = np.abs(moved - opened) > DEPENDENT
        yield from (np.where(is_open, side, 0) for side in (-np.inf, np.inf))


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

"""Intervals for any function of the parameters, from a fit's covariance or a posterior's draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from rrdph_jax.errors import ParameterError
from rrdph_jax.prediction.fitted import FittedModel, PosteriorRecord
from rrdph_jax.progress import Progress

Quantity = Callable[[np.ndarray], np.ndarray]

POSTERIOR_DRAWS = 400
_STEP = 1e-3
# A quantity has no interval if a logit that has no error moves its log or logit by this much.
_DEPENDENT = 0.01


def check_level(level: float) -> float:
    """The normal quantile of a two-sided interval with this coverage."""
    if not 0 < level < 1:
        raise ParameterError(f"level: expected a coverage between 0 and 1, got {level!r}")
    return float(ndtri((1 + level) / 2))


class Band(NamedTuple):
    """Values and the ends of their intervals, which are NaN where the data cannot give them."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def columns(self, name: str, at: Any) -> dict[str, np.ndarray]:
        """The three columns of a table, taken at an index."""
        return {name + end: x[at] for end, x in zip(("", "_lower", "_upper"), self, strict=True)}


def band(
    estimate: FittedModel, quantity: Quantity, level: float | None, is_probability: Any
) -> Band:
    """quantity(theta) at the estimate, with intervals unless `level` is None.

    A fit's are from the delta method, on the logit of a probability and the log of anything else.
    """
    width = np.nan if level is None else check_level(level)
    value = quantity(estimate.theta)
    if level is None:
        return Band(value, value * np.nan, value * np.nan)
    if isinstance(estimate, PosteriorRecord):
        thetas = estimate.theta_draws(POSTERIOR_DRAWS)
        values: list[np.ndarray] = []
        with Progress(None) as say:
            for theta in thetas:
                say(f"intervals: {len(values)} of {len(thetas)} draws")
                values.append(quantity(theta))
        return Band(value, *np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0))

    def scaled(x: np.ndarray) -> np.ndarray:
        # Past 1 - 1e-9, a logit shows mostly rounding.
        x = np.maximum(x, 1e-300)
        return np.where(is_probability, logit(np.minimum(x, 1 - 1e-9)), np.log(x))

    def steepness(directions: np.ndarray) -> np.ndarray:
        squares = np.zeros_like(value)
        for direction in directions.T:
            step = _STEP / max(float(np.linalg.norm(direction)), 1)
            moved = quantity(estimate.theta + known.basis @ direction * step)
            squares += ((scaled(moved) - centre) / step) ** 2
        return np.sqrt(squares)

    known, centre = estimate.uncertainty, scaled(value)
    with Progress(None) as say, np.errstate(invalid="ignore", over="ignore"):
        say("intervals")
        spread = width * steepness(known.root)
        unsound = steepness(np.hstack(list(known.unsound.values())))
        # What is all but certain or all but 0 stays so, however steep its logit or log.
        settled = np.where(is_probability, np.minimum(value, 1 - value), value) < 1e-4
        spread[(unsound > _DEPENDENT) & ~settled] = np.nan
        ends = (centre + sign * spread for sign in (-1, 1))
        lower, upper = (np.where(is_probability, expit(x), np.exp(x)) for x in ends)
    lower = np.where(is_probability & (value == 1), 1, np.minimum(lower, value))
    return Band(value, lower, np.maximum(upper, value) * (value > 0))

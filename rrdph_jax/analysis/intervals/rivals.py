"""Answers of the other optima and models that fit about as well, and ranges that allow for them.

An interval holds each rival's own, at a coverage that shrinks as the rival's gap grows. It is the
whole interval at a gap of 0, and the bare value where the rival is about to be ruled out.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import ndtr, ndtri

from rrdph_jax.analysis.estimates import FittedModel, Rival
from rrdph_jax.analysis.intervals.bands import Band, allowed_drop, check_level
from rrdph_jax.support import DataError, FitWarning, FormulaError, LimitError, quietly, warn

Answer = TypeVar("Answer")


def answers_of_rivals(rivals: list[Rival], answer: Callable[[Rival], Answer]) -> list[Answer]:
    """Each rival's answer. A warning tells of those that cannot take the rows."""
    answers, errors = [], []
    for rival in rivals:
        try:
            with quietly():
                answers.append(answer(rival))
        except (DataError, FormulaError, LimitError) as error:
            errors.append(error)
    if errors:
        warn(
            f"Of the other fits that are about as good, {len(errors)} could not be compared with "
            f"this one on these rows. {errors[0]}",
            FitWarning,
        )
    return answers


def rivals_within(estimate: FittedModel, level: float) -> list[Rival]:
    """Those that an interval of this coverage must allow for. A posterior's draws already do."""
    return [] if estimate.draws_cover_rivals else _standing(estimate, level)


def _standing(estimate: FittedModel, level: float) -> list[Rival]:
    return [rival for rival in estimate.rivals if rival.gap < allowed_drop(level)]


def level_of(rival: Rival, level: float) -> float:
    """The coverage of a rival's own interval, within one of this coverage."""
    return float(2 * ndtr(check_level(level) * _shrinkage(rival, level)) - 1)


def _shrinkage(rival: Rival, level: float) -> float:
    return float(np.sqrt(1 - rival.gap / allowed_drop(level)))


def band_with_rivals(
    estimate: FittedModel, level: float | None, band: Callable[[FittedModel, float | None], Band]
) -> Band:
    """The estimate's band at this coverage, widened to hold those of its rivals."""
    found = band(estimate, level)
    if level is None:
        return found
    rivals = rivals_within(estimate, level)
    return found.holding(answers_of_rivals(rivals, lambda x: band(x.fit, level_of(x, level))))


def quantiles_with_rivals(
    estimate: FittedModel,
    shares: np.ndarray,
    quantiles: Callable[[FittedModel, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Quantiles along a last axis, each moved outward as an interval's ends are at 95%."""
    found = quantiles(estimate, shares)

    def of_rival(rival: Rival) -> np.ndarray:
        return quantiles(rival.fit, ndtr(ndtri(shares) * _shrinkage(rival, 0.95)))

    every = [found, *answers_of_rivals(_standing(estimate, 0.95), of_rival)]
    outward = [np.fmin.reduce(every), np.fmax.reduce(every)]
    return np.where(np.isnan(found), found, np.select([shares < 0.5, shares > 0.5], outward, found))


def other_fits(count: int) -> str:
    """The rivals as the subject of a sentence.

    >>> other_fits(2)
    '2 other fits that are about as good'
    """
    return f"{count} other {'fit that is' if count == 1 else 'fits that are'} about as good"

"""Answers of the other optima and models that fit about as well as an estimate."""

from collections.abc import Callable
from typing import TypeVar

from rrdph_jax.analysis.fitted import FittedModel, Rival
from rrdph_jax.errors import DataError, FitWarning, FormulaError, LimitError
from rrdph_jax.warning import quietly, warn

Answer = TypeVar("Answer")


def answers_of_rivals(estimate: FittedModel, answer: Callable[[Rival], Answer]) -> list[Answer]:
    """Each rival's answer. A warning tells of those that cannot take the rows."""
    answers, errors = [], []
    for rival in estimate.rivals:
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


def other_fits(count: int) -> str:
    """The rivals as the subject of a sentence.

    >>> other_fits(2)
    '2 other fits that are about as good'
    """
    return f"{count} other {'fit that is' if count == 1 else 'fits that are'} about as good"

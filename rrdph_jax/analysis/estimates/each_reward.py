"""Answers that are found for one reward at a time, and then set side by side."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import pandas as pd

from rrdph_jax.analysis.estimates.fitted_model import FittedModel
from rrdph_jax.support import without_repeats

Answer = TypeVar("Answer")


def answers(estimate: FittedModel, answer: Callable[[FittedModel], Answer]) -> list[Answer]:
    """The answer for each reward. What they all warn of is said once."""
    with without_repeats():
        return list(map(answer, estimate.focuses))


def is_of_reward(column: str) -> bool:
    """Whether a column of a prediction differs from one reward to the next."""
    return "reward" in column or column.startswith(("gain", "beyond", "outcome"))


def side_by_side(
    endings: Sequence[str],
    tables: Iterable[pd.DataFrame],
    is_own: Callable[[str], bool] = is_of_reward,
) -> pd.DataFrame:
    """The rewards' tables as one. Their own columns get their endings, and the rest stand once.

    A focus has a table for its first reward alone.
    """
    first, *others = (
        table.rename(columns=lambda x, end=end: x + end if is_own(x) else x)
        for end, table in zip(endings, tables, strict=False)
    )
    return first.assign(
        **{x: table[x].to_numpy() for table in others for x in table if x not in first}
    )


def table_of_each(
    estimate: FittedModel,
    table: Callable[[FittedModel], pd.DataFrame],
    is_own: Callable[[str], bool] = is_of_reward,
) -> pd.DataFrame:
    """`side_by_side`, for a table that is made for each reward."""
    return side_by_side(estimate.family.endings, answers(estimate, table), is_own)

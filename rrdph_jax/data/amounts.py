"""What a column of totals or of weights may hold, and the refusal of what it may not."""

from typing import NamedTuple

import numpy as np

from rrdph_jax.data.columns import EXACT_LIMIT, Column
from rrdph_jax.support import DataError, option, reading_option, setting


class Paid(NamedTuple):
    """A column of rewards: its amounts, with NaN where missing, and the unit to count them in."""

    column: Column
    amounts: np.ndarray
    unit: float | None

    @classmethod
    def of(cls, column: Column, unit: float | None) -> "Paid":
        """Read the cells."""
        amounts = column.amounts()
        column.refuse(
            amounts >= EXACT_LIMIT * (unit or 1.0),
            f"is too large to count exactly: the limit is {EXACT_LIMIT:.0e} units. Divide the "
            "column by a power of ten. Under any law but gamma, a larger value of the option "
            f"{reading_option('reward_unit')} does that too.",
        )
        return cls(column, amounts, unit)

    def counted(self, amounts: np.ndarray) -> np.ndarray:
        """Some amounts as whole numbers of the unit, if there is one."""
        if self.unit is None:
            return amounts
        # Ties go to the even count. 0.35 / 0.1 is one, but comes out an ulp short of 3.5, and
        # so may a sum of amounts.
        ratios = amounts / self.unit
        halves = np.floor(ratios) + 0.5
        slack = np.minimum(2 * np.spacing(ratios), 1e-3)
        return np.rint(np.where(np.abs(ratios - halves) <= slack, halves, ratios))


def whole_if_possible(rewards: np.ndarray) -> np.ndarray:
    """The rewards, as integers unless one is fractional."""
    return rewards if np.any(rewards % 1) else rewards.astype(np.int64)


def check_whole(column: Column, rewards: np.ndarray, suits_gamma: bool = False) -> None:
    """Refuse fractional totals, for a model that counts."""
    other_way = f" Or take them as they are, with {_law('gamma')}." if suits_gamma else ""
    column.refuse(
        rewards % 1 > 0,
        "is not a whole number. Rewards are counts: give the option "
        f"{reading_option('reward_unit')}, such as 1 or 0.01, to round them to multiples of it."
        f"{other_way}",
    )


def check_real(column: Column, is_zero: np.ndarray, unit: float) -> None:
    """Refuse totals that were rounded to a unit, or that are 0, for the gamma law."""
    if unit != 1:
        raise DataError(
            f"The gamma law takes totals as they are. Leave out {option('reward_unit')}. For "
            "another unit, divide the column itself."
        )
    column.refuse(
        is_zero,
        f"is 0, which a gamma total never is. Use {_law('negative_binomial')}, with the "
        f"option {reading_option('reward_unit')} if the totals are fractional.",
    )


def read_weights(column: Column) -> np.ndarray:
    """The cells as frequencies."""
    weights = column.amounts()
    column.refuse(np.isnan(weights), "is missing. Every row needs a weight, even if it is 0.")
    column.refuse(weights >= EXACT_LIMIT, "is too large for a weight.")
    return weights


def _law(name: str) -> str:
    """The option that asks for a law, as `fit` spells it and as `select_model` does."""
    return f"{setting('law', name)} (to select a model, {setting('laws', name)})"

"""Checks the cells of the time, reward and weight columns."""

import sys
from numbers import Real

import numpy as np

from rrdph_jax.data.columns import EXACT_LIMIT, Column
from rrdph_jax.data.messages import show
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.options import option, reading_option


def check_reward_unit(unit: object) -> float | None:
    if unit is None:
        return None
    if (
        isinstance(unit, bool)
        or not isinstance(unit, Real)
        or unit <= 0
        or not unit <= sys.float_info.max
    ):
        raise ParameterError(
            f"{option('reward_unit')} must be a positive number, not {show(unit)}."
        )
    return float(unit)


def read_times(column: Column, may_be_endless: bool = False) -> np.ndarray:
    """Whole numbers of steps, as floats with NaN where missing."""
    if column.values.dtype.kind == "b":
        raise DataError(f"Column {show(column.name)} holds true and false, not times.")
    times = _non_negative(column, may_be_endless)
    ends = np.where(np.isinf(times), 0, times)
    column.refuse(ends % 1 > 0, "is not a whole number. A time counts steps, so round it up first.")
    column.refuse(ends >= EXACT_LIMIT, "is too large to count exactly.")
    return times


def read_rewards(column: Column, unit: float | None) -> np.ndarray:
    """The totals, with NaN where missing. Given a unit, they are whole numbers of it."""
    rewards = _non_negative(column)
    column.refuse(
        rewards >= EXACT_LIMIT * (unit or 1.0),
        f"is too large to count exactly: the limit is {EXACT_LIMIT:.0e} units. Divide the column "
        "by a power of ten. Under any law but gamma, a larger value of the option "
        f"{reading_option('reward_unit')} does that too.",
    )
    return rewards if unit is None else _round_half_even(rewards / unit, exact=unit == 1)


def check_whole(column: Column, rewards: np.ndarray, other_way: str = "") -> None:
    """Refuse fractional totals, for a model that counts."""
    column.refuse(
        rewards % 1 > 0,
        "is not a whole number. Rewards are counts: give the option "
        f"{reading_option('reward_unit')}, such as 1 or 0.01, to round them to multiples of it."
        f"{other_way}",
    )


def read_weights(column: Column) -> np.ndarray:
    weights = _non_negative(column)
    column.refuse(np.isnan(weights), "is missing. Every row needs a weight, even if it is 0.")
    column.refuse(weights >= EXACT_LIMIT, "is too large for a weight.")
    return weights


def _non_negative(column: Column, may_be_endless: bool = False) -> np.ndarray:
    values = column.numbers()
    column.refuse(values < 0, "is negative.")
    column.refuse(np.isinf(values) & (not may_be_endless), "is not a finite number.")
    return values


def _round_half_even(ratios: np.ndarray, *, exact: bool) -> np.ndarray:
    # 0.35 / 0.1 is a tie, but comes out an ulp short of 3.5.
    halves = np.floor(ratios) + 0.5
    slack = 0.0 if exact else np.minimum(2 * np.spacing(ratios), 1e-3)
    return np.rint(np.where(np.abs(ratios - halves) <= slack, halves, ratios))

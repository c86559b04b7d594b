"""How numbers and things are written in sentences and in tables."""

import re
from typing import Any

import numpy as np

from rrdph_jax.data import label_of
from rrdph_jax.models import Model, Specification

_UNITS = "step", "hour", "day", "week", "month", "quarter", "year", "season"


def state_word(model: Model) -> str:
    """What this model's hidden states are called."""
    return "level" if isinstance(model, Specification) else "state"


def shown_term(model: Model, block: str, term: str) -> str:
    """A term as prose names it. The keys of terms by level say "state" in every model."""
    by_level = block.partition(".")[0] in (
        "reward",
        "initial",
        "inertia_levels",
        "escalation_levels",
    )
    return re.sub(r"^state\b", state_word(model), term) if by_level else term


def shown_parameter(model: Model, block: str, term: str) -> str:
    """A parameter as prose names it.

    >>> shown_parameter(rr.IEM(), "reward", "state 2")
    'reward [level 2]'
    """
    return f"{block} [{shown_term(model, block, term)}]"


def amount(value: float, digits: int = 3) -> str:
    """A number for a sentence: three digits, or all those before the point.

    >>> amount(2.718), amount(31415.9)
    ('2.72', '31,416')
    """
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.{digits}g}"


def written(value: object) -> str:
    """A covariate's value for a sentence.

    >>> written(1234.56789), written("gold")
    ('1,234.57', 'gold')
    """
    return f"{value:,.6g}" if isinstance(value, float) and abs(value) < 1e6 else label_of(value)


def span(lower: float, upper: float) -> str:
    """A range for a sentence.

    >>> span(2.718, 31415.9), span(np.nan, np.nan)
    ('2.72 to 31,416', 'unknown')
    """
    return (
        "unknown" if np.isnan(lower) or np.isnan(upper) else f"{amount(lower)} to {amount(upper)}"
    )


def number(value: float) -> str:
    """A number for a table, with about four digits, or a blank."""
    if np.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e3:
        return f"{value:.4f}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.2e}"


def p_value(value: float) -> str:
    """A p-value for a table, or a blank."""
    if np.isnan(value):
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def counted(count: float, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "level"), counted(1200, "row")
    ('1 level', '1,200 rows')
    """
    return f"{count:,.10g} {noun}" if count == 1 else f"{count:,.10g} {noun}s"


def outcome_name(role: str, columns: dict[str, Any]) -> Any:
    """The data's name for a column of residuals.

    >>> outcome_name("time", {"time": "months"}), outcome_name("reward.cost", {})
    ('months', 'cost')
    """
    return role.partition(".")[2] or columns[role]


def _counts(count: int, column: object) -> str:
    """So many of the unit that a time column is named after; or nothing, if it is not."""
    unit, of, length = str(column).partition(" (")[0].partition(" of ")
    unit = unit.lower().removesuffix("s")
    return f"{counted(count, unit)}{of}{length}" if unit in _UNITS else ""


def time_ahead(count: int, column: object) -> str:
    """So many steps from now, in the unit of the time column if its name is one.

    >>> time_ahead(36, "Months"), time_ahead(36, "tenure")
    ('over the next 36 months', 'while tenure goes up by 36')
    """
    words = _counts(count, "steps" if column == "time" else column)
    return f"over the next {words}" if words else f"while {column} goes up by {count:,}"


def age_of(count: int, column: object) -> str:
    """So many steps from the start, likewise.

    >>> age_of(72, "months"), age_of(4, "steps of 6h"), age_of(72, "tenure")
    ('72 months', '4 steps of 6h', 'tenure 72')
    """
    return _counts(count, column) or f"{column} {count:,}"


def time_axis(column: object, since: str = "") -> str:
    """The label of an axis of steps.

    >>> time_axis("months", " from now"), time_axis("tenure")
    ('months from now', 'tenure (steps)')
    """
    return f"{column}{since}{'' if _counts(2, column) else ' (steps)'}"


def percent(share: float) -> str:
    """A share for a sentence. Only all is 100%, and only none 0%.

    >>> percent(0.574), percent(0.9971), percent(1.0)
    ('57%', '99.7%', '100%')
    """
    if 0 < share < 0.0005 or 0.9995 < share < 1 - 1e-12:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.{int(0 < share < 0.01 or 0.99 < share < 1 - 1e-12)}%}"


def rounded(value: float) -> str:
    """An amount with the three digits that a forecast can tell.

    >>> rounded(9_096_338), rounded(31_415.9), rounded(2.718)
    ('9.10 million', '31,400', '2.72')
    """
    value = float(f"{value:.3g}")
    for size, name in (1e9, "billion"), (1e6, "million"):
        if size <= abs(value) < 1e3 * size:
            return f"{value / size:#.3g}".rstrip(".") + f" {name}"
    return amount(value)

"""Tables that look as if they meant something else than they are read as. Each is refused.

The caller then says what is meant, and the rows remember it for the later tables of a fit.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rrdph_jax.data.messages import show
from rrdph_jax.data.observations import Observations
from rrdph_jax.support import DataError, declining, reading_option, setting

_IDENTIFIER = re.compile(
    r"(.* )?(id|uid|uuid|key)|(subject|customer|client|patient|person|player|member|user|account"
    r"|policy|claim|case) ?(id|no|nr|number|name|code)?|name"
)
# A column of another name looks like an identifier if it has so many labels, and if chance alone
# would have given so many pairs of rows the same label and time.
_MANY_LABELS, _MANY_PAIRS = 20, 15
_FIRST_ROWS = 2000
# Readings look like running totals if they rise so often, and so many times for each fall.
_MANY_RISES, _RISES_A_FALL = 10, 20
_YEARS = 1000, 2200
# A first stretch is long at so many times the later ones. So many subjects show what it paid.
_LONG, _MANY_SUBJECTS = 10, 10


def unless_readings(rows: Observations, is_told: bool) -> Observations:
    """Rows of totals, unless a column looks like an identifier and repeats at other times."""
    if rows.time is None:
        return rows
    used = [name for name in rows.columns.values() if not isinstance(name, list)]
    used += rows.units or ()
    time = pd.factorize(rows.time)[0]
    for name, cells in rows.covariates.items():
        if name not in used and _is_identifier(str(name), cells, time, rows.columns["weights"]):
            if is_told:
                return replace(rows, declined=(*rows.declined, "subject"))
            raise DataError(
                f"Column {show(name)} looks like an identifier, and repeats at other times. If the "
                "rows are readings of the same subjects, name that column with the option "
                f"{reading_option('subject')}. If each row is a subject of its own, leave the "
                f"column out, or give {declining('subject')}."
            )
    return rows


def unless_running_totals(rows: Observations, is_told: bool) -> Observations:
    """Readings that each have their own reward, unless those hardly ever fall."""
    names = rows.units or [rows.columns["reward"]]
    for name, paid in zip(names, rows.stretches.paid.T, strict=True):
        steps = pd.Series(paid).dropna()
        steps = steps.groupby(rows.runs.owner[steps.index]).diff()
        if (steps > 0).sum() >= max(_MANY_RISES, _RISES_A_FALL * (steps < 0).sum()):
            if is_told:
                return replace(rows, declined=(*rows.declined, "cumulative"))
            raise DataError(
                f"Column {show(name)} hardly ever falls within a subject, so it looks like running "
                f"totals. If it is, set the option {reading_option('cumulative')}. If each row "
                f"has its own pay, give {declining('cumulative', False)}."
            )
    return rows


def check_times_from_start(rows: Observations, first: np.ndarray) -> None:
    """Refuse histories that seem to be timed from long before their records begin.

    `first` has the time of each subject's first row in the table.
    """
    runs, time = rows.runs, np.asarray(rows.stretches.time)
    is_later = ~runs.is_first & (runs.before(time) >= first[runs.owner])
    if not is_later.any():
        return
    is_long = first >= _LONG * np.quantile(time[is_later], 0.9)
    is_far = first.min() >= _YEARS[0] and (rows.entry is None or first.max() <= _YEARS[1])
    problem = f"Column {show(rows.columns['time'])}: times must count from each subject's start"
    if is_far and is_long.all():
        raise DataError(
            f"{problem}, but these begin at {first.min():,.0f}, as those of a calendar do. "
            "Subtract the time just before each start, or for years give "
            f"{setting('step', 'year')}. If they are right, give a subject a row at time 0."
        )
    # A long stretch that pays no more than a short one is most likely short itself.
    at = runs.firsts[is_long & (runs.counts > 1)]
    pairs = rows.stretches.paid[[at, at + 1], 0]
    pairs = pairs[:, ~np.isnan(pairs).any(0)]
    if pairs.shape[1] >= _MANY_SUBJECTS and 0 < pairs[0].sum() <= 2 * pairs[1].sum():
        raise DataError(
            f"{problem}, and a first reading covers all of them. But for "
            f"{rows.describe_rows(runs.owner[at])} it comes late, and pays like a single later "
            "one. If their records begin after their start, name the time just before the "
            f"records with the option {reading_option('entry')}. If they do not, give those "
            "subjects a row at time 0."
        )


def _is_identifier(name: str, cells: pd.Series, time: np.ndarray, weights: object) -> bool:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    is_so_named = bool(_IDENTIFIER.fullmatch(" ".join(words)))
    # A table of counts has each time once in a group, and floats are mostly measurements.
    if not is_so_named and (weights is not None or cells.dtype.kind == "f"):
        return False
    # Most columns show within a few rows that a label has one time twice.
    for size in _FIRST_ROWS, len(time):
        try:
            labels = pd.factorize(cells.iloc[:size])[0]
        except (TypeError, ValueError, NotImplementedError, OverflowError):
            return False
        pairs = (labels * len(time) + time[:size])[labels >= 0]
        if len(pd.unique(pairs)) < len(pairs):
            return False
    counts, shares = np.bincount(labels[labels >= 0]), np.bincount(time) / len(time)
    n_pairs = counts @ (counts - 1) / 2
    if is_so_named:
        return bool(n_pairs)
    return bool(len(counts) >= _MANY_LABELS and n_pairs * (shares @ shares) >= _MANY_PAIRS)

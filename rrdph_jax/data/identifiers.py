"""The warning for a table of readings that was read as if each row were a subject."""

import re

import numpy as np
import pandas as pd

from rrdph_jax.data.messages import show
from rrdph_jax.data.observations import Observations
from rrdph_jax.options import reading_option
from rrdph_jax.warning import warn

_IDENTIFIER = re.compile(
    r"(.* )?(id|uid|uuid|key)|(subject|customer|client|patient|person|player|member|user|account"
    r"|policy|claim|case) ?(id|no|nr|number|name|code)?|name"
)
# A column of another name looks like an identifier if it has so many labels, and if chance alone
# would have given so many pairs of rows the same label and time.
_MANY_LABELS, _MANY_PAIRS = 20, 15
_FIRST_ROWS = 2000


def warn_of_identifier(rows: Observations) -> None:
    """Name a column that looks like an identifier, and whose labels come at several times."""
    if rows.time is None or rows.readings is not None:
        return
    used = [name for name in rows.columns.values() if not isinstance(name, list)]
    time = pd.factorize(rows.time)[0]
    for name, cells in rows.covariates.items():
        if name not in used and _is_identifier(str(name), cells, time, rows.columns["weights"]):
            warn(
                f"Column {show(name)} looks like an identifier, and repeats with rising times. "
                "Each row is taken for a subject of its own. If the rows are readings of the same "
                f"subjects, name that column with the option {reading_option('subject')}."
            )
            return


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

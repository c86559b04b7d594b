"""The covariates that a forecast's `changes` give its subjects, now or by a plan."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis.estimates import FittedModel
from rrdph_jax.data import find_column, listing, show, suggest
from rrdph_jax.support import DataError, ParameterError, option


def changed_covariates(
    estimate: FittedModel, frame: pd.DataFrame, changes: Any, index: pd.Index, places: np.ndarray
) -> dict[int, pd.DataFrame]:
    """`Question.changed`. `frame` has the rows at these places among those of `index`."""
    if not isinstance(changes, Mapping | None):
        raise ParameterError('changes: expected a dict such as {"plan": "gold"}.')
    plans = {name: _plan(name, value) for name, value in (changes or {}).items()}
    found = {}
    for step in sorted({step for plan in plans.values() for step in plan}):
        frame = found[step - 1] = frame.copy()
        for name in (name for name, plan in plans.items() if step in plan):
            column = _column(estimate, frame, name)
            frame[column] = _values(name, plans[name][step], index, places)
            if frame[column].isna().any():
                raise ParameterError(
                    f"{option('changes')}: a new value of {show(name)} is missing."
                )
        # A value that the formulas refuse is an error even if only ended subjects get it.
        estimate.family.link(frame, estimate.held)
    return found


def _plan(name: Hashable, given: Any) -> Mapping[int, Any]:
    """The values, by the step from now from which each holds."""
    if not isinstance(given, Mapping):
        return {1: given}
    if not given or not all(isinstance(x, numbers.Integral) and int(x) >= 1 for x in given):
        raise ParameterError(
            f"{option('changes')}: a plan for {show(name)} has steps from now as its keys, such as "
            f"{{1: 30, 13: 33}}. The next step is 1; got {listing(map(show, given)) or 'none'}."
        )
    return {int(step): value for step, value in given.items()}


def _column(estimate: FittedModel, frame: pd.DataFrame, name: Hashable) -> Hashable:
    variables = estimate.family.variables
    used = pd.DataFrame(columns=[find_column(frame, x) for x in variables])
    try:
        return find_column(used, name)
    except DataError:
        raise ParameterError(
            f"{option('changes')}: the model does not use {show(name)}, so a change to it "
            f"would do nothing.{suggest(str(name), variables)} It uses "
            f"{listing(map(show, variables), 25) or 'no covariate'}."
        ) from None


def _values(name: Hashable, value: Any, index: pd.Index, places: np.ndarray) -> Any:
    """One value, or one for each of the rows at these places."""
    if not np.ndim(value):
        return value
    is_aligned = not isinstance(value, pd.Series) or value.index.equals(index)
    if not is_aligned and value.index.is_unique and index.isin(value.index).all():
        value, is_aligned = value.reindex(index), True
    if np.shape(value) != (len(index),) or not is_aligned:
        raise ParameterError(
            f"changes: expected for {show(name)} one value, one for each of the "
            f"{len(index):,} rows in their order, or a Series with their labels."
        )
    return np.asarray(value)[places]

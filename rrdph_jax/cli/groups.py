"""Splits the rows for `--by`."""

from collections.abc import Hashable

import numpy as np

from rrdph_jax.data.columns import Column, find_column, label_of
from rrdph_jax.data.formulas.levels import level_key
from rrdph_jax.data.observations import Observations, rows_for_model
from rrdph_jax.errors import ParameterError


def split_rows(
    data: Observations, by: str, variables: tuple[str, ...]
) -> tuple[Hashable, dict[str, Observations]]:
    """The column's own name, and the usable rows of each of its values, in sorted order."""
    name = find_column(data.covariates, by)
    for role in ("time", "reward", "event", "exit"):
        if name == data.columns.get(role):
            raise ParameterError(f"--by: {name!r} is the {role} column, which the model explains.")
    if name in [find_column(data.covariates, variable) for variable in variables]:
        raise ParameterError(
            f"--by: {name!r} is constant within each group, so it cannot also be in a formula."
        )
    data = rows_for_model(data, variables=(*variables, by))
    data = data.take(data.weights > 0)
    column = Column.of(data.covariates, name, data.describe_rows)
    cells, numeric = column.cells, column.values.dtype.kind in "biuf"
    labels: dict[str, str] = {}
    for cell in sorted(cells.distinct, key=None if numeric else label_of):
        labels.setdefault(level_key(cell), label_of(cell))
    if len(labels) > max(data.n_obs / 2, 1):
        raise ParameterError(
            f"--by: {name!r} has {len(labels):,} different values in {len(data):,} rows, which "
            "leaves too few rows in a group. Choose a column of categories."
        )
    keys = np.array([level_key(cell) for cell in cells.distinct])
    return name, {label: data.take((keys == key)[cells.codes]) for key, label in labels.items()}

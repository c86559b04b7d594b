"""`rrdph predict` and `rrdph simulate`: tables from a saved fit."""

from pathlib import Path

import pandas as pd

import rrdph_jax as rr
from rrdph_jax.cli.request import Keywords
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.messages import listing
from rrdph_jax.errors import DataError


def predictions(
    model: Path, file: Path, reading: Keywords, asked: Keywords, *, remaining: bool
) -> pd.DataFrame:
    """Every row and column of the file, with the predictions after them."""
    estimate = rr.load(model)
    outcomes = [estimate.columns[role] for role in ("time", "reward")] if remaining else []
    expect = [*estimate.family.variables, *(name for name in outcomes if isinstance(name, str))]
    frame = _read(file, expect, reading)
    found = (estimate.predict_remaining if remaining else estimate.predict)(frame, **asked)
    kept = frame.drop(columns=found.columns, errors="ignore")
    return pd.concat([kept, found.reindex(frame.index)], axis=1)


def simulation(model: Path, rows: Path | int, reading: Keywords, asked: Keywords) -> pd.DataFrame:
    """A subject for each row of a file of covariates, or so many subjects."""
    estimate = rr.load(model)
    variables = estimate.family.variables
    if isinstance(rows, Path):
        return estimate.simulate(_read(rows, list(variables), reading), **asked)
    if variables:
        raise DataError(
            f"This model needs a value of {listing(map(repr, variables))} for each subject. "
            "Give a file of them with --covariates."
        )
    return estimate.simulate(rows, **asked)


def _read(file: Path, expect: list[str], reading: Keywords) -> pd.DataFrame:
    frame = read_table(file, expect=expect, **reading)
    # A Parquet file may keep its subjects' names as an index, which may also repeat.
    unnamed = frame.index.names == [None]
    return frame.reset_index(drop=unnamed, allow_duplicates=True)

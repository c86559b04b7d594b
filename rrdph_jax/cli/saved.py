"""`rrdph predict`, `forecast` and `simulate`: tables from a saved fit, as CSV that is safe."""

import dataclasses
import re
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import rrdph_jax as rr
from rrdph_jax.analysis import table_for
from rrdph_jax.cli.flags import FileFlags, ForecastFlags, PredictFlags, SimulateFlags
from rrdph_jax.cli.terminal import show, tell
from rrdph_jax.data import UNREADABLE, listing, why_unreadable, without_index_columns
from rrdph_jax.results import Batch, Estimate
from rrdph_jax.support import DataError, ParameterError, is_stream, quietly, write_atomically

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


class _File(NamedTuple):
    """A file of subjects for a saved fit, which should have the `expected` columns."""

    estimate: Estimate
    path: Path
    expected: list[str]
    flags: FileFlags

    def table(self, *verbatim: Hashable) -> pd.DataFrame:
        """Its rows, with these columns as they were written unless the fit needs their values."""
        reading = self.estimate, self.path, self.expected, verbatim
        frame = without_index_columns(table_for(*reading, **self.flags.file_format))
        # A Parquet file may keep its subjects' names as an index, which may also repeat.
        return frame.reset_index(drop=frame.index.names == [None], allow_duplicates=True)

    def as_written(self, table: pd.DataFrame) -> pd.DataFrame:
        """Its `table` for the output, which can then be joined to the file."""
        if is_stream(self.path):
            return table  # A pipe can be read only once.
        with quietly():
            # A last row of totals shows only by its numbers.
            return self.table(*table.columns)[: len(table)]

    def beside(self, table: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
        """The results after the file's columns. For readings, they follow each subject's label."""
        if found.index.name is not None:
            return found.reset_index(allow_duplicates=True)
        kept = self.as_written(table).drop(columns=found.columns, errors="ignore")
        return pd.concat([kept, found.reindex(kept.index)], axis=1)


def predictions(flags: PredictFlags) -> pd.DataFrame:
    """Every row and column of the file, with the predictions after them."""
    estimate = _one_fit(_loaded(flags.model, flags.until))
    file = _File(estimate, flags.file, _expected(estimate, with_outcomes=flags.remaining), flags)
    predict = estimate.predict_remaining if flags.remaining else estimate.predict
    frame = file.table()
    return file.beside(frame, predict(frame, **flags.options))


def run_forecast(flags: ForecastFlags) -> None:
    """Print each group's total, and write the files that were asked for."""
    saved = _loaded(flags.model, flags.until)
    (estimate, *_), by = (saved, saved.by) if isinstance(saved, Batch) else ([saved], [flags.by])
    file = _File(estimate, flags.file, _expected(estimate, with_outcomes=True), flags)
    frame = file.table(*by)
    ahead = saved.forecast(frame, **flags.options)
    try:
        show(ahead.text())
    finally:
        # A reader that has gone away, as `head` does, must not cost the user the files.
        if flags.output:
            table = ahead.table().reset_index(drop=by == [None], allow_duplicates=True)
            write_table(table, flags.output)
        if flags.subjects:
            write_table(file.beside(frame, ahead.subjects), flags.subjects)
        if flags.report:
            misfits = saved.report(flags.report, frame, forecast=ahead).misfits
            for misfit in (x for x in misfits if x not in ahead.misfits):
                tell("warning", misfit)


def _loaded(path: Path, until: str | None = None) -> Estimate | Batch:
    """What was saved, for records that may close on another date than its own."""
    saved = rr.load(path)
    if until is None:
        return saved
    for estimate in saved if isinstance(saved, Batch) else [saved]:
        if (calendar := estimate.calendar) is None:
            raise ParameterError("--until needs a fit of a table with dates.")
        estimate.calendar = dataclasses.replace(calendar, closing=calendar.closing_at(until))
    return saved


def _one_fit(saved: Estimate | Batch) -> Estimate:
    if isinstance(saved, Batch):
        raise ParameterError(
            "This file has a fit for each group, which only rrdph forecast takes. Its --subjects "
            "writes a row for each subject."
        )
    return saved


def _expected(estimate: Estimate, with_outcomes: bool) -> list[str]:
    """The columns that a file should have."""
    outcomes = [*estimate.time_columns, estimate.columns["reward"]] if with_outcomes else []
    outcomes += estimate.family.reward_names * with_outcomes
    return [*estimate.family.variables, *(name for name in outcomes if isinstance(name, str))]


def simulation(flags: SimulateFlags) -> pd.DataFrame:
    """A subject for each row of a file of covariates, or a number of subjects."""
    estimate = _one_fit(_loaded(flags.model))
    variables = estimate.family.variables
    if flags.covariates:
        file = _File(estimate, flags.covariates, list(variables), flags)
        return estimate.simulate(file.as_written(file.table()), **flags.options)
    if variables:
        raise DataError(
            f"This model needs a value of {listing(map(repr, variables))} for each subject. "
            "Give a file of them with --covariates."
        )
    return estimate.simulate(flags.rows or 1000, **flags.options)


def write_table(table: pd.DataFrame, output: Path | None) -> None:
    """Write to a file, or to standard output. A name that ends in .tsv gets tabs."""
    text = csv_text(table, "\t" if output and output.suffix.lower() == ".tsv" else ",")
    if output is None:
        try:
            text.encode(sys.stdout.encoding or "utf-8")
        except UnicodeEncodeError:
            tell(
                "warning",
                "Some characters are written as escapes, because the encoding of standard output "
                "lacks them. Use --output, which writes UTF-8.",
            )
        show(text, end="")
        return
    try:
        write_atomically(output, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(f"Cannot write {str(output)!r}: {error.strerror or error}.") from error


def csv_text(table: pd.DataFrame, delimiter: str = ",") -> str:
    """The table without its index, with an apostrophe before text that looks like a formula."""
    try:
        return _safe_text(table, delimiter)
    except UNREADABLE:
        for _, column in table.items():
            try:
                _safe_text(column.to_frame(), delimiter)
            except UNREADABLE as error:
                raise DataError(why_unreadable(column, error)) from error
        raise


def _safe_text(table: pd.DataFrame, delimiter: str) -> str:
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    return safe.to_csv(index=False, sep=delimiter, lineterminator="\n")


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        cell = "'" + cell
    # Some Pythons leave a lone carriage return unquoted, and what follows would start a row.
    return re.sub(r"\r\n?", "\n", cell)

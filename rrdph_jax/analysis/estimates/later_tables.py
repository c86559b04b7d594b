"""A later table is read as a fit's own was, or refused with the name of what it lacks."""

import dataclasses
import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from rrdph_jax.analysis.estimates.fitted_model import FittedModel
from rrdph_jax.data import (
    NO_NUMBER,
    Calendar,
    Column,
    Convention,
    Kind,
    Observations,
    Table,
    fold,
    has_column,
    in_steps,
    listing,
    read_observations,
    read_rows,
    read_table,
    show,
    suggest,
)
from rrdph_jax.models import IEMFamily
from rrdph_jax.support import DataError

# For each role: what a column of it has to hold, in a table that has no need of one.
_DECLARING = {
    "reward": "If the rewards are unknown, add it with empty cells",
    "event": "If all are still running, add it with false in every row",
    "weights": "If each row is a single subject, add it with 1 in every row",
    "subject": "If each row is a whole subject, add it with another label in every row",
    "entry": "If all were in the data from their start, add it with 0 in every row",
    "exit": "If the exits are unknown, add it with empty cells",
    "deadline": "If there are no deadlines, add it with empty cells",
}


def read_later(estimate: FittedModel, source: Any, unneeded: Collection[str] = ()) -> Observations:
    """The rows of a table. It may lack the columns of the roles that are `unneeded`."""
    columns = columns_of(estimate)
    table, calendar = _table(estimate, source)
    frame = table.frame
    absent = {role: [x for x in own if not has_column(frame, x)] for role, own in columns.items()}
    lacking = {role: names for role, names in absent.items() if names}
    if not estimate.has_random_rewards and "time" in columns:
        unneeded = {*unneeded, "reward"}
    if "time" not in lacking:
        spared = {*unneeded, *_without_bearing(frame, columns, lacking)}
        for role in (x for x in lacking if x not in spared):
            raise _lacks(frame, role, lacking[role])
    given = {role: name for role, name in estimate.columns.items() if role in columns}
    given |= dict.fromkeys([*(set(lacking) - {"time"}), *({"time", "reward"} - set(columns))])
    return _rows_of(estimate, table, calendar, given)


def written_out(estimate: FittedModel, source: Any) -> Any:
    """The source, with subjects who are running if they are written out with no word of events.

    That is a dict or a single row, with no column beside the time, the rewards and the covariates.
    """
    source = source.to_dict() if isinstance(source, pd.Series) else source
    is_row = isinstance(source, pd.DataFrame) and len(source) == 1
    if estimate.columns["event"] is None or not (is_row or isinstance(source, Mapping)):
        return source
    columns = columns_of(estimate)
    known = [*estimate.family.variables, *columns.get("time", ()), *columns.get("reward", ())]
    if not set(map(fold, source)) <= set(map(fold, known)):
        return source
    source = source.copy() if is_row else dict(source)
    source[estimate.columns["event"]] = False
    return source


def read_again(estimate: FittedModel, source: Any) -> Observations:
    """The table that was fitted, with no column that it was not read with."""
    return _rows_of(estimate, *_table(estimate, source), {"subject": None} | estimate.columns)


def columns_of(estimate: FittedModel) -> dict[str, list[Any]]:
    """The columns that the estimate's rows were read with, by their roles."""
    columns = estimate.columns | {
        "reward": [*estimate.family.reward_names] or estimate.columns["reward"]
    }
    return {role: x if isinstance(x, list) else [x] for role, x in columns.items() if x is not None}


def table_for(
    estimate: FittedModel,
    source: Any,
    expect: Sequence[Hashable] = (),
    verbatim: Sequence[Hashable] = (),
    **file_format: Any,
) -> pd.DataFrame:
    """A source's table, with the subjects, the groups and the categories as they were written."""
    return read_table(source, expect=expect, **_keeping(estimate, verbatim), **file_format)


def check_read_alike(estimate: FittedModel, rows: Observations) -> None:
    """Refuse rows that have the estimate's events or weights, and were read without them."""
    for role in "event", "weights":
        name = estimate.columns[role]
        if name is not None and rows.columns[role] is None and has_column(rows.covariates, name):
            raise DataError(
                f"The fit was read with {role}={show(name)}, and these rows without, though they "
                "have that column. Read them with it, or pass the table itself."
            )


def units_of(estimate: FittedModel) -> dict[Any, float]:
    """Each reward's unit, by its name."""
    units = (estimate.whole or estimate).reward_unit
    return units if estimate.family.reward_names else {None: units}


def _without_bearing(
    frame: pd.DataFrame, columns: dict[str, list[Any]], lacking: Collection[str]
) -> set[str]:
    """The roles whose columns could tell nothing of these rows."""
    if not lacking or "time" not in columns:
        return set()
    if not (Column.of(frame, *columns["time"]).times() > 0).any():
        return set(_DECLARING) - {"weights"}
    roles = {"subject"} if len(frame) == 1 else set()
    has_events = "event" in columns and "event" not in lacking
    if has_events and not (Column.of(frame, *columns["event"]).truths() == 1).any():
        roles |= {"exit", "deadline"}
    return roles


def _lacks(frame: pd.DataFrame, role: str, names: list[Any]) -> DataError:
    return DataError(
        f"There is no column {listing(map(show, names))}, which the fit was read with for its "
        f"{role}.{suggest(str(names[0]), frame.columns)} {_DECLARING[role]}."
    )


def _keeping(estimate: FittedModel, wanted: Sequence[Hashable] = ()) -> dict[str, Any]:
    """The options that keep text from being taken for numbers or for gaps."""
    designs = estimate.family.designs if isinstance(estimate.family, IEMFamily) else ()
    levels = [(x, {c for own in x.levels.values() for c in own}) for x in designs]
    # A category such as "None" would pass for a gap among numbers, and "NA" among any text.
    labels = [
        x for d, own in levels if {c.lower() for c in own} & NO_NUMBER for x in d.label_variables
    ]
    columns = columns_of(estimate)
    used = {
        *map(fold, estimate.family.variables),
        *(fold(x) for own in columns.values() for x in own),
    }
    verbatim = [x for design, own in levels if "NA" in own for x in design.label_variables]
    verbatim += columns.get("subject", [])
    verbatim += [str(x) for x in wanted if x is not None and fold(x) not in used]
    return {"labels": labels, "verbatim": verbatim}


def _table(estimate: FittedModel, source: Any) -> tuple[Table, Calendar | None]:
    """The source in steps, and its calendar if it had the estimate's dates."""
    table, calendar = _with_numbers(estimate, source), estimate.calendar
    if calendar is None:
        return table, None
    is_in_steps = has_column(table.frame, calendar.steps)
    if is_in_steps and not has_column(table.frame, calendar.clock):
        return table, None
    roles = {role: estimate.columns.get(role) for role in ("subject", "exit", "entry")}
    rewards = columns_of(estimate).get("reward", [])
    return in_steps(calendar, table, roles, rewards, estimate.cumulative)


def _with_numbers(estimate: FittedModel, source: Any) -> Table:
    """The source, with its numbers written as those of the estimate's own table were."""
    columns = columns_of(estimate)
    expected = columns | {"time": estimate.time_columns}
    expected |= {} if estimate.calendar is None else {"event": []}
    names = [name for own in expected.values() for name in own]
    frame, rows = table = read_rows(source, expect=names, **_keeping(estimate))
    if estimate.decimal_comma is None:
        return table
    # Alone, a cell such as 1.234 would pass for a decimal.
    trained = Convention(Kind.NUMBERS, ",", estimate.decimal_comma or None)
    for role in {"time", "reward", "weights", "entry", "deadline"} & set(columns):
        for name in filter(functools.partial(has_column, frame), columns[role]):
            column = dataclasses.replace(Column.of(frame, name, rows.describe), trained=trained)
            if column.written.readings.ambiguous.any():
                frame[column.name] = column.numbers()
    return table


def _rows_of(
    estimate: FittedModel, table: Table, calendar: Calendar | None, columns: dict[str, Any]
) -> Observations:
    """Read these columns, and leave to the table what the estimate's rows did not settle."""
    names = estimate.family.reward_names
    parts = zip(names or [None], estimate.family.layout.parts, strict=True)
    units = {name: units_of(estimate)[name] for name, part in parts if part.law.is_discrete}
    options = {x: None for x in estimate.declined if x != "cumulative"} | columns
    if columns["reward"] is not None:
        options |= {"reward": list(names)} if names else {}
        options["reward_unit"] = units if names else units.get(None)
    if columns.get("subject") is not None and (
        estimate.cumulative or "cumulative" in estimate.declined
    ):
        options["cumulative"] = estimate.cumulative
    return dataclasses.replace(read_observations(table, **options), calendar=calendar)

"""The rows that an estimate is checked against, read as its own rows were."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis.fitted import FittedModel, Rival
from rrdph_jax.data.columns import Column, fold
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.histories import subject_labels
from rrdph_jax.data.identifiers import warn_of_identifier
from rrdph_jax.data.messages import listing, name_subjects, show
from rrdph_jax.data.numerals import NO_NUMBER
from rrdph_jax.data.observations import Observations
from rrdph_jax.data.reader import read_observations
from rrdph_jax.data.schemes import Side
from rrdph_jax.data.usable import rows_for_model
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.setup import usable_rows
from rrdph_jax.models.simulate import covariate_table
from rrdph_jax.models.totals import (
    check_named_rewards,
    lacking_rewards,
    with_named_rewards,
    with_totals_checked,
)
from rrdph_jax.warning import quietly, warn

_MOST_SUBJECTS = 20_000


def rows_of(estimate: FittedModel, data: Any, optional: Collection[str] = ()) -> Observations:
    """The usable rows of `data`, read as the estimate's own were; by default those themselves.

    A table may lack the columns whose roles are `optional`, such as "weights".
    """
    if data is None:
        if estimate.data is None:
            raise DataError("A loaded estimate does not hold its rows: pass them as data.")
        return estimate.data
    if not isinstance(data, Observations):
        data = _read(estimate, data, estimate.columns, optional)
    names = estimate.family.reward_names
    _warn_of_lacking(estimate, data)
    rows = with_named_rewards(estimate.family, data)
    for name, unit in _units(estimate).items():
        own = rows.of_reward(names.index(name)) if names else rows
        if has_rewards(estimate, own) and own.reward_unit != unit:
            what = show(name) if names else "rewards"
            found = np.nan if isinstance(own.reward_unit, dict) else own.reward_unit
            raise DataError(
                f"The model counts {what} in units of {unit:g}, and these rows in units of "
                f"{found:g}. Read them with the model's reward_unit."
            )
    return usable_rows(estimate.family, rows)


def _units(estimate: FittedModel) -> dict[Any, float]:
    """Each reward's unit, by its name."""
    units = (estimate.whole or estimate).reward_unit
    return units if estimate.family.reward_names else {None: units}


def _warn_of_lacking(estimate: FittedModel, rows: Observations) -> None:
    """Of several rewards, rows may lack some, but not be read with other ones instead."""
    names = (estimate.whole or estimate).family.reward_names
    if not names or rows.reward is None or not (lacking := lacking_rewards(names, rows)):
        return
    if len(lacking) == len(names):
        check_named_rewards(names, rows)
    warn(f"There is no reward column {listing(map(show, lacking))}, so it counts as unknown.")


def _read(
    estimate: FittedModel, source: Any, columns: dict[str, Any], optional: Collection[str]
) -> Observations:
    """Read the columns, less those that the table lacks and that are optional or of no use."""
    names = estimate.family.reward_names
    columns = columns | ({"reward": list(names)} if names else {})
    try:
        return _read_all(estimate, source, columns)
    except DataError:
        expect = [name for name in columns.values() if isinstance(name, str)]
        with quietly():
            present = set(map(fold, read_table(source, expect=expect).columns))
        lacking = {role for role, name in columns.items() if name and fold(name) not in present}
        some = [name for name in names if fold(name) in present]
        if some:
            columns, lacking = columns | {"reward": some}, lacking - {"reward"}
        if not estimate.has_random_rewards and columns["time"] is not None:
            optional = {*optional, "reward"}
        optional = {*optional, "subject"}
        # Subjects that are still running have no exit and no deadline.
        left_out = lacking & {*optional, "exit", "deadline"}
        if not left_out and len(some) in (0, len(names)):
            raise
        rows = _read_all(estimate, source, columns | dict.fromkeys(left_out))
        if "event" in left_out:
            rows = _running_unless_left(rows)
        if left_out - {*optional} and rows.event.any():
            raise
        return rows


def _running_unless_left(rows: Observations) -> Observations:
    """The rows, of which only those with a known exit have ended."""
    zero_rows = None if rows.zero_rows is None else _running_unless_left(rows.zero_rows)
    return dataclasses.replace(rows, event=rows.sides != Side.UNKNOWN, zero_rows=zero_rows)


def _warn_without_rewards(estimate: FittedModel, rows: Observations) -> None:
    if models_rewards(estimate) and rows.reward is None:
        name = listing(map(show, (estimate.whole or estimate).reward_columns))
        warn(f"The table has no column {name}, so each row is judged by its time alone.")


def _read_all(estimate: FittedModel, source: Any, columns: dict[str, Any]) -> Observations:
    names = estimate.family.reward_names
    parts = zip(names or [None], estimate.family.layout.parts, strict=True)
    units = {name: _units(estimate)[name] for name, part in parts if part.law.is_discrete}
    unit: Any = None
    if columns["reward"] is not None:
        unit = {x: units[x] for x in columns["reward"] if x in units} if names else units.get(None)
    source = _with_words_kept(estimate, source, estimate.family.variables)
    cumulative = estimate.cumulative and columns.get("subject") is not None
    return read_observations(source, **columns, reward_unit=unit, cumulative=cumulative)


def covariates_of(
    estimate: FittedModel, source: Any, expect: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """A table of covariates from any source, with each category read as it was in training."""
    if isinstance(source, pd.Series):
        source = source.to_dict()
    if not isinstance(source, Observations | int | np.integer):
        source = _with_words_kept(estimate, source, expect)
    return covariate_table(source, expect)


def one_subject(estimate: FittedModel, row: Any) -> pd.DataFrame:
    """A table with one row of covariates, from any source. A model without any takes None."""
    if row is None and estimate.family.variables:
        raise DataError(f"Pass a row with the covariates {', '.join(estimate.family.variables)}.")
    is_empty = row is None or (isinstance(row, Mapping) and not row)
    frame = covariates_of(estimate, 1 if is_empty else row)
    if len(frame) != 1:
        raise DataError(f"Expected one row of covariates, got {len(frame)}.")
    return frame


def _with_words_kept(estimate: FittedModel, source: Any, expect: Sequence[Hashable]) -> Any:
    """The source, read now if a category such as "None" would pass for a gap among numbers."""
    if not isinstance(estimate.family, IEMFamily):
        return source
    labels = [
        name
        for design in estimate.family.designs
        if any(x.lower() in NO_NUMBER for categories in design.levels.values() for x in categories)
        for name in design.label_variables
    ]
    return read_table(source, expect=expect, labels=labels) if labels else source


def require_estimates(estimate: FittedModel | Rival) -> None:
    """Refuse a fit that failed."""
    if not np.isfinite(estimate.theta).all():
        raise ParameterError("This fit failed, so it has no estimates to use.")


def require_time(estimate: FittedModel) -> None:
    """Refuse an MDPH."""
    if estimate.columns["time"] is None:
        raise ParameterError("This needs a model of times, and an MDPH has none.")


def timed_rows(estimate: FittedModel, data: Any, optional: Collection[str] = ()) -> Observations:
    """The usable rows of `data`, which must have a time and at most one total."""
    require_time(estimate)
    return _timed(estimate, rows_of(estimate, data, optional))


def path_rows(estimate: FittedModel, data: Any) -> Observations:
    """The rows for a hidden path, which needs only the time and the covariates, and no window.

    In a table that lacks the fit's event column, subjects without an exit are still running.
    """
    if data is None or isinstance(data, Observations):
        return timed_rows(estimate, data)
    require_time(estimate)
    source = data.to_dict() if isinstance(data, pd.Series) else data
    columns = estimate.columns | {"entry": None, "deadline": None}
    rows = _read(estimate, source, columns, ("reward", "event", "weights", "exit"))
    _warn_without_rewards(estimate, rows)
    return timed_rows(estimate, rows)


def _timed(estimate: FittedModel, rows: Observations) -> Observations:
    is_stray = rows.has_several_rewards and not estimate.family.reward_names
    if rows.time is None or (has_rewards(estimate, rows) and is_stray):
        raise DataError("This model needs a time column, and at most one reward column.")
    if estimate.has_random_rewards:
        return rows
    unseen = np.zeros(len(rows), bool)
    return dataclasses.replace(
        rows.as_totals(), reward=None, has_reward=unseen, several=None, units=None
    )


def running_rows(
    estimate: FittedModel, data: Any, also: Collection[str] = ()
) -> tuple[Observations, pd.Index, np.ndarray]:
    """The usable rows, the labels of all that were given, and the places of the usable ones.

    Without an event column, all are still running. Time 0 is a subject that has just begun.
    `also` has further roles to read if the table has them, such as "weights".
    """
    if data is None or isinstance(data, Observations):
        given = estimate.data if data is None else data
        rows = timed_rows(estimate, given)
        assert given is not None
        # Positions in the source may repeat, after `take`.
        kept = np.isin(given.source_positions, rows.source_positions)
        rows = rows.take(np.isin(rows.source_positions, given.source_positions))
        index = given.index
        places = np.flatnonzero(kept)
    else:
        require_time(estimate)
        roles = "time", "reward", "event", "subject", *also
        columns = {role: name for role, name in estimate.columns.items() if role in roles}
        frame = covariates_of(estimate, data, [columns["time"], *estimate.family.variables])
        with quietly():
            rows = _read(estimate, frame, columns, roles[1:])
            rows = rows_for_model(rows, variables=estimate.family.variables, atom_at_zero=True)
        warn_of_identifier(rows)
        _warn_without_rewards(estimate, rows)
        _warn_of_lacking(estimate, rows)
        rows = with_named_rewards(estimate.family, rows)
        rows = with_totals_checked(estimate.family, _timed(estimate, rows))
        index, places = frame.index, rows.source_positions
        if rows.readings is not None:
            index = subject_labels(Column.of(frame, columns["subject"]))[1]
            places = index.get_indexer(rows.index)
        if len(lacking := np.setdiff1d(np.arange(len(index)), places)):
            by_row = rows.readings is None
            names = rows.source_rows.describe(lacking) if by_row else name_subjects(index[lacking])
            warn(f"No prediction for {names}: the time, the event or a covariate is missing.")
    if rows.columns["event"] is None:
        rows = dataclasses.replace(rows, event=(rows.sides != Side.UNKNOWN) & ("exit" in also))
    return rows, index, places


def models_rewards(estimate: FittedModel) -> bool:
    """Whether the model has random rewards, and its data had a column of them."""
    return estimate.has_random_rewards and estimate.columns["reward"] is not None


def wants_exits(estimate: FittedModel, asked: bool | None) -> bool:
    """Whether to report the exit side: as asked, or else if the estimate's own rows had one."""
    return "exit" in estimate.columns if asked is None else asked


def has_rewards(estimate: FittedModel, rows: Observations) -> bool:
    """Whether the model has random rewards, and some row shows one."""
    return estimate.has_random_rewards and rows.shows_rewards


def covariates_change(estimate: FittedModel, rows: Observations) -> bool:
    """Whether a covariate of the model changes within some subject."""
    return rows.has_histories and any(rows.changes(x).any() for x in estimate.family.variables)


def counting(rows: Observations) -> Observations:
    """The rows whose weight is not 0, which are all that a summary of them may see."""
    return rows.take(rows.weights > 0)


def evenly(weights: np.ndarray, count: int) -> np.ndarray:
    """So many positions, evenly spaced in cumulative weight."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def one_row_each(rows: Observations) -> Observations:
    """Rows of weight 1 that stand for the weighted ones, so that each can have its own draw."""
    count = max(int(np.count_nonzero(rows.weights)), min(round(rows.n_obs), _MOST_SUBJECTS))
    return rows.take(evenly(rows.weights, count)).with_weights(np.ones(count))


def by_step(rows: Observations, row: np.ndarray, step: np.ndarray) -> pd.MultiIndex:
    """An index for these steps of the rows at these positions."""
    names = ["row" if rows.readings is None else "subject", "step"]
    return pd.MultiIndex.from_arrays([rows.index.to_flat_index()[row], step], names=names)

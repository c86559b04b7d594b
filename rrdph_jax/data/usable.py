"""The rules for which rows count, and the warnings that name those left out."""

import functools
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.data.cells import typed_alone
from rrdph_jax.data.columns import Column, find_column
from rrdph_jax.data.messages import listing, show
from rrdph_jax.data.observations import Observations, Readings
from rrdph_jax.support import DataError, ParameterError, Runs, option, warn


def rows_for_model(
    data: Observations, *, variables: Iterable[Hashable] = (), atom_at_zero: bool = False
) -> Observations:
    """The rows that a model can use, given its covariates and whether time 0 is possible."""
    if atom_at_zero and data.zero_rows is not None:
        data = _joined(data, data.zero_rows)
        data = data.take(np.argsort(data.source_positions, kind="stable"))
    if not len(data):
        raise DataError("No row is left: every time is 0, and the model has no atom at zero.")
    labels = [find_column(data.covariates, name) for name in variables]
    data = with_known_values(data, labels)
    gaps = {label: data.runs.any(_gaps(data.stretches, label)) for label in labels}
    data = leave_out(data, gaps, np.zeros(len(data), dtype=bool))
    if not data.weights.any():
        raise DataError("No row is left: every weight is 0.")
    return _with_pools(data, labels)


def with_known_values(data: Observations, names: Iterable[Hashable]) -> Observations:
    """A reading that lacks a covariate takes the subject's last known value, or else its first."""
    return functools.reduce(_filled, (find_column(data.covariates, x) for x in names), data)


def _filled(data: Observations, label: Hashable) -> Observations:
    if data.readings is None or not (gaps := _gaps(data.stretches, label)).any():
        return data
    runs, rows, pooled = data.readings
    known = pd.Series(np.arange(len(gaps))).mask(gaps).groupby(runs.owner).ffill()
    known = known.groupby(runs.owner).bfill()
    if not (filled := gaps & known.notna().to_numpy()).any():
        return data
    warn(
        f"Column {show(label)} has no value at {filled.sum():,} of the readings, of "
        f"{data.describe_rows(runs.owner[filled])}. Each takes the subject's last known value, or "
        "else its first."
    )
    frame = rows.covariates.copy()
    frame[label] = frame[label].array.take(np.where(filled, known, known.index).astype(int))
    return replace(
        data,
        covariates=frame.take(runs.lasts).set_axis(data.index),
        readings=Readings(runs, replace(rows, covariates=frame), pooled),
    )


def _with_pools(data: Observations, labels: list[Hashable]) -> Observations:
    """Join the stretches between two known running totals, if these covariates stay the same."""
    if data.readings is None or np.isnan(data.readings.pooled).all():
        return data
    runs, rows, pooled = data.readings
    closes = ~np.isnan(pooled).all(1)
    ends = np.flatnonzero(closes | rows.seen.any(1) | runs.is_last)
    pools = Runs(np.diff(ends, prepend=-1))
    changes = np.any([np.zeros(len(rows), bool), *map(data.changes, labels)], axis=0)
    varies = pools.any(changes & ~pools.is_first) & closes[ends]
    if varies.any():
        warn(
            f"For {data.describe_rows(runs.owner[ends[varies]])}, a covariate changes where a "
            "running total is missing. So what was paid from the total before to the one after "
            "counts as unknown."
        )
    is_joined = (closes[ends] & ~varies)[pools.owner]
    closes &= is_joined
    time, dtype = np.asarray(rows.time), np.asarray(rows.totals).dtype
    paid = np.where(closes[:, None], pooled, rows.paid)
    totals = np.nan_to_num(paid).astype(dtype if rows.several is None else float)
    rows = rows.with_totals(totals, ~np.isnan(paid))
    rows = replace(rows, time=np.where(closes, pools.sum(time)[pools.owner], time))
    kept = closes | ~is_joined
    return replace(data, readings=Readings.of(Runs(runs.sum(1 * kept)), rows.take(kept)))


def _gaps(data: Observations, label: Hashable) -> np.ndarray:
    """The rows that have no value in a column."""
    gaps = data.covariates[label].isna().to_numpy(copy=True)
    counted = data.weights > 0
    if not counted.all():
        # Among numbers "None" is a gap, even if a word in a row of weight 0 kept the column text.
        gaps[counted] = typed_alone(data.covariates, counted, [label])[label].isna()
    return gaps


def leave_out(
    data: Observations, gaps: dict[Hashable, np.ndarray], zero: np.ndarray
) -> Observations:
    """Drop the rows with a gap and set aside those with time 0, under one warning."""
    dropped = np.zeros(len(data), dtype=bool)
    reasons = []
    for label, gap in gaps.items():
        if (new := gap & ~dropped).any():
            reasons.append(
                f"{data.counted(new.sum())} with no value in column {show(label)}: "
                f"{data.describe_rows(new)}"
            )
            dropped |= new
    if dropped.all():
        raise DataError(f"No row is left after leaving out {listing(reasons, len(reasons))}.")
    zero = zero & ~dropped
    sentences = [f"Left out {reason}." for reason in reasons]
    if zero.any():
        sentences.append(
            f"Set aside {data.counted(zero.sum())} with time 0 in column "
            f"{show(data.columns['time'])}: {data.describe_rows(zero)}. "
            "Such rows are left out unless the model has an atom at zero."
        )
    if not sentences:
        return data
    warn(" ".join(sentences))
    zero_rows = data.take(zero) if zero.any() else data.zero_rows
    return replace(data.take(~(dropped | zero)), zero_rows=zero_rows)


def _joined(first: Observations, second: Observations) -> Observations:
    """The rows of one, and then those of the other."""
    extra = second.arrays()
    arrays: dict[str, Any] = {
        name: np.concatenate([values, extra[name]]) for name, values in first.arrays().items()
    }
    if first.readings is not None and second.readings is not None:
        counts = np.append(first.runs.counts, second.runs.counts)
        pooled = np.concatenate([first.readings.pooled, second.readings.pooled])
        rows = _joined(first.readings.rows, second.readings.rows)
        arrays["readings"] = Readings(Runs(counts), rows, pooled)
    frames = [part.covariates for part in (first, second) if len(part)]
    return replace(first, **arrays, covariates=pd.concat(frames))


def split_rows(
    data: Observations, by: Hashable, variables: tuple[str, ...]
) -> dict[Hashable, Observations]:
    """The rows that a model of these covariates can use, for each value of a column in order."""
    name = find_column(data.covariates, by)
    what = f"{option('by')}: {name!r}"
    for role in ("time", "reward", "event", "exit"):
        if name == data.columns.get(role) or (role == "reward" and name in (data.units or ())):
            raise ParameterError(f"{what} is the {role} column, which the model explains.")
    if name in [find_column(data.covariates, variable) for variable in variables]:
        raise ParameterError(
            f"{what} is constant within each group, so it cannot also be in a formula."
        )
    data = rows_for_model(data, variables=(*variables, name))
    data = data.take(data.weights > 0)
    if (changes := data.runs.any(data.changes(name))).any():
        raise ParameterError(
            f"{what} changes within {data.describe_rows(changes)}, and a history cannot be "
            "split between groups. Put the column in the formulas, or choose one that stays."
        )
    group, labels = Column.of(data.covariates, name, data.describe_rows).groups(data.weights)
    if len(labels) > max(data.n_obs / 2, 1):
        raise ParameterError(
            f"{what} has {len(labels):,} different values in {len(data):,} rows, which "
            "leaves too few rows in a group. Choose a column of categories."
        )
    return {label: data.take(group == k) for k, label in enumerate(labels)}

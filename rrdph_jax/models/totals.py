"""The rows' totals as a model's laws take them, and the refusal of those that they cannot."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rrdph_jax.data import Column, Observations, check_real, check_whole, fold, listing, show
from rrdph_jax.distributions import MDPH
from rrdph_jax.fast import Layout
from rrdph_jax.models.family import Family
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.iem_link import EFFECTS
from rrdph_jax.support import DataError, option, setting


def with_named_rewards(family: Family, rows: Observations) -> Observations:
    """The rows with the reward columns of a family that names its own, in its order."""
    if not family.reward_names:
        return rows.without_others()
    rows = rows.with_rewards(family.reward_names)
    return rows if family.endings[0] else rows.of_reward(0)


def lacking_rewards(names: Sequence[str], rows: Observations) -> list[str]:
    """Those of these rewards that the rows were read without."""
    read = [x for x in rows.units or [rows.columns["reward"]] if x is not None]
    return [name for name in names if fold(name) not in map(fold, read)]


def check_named_rewards(names: Sequence[str], rows: Observations) -> None:
    """Refuse rows that were read without one of these rewards."""
    if lacking := lacking_rewards(names, rows):
        raise DataError(
            f"The model has the reward {listing(map(show, lacking))}, which the rows were not read "
            f"with. Read them with {setting('reward', names)}."
        )


def with_totals_checked(family: Family, rows: Observations) -> Observations:
    """The rows, with their totals as whole numbers or as real ones, whichever the law takes."""
    if not family.has_rewards and not isinstance(family.model, MDPH):
        return rows
    check_constant_effects(family, rows)
    if family.focuses[0] is family:
        return as_counts(rows) if family.layout.law.is_discrete else as_amounts(rows)
    for k, focus in enumerate(family.focuses):
        with_totals_checked(focus, rows.of_reward(k))
    # A total of 0 that a density has not refused is in a row of weight 0, or at time 0.
    return _without_zeros(rows, np.array([not x.law.is_discrete for x in family.layout.parts]))


def as_counts(rows: Observations) -> Observations:
    """A law of counts refuses a fractional total."""
    if rows.totals is None or rows.totals.dtype.kind != "f":
        return rows
    if rows.readings is not None:
        pooled = np.nan_to_num(rows.readings.pooled[:, 0])
        check_whole(_reward_column(rows.stretches, pooled), pooled)
        return _with_stretches(rows, as_counts(rows.stretches))
    suits_gamma = not _paid_nothing(rows)[rows.weights > 0].any()
    check_whole(_reward_column(rows, rows.totals), rows.totals, suits_gamma)
    return replace(rows, totals=rows.totals.astype(np.int64))


def as_amounts(rows: Observations) -> Observations:
    """A density refuses a total of 0."""
    if rows.totals is None or rows.has_several_rewards:
        return rows
    if rows.readings is not None:
        return _with_stretches(rows, as_amounts(rows.stretches))
    zero = _paid_nothing(rows)
    check_real(_reward_column(rows, rows.totals), zero & (rows.weights > 0), rows.reward_unit)
    return replace(rows, totals=rows.totals.astype(float), has_reward=rows.has_reward & ~zero)


def _without_zeros(rows: Observations, is_real: np.ndarray) -> Observations:
    """With any total of 0 unknown, in the reward columns under a mask."""
    kept = rows.with_totals(np.nan_to_num(rows.paid), rows.seen & ~(is_real & (rows.paid == 0)))
    if rows.readings is None:
        return kept
    readings = rows.readings._replace(rows=_without_zeros(rows.readings.rows, is_real))
    return replace(kept, readings=readings)


def _with_stretches(rows: Observations, stretches: Observations) -> Observations:
    """With stretches whose rewards are of another type."""
    assert rows.readings is not None
    lost = rows.runs.any(rows.stretches.has_reward & ~stretches.has_reward)
    return replace(
        rows,
        totals=np.asarray(rows.totals, np.asarray(stretches.totals).dtype),
        has_reward=rows.has_reward & ~lost,
        readings=rows.readings._replace(rows=stretches),
    )


def _paid_nothing(rows: Observations) -> np.ndarray:
    return rows.has_reward & (rows.totals == 0) & (np.asarray(rows.time, float) > 0)


def _reward_column(rows: Observations, values: np.ndarray) -> Column:
    return Column(rows.columns["reward"], pd.Series(values), rows.describe_rows)


def check_constant_effects(family: Family, rows: Observations) -> None:
    """Frailty has a closed form only if all of a subject's rewards have one multiplier."""
    for focus in family.focuses:
        if focus.layout.law.has_frailty and rows.has_histories and isinstance(focus, IEMFamily):
            _check_constant_effects(focus, rows)


def check_same_gaps(layout: Layout, rows: Observations) -> None:
    """A history carries one sum of rungs, which rewards with frailty must therefore share."""
    if len(layout.carried) < 2:
        return
    if (uneven := rows.runs.has_uneven_gaps(rows.stretches.seen[:, layout.carried])).any():
        names = listing(show(list(rows.units or ())[k]) for k in layout.carried)
        raise DataError(
            f"{names} each have frailty and additive means, so a subject who has both must have "
            f"them at the same readings. That fails for {rows.describe_rows(uneven)}. Leave both "
            f"empty at such a reading, or give only one of them {option('frailty')}."
        )


def _check_constant_effects(family: IEMFamily, rows: Observations) -> None:
    frame = rows.stretches.covariates
    columns = family.columns(EFFECTS, frame)
    changes = (columns != np.roll(columns, 1, axis=0)).any(1) & ~rows.runs.is_first
    if changes.any():
        names = [x for x in family.formulas[EFFECTS].variables if rows.changes(x)[changes].any()]
        who = rows.describe_rows(rows.runs.any(changes))
        raise DataError(
            "With frailty, the reward effects must be constant within a subject, but column "
            f"{listing(map(show, names))} changes for {who}. "
            f"Take it out of {option('reward_effects')}, or fit without {option('frailty')}."
        )

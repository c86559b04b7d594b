"""`Check`: a fit against its data, and the misfits that its other results tell of."""

import contextlib
import dataclasses
import textwrap
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis import CheckRecord, FittedModel, Grouping, check, subjects
from rrdph_jax.data import Observations, find_column, has_column, show
from rrdph_jax.models import Setup
from rrdph_jax.results.storage import fingerprint
from rrdph_jax.results.text import WIDTH, amount, as_html, counted
from rrdph_jax.support import DataError, LimitError, quietly

_NONE = "No gap is both beyond chance and large enough to matter."


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check(CheckRecord):
    """What was observed beside what the model expects. Printing it gives both tables.

    Attributes:
        endings: A row for each group and band of time. It has how many were `at_risk` in the band,
            how many were `observed` to end in it, and how many of them were `expected` to.
        rewards: A row for each group, with the `observed` and the `expected` mean total, given each
            subject's time. `observed_spread` and `expected_spread` are the totals' root mean square
            distance from what is expected. Several rewards have columns such as `observed.cost`.
        misfits: A sentence for each of the largest gaps that are both beyond chance and large
            enough to matter. A right model has none, at least 19 times in 20.

    Example:
        >>> check = fit.check(by="x")
        >>> list(check.endings), check.misfits
        (['at_risk', 'observed', 'expected'], [])
    """

    def __repr__(self) -> str:
        groups, misfits = counted(len(self.rewards), "group"), counted(len(self.misfits), "misfit")
        return f"<Check of {groups}: {misfits}>"

    def __str__(self) -> str:
        tables = (
            f"{name}\n{x.to_string(float_format=amount)}" for name, x in self._tables().items()
        )
        return "\n\n".join([*tables, *(textwrap.fill(x, WIDTH) for x in self.misfits or [_NONE])])

    def _repr_html_(self) -> str:
        return as_html(["Observed and expected", *(self.misfits or [_NONE])], self._tables())

    def _tables(self) -> dict[str, pd.DataFrame]:
        shown = {"Endings": self.endings, "Totals, given the times": self.rewards}
        return {name: table for name, table in shown.items() if table.size}


def check_of(estimate: FittedModel, data: Any, by: Hashable | None) -> Check:
    """See `Estimate.check`."""
    rows = subjects.timed_rows(estimate, data)
    if by is not None and _is_hindsight(estimate, rows, by):
        raise DataError(
            f"{show(by)} sorts the subjects by an outcome, so even a right model would miss in its "
            "groups. Check by something that was known at each subject's start."
        )
    columns = [None, *estimate.family.variables] if by is None else [by]
    return Check(**vars(check(estimate, rows, columns)))


def _is_hindsight(estimate: FittedModel, rows: Observations, by: Hashable) -> bool:
    grouping = Grouping.of(estimate.family, rows, by)
    known = [find_column(rows.covariates, name) for name in estimate.family.variables]
    return grouping.column not in known and grouping.follows_an_outcome(rows)


def misfits_of(estimate: FittedModel, data: Any = None, by: Hashable | None = None) -> list[str]:
    """The misfits on the rows that were fitted, also within the groups of `by`.

    A loaded estimate knows those that it was saved with, unless `data` are those rows again.
    """
    rows = estimate.data
    if rows is None and data is not None:
        with quietly(), contextlib.suppress(DataError):
            given = subjects.rows_of(estimate, data)
            if given.n_obs == estimate.n_obs:
                digest = fingerprint(Setup.of(estimate.family, given, estimate.held))
                rows = given if digest == estimate.fingerprint else None
    if rows is None or rows.time is None or not np.isfinite(estimate.theta).all():
        return list(estimate.saved_misfits)
    found = usual_check(estimate, rows, by)
    return [] if found is None else found.misfits


def usual_check(
    estimate: FittedModel, rows: Observations, by: Hashable | None
) -> CheckRecord | None:
    """Of the whole, each covariate and any `by`; None if these rows allow no check."""
    is_there = by is not None and has_column(rows.covariates, by)
    with contextlib.suppress(DataError, LimitError):
        own = [by] if is_there and not _is_hindsight(estimate, rows, by) else []
        return check(estimate, rows, [None, *estimate.family.variables, *own])
    return None

"""A batch's forecast: each fit forecasts its own group, and the groups are independent."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis import Horizon, checked_shares, covariates_of, quantile_names
from rrdph_jax.data import (
    Column,
    Observations,
    label_of,
    level_key,
    listing,
    show,
    subject_labels,
)
from rrdph_jax.results.fit import Fit
from rrdph_jax.results.forecast import Forecast, JointForecast
from rrdph_jax.support import (
    DataError,
    FitWarning,
    ParameterError,
    checked_count,
    first_of_each,
    label,
    warn,
)


def rows_of_each(
    fits: Mapping[Hashable, Fit], by: Sequence[Hashable], data: Any
) -> tuple[dict[Hashable, Any], np.ndarray | None]:
    """The data for each label that has any, and any order that puts their rows back."""
    if data is None:
        return dict.fromkeys(fits), None
    if not by:
        if not isinstance(data, Mapping | list):
            raise ParameterError(
                "This batch was not made by a column, so it cannot split a table. Pass a dict or "
                "a list of data sets, as fit_many was given."
            )
        named = data if isinstance(data, Mapping) else dict(enumerate(data))
        return dict(zip(_known(fits, list(named)), named.values(), strict=True)), None

    fit = next(iter(fits.values()))
    if isinstance(data, Observations):
        frame = data.covariates
    else:
        data = frame = covariates_of(fit, data, [*fit.time_columns, *by], *by)
    columns = [Column.of(frame, name) for name in by]
    for column in columns:
        column.refuse(column.labels.map(label_of, object) == "", "is missing, so it has no fit.")
    kind = label(*(column.labels.codes for column in columns))
    cells = [
        tuple(x.labels.distinct[x.labels.codes[k]] for x in columns) for k in first_of_each(kind)
    ]
    keys = _known(fits, [x if len(by) > 1 else x[0] for x in cells])
    group = np.array([list(fits).index(key) for key in keys])[kind]
    places = {key: np.flatnonzero(group == k) for k, key in enumerate(fits) if key in keys}
    parts = {key: data.take(own) for key, own in places.items()}
    subject = np.arange(len(group))
    if fit.has_subjects and not isinstance(data, Observations):
        names = Column.of(frame, fit.columns["subject"])
        subject = subject_labels(names)[0]
        moves = pd.Series(group).groupby(subject).transform("nunique").to_numpy() > 1
        names.refuse(moves, f"has rows in several groups of {listing(map(show, by))}.")
    return parts, np.argsort(np.concatenate([pd.unique(subject[x]) for x in places.values()]))


def _known(fits: Mapping[Hashable, Fit], given: list[Hashable]) -> list[Hashable]:
    """The batch's label for each of these, however a file or a table has spelt it."""

    def spellings(key: Hashable) -> list[tuple[str, ...]]:
        cells = key if isinstance(key, tuple) else (key,)
        return [tuple(map(spell, cells)) for spell in (level_key, label_of)]

    own = {spelt[k]: key for k in (0, 1) for key in fits for spelt in [spellings(key)]}
    found = [own.get(exact, own.get(loose)) for loose, exact in map(spellings, given)]
    if lacking := [show(x) for x, key in zip(given, found, strict=True) if key is None]:
        raise DataError(
            f"The batch has no fit for {listing(lacking)}. Its groups are "
            f"{listing(map(show, fits), 10)}. Only a model with group effects forecasts a new one."
        )
    return found


def forecast_of_batch(
    fits: Mapping[Hashable, Fit],
    by: Sequence[Hashable],
    data: Any,
    horizon: Horizon,
    seed: int,
    **options: Any,
) -> Forecast:
    """See `Batch.forecast`."""
    parts, order = rows_of_each(fits, by, data)
    name = ", ".join(map(str, by)) or "data"
    groups = pd.Index(list(parts), name=name, tupleize_cols=False)
    seeds = np.random.SeedSequence(checked_count(seed, "seed")).generate_state(len(parts)).tolist()
    each = {
        k: fits[key].checked_forecast(rows, horizon, by=None, seed=seeds[k], **options)
        for k, (key, rows) in enumerate(parts.items())
        if np.isfinite(fits[key].theta).all()
    }
    if failed := [show(key) for k, key in enumerate(groups) if k not in each]:
        message = f"The fit failed for {name} {listing(failed)}, which has no forecast."
        if not each:
            raise ParameterError(message)
        warn(message, FitWarning)
        order = None
    shares, names = checked_shares(options["quantiles"]), fits[groups[0]].family.reward_names
    joined = [
        _joined({k: x.of_reward(reward) for k, x in each.items()}, groups, shares, order)
        for reward in names or [None]
    ]
    ahead = JointForecast.of_each(joined) if names else joined[0]
    misfits = (f"For {name} {groups[k]}: {text}" for k, x in each.items() for text in x.misfits)
    return dataclasses.replace(ahead, misfits=tuple(misfits))


def _joined(
    each: Mapping[int, Forecast], groups: pd.Index, shares: np.ndarray, order: np.ndarray | None
) -> Forecast:
    """One forecast from those of the groups at these places. The other groups get NaN."""
    parts = list(each.values())

    def stacked(table: str, lacking: Any = np.nan) -> Any:
        rows = pd.concat([getattr(x, table) for x in parts]).set_axis(list(each))
        return rows.reindex(range(len(groups)), fill_value=lacking).set_axis(groups)

    draws = pd.DataFrame({k: x.draws.iloc[:, 0] for k, x in each.items()})
    draws = draws.reindex(columns=range(len(groups))).set_axis(groups, axis=1)
    has_range = stacked("has_range", False)
    sums = draws.sum(axis=1, skipna=False) if has_range.all() and len(draws) else [np.nan]
    overall = _sum_of(stacked("overall"))
    level = parts[0].level
    drawn = [*quantile_names("reward", shares), "outcome_lower", "outcome_upper"]
    at = [*shares, (1 - level) / 2, (1 + level) / 2]
    overall[drawn] = np.quantile(sums, at, method="inverted_cdf")

    # With no horizon, each group's steps end where next to nothing of it is left.
    longest = max((x.steps for x in parts), key=len)
    sums_of_steps = ["expected_running", "expected_reward"]
    steps = [longest.assign(**dict.fromkeys(sums_of_steps, np.nan)) for _ in groups]
    for k, own in each.items():
        steps[k][sums_of_steps] = own.steps[sums_of_steps].reindex(longest.index, fill_value=0.0)
    subjects = pd.concat([x.subjects for x in parts])
    return dataclasses.replace(
        parts[0],
        subjects=subjects if order is None else subjects.iloc[order],
        total=stacked("total"),
        overall=overall.to_frame("all").T,
        steps=pd.concat(steps).set_axis(pd.MultiIndex.from_product([groups, longest.index])),
        draws=draws,
        checks=stacked("checks"),
        has_range=has_range,
        longest_time=max(x.longest_time for x in parts),
        beyond_observed=float(overall.beyond_observed),
        n_rivals=sum(x.n_rivals for x in parts),
        is_lone_optimum=any(x.is_lone_optimum for x in parts),
    )


def _sum_of(table: pd.DataFrame) -> pd.Series:
    """The sum of rows of `Forecast.overall`. Independent errors add in squares."""
    total = table.sum(skipna=False)
    for name in table.columns.intersection(["expected_reward", "gain"]):
        for end, sign in (("_lower", -1), ("_upper", 1)):
            distances = (table[name + end] - table[name]).mask(np.isinf(table[name]), np.inf)
            total[name + end] = total[name] + sign * np.linalg.norm(distances)
    beyond = (table.beyond_observed * table.expected_reward).sum(skipna=False)
    with np.errstate(invalid="ignore"):
        total["beyond_observed"] = beyond / max(total.expected_reward, 1e-300)
    return total

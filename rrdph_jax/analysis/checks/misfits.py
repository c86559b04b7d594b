"""Observed against expected, by group: the endings in bands of time, and the rewards.

A gap is a misfit if it is both beyond chance and large enough to matter. Each kind of test shares
its chance of a false alarm among all its groups, by Bonferroni's rule.

A reward is tested against a *twin*, drawn from the model with the same time and event. Under a
right model their difference is symmetric, so that a sum of differences over the root of their
squares has tails no heavier than a normal's, however heavy the law's own are (Efron, 1969).
"""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betainc, ndtr

from rrdph_jax.analysis.checks.groups import Grouping, time_bands
from rrdph_jax.analysis.checks.visits import Totals, Visits
from rrdph_jax.analysis.estimates import FittedModel, side_by_side
from rrdph_jax.data import Observations
from rrdph_jax.support import DataError, LimitError, in_float64, scaled

_FALSE_ALARMS_OF_ENDINGS, _FALSE_ALARMS_OF_REWARDS = 0.03, 0.02
# Endings matter if they are off by this factor and by the first share of those at risk, or else by
# the second share.
_ENDINGS_FACTOR, _SHARES_AT_RISK = 1.2, (0.01, 0.05)
_MEAN_FACTOR, _SPREAD_FACTOR = 1.05, 1.25
# Weighted rows are taken apart into about so many, so that each can have a twin.
_MOST_TWINS = 20_000
_MOST_NAMED = 3


class Gap(NamedTuple):
    """A misfit of one outcome in one group, and the log of the factor by which it is off."""

    outcome: Hashable
    group: str
    size: float
    words: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckRecord:
    """A check's tables, which `Check` describes."""

    endings: pd.DataFrame
    rewards: pd.DataFrame
    misfits: list[str]
    columns: dict[str, Any]


@in_float64
def check(estimate: FittedModel, rows: Observations, by: Sequence[Hashable | None]) -> CheckRecord:
    """For rows that have times, over the groups of these columns. None stands for the whole."""
    visits = Visits(estimate, _taken_apart(rows))
    rows, (groupings, index) = visits.rows, _groupings(estimate, visits.rows, by)
    endings, gaps = _endings(visits, groupings, index, rows.columns["time"])

    is_seen = rows.stretches.seen[:, : len(estimate.focuses)].any(0) & estimate.has_random_rewards
    paid = np.flatnonzero(is_seen).tolist()
    tables = [pd.DataFrame(index=index)]
    for k in paid:
        totals, focus = visits.totals(k, np.random.default_rng(k)), estimate.focuses[k]
        weights = rows.weights * rows.runs.any(rows.stretches.seen[:, k])
        name = rows.of_reward(k).columns["reward"] or "reward"
        rewards = _Rewards(totals, weights, focus.reward_unit, name)
        tables.append(pd.concat(map(rewards.table, groupings)).set_axis(index))
        chance = _FALSE_ALARMS_OF_REWARDS / (2 * len(paid) * len(index))
        gaps += [gap for grouping in groupings for gap in rewards.gaps(grouping, chance)]
    of_rewards = side_by_side(["", *(estimate.family.endings[k] for k in paid)], tables, bool)
    misfits = list(_sentences(gaps))
    return CheckRecord(endings=endings, rewards=of_rewards, misfits=misfits, columns=rows.columns)


@in_float64
def misses_endings(estimate: FittedModel, rows: Observations) -> bool:
    """Whether the endings have a misfit, as a whole or by a covariate of the model."""
    try:
        visits = Visits(estimate, _taken_apart(rows))
    except LimitError:
        return False
    groups = _groupings(estimate, visits.rows, [None, *estimate.family.variables])
    return bool(_endings(visits, *groups, "time")[1])


def _groupings(
    estimate: FittedModel, rows: Observations, by: Sequence[Hashable | None]
) -> tuple[list[Grouping], pd.Index]:
    """Those by each distinct column, and an index of all their groups."""
    each = (Grouping.of(estimate.family, rows, name) for name in by)
    groupings = list({x.column: x for x in each}.values())
    column, _, labels, _ = groupings[0]
    if len(groupings) > 1:
        column, labels = None, [name for x in groupings for name in x.names]
    name = "group" if column is None else column
    return groupings, pd.Index(labels, name=name, tupleize_cols=False)


def _taken_apart(rows: Observations) -> Observations:
    rows = rows.take((rows.weights > 0) & (np.asarray(rows.time) > 0))
    if not len(rows):
        raise DataError("There is nothing to check, since every time is 0.")
    copies = np.floor(rows.weights * min(_MOST_TWINS / rows.n_obs, 1)).astype(int).clip(1)
    if copies.max() == 1:
        return rows
    row = np.repeat(np.arange(len(rows)), copies)
    return rows.take(row).with_weights((rows.weights / copies)[row])


def _endings(
    visits: Visits, groupings: list[Grouping], index: pd.Index, name: Hashable
) -> tuple[pd.DataFrame, list[Gap]]:
    """The table, and each group's worst run of bands if that is a misfit."""
    watched = np.flatnonzero(visits.is_watched)
    subject, step, ends = (x[watched] for x in (visits.subject, visits.step, visits.ends))
    hazard, weights = visits.hazards()[watched, 0], visits.rows.weights[subject]
    bands = time_bands(np.bincount(step, weights), np.bincount(step, weights * ends))
    band, n_bands = np.searchsorted(bands.right, step), len(bands)
    is_entering = step == visits.rows.window.entry[subject] + 1
    opens_band = is_entering | (step == np.asarray(bands.left)[band])
    counted = opens_band, ends, hazard, hazard**2, is_entering

    def sums(grouping: Grouping) -> np.ndarray:
        cell, size = grouping.group[subject] * n_bands + band, len(grouping.labels) * n_bands
        return np.array([np.bincount(cell, weights * x, size) for x in counted])

    found = np.hstack(list(map(sums, groupings)))
    cells = pd.MultiIndex.from_product([index, bands], names=[index.name, name])
    table = pd.DataFrame(found[:3].T, cells, ["at_risk", "observed", "expected"])

    first, last = np.triu_indices(n_bands)
    at_risk, *each = found.reshape(len(found), -1, n_bands)
    so_far = np.cumsum(np.pad(each, ((0, 0), (0, 0), (1, 0))), axis=2)
    observed, expected, squares, _ = so_far[..., last + 1] - so_far[..., first]
    at_risk = at_risk[:, first] + so_far[3][:, last + 1] - so_far[3][:, first + 1]
    chance = _binomial_tail(observed, expected, squares)
    sizes = np.abs(np.log((observed + 0.5) / (expected + 0.5)))
    least = np.where(sizes > np.log(_ENDINGS_FACTOR), *_SHARES_AT_RISK) * at_risk
    is_misfit = 2 * chance * chance.size < _FALSE_ALARMS_OF_ENDINGS
    is_misfit &= np.abs(observed - expected) > least
    names, gaps = [name for x in groupings for name in x.names], []
    for k in np.flatnonzero(is_misfit.any(1)):
        run = np.argmax(is_misfit[k] * np.abs(observed[k] - expected[k]) * sizes[k])
        times = dict.fromkeys((f"{bands.left[first[run]]:,}", f"{bands.right[last[run]]:,}"))
        counts = f"{observed[k, run]:,.0f} ended where it expects {_amount(expected[k, run])}"
        words = f"At {name} {' to '.join(times)}, {counts}."
        gaps.append(Gap(name, names[k], sizes[k, run], words))
    return table[table.at_risk > 0], gaps


def _binomial_tail(observed: np.ndarray, expected: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The smaller tail of a count of events, whose chances have this sum and sum of squares."""
    chance = np.clip(squares / np.maximum(expected, 1e-300), 1e-12, 1 - 1e-12)
    others, observed = np.maximum(expected / chance - observed, 0), observed.clip(0)
    at_least = np.where(observed > 0, betainc(observed + 1e-300, others + 1, chance), 1)
    at_most = np.where(others > 0, betainc(others + 1e-300, observed + 1, 1 - chance), 1)
    return np.minimum(at_least, at_most)


class _Rewards(NamedTuple):
    """One reward's totals, and each subject's weight if it has one."""

    totals: Totals
    weights: np.ndarray
    unit: float
    name: Hashable

    def _means(self, grouping: Grouping, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return grouping.sums(scaled(self.weights, values)) / grouping.sums(self.weights)

    def table(self, grouping: Grouping) -> pd.DataFrame:
        observed, _, mean, variance, _ = self.totals
        columns = {"observed": observed, "expected": mean}
        table = pd.DataFrame({name: self._means(grouping, x) for name, x in columns.items()})
        table["observed_spread"] = np.sqrt(self._means(grouping, (observed - mean) ** 2))
        table["expected_spread"] = np.sqrt(self._means(grouping, variance))
        return table * self.unit

    def gaps(self, grouping: Grouping, chance: float) -> Iterator[Gap]:
        """The misfit of each group's mean, or else of its spread."""
        observed, drawn, mean, variance, nominal = self.totals
        has_variance = np.isfinite(variance)
        centre, scale = np.where(has_variance, [mean, np.sqrt(variance)], nominal)
        scores = (np.array([observed, drawn]) - centre) / (scale + 1e-9 * centre + 1e-300)
        squares, table = np.minimum(np.abs(scores), 1e100) ** 2, self.table(grouping)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.log(table.observed / table.expected).to_numpy()
            spread = np.log(self._means(grouping, np.where(has_variance, squares[0], np.inf))) / 2
        shift = self._misfit(grouping, np.arcsinh(scores), ratio, _MEAN_FACTOR, chance)
        spread = self._misfit(grouping, np.log1p(squares), spread, _SPREAD_FACTOR, chance)
        for k in np.flatnonzero((shift != 0) | (spread != 0)):
            if shift[k]:
                words = f"are {'larger' if shift[k] > 0 else 'smaller'} than it expects"
                if np.isfinite(ratio[k]):
                    seen, wanted = map(_amount, (table.observed[k], table.expected[k]))
                    words = f"average {seen} where it expects {wanted}"
            else:
                words = f"vary {'more' if spread[k] > 0 else 'less'} than it expects"
                if has_variance.all():
                    words = f"vary {np.exp(spread[k]):.2g} times as much as it expects"
                words += ", so the law of the rewards may not suit them"
            words = f"Given their times, the totals {words}."
            yield Gap(self.name, grouping.names[k], abs(shift[k] or spread[k]), words)

    def _misfit(
        self, grouping: Grouping, pairs: np.ndarray, size: np.ndarray, factor: float, chance: float
    ) -> np.ndarray:
        """Each group's `size` if the observed differ from their twins in that way, and else 0.

        Where the model has no such moment, the mean difference stands in for the size.
        """
        differences = pairs[0] - pairs[1]
        total = grouping.sums(self.weights * differences)
        noise = np.sqrt(grouping.sums(self.weights * self.weights.clip(1) * differences**2))
        size = np.where(np.isfinite(size), size, self._means(grouping, differences))
        is_beyond_chance = 2 * ndtr(-np.abs(total) / (noise + 1e-300)) < chance
        return np.where(is_beyond_chance & (np.sign(total) * size > np.log(factor)), size, 0)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 20 else f"{value:.3g}"


def _sentences(gaps: list[Gap]) -> Iterator[str]:
    """The largest few for each outcome."""
    for outcome in dict.fromkeys(gap.outcome for gap in gaps):
        own = sorted((x for x in gaps if x.outcome == outcome), key=lambda x: -x.size)
        for k, gap in enumerate(own[:_MOST_NAMED], start=1):
            whom = "" if gap.group == "all" else f" for {gap.group}"
            more = len(own) - k if k == _MOST_NAMED else 0
            also = f" It also misses in {more:,} more of the groups." if more else ""
            yield f"The model fits {outcome} badly{whom}. {gap.words}{also}"

"""The fitted rows drawn again, under their own censoring. Their weights must be whole numbers."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from rrdph_jax.data import Observations
from rrdph_jax.models.family import Family
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.simulate import draw, draw_subjects
from rrdph_jax.models.simulate_histories import DrawnHistories, Rounds, draw_histories
from rrdph_jax.support import LimitError, label

# Weights may stand for this many more subjects than there are rows. Each is drawn by itself.
MOST_SUBJECTS = 10_000_000
_SUBJECTS_AT_ONCE = 250_000


class _Censoring(NamedTuple):
    """The Kaplan-Meier estimate of the time for which a subject can be watched after its entry.

    A subject with a deadline is never censored, and tells nothing of it.
    """

    times: np.ndarray  # the distinct times in the data
    later: np.ndarray  # the probability that it is longer than each

    @classmethod
    def of(cls, rows: Observations) -> "_Censoring | None":
        """None if no subject is censored."""
        if not rows.weights[~rows.event].any():
            return None
        rows = rows.take(np.isinf(rows.window.deadline))
        times, place = np.unique(rows.time - rows.window.entry, return_inverse=True)
        censored = np.bincount(place, rows.weights * ~rows.event)
        ended = np.bincount(place, rows.weights * rows.event)
        # A subject that ends at a time is never seen to be censored at it.
        at_risk = np.cumsum((censored + ended)[::-1])[::-1] - ended
        return cls(times, np.cumprod(1 - censored / np.maximum(at_risk, 1)))

    def draw(self, rows: Observations, rng: np.random.Generator) -> np.ndarray:
        """Each subject's own time if it was censored, and else one that is at least its own."""
        entry, deadline = rows.window
        time = rows.time - entry
        at_least = np.append(1, self.later)[np.searchsorted(self.times, time)]
        place = np.searchsorted(-self.later, -rng.random(len(time)) * at_least, side="right")
        watched = np.where(rows.event, np.append(self.times, np.inf)[place], time)
        return np.where(np.isinf(deadline), entry + watched, np.inf)


def subjects(rows: Observations) -> Observations:
    """A row of weight 1 for each subject."""
    _check_count(rows)
    return _unweighted(rows, np.repeat(np.arange(len(rows)), rows.weights.astype(int)))


def redraw(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    rows: Observations,
    rng: np.random.Generator,
) -> Observations:
    """New outcomes for these subjects, with their pattern of censoring and of missing values.

    Each is drawn within its own entry and deadline.

    If every weight is 1, the rows stay in their places. If not, the subjects of a row that draw the
    same outcome share a weighted row, unless they have readings.
    """
    censoring = _Censoring.of(rows)
    if rows.has_histories:
        return _redrawn(family, theta, held, subjects(rows), censoring, rng)
    rows = rows.as_totals()
    if np.all(rows.weights == 1):
        return _redrawn(family, theta, held, rows, censoring, rng)
    _check_count(rows)
    count = int(rows.n_obs)
    ends = np.cumsum(rows.weights)
    tally = _Tally.empty(rows)
    for first in range(0, count, _SUBJECTS_AT_ONCE):
        numbers = np.arange(first, min(first + _SUBJECTS_AT_ONCE, count))
        source = np.searchsorted(ends, numbers, side="right")
        drawn = _redrawn(family, theta, held, _unweighted(rows, source), censoring, rng)
        tally = tally.adding(source, drawn)
    return dataclasses.replace(rows.take(tally.source), weights=tally.counts, **tally.outcomes)


class _Tally(NamedTuple):
    """How many subjects of each row have drawn each outcome."""

    source: np.ndarray
    outcomes: dict[str, Any]  # arrays, named as the fields of `Observations`
    counts: np.ndarray

    @classmethod
    def empty(cls, rows: Observations) -> "_Tally":
        roles = "time", "totals", "several", "event", "exit"
        names = [name for name in roles if getattr(rows, name) is not None]
        outcomes = {name: getattr(rows, name)[:0] for name in names}
        return cls(np.zeros(0, int), outcomes, np.zeros(0))

    def adding(self, source: np.ndarray, drawn: Observations) -> "_Tally":
        source = np.concatenate([self.source, source])
        outcomes = {
            name: np.concatenate([known, getattr(drawn, name)])
            for name, known in self.outcomes.items()
        }
        place = label(*np.nan_to_num(np.column_stack([source, *outcomes.values()])).T)
        _, first = np.unique(place, return_index=True)
        counts = np.bincount(place, np.concatenate([self.counts, drawn.weights]))
        return _Tally(source[first], {name: x[first] for name, x in outcomes.items()}, counts)


def _check_count(rows: Observations) -> None:
    if rows.n_obs > len(rows) + MOST_SUBJECTS:
        raise LimitError(
            f"The weights stand for {rows.n_obs:,.0f} subjects, and new outcomes can be drawn for "
            f'about {MOST_SUBJECTS:,}. A bootstrap with kind="cases" takes any weights.'
        )


def _unweighted(rows: Observations, positions: np.ndarray) -> Observations:
    return dataclasses.replace(rows.take(positions), weights=np.ones(len(positions)))


def _redrawn(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    rows: Observations,
    censoring: _Censoring | None,
    rng: np.random.Generator,
) -> Observations:
    """A new outcome for each row."""
    if rows.has_histories:
        horizons = np.full(len(rows), np.inf) if censoring is None else censoring.draw(rows, rng)
        drawn = redraw_histories(family, theta, held, rows, horizons, rng)
        return _with_exits(family, theta, rows, drawn.like(rows), drawn.last, rng)
    if censoring is None and rows.exit is None and not rows.window.binds.any():
        columns = draw(family, theta, held, rows.covariates, int(rng.integers(2**31)))
        time = columns.pop("time", None)
        rewards, event = list(columns.values()), rows.event
    else:
        horizons = np.full(len(rows), np.inf) if censoring is None else censoring.draw(rows, rng)
        dists = family.distributions(theta, held, rows.covariates)
        moves = family.changing_moves(theta, rows.covariates)
        time, rewards, event, last = draw_subjects(dists, horizons, rng, rows.window, moves)
        ended = dataclasses.replace(rows, time=time, event=event)
        rows = _with_exits(family, theta, rows, ended, last, rng)
    rows = dataclasses.replace(rows, time=time, event=event)
    if not rewards or rows.totals is None:
        return rows
    return rows.with_totals(np.column_stack(rewards), rows.seen)


def redraw_histories(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    rows: Observations,
    horizons: np.ndarray,
    rng: np.random.Generator,
) -> DrawnHistories:
    """New lives for subjects with readings, under their own covariates and windows."""
    periods, rounds = rows.stretches.covariates, Rounds.like(rows)
    return draw_histories(family, theta, held, periods, rounds, horizons, rows.window, rng)


def _with_exits(
    family: Family,
    theta: np.ndarray,
    rows: Observations,
    drawn: Observations,
    last: np.ndarray,
    rng: np.random.Generator,
) -> Observations:
    """The drawn subjects with their exits, if the rows had such a column."""
    if rows.exit is None or not isinstance(family, IEMFamily):
        return drawn
    sides = family.draw_sides(theta, drawn.covariates, np.asarray(drawn.time), last, rng)
    return dataclasses.replace(drawn, exit=sides * (drawn.event & _exit_is_noted(rows, rng)))


def _exit_is_noted(rows: Observations, rng: np.random.Generator) -> np.ndarray:
    """As it was for a row that ended. For a censored one, as often as for those."""
    known = rows.sides > 0
    share = known.sum() / max(rows.event.sum(), 1)
    return np.where(rows.event, known, rng.random(len(rows)) < share)

"""Subjects that are drawn stretch by stretch, for readings and for covariates that change."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from rrdph_jax.data import Observations, Readings
from rrdph_jax.distributions import RRDPH, Moves, draw_visits
from rrdph_jax.laws import RewardLaw
from rrdph_jax.models.ageing import Ages
from rrdph_jax.models.family import Family
from rrdph_jax.support import LimitError, Runs

_MOST_READINGS = 20_000_000
# A round of stretches takes as long as so many readings, however few subjects are left.
_READINGS_A_ROUND = 100
_MOST_TRIES = 50_000_000


class Rounds(NamedTuple):
    """When subjects are read, if they last so long. Each is also read when it ends or is censored.

    Attributes:
        runs: Each subject's *periods*, within which its covariates are constant.
        ends: The time at which each period ends, with a reading. A subject's last has no end.
        origin: For each subject, a time from which it is also read at regular gaps.
        gap: That gap, which may be infinite.
    """

    runs: Runs
    ends: np.ndarray
    origin: np.ndarray
    gap: np.ndarray

    @classmethod
    def regular(cls, gap: float, n_subjects: int) -> "Rounds":
        """A reading every so many steps, for subjects whose covariates are constant."""
        ones = np.ones(n_subjects, int)
        return cls(Runs(ones), ones * np.inf, 0 * ones, gap * ones)

    @classmethod
    def every(
        cls, gap: float, rows: Observations, variables: Sequence[str]
    ) -> tuple[pd.DataFrame, "Rounds"]:
        """The periods' covariates; and a reading every so many steps, and where these change."""
        if not rows.has_histories:
            return rows.covariates, cls.regular(gap, len(rows))
        begins = np.any([rows.runs.is_first, *map(rows.changes, variables)], axis=0)
        runs = Runs(rows.runs.sum(1 * begins))
        starts = rows.runs.before(np.asarray(rows.stretches.time))[begins]
        ends = np.where(runs.is_last, np.inf, np.roll(starts, -1))
        rounds = cls.regular(gap, len(rows))._replace(runs=runs, ends=ends)
        return rows.stretches.covariates[begins], rounds

    @classmethod
    def like(cls, rows: Observations) -> "Rounds":
        """As these subjects were read, and after that at the longer of their last two gaps.

        A subject with one reading is a total, unless it may have ended before a usual gap was over.
        """
        runs, time = rows.runs, np.asarray(rows.stretches.time)
        begins = runs.before(time)
        usual = np.median(time[~runs.is_last])
        once = np.where(time[runs.lasts] <= usual, np.ceil(usual), np.inf)
        gap = np.where(runs.counts > 1, np.maximum(time[runs.lasts], time[runs.lasts - 1]), once)
        return cls(runs, np.where(runs.is_last, np.inf, begins + time), begins[runs.lasts], gap)


class _Stretches(NamedTuple):
    """Stretches as they were drawn, each with its period and its visits to each level."""

    subject: np.ndarray
    period: np.ndarray
    visits: np.ndarray
    ended: np.ndarray
    last: np.ndarray  # the level of its last visit if it ended, and else that of the next

    def take(self, chosen: np.ndarray) -> "_Stretches":
        return _Stretches(*(x[chosen] for x in self))


class DrawnHistories(NamedTuple):
    """The readings of one subject after another, and how each subject's last stretch ended."""

    runs: Runs
    period: np.ndarray
    time: np.ndarray  # the steps of each stretch
    rewards: list[np.ndarray]
    event: np.ndarray
    last: np.ndarray

    def like(self, rows: Observations) -> Observations:
        """As the outcomes of `rows`, whose stretches were the periods. Unknown pay stays so."""
        own = dataclasses.replace(rows.stretches.take(self.period), time=self.time)
        drawn = dataclasses.replace(rows, time=self.runs.sum(self.time), event=self.event)
        if self.rewards and own.totals is not None:
            paid, seen = np.column_stack(self.rewards), own.seen
            own = own.with_totals(paid, seen)
            drawn = drawn.with_totals(self.runs.sum(paid), ~self.runs.any(~seen))
        covariates = own.covariates.take(self.runs.lasts).set_axis(rows.index)
        return dataclasses.replace(
            drawn, covariates=covariates, readings=Readings.of(self.runs, own)
        )


def draw_histories(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    periods: pd.DataFrame,
    rounds: Rounds,
    horizons: np.ndarray,
    window: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> DrawnHistories:
    """A subject for each horizon, within its window. `periods` has the covariates of each."""
    dists = family.distributions(theta, held, periods)
    n, d = len(periods), family.layout.n_states
    begin = np.where(rounds.runs.is_first, 0, np.roll(rounds.ends, 1)).astype(int)
    ages = Ages(begin, begin + 1, np.minimum(rounds.ends, family.last_step).astype(int))
    dist, moves = dists[0], family.changing_moves(theta, periods, ages)
    moves = moves or Moves.constant(dist.transition, dist.exit, n)
    chains = np.broadcast_to(dist.initial, (n, d)), moves
    drawn = _within(chains, rounds, horizons, *window, rng)
    runs = Runs(np.bincount(drawn.subject))
    time, rewards = drawn.visits.sum(1), []
    for law, least in (x.reward_law.without_least() for x in dists if isinstance(x, RRDPH)):
        law = jax.tree.map(lambda x: np.broadcast_to(x, (n, d))[drawn.period], law)
        rewards.append(least * time + draw_pay(law, runs, drawn.visits, rng))
    last = drawn.take(runs.lasts)
    return DrawnHistories(runs, drawn.period, time, rewards, last.ended, last.last)


def draw_pay(
    law: RewardLaw, runs: Runs, visits: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """What each stretch's visits pay under its law. A subject's stretches share its frailty."""
    nothing, of_subjects = np.zeros(len(runs)), jax.tree.map(lambda x: x[runs.firsts, 0], law)
    factors = of_subjects.draw_factors(rng, nothing, nothing)[runs.owner, None]
    return law.with_factors(factors).draw_totals(rng, visits).sum(1)


def _within(
    chains: tuple[np.ndarray, Moves],
    rounds: Rounds,
    horizons: np.ndarray,
    entry: np.ndarray,
    deadline: np.ndarray,
    rng: np.random.Generator,
) -> _Stretches:
    """Draw subjects again, ever more copies at once, until each has met its window."""
    wanted, copies, spent, found = np.arange(len(horizons)), 1, 0, []
    while len(wanted):
        if spent > _MOST_TRIES:
            raise LimitError(
                f"Under these parameters, {len(wanted):,} of the subjects meet their entry or "
                "deadline too seldom to be drawn with readings."
            )
        subjects = wanted.repeat(copies)
        drawn = _stretches(chains, rounds, subjects, np.minimum(horizons, deadline)[subjects], rng)
        runs = Runs(np.bincount(drawn.subject))
        is_late = np.isfinite(deadline[subjects]) & ~drawn.ended[runs.lasts]
        is_early = (runs.sum(drawn.visits.sum(1)) <= entry[subjects]) & (entry[subjects] > 0)
        met = np.flatnonzero(~is_late & ~is_early)
        done, first = np.unique(subjects[met], return_index=True)
        kept = drawn.take(runs.take(met[first])[1])
        found.append(kept._replace(subject=subjects[kept.subject]))
        wanted, spent = np.setdiff1d(wanted, done), spent + len(drawn.subject)
        copies = min(4 * copies, 200_000 // max(len(wanted), 1) + 1)
    return _by_subject(found)


def _stretches(
    chains: tuple[np.ndarray, Moves],
    rounds: Rounds,
    subjects: np.ndarray,
    horizons: np.ndarray,
    rng: np.random.Generator,
) -> _Stretches:
    """A life for each of these subjects, numbered in their order."""
    initial, moves = chains
    alive, period, now = np.arange(len(subjects)), rounds.runs.firsts[subjects], 0 * subjects
    start, found, count = initial[period], [], 0
    while len(alive):
        if (count := count + max(len(alive), _READINGS_A_ROUND)) > _MOST_READINGS:
            raise LimitError(
                "These lives are too many or too long for so many readings. Draw fewer subjects, "
                "or read them less often."
            )
        origin, gap = rounds.origin[subjects[alive]], rounds.gap[subjects[alive]]
        regular = origin + gap * (np.maximum(now - origin, 0) // gap + 1)
        until = np.minimum(np.minimum(regular, rounds.ends[period]), horizons[alive])
        paths = draw_visits(rng, start, moves[period].at_age(now.astype(int)), until - now)
        found.append(_Stretches(alive, period, paths.visits, paths.ended, paths.last))
        on = ~paths.ended & (until < horizons[alive])
        start = np.eye(initial.shape[1])[paths.last[on]]
        alive, period, now = alive[on], (period + (until == rounds.ends[period]))[on], until[on]
    return _by_subject(found)


def _by_subject(parts: list[_Stretches]) -> _Stretches:
    whole = _Stretches(*map(np.concatenate, zip(*parts, strict=True)))
    return whole.take(np.argsort(whole.subject, kind="stable"))

"""The level and the reward of each visit, given all of a subject's readings."""

from typing import NamedTuple

import numpy as np

from rrdph_jax.analysis.passes import Part, Passes, Smoothed
from rrdph_jax.analysis.subjects import given_times
from rrdph_jax.arrays import scaled
from rrdph_jax.core import Chain
from rrdph_jax.data.observations import Observations
from rrdph_jax.fast.layout import NO_TOTAL, Layout
from rrdph_jax.runs import Runs

_NEGLIGIBLE = 1e-18


class Visits(NamedTuple):
    """For each subject and visit: each level's probability, and the expected reward."""

    levels: list[np.ndarray]
    rewards: list[np.ndarray]


def smooth(layout: Layout, rows: Observations, chains: Chain, chain: np.ndarray) -> Visits:
    """For subjects whose stretches follow the chains at `chain`. An impossible one gets NaN."""
    passes = Passes(layout, rows, chain)
    slots, owner = passes.slots.stretches, passes.slots.runs.owner
    visits = Runs(slots.time)
    levels = np.zeros((len(visits.owner), layout.n_states))
    # What each visit is expected to pay: an amount if that is unknown, and else a share.
    pay = np.ones(len(levels))
    means = np.asarray(chains.law.nominal_mean())
    is_possible, is_infinite = np.zeros((2, len(rows)), bool)
    for part, found in passes.smoothed(chains):
        is_possible[part.subjects] = found.is_possible[: len(part.subjects)]
        is_infinite[part.subjects] = found.is_infinite[: len(part.subjects)]
        own, first = slots.take(part.stretches), visits.firsts[part.stretches]
        levels[first] = found.shares.visits.T[part.visit_at]
        expected = scaled(found.learnt.T[part.visit_at], means[own.chain]).sum(1)
        pay[first] = np.where(own.reward == NO_TOTAL, expected, 1.0)
        if (longer := (own.time > 1) & is_possible[owner[part.stretches]]).any():
            steps, chosen = visits.take(part.stretches[longer])
            inner = _on_ladder if found.inner is not None else _on_grid
            levels[chosen], pay[chosen] = inner(passes, chains, part, found, longer, steps)

    reward, subject = slots.reward[visits.owner], owner[visits.owner]
    shares = pay / np.maximum(visits.sum(pay), 1e-300)[visits.owner]
    unknown = np.where(is_infinite[subject], np.inf, pay)
    pay = layout.least + np.where(reward == NO_TOTAL, unknown, reward * shares)
    is_lost = ~(is_possible & ~passes.is_too_little)[subject]
    levels[is_lost] = pay[is_lost] = np.nan
    lives = Runs(np.asarray(rows.time))
    return Visits(lives.split(levels), lives.split(pay))


def _on_ladder(
    passes: Passes, chains: Chain, part: Part, found: Smoothed, longer: np.ndarray, steps: Runs
) -> tuple[np.ndarray, np.ndarray]:
    """The visits of longer stretches. Given the path, each expects its mean's share of the pay."""
    at = part.longer_at[longer][steps.owner]
    levels, over_the_mean = (x[steps.place, :, at] for x in found.inner)
    chain = passes.slots.stretches.chain[part.stretches[longer]][steps.owner]
    return levels, (over_the_mean * np.asarray(chains.law.nominal_mean())[chain]).sum(1)


def _on_grid(
    passes: Passes, chains: Chain, part: Part, found: Smoothed, longer: np.ndarray, steps: Runs
) -> tuple[np.ndarray, np.ndarray]:
    """Each longer stretch is a row of totals, which starts and closes as its neighbours say."""
    ends = np.asarray(found.shares.longer)[:, :, 0, part.longer_at[longer]]
    arriving, last = (x[part.step[longer], :, 0, part.lane[longer]] for x in found.passes)
    firsts, lasts = ends.sum(1).T, ends.sum(0).T
    initial = _scaled_to_1(arriving, firsts)
    closing = _scaled_to_1(np.log(lasts.clip(1e-300)) - last, lasts)
    chain, time, reward, _ = passes.slots.stretches.take(part.stretches[longer])
    own = chains.take(chain)._replace(initial=initial, exit=closing)
    given, seen = given_times(passes.layout, own, time, time > 0), time > 0
    total = reward.astype(np.int64) + passes.layout.least * time
    pay = np.concatenate(given.rewards(total, seen)) - passes.layout.least
    return np.concatenate(given.paths(total, seen)), pay


def _scaled_to_1(logs: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """exp(logs) in proportion. Levels that the history rules out must not underflow the others."""
    logs = np.where(posterior > _NEGLIGIBLE, logs, -np.inf)
    sizes = np.exp(logs - logs.max(1, keepdims=True))
    return sizes / sizes.sum(1, keepdims=True)

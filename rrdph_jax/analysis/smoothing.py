"""The level and the reward of each visit, given all of a subject's readings."""

from typing import NamedTuple

import numpy as np

from rrdph_jax.analysis.passes import Passes
from rrdph_jax.arrays import scaled
from rrdph_jax.core import Chain
from rrdph_jax.data.observations import Observations
from rrdph_jax.fast.layout import NO_TOTAL, Layout
from rrdph_jax.runs import Runs


class Visits(NamedTuple):
    """For each subject and visit: each level's probability, and the expected first reward."""

    levels: list[np.ndarray]
    rewards: list[np.ndarray]


def smooth(layout: Layout, rows: Observations, chains: Chain, chain: np.ndarray) -> Visits:
    """For subjects whose stretches follow the chains at `chain`. An impossible one gets NaN."""
    passes = Passes(layout, rows, chain)
    slots, owner = passes.slots.stretches, passes.slots.runs.owner
    slots = slots._replace(reward=slots.totals[0])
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
        if found.inner is not None:
            longer = part.longer_at >= 0
            steps, chosen = visits.take(part.stretches[longer])
            at = part.longer_at[longer][steps.owner]
            levels[chosen] = found.inner.level[steps.place, :, at]
            pay[chosen] = found.inner.pay[steps.place, at]

    reward, subject = slots.reward[visits.owner], owner[visits.owner]
    shares = pay / np.maximum(visits.sum(pay), 1e-300)[visits.owner]
    unknown = np.where(is_infinite[subject], np.inf, pay)
    pay = layout.least + np.where(reward == NO_TOTAL, unknown, reward * shares)
    is_lost = ~(is_possible & ~passes.is_too_little)[subject]
    levels[is_lost] = pay[is_lost] = np.nan
    lives = Runs(np.asarray(rows.time))
    return Visits(lives.split(levels), lives.split(pay))

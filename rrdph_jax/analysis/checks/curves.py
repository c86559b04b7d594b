"""The observed and fitted curves that plots and findings compare.

Both are built from the share that ends at each time, among those who have entered and not yet left.
So a deadline, which these estimates cannot allow for, moves both alike.
"""

from typing import NamedTuple

import numpy as np

from rrdph_jax.analysis.checks.visits import Visits
from rrdph_jax.analysis.estimates import (
    FittedModel,
    RowChains,
    chains_of_stretches,
    covariates_change,
    evenly,
)
from rrdph_jax.analysis.paths import given_times
from rrdph_jax.analysis.predictions import survival
from rrdph_jax.data import Observations, Side
from rrdph_jax.models import redraw

Curve = tuple[np.ndarray, np.ndarray]

_MOST_TIMES = 500
_MOST_REWARDS = 40
_MOST_CURVES = 300
_SIMULATED_READINGS, _FEWEST_SIMULATED = 100_000, 1000


class Endings(NamedTuple):
    """At each time: the share still running, and the share that has left by each way out."""

    times: np.ndarray
    survival: np.ndarray
    incidence: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, ended: np.ndarray, at_risk: np.ndarray) -> "Endings":
        """From the numbers that end, shaped (times, ways out), and the numbers at risk."""
        hazards = ended / np.maximum(at_risk, 1e-300)[:, None]
        survival = np.cumprod(np.maximum(1 - hazards.sum(1), 0))
        before = np.append(1, survival[:-1])
        return cls(times, survival, np.cumsum(before[:, None] * hazards, axis=0))


def observed_endings(rows: Observations) -> Endings:
    """The Kaplan-Meier and Aalen-Johansen estimates, at 0 and at each time in the rows.

    Endings of unknown side are shared out as the known ones are at that time, or else over all.
    """
    times, place = np.unique(np.append(np.asarray(rows.time), 0), return_inverse=True)
    place = place[:-1]
    entry = rows.window.entry
    first = np.where(entry > 0, np.searchsorted(times, entry, side="right"), 0)
    leaving, entering = (np.bincount(x, rows.weights, len(times)) for x in (place, first))
    at_risk = np.cumsum(leaving[::-1])[::-1] - (np.cumsum(entering[::-1])[::-1] - entering)

    ended = np.zeros((len(times), len(Side)))
    np.add.at(ended, (place, rows.sides), rows.weights * rows.event)
    known = ended[:, 1:]
    guide = np.where(known.any(1, keepdims=True), known, known.sum(0) + 1e-300)
    by_side = ended.sum(1, keepdims=True) * guide / guide.sum(1, keepdims=True)
    return Endings.of(times, by_side, at_risk)


def expected_endings(estimate: FittedModel, rows: Observations, by_side: bool = False) -> Endings:
    """What the model expects of `observed_endings`, at every step up to the rows' last time.

    At each step, those who are watched then count with their own chances of ending.
    """
    visits = Visits(estimate, rows)
    weights = visits.rows.weights[visits.subject] * visits.is_watched
    ended = np.transpose([np.bincount(visits.step, weights * x) for x in visits.hazards(by_side).T])
    at_risk = np.bincount(visits.step, weights)
    if not by_side:
        # A free-form chain may have an atom at 0.
        chains, chain = chains_of_stretches(estimate, rows, as_ended=False)
        at_risk[0] = np.any(rows.window.entry == 0)
        ended[0] = at_risk[0] * (1 - chains.initial[chain[0]].sum()).round(12)
    return Endings.of(np.arange(len(at_risk)), ended, at_risk)


def simulated_like(estimate: FittedModel, rows: Observations) -> Observations:
    """Subjects that the model draws in place of these, read and censored as these were."""
    count = max(int(_SIMULATED_READINGS * len(rows) / len(rows.stretches)), _FEWEST_SIMULATED)
    like = rows.take(evenly(rows.weights, count)).with_weights(np.ones(count))
    return redraw(estimate.family, estimate.theta, estimate.held, like, np.random.default_rng(0))


def survival_curves(estimate: FittedModel, rows: Observations) -> tuple[Curve, Curve]:
    """The Kaplan-Meier estimate, and the fitted curve to set beside it."""
    seen = observed_endings(rows)[:2]
    if covariates_change(estimate, rows) or rows.window.binds.any():
        return seen, expected_endings(estimate, rows)[:2]
    return seen, _fitted_survival(estimate, rows)


def life_table_value(rows: Observations, steps: int, discount: float) -> float:
    """What the running subjects bring in so many steps by a plain life table, in the rows' counts.

    Each goes on paying its own mean so far, or else that of all. It ends by the Kaplan-Meier
    hazard, and past the longest time by the mean hazard of the last sixth.
    """
    time, seen = np.asarray(rows.time), observed_endings(rows)
    longest = int(time.max())
    lasting = seen.survival[np.searchsorted(seen.times, np.arange(longest + 1), "right") - 1]
    stays = lasting[1:] / np.maximum(lasting[:-1], 1e-300)
    at_risk = np.cumsum(np.bincount(time, rows.weights)[::-1])[::-1][1:]
    last = np.s_[-max(longest // 6, 1) :]
    stays = np.append(stays, np.full(steps, np.average(stays[last], weights=at_risk[last])))
    # worth[t] is the discounted number of steps to come for a subject who has outlasted t.
    worth = np.zeros(len(stays) + 1)
    for _ in range(steps):
        worth[:-1] = (1 + stays * worth[1:]) / (1 + discount)
    known = rows.has_reward & (time > 0)
    usual = (rows.weights * known) @ rows.totals / max((rows.weights * known) @ time, 1e-300)
    pay = np.where(known, np.asarray(rows.totals) / time.clip(1), usual)
    return float((rows.weights * ~rows.event) @ (pay * worth[time]))


def _fitted_survival(estimate: FittedModel, rows: Observations) -> Curve:
    """P(time > t) up to the rows' last time, averaged over their covariates."""
    fitted, last = RowChains.of(estimate, rows.covariates), int(np.asarray(rows.time).max())
    stride = max(-(-last // _MOST_TIMES), 1)
    times = np.arange(0, last + stride, stride)
    shares = np.bincount(fitted.chain, rows.weights) / rows.n_obs
    return times, shares @ survival(fitted.at(estimate.theta), times)


def observed_rewards(rows: Observations) -> Curve:
    """The weighted share of rows with at most each reward."""
    rewards, place = np.unique(np.asarray(rows.totals), return_inverse=True)
    return rewards, np.cumsum(np.bincount(place, rows.weights)) / rows.n_obs


def fitted_rewards(estimate: FittedModel, rows: Observations) -> Curve:
    """P(reward <= r) given each row's covariates, time, event and exit, averaged over the rows."""
    rewards = _reward_grid(*observed_rewards(rows))
    chains, chain = chains_of_stretches(estimate, rows)
    keys, place = np.unique([chain, rows.time, rows.event], axis=1, return_inverse=True)
    weights = np.bincount(place.ravel(), rows.weights) / rows.n_obs
    started = keys[1] > 0
    if not started.any():
        return rewards, np.ones(len(rewards))
    chain, time, event = keys[:, started]
    at_zero = weights[~started].sum()
    given = given_times(estimate.family.layout, chains.take(chain), time, event == 1)
    groups = np.arange(len(time))
    weights = weights[started]
    if len(groups) > _MOST_CURVES:
        # Groups with like means have like curves, so an even sample in that order is close.
        order = np.argsort(given.usual_total())
        groups = order[evenly(weights[order], _MOST_CURVES)]
        weights = np.full(_MOST_CURVES, weights.sum() / _MOST_CURVES)
    pairs = given.take(np.repeat(groups, len(rewards)))
    upper, logs, _ = pairs.tail(np.tile(rewards, len(groups)), np.ones(len(pairs.time)))
    shares = np.where(upper, -np.expm1(logs), np.exp(logs)).reshape(len(groups), -1)
    return rewards, at_zero + weights @ shares


def simulated_rewards(estimate: FittedModel, rows: Observations) -> Curve:
    """The share of readings with at most each reward, among subjects drawn in place of these."""
    seen, drawn = (
        observed_rewards(x.stretches.take(x.stretches.has_reward))
        for x in (rows, simulated_like(estimate, rows))
    )
    rewards = _reward_grid(*seen)
    return rewards, np.append(0, drawn[1])[np.searchsorted(drawn[0], rewards, "right")]


def _reward_grid(rewards: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Every count if they are few; else points that serve a linear and a logarithmic axis."""
    quantiles = rewards[np.searchsorted(shares, np.arange(1, 16) / 16)]
    if rewards.dtype.kind == "f":
        ends = rewards[0], rewards[-1]
        return np.unique([*quantiles, *np.geomspace(*ends, 14), *np.linspace(*ends, 11)])
    if rewards[-1] <= _MOST_REWARDS:
        return np.arange(rewards[-1] + 1)
    spread = np.geomspace(1, rewards[-1], 14), np.linspace(0, rewards[-1], 11)
    return np.unique(np.concatenate([quantiles, *spread]).round().astype(np.int64))

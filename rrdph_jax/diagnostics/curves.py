"""The observed and fitted curves that the plots compare."""

import numpy as np

from rrdph_jax.data.observations import Observations
from rrdph_jax.prediction.chains import Chains
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.given import given_times
from rrdph_jax.prediction.outlook import survival
from rrdph_jax.prediction.subjects import chains_as_ended, evenly

Curve = tuple[np.ndarray, np.ndarray]

_MOST_TIMES = 500
_MOST_REWARDS = 40
_MOST_GROUPS = 300


def fitted_survival(chains: Chains, chain: np.ndarray, weights: np.ndarray, last: int) -> Curve:
    """P(time > t) up to `last`, averaged over rows that follow the chains at `chain`."""
    used, place = np.unique(chain, return_inverse=True)
    stride = max(-(-last // _MOST_TIMES), 1)
    times = np.arange(0, last + stride, stride)
    shares = np.bincount(place, weights) / weights.sum()
    return times, shares @ survival(chains.initial[used], chains.transition[used], times)


def observed_rewards(rows: Observations) -> Curve:
    """The weighted share of rows with at most each reward."""
    rewards, place = np.unique(np.asarray(rows.reward), return_inverse=True)
    return rewards, np.cumsum(np.bincount(place, rows.weights)) / rows.n_obs


def fitted_rewards(estimate: FittedModel, rows: Observations) -> Curve:
    """P(reward <= r) given each row's covariates, time, event and exit, averaged over the rows."""
    rewards = _reward_grid(*observed_rewards(rows))
    chains, chain = chains_as_ended(estimate, rows)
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
    if len(groups) > _MOST_GROUPS:
        # Groups with like means have like curves, so an even sample in that order is close.
        order = np.argsort(given.usual_total())
        groups = order[evenly(weights[order], _MOST_GROUPS)]
        weights = np.full(_MOST_GROUPS, weights.sum() / _MOST_GROUPS)
    pairs = given.take(np.repeat(groups, len(rewards)))
    upper, logs, _ = pairs.tail(np.tile(rewards, len(groups)), np.ones(len(pairs.time)))
    shares = np.where(upper, -np.expm1(logs), np.exp(logs)).reshape(len(groups), -1)
    return rewards, at_zero + weights @ shares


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

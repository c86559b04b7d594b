"""New outcomes for the subjects of a data set, each watched for as long as it was."""

import dataclasses

import numpy as np

from rrdph_jax.data.observations import Observations
from rrdph_jax.models.family import Family
from rrdph_jax.models.simulate import draw, draw_censored


def subjects(rows: Observations) -> Observations:
    """A row of weight 1 for each subject. The weights must be whole numbers."""
    rows = rows.take(np.repeat(np.arange(len(rows)), rows.weights.astype(int)))
    return rows.with_weights(np.ones(len(rows)))


def redraw(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    rows: Observations,
    rng: np.random.Generator,
) -> Observations:
    """New outcomes for these subjects, with their pattern of censoring and of missing rewards."""
    if rows.event.all():
        drawn = draw(family, theta, held, rows.covariates, int(rng.integers(2**31)))
        time, event = drawn.pop("time", None), rows.event
        reward = np.column_stack(list(drawn.values())) if drawn else None
    else:
        dist = family.distribution(theta, held, rows.covariates)
        time, reward, event = draw_censored(dist, _censoring_times(rows, rng), rng)
    if reward is None or rows.reward is None:
        return dataclasses.replace(rows, time=time, event=event)
    reward = (reward.reshape(rows.reward.shape).T * rows.has_reward).T
    return dataclasses.replace(rows, time=time, reward=reward, event=event)


def _censoring_times(rows: Observations, rng: np.random.Generator) -> np.ndarray:
    """Each subject's own if it was seen, and else a Kaplan-Meier draw given that it came later."""
    time = np.asarray(rows.time)
    censored, ended = (np.bincount(time, x, time.max() + 1) for x in (~rows.event, rows.event))
    # A subject that ends at a time is never seen to be censored at it.
    at_risk = np.cumsum((censored + ended)[::-1])[::-1] - ended
    later = np.append(1, np.cumprod(1 - censored / np.maximum(at_risk, 1)))
    drawn = np.searchsorted(-later[1:], -rng.random(len(time)) * later[time], side="right")
    return np.where(rows.event, np.where(drawn > time.max(), np.inf, drawn), time)

"""Draws from chains that are watched only for a while."""

import jax
import numpy as np

from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.laws import RewardLaw
from rrdph_jax.distributions.rrdph import RRDPH

_totals = jax.jit(lambda law, key, visits: law.sample_totals(key, visits).sum(-1))


def draw_censored(
    dist: DPH | RRDPH, horizons: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """(time, reward, event) of a subject for each horizon, which is its most visits or infinite.

    `dist` is one distribution, or a batch with one for each subject.
    """
    n, d = len(horizons), dist.n_states
    moves = np.concatenate([dist.transition, np.asarray(dist.exit)[..., None]], axis=-1)
    thresholds = np.broadcast_to(moves.cumsum(-1)[..., :-1], (n, d, d))
    state = (rng.random((n, 1)) >= np.cumsum(np.asarray(dist.initial), axis=-1)).sum(1)
    visits, running, time = np.zeros((n, d), int), np.arange(n), 0
    while len(running := running[(state[running] < d) & (horizons[running] > time)]):
        visits[running, state[running]] += 1
        state[running] = (rng.random((len(running), 1)) >= thresholds[running, state[running]]).sum(
            1
        )
        time += 1
    law: RewardLaw | None = getattr(dist, "reward_law", None)
    key = jax.random.key(int(rng.integers(2**31)))
    return visits.sum(1), None if law is None else np.asarray(_totals(law, key, visits)), state == d

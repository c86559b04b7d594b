"""Data drawn from a model."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.arguments import checked_count
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.observations import Observations
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.keys import key_from_seed
from rrdph_jax.distributions.mdph import MDPH
from rrdph_jax.distributions.rrdph import RRDPH
from rrdph_jax.distributions.sampling import draw_visits
from rrdph_jax.errors import DataError
from rrdph_jax.float64 import in_float64
from rrdph_jax.laws.named import NamedLaw
from rrdph_jax.models.family import Family, Params
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.setup import Model, free_family


def simulate(model: Model, params: Params | None, covariates: Any, seed: int = 0) -> pd.DataFrame:
    """Draw one subject for each row of `covariates`, a table or a number of rows.

    The result holds the covariates and the columns "time" and "reward": only "time" for a DPH, and
    "reward_1", "reward_2", ... for an MDPH. For a distribution, `params` may be None.

    Example:
        >>> params = {"inertia": [0.5, 1.0], "escalation": [0.0], "reward": [-1.0, -2.0]}
        >>> list(simulate(IEM(2, inertia="1 + x"), params, {"x": [0, 1, 1]}))
        ['x', 'time', 'reward']
    """
    frame = covariate_table(covariates)
    if isinstance(model, RRDPH) and params is None and not model.batch_shape:
        # This needs no family, so it serves every law.
        time, reward = in_float64(model.sample)(
            key_from_seed(checked_count(seed, "seed")), len(frame)
        )
        return frame.assign(time=np.asarray(time), reward=np.asarray(reward))
    family: Family
    if isinstance(model, IEM):
        family = IEMFamily.train(model, frame)
        values = family.flatten(params)
    else:
        family = free_family(model)
        values = None if params is None else family.flatten(params)
    held = family.held(None)
    theta = family.theta(values, held)
    return frame.assign(**draw(family, theta, held, frame, seed))


def covariate_table(covariates: Any, expect: Sequence[Hashable] = ()) -> pd.DataFrame:
    """A table from a source, from observations, from one row as a Series, or from a count."""
    if isinstance(covariates, int | np.integer):
        return pd.DataFrame(index=pd.RangeIndex(checked_count(covariates, "rows", least=1)))
    if isinstance(covariates, Observations):
        frame = covariates.covariates
    else:
        one_row = isinstance(covariates, pd.Series)
        frame = read_table(covariates.to_dict() if one_row else covariates, expect=expect)
    if not len(frame):
        raise DataError("The table of covariates has no rows.")
    return frame


@in_float64
def draw(
    family: Family, theta: np.ndarray, held: np.ndarray, frame: pd.DataFrame, seed: int
) -> dict[str, np.ndarray]:
    """The outcome columns for each row of covariates."""
    dist = family.distribution(theta, held, frame)
    seed = checked_count(seed, "seed")
    if isinstance(family, IEMFamily):
        # An IEM ends after few moves, so NumPy is done long before JAX would have compiled.
        outcome = draw_censored(dist, np.full(len(frame), np.inf), np.random.default_rng(seed))
    else:
        outcome = dist.sample(key_from_seed(seed), (len(frame),))
    if isinstance(dist, RRDPH):
        return {"time": np.asarray(outcome[0]), "reward": np.asarray(outcome[1])}
    if isinstance(dist, MDPH):
        return {f"reward_{j}": column for j, column in enumerate(np.asarray(outcome).T, start=1)}
    return {"time": np.asarray(outcome)}


def draw_censored(
    dist: DPH | RRDPH, horizons: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """(time, reward, event) of a subject for each horizon, which is its most visits or infinite.

    `dist` is one distribution, or a batch with one for each subject.
    """
    visits, ended = draw_visits(rng, dist.initial, dist.transition, dist.exit, horizons)
    if not isinstance(dist, RRDPH):
        return visits.sum(1), None, ended
    assert isinstance(dist.reward_law, NamedLaw)
    return visits.sum(1), dist.reward_law.draw_totals(rng, visits).sum(1), ended

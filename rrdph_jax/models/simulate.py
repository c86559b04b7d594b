"""Data drawn from a model."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.data.observations import Observations
from rrdph_jax.data.tables import read_table
from rrdph_jax.distributions.checks import checked_count
from rrdph_jax.distributions.mdph import MDPH
from rrdph_jax.distributions.rrdph import RRDPH
from rrdph_jax.errors import DataError
from rrdph_jax.models.family import Family, Params
from rrdph_jax.models.iem import IEM, IEMFamily
from rrdph_jax.models.setup import Model, free_family


def simulate(model: Model, params: Params | None, covariates: Any, seed: int = 0) -> pd.DataFrame:
    """Draw one subject for each row of `covariates`, a table or a number of rows.

    The result holds the covariates and the columns "time" and "reward": only "time" for a DPH, and
    "reward_1", "reward_2", ... for an MDPH. For a distribution, `params` may be None.
    """
    frame = covariate_table(covariates)
    family: Any = IEMFamily.train(model, frame) if isinstance(model, IEM) else free_family(model)
    held = family.held(None)
    own = params is None and not isinstance(model, IEM)
    theta = family.theta(None if own else family.flatten(params), held)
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


def draw(
    family: Family, theta: np.ndarray, held: np.ndarray, frame: pd.DataFrame, seed: int
) -> dict[str, np.ndarray]:
    """The outcome columns for each row of covariates."""
    dist = family.distribution(theta, held, frame)
    shape = () if isinstance(family, IEMFamily) else (len(frame),)
    outcome = dist.sample(jax.random.key(checked_count(seed, "seed")), shape)
    if isinstance(dist, RRDPH):
        return {"time": np.asarray(outcome[0]), "reward": np.asarray(outcome[1])}
    if isinstance(dist, MDPH):
        return {f"reward_{j}": column for j, column in enumerate(np.asarray(outcome).T, start=1)}
    return {"time": np.asarray(outcome)}

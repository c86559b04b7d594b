"""What a fit and a posterior have in common: a model with values, ready to answer questions."""

import abc
import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from rrdph_jax.data.observations import Observations
from rrdph_jax.errors import DataError
from rrdph_jax.models.family import Family
from rrdph_jax.models.iem import IEMFamily
from rrdph_jax.models.simulate import covariate_table, draw


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Estimate(abc.ABC):
    """A model with estimated parameters.

    Attributes:
        family: The model with its trained formulas.
        held: The fixed values among the flattened parameters, and NaN elsewhere.
        theta: The point estimate, on the optimiser's scale.
        n_obs: The sum of the rows' weights.
        reward_unit: The size of one reward count, in the data's own unit.
        columns: The data's columns for "time", "reward", "event" and "weights".
        data: The rows that were used; None after loading.
    """

    family: Family
    held: np.ndarray
    theta: np.ndarray
    n_obs: float
    reward_unit: float
    columns: dict[str, Any]
    data: Observations | None

    @property
    def model(self) -> Any:
        """The model that was given."""
        return self.family.model

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates: logit-scale coefficients of an IEM, or a free-form fit's probabilities."""
        return self.family.unflatten(self.family.values(self.theta, self.held))

    @abc.abstractmethod
    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Up to n rows of theta that show its uncertainty."""

    def distribution(self, row: Any = None) -> Any:
        """The fitted distribution for one row of covariates, counting rewards in `reward_unit`."""
        if row is None and self.family.variables:
            raise DataError(f"Pass a row with the covariates {', '.join(self.family.variables)}.")
        if isinstance(row, pd.Series):
            row = row.to_dict()
        frame = covariate_table(1 if row is None or (isinstance(row, Mapping) and not row) else row)
        if len(frame) != 1:
            raise DataError(f"Expected one row of covariates, got {len(frame)}.")
        dist = self.family.distribution(self.theta, self.held, frame)
        return jax.tree.map(lambda x: x[0], dist) if isinstance(self.family, IEMFamily) else dist

    def simulate(self, covariates: Any, seed: int = 0) -> pd.DataFrame:
        """Like `rrdph_jax.simulate` at the estimates, with rewards in the data's own unit."""
        frame = covariate_table(covariates)
        outcomes = draw(self.family, self.theta, self.held, frame, seed)
        if self.reward_unit != 1:
            outcomes |= {k: v * self.reward_unit for k, v in outcomes.items() if k != "time"}
        return frame.assign(**outcomes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result as JSON, without its rows. `rrdph_jax.load` reads it back."""
        from rrdph_jax.results import storage

        storage.save(self, path)

    def report(self, path: str | os.PathLike[str], data: Any = None) -> None:
        """Write one self-contained HTML page with the estimates, warnings and plots."""
        from rrdph_jax.results.report import write_report

        write_report(self, path, data)

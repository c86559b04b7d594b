"""The rows that an estimate is checked against, and their fitted chains as NumPy arrays."""

from typing import Any, NamedTuple

import numpy as np

from rrdph_jax.data.observations import Observations, read_observations
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.models.iem import IEMFamily
from rrdph_jax.models.setup import usable_rows
from rrdph_jax.results.estimate import Estimate

_MOST_SUBJECTS = 20_000


class Chains(NamedTuple):
    """Distinct chains on the first axis. `quiet` and `paying` are a reward law's `steps()`."""

    initial: np.ndarray
    transition: np.ndarray
    exit: np.ndarray
    quiet: np.ndarray
    paying: np.ndarray

    def take(self, chosen: Any) -> "Chains":
        """The chains at these positions."""
        return Chains(*(x[chosen] for x in self))


def rows_of(estimate: Estimate, data: Any) -> Observations:
    """The usable rows of `data`, read as the estimate's own were; by default those themselves."""
    if data is None:
        if estimate.data is None:
            raise DataError("A loaded estimate does not hold its rows: pass them as data.")
        return estimate.data
    if not isinstance(data, Observations):
        unit = None if estimate.columns["reward"] is None else estimate.reward_unit
        data = read_observations(data, **estimate.columns, reward_unit=unit)
    if has_rewards(estimate, data) and data.reward_unit != estimate.reward_unit:
        raise DataError(
            f"The model counts rewards in units of {estimate.reward_unit:g}, and these rows in "
            f"units of {data.reward_unit:g}. Read them with the model's reward_unit."
        )
    return usable_rows(estimate.family, data)


def timed_rows(estimate: Estimate, data: Any) -> Observations:
    """Like `rows_of`, for work that needs a time."""
    if estimate.columns["time"] is None:
        raise ParameterError("This needs a model of times, and an MDPH has none.")
    rows = rows_of(estimate, data)
    if rows.time is None or (has_rewards(estimate, rows) and np.ndim(rows.reward) > 1):
        raise DataError("This model needs a time column, and at most one reward column.")
    return rows


def has_rewards(estimate: Estimate, rows: Observations) -> bool:
    """Whether the model has random rewards, and some row shows one."""
    return "reward" in estimate.family.terms and bool(rows.weights[rows.has_reward].any())


def evenly(weights: np.ndarray, count: int) -> np.ndarray:
    """So many positions, evenly spaced in cumulative weight."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def one_row_each(rows: Observations) -> Observations:
    """Rows of weight 1 that stand for the weighted ones, so that each can have its own draw."""
    count = max(np.count_nonzero(rows.weights), min(round(rows.n_obs), _MOST_SUBJECTS))
    return rows.take(evenly(rows.weights, count)).with_weights(np.ones(count))


def fitted_chains(estimate: Estimate, rows: Observations) -> tuple[Chains, np.ndarray]:
    """The distinct chains at the point estimate, and each row's position among them."""
    family, chain = estimate.family, np.zeros(len(rows), int)
    if isinstance(family, IEMFamily):
        chain = family.link(rows.covariates)[1]
    _, first, chain = np.unique(chain, return_index=True, return_inverse=True)
    dist = family.distribution(estimate.theta, estimate.held, rows.covariates.take(first))
    d = dist.n_states
    initial, exit = (np.asarray(x).reshape(-1, d) for x in (dist.initial, dist.exit))
    steps = dist.reward_law.steps() if "reward" in family.terms else (np.ones(d), np.zeros(d))
    quiet, paying = (np.asarray(x).reshape(-1, d) for x in steps)
    transition = np.asarray(dist.transition).reshape(-1, d, d)
    return Chains(initial, transition, exit, quiet, paying), chain


def advance(vector: np.ndarray, matrix: np.ndarray, steps: np.ndarray) -> tuple[Any, np.ndarray]:
    """vector @ matrix^steps as (v, s), meaning v exp(s). `steps` runs along the first axis."""
    vector, left = np.array(vector, matrix.dtype)[..., None, :], steps
    scale, grown = np.zeros(vector.shape[:-2]), np.zeros(vector.shape[:-2])
    live = np.arange(len(steps))
    while len(live):
        odd = left % 2 == 1
        vector[live[odd]], size = _scaled(vector[live[odd]] @ matrix[odd])
        scale[live[odd]] += size + grown[odd]
        more = left > 1
        live, left, matrix = live[more], left[more] // 2, matrix[more]
        matrix, size = _scaled(matrix @ matrix)
        grown = 2 * grown[more] + size
    return vector[..., 0, :], scale


def _scaled(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.maximum(np.abs(matrices.view(float)).max((-2, -1), initial=0), 1e-300)
    matrices *= (1 / size)[..., None, None]
    return matrices, np.log(size)

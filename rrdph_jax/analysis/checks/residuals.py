"""Randomised quantile residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, ndtri_exp

from rrdph_jax.analysis.checks.next_reading import GivenEarlier
from rrdph_jax.analysis.estimates import (
    FittedModel,
    by_step,
    chains_of_stretches,
    ending_in_time,
    forward,
    has_rewards,
    side_by_side,
    timed_rows,
    with_ends,
)
from rrdph_jax.analysis.paths import Tail, given_times
from rrdph_jax.data import Observations, Window
from rrdph_jax.distributions import Moves
from rrdph_jax.support import FitWarning, checked_count, in_float64, warn

# An error of this share of a tail's probability moves a residual by about 0.01 at most.
_TOLERANCE = 0.01


def quantile_residuals(estimate: FittedModel, data: Any = None, *, seed: int = 0) -> pd.DataFrame:
    """Residuals that are independent and standard normal if the model is true.

    `time` places a row's time in its fitted distribution, between any entry and deadline; for a
    censored row it is drawn from the part beyond. `reward` places the reward given the time, the
    event and any exit, and is NaN where there is none. A warning names any row whose residual
    could not be found to within 0.01.

    Each of several rewards has a column such as `reward.cost`. It is not given the row's other
    rewards, so those columns may be correlated.

    With a subject column, each reading has its own, given the subject's earlier readings. `time`
    then places the rest of the life, which is censored at the reading unless it ends there.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        seed: Decides where each falls within its jump.

    Returns:
        The columns `time` and `reward`, with the rows' index, or for readings by (subject, step).

    Raises:
        DataError: The rows cannot be read, or a loaded estimate was given none.

    Example:
        >>> rr.quantile_residuals(fit).std().round().tolist()
        [1.0, 1.0]
    """
    rows = timed_rows(estimate, data, unneeded=["weights"])
    table, doubtful = residual_table(estimate, rows, seed)
    if doubtful.any():
        message = (
            f"The outcome of {rows.describe_rows(doubtful)} is impossible under the model, or too "
            "far out in a tail to place exactly. A finite residual there understates the true one."
        )
        warn(message, FitWarning)
    return table


@in_float64
def residual_table(
    estimate: FittedModel, rows: Observations, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The residuals, and the rows for which they are only bounds or do not exist."""
    focuses, rng = estimate.focuses, np.random.default_rng(checked_count(seed, "seed"))
    shares = rng.random((1 + len(focuses), len(rows.stretches)))
    tables, doubtful = zip(
        *(_of_one_reward(x, rows.of_reward(k), shares[[0, 1 + k]]) for k, x in enumerate(focuses)),
        strict=True,
    )
    return side_by_side(estimate.family.endings, tables), np.any(doubtful, axis=0)


def _of_one_reward(
    estimate: FittedModel, rows: Observations, shares: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    runs, time = rows.runs, np.asarray(rows.stretches.time)
    values, doubtful = np.zeros((2, len(time))), np.zeros(len(time), bool)
    for chosen, compute in (~rows.is_itemised, _of_totals), (rows.is_itemised, _of_readings):
        if (own := chosen[runs.owner]).any():
            found = compute(estimate, rows.take(chosen), shares[:, own])
            values[:, own], doubtful[own] = found[:2], found[2]
    steps = runs.before(time) + time
    index = rows.index if rows.readings is None else by_step(rows, runs.owner, steps)
    return pd.DataFrame(values.T, index, ["time", "reward"]), runs.any(doubtful)


def _of_readings(
    estimate: FittedModel, rows: Observations, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each reading: the residuals of its time and its reward, and whether one is in doubt."""
    own, time = rows.stretches, np.asarray(rows.stretches.time)
    chains = chains_of_stretches(estimate, rows, as_ended=False)
    given = GivenEarlier(estimate.family.layout, rows, *chains)
    ahead = given.window, given.in_time
    of_time = _of_time(given.chains.initial, given.moves, own, *ahead, shares[0])
    # A subject that has yet to enter cannot be seen to end.
    has_entered = given.window.entry < time
    of_reward, exact = np.full(len(time), np.nan), np.ones(len(time), bool)
    if has_rewards(estimate, rows):
        distinct, chain = chains_of_stretches(estimate, rows)
        of_reward, exact = _of_reward(given.tail(distinct.exit[chain], shares[1]))
    doubtful = (has_entered & ~np.isfinite(of_time)) | (own.has_reward & ~exact)
    return np.where(has_entered, of_time, np.nan), of_reward, doubtful


def _of_totals(
    estimate: FittedModel, rows: Observations, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: the residuals of its time and of its total, and whether one is in doubt."""
    distinct, chain = chains_of_stretches(estimate, rows, as_ended=False)
    moves, time = Moves.of(distinct)[chain].at_age(0), np.asarray(rows.time)
    in_time = ending_in_time(moves, rows.window, time)
    of_time = _of_time(distinct.initial[chain], moves, rows, rows.window, in_time, shares[0])
    of_reward = np.full(len(rows), np.nan)
    doubtful = ~np.isfinite(of_time)
    if has_rewards(estimate, rows):
        reward = np.asarray(rows.totals)
        unstarted = rows.has_reward & (time == 0)
        of_reward[unstarted] = np.where(reward > 0, np.inf, ndtri(shares[1]))[unstarted]
        doubtful |= np.isinf(of_reward)
        if (seen := rows.has_reward & (time > 0)).any():
            distinct, chain = chains_of_stretches(estimate, rows)
            chains = distinct.take(chain[seen])
            given = given_times(estimate.family.layout, chains, time[seen], rows.event[seen])
            of_reward[seen], exact = _of_reward(given.tail(reward[seen], shares[1, seen]))
            doubtful[seen] |= ~exact
    return of_time, of_reward, doubtful


def _of_time(
    initial: np.ndarray,
    moves: Moves,
    rows: Observations,
    window: Window,
    in_time: np.ndarray,
    share: np.ndarray,
) -> np.ndarray:
    """Each tail is a sum of its own, so that neither is lost in 1 minus the other."""
    time, event = np.asarray(rows.time), rows.event
    steps = np.maximum(time - window.entry - 1, 0)
    started = time > 0
    mass = initial.sum(1)
    atom = np.where((mass < 1 - 1e-12) & (window.entry == 0), 1 - mass, 0)
    entering, _ = forward(initial, moves, window.entry)
    entered = moves.at_age(moves.age + window.entry)
    state, scale = forward(np.column_stack([entering, atom]), entered, steps, with_ends)
    earlier = state[:, -1] * np.exp(scale) * started
    state, scale = forward(entering, entered, steps)
    transition, exit = entered.after(steps + 1)
    now = np.where(started, (state * exit).sum(1), atom)
    after = np.where(started[:, None], np.einsum("ni,nij->nj", state, transition), state)
    later = (after * in_time).sum(1)
    below = np.where(event, share * now, now + share * later)
    above = np.where(event, (1 - share) * now + later, (1 - share) * later)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.logaddexp(np.log(earlier), np.log(below) + scale)
        upper = np.log(above) + scale
        whole = np.where(window.binds, np.logaddexp(lower, upper), 0)
        return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper) - whole)


def _of_reward(tail: Tail) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and whether each is exact. Otherwise it is moved towards 0 by its error."""
    upper, value, error = tail
    with np.errstate(divide="ignore", invalid="ignore"):
        other = np.log(-np.expm1(np.minimum(value, 0)))
        upper = upper ^ (other < value)
        value = np.minimum(value, other)
        exact = error < value + np.log(_TOLERANCE)
        bound = np.minimum(np.logaddexp(value, error), np.log(0.5))
    return np.where(upper, -1, 1) * ndtri_exp(np.where(exact, value, bound)), exact

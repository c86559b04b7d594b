"""Expectations over a subject's last state, given its totals.

Each is a ratio of two likelihoods, in one of which the chance of what follows the last visit is
multiplied by the quantity. On the ladder it is read off the last visit's cells instead, since what
the total says of a frailty differs from cell to cell.
"""

import abc

import jax
import numpy as np
from jaxtyping import Float

from rrdph_jax.analysis.given_time import OnLadder
from rrdph_jax.analysis.outlook import frailty_factor
from rrdph_jax.analysis.subjects import counted_rewards
from rrdph_jax.arrays import first_of_each, label
from rrdph_jax.core import Chain
from rrdph_jax.data.observations import Observations
from rrdph_jax.fast import make_plan, table_of
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.laws.base import Recursion


class Histories(abc.ABC):
    """Subjects' times and rewards so far, made ready for any number of parameter values."""

    def __init__(self, layout: Layout, chain: np.ndarray, rows: Observations) -> None:
        self._layout = layout
        self._chain = chain
        self._time = np.asarray(rows.time)
        self._event = rows.event
        self._reward, self._seen = counted_rewards(layout, rows)
        self._started = self._time > 0

    def expect(
        self,
        chains: Chain,
        ahead: Float[np.ndarray, "chains d k"],
        on_exit: Float[np.ndarray, "chains d k"],
        is_reward: np.ndarray | bool = False,
    ) -> Float[np.ndarray, "rows k"]:
        """For a running row E[ahead[next state]], and for an ended one E[on_exit[last state]].

        Neither may be negative. A column that `is_reward` is multiplied by the subject's frailty.
        The result is NaN for a history that is impossible.
        """
        at_start = np.einsum("cd,cdk->ck", chains.initial, ahead) / chains.initial.sum(1)[:, None]
        at_start = np.where(is_reward, at_start * frailty_factor(chains)[:, None], at_start)
        possible = self._started | (self._reward == 0)
        found = np.where(possible[:, None], at_start[self._chain], np.nan)
        if self._started.any():
            found[self._started] = self._of_started(chains, ahead, on_exit, is_reward)
        return found

    @abc.abstractmethod
    def _of_started(
        self, chains: Chain, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        """`expect`, for the rows whose time is not 0."""


def histories_of(layout: Layout, chain: np.ndarray, rows: Observations) -> Histories:
    """The histories of rows that follow these chains."""
    kind = _FromCells if layout.recursion is Recursion.LADDER else _ByRatios
    return kind(layout, chain, rows)


class _FromCells(Histories):
    def _of_started(
        self, chains: Chain, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        columns = self._chain, self._time, self._event, self._reward, self._seen
        chain, time, event, reward, seen = (x[self._started] for x in columns)
        given = OnLadder.of(self._layout, chains.take(chain), time, event)
        shares, learnt = given.last_visit(reward, seen)
        goes_on = np.maximum(chains.transition.sum(2, keepdims=True), 1e-300)
        after = np.where(
            event[:, None, None], on_exit[chain], (chains.transition @ ahead / goes_on)[chain]
        )
        weights = np.where(is_reward, learnt[..., None], shares[..., None])
        with np.errstate(invalid="ignore"):
            return (weights * after).sum(1)


class _ByRatios(Histories):
    def __init__(self, layout: Layout, chain: np.ndarray, rows: Observations) -> None:
        super().__init__(layout, chain, rows)
        self._kind = label(chain, rows.event)
        first = first_of_each(self._kind)
        self._kinds = chain[first], rows.event[first]
        drawn = np.where(self._seen, self._reward - layout.least * self._time, 0)
        outcomes = Rows(self._kind, self._time, drawn, np.ones(len(chain), bool))
        self._plans = []
        for silent in False, True:
            if (chosen := self._started & (self._seen != silent) & (drawn >= 0)).any():
                distinct, place = outcomes.take(chosen).distinct()
                plan = jax.device_put(make_plan(layout, distinct, silent=silent))
                self._plans.append((chosen, place, plan))

    def _of_started(
        self, chains: Chain, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        chain, event = self._kinds
        own = chains.take(chain)
        ahead, on_exit = (np.insert(x[chain], 0, 1, axis=-1) for x in (ahead, on_exit))
        ends = np.where(event[:, None, None], own.exit[..., None] * on_exit, own.transition @ ahead)
        # The grid's guard against underflow holds only for probabilities.
        sizes = ends.max(1)
        ends = np.where(sizes[:, None] == 0, 1, ends / np.maximum(sizes[:, None], 1e-300))
        logs = np.full((len(self._time), ends.shape[2]), np.nan)
        for column, end in zip(logs.T, ends.transpose(2, 0, 1), strict=True):
            table = table_of(self._layout, own._replace(exit=end))
            for chosen, place, plan in self._plans:
                column[chosen] = np.asarray(plan.checked_log_probs(table))[place]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = (logs + np.log(sizes[self._kind]))[self._started]
            return np.exp(logs[:, 1:] - logs[:, :1])

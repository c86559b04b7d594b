"""Expectations over a subject's last state, given its totals.

Under a law of steps each is a ratio of two likelihoods, in one of which the chance of what follows
the last visit is multiplied by the quantity. So it takes the likelihood's own checked routes.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.analysis.chains import Chains
from rrdph_jax.analysis.given import arrivals
from rrdph_jax.analysis.outlook import frailty_factor
from rrdph_jax.analysis.subjects import counted_rewards
from rrdph_jax.data.observations import Observations
from rrdph_jax.distributions.joint import checked_log_probs
from rrdph_jax.fast.layout import Chain, Layout, Rows, Table
from rrdph_jax.fast.sharing import label, merge
from rrdph_jax.fast.step_plan import make_plan
from rrdph_jax.laws.stepwise import StepLaw
from rrdph_jax.programs import program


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
        chains: Chains,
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
        self, chains: Chains, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        """The same for the rows whose time is not 0."""


def histories_of(layout: Layout, chain: np.ndarray, rows: Observations) -> Histories:
    """The histories of rows that follow these chains."""
    kind = _ByRatios if issubclass(layout.law, StepLaw) else _ByArrivals
    return kind(layout, chain, rows)


class _ByArrivals(Histories):
    def _of_started(
        self, chains: Chains, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        columns = self._chain, self._time, self._event, self._reward, self._seen
        chain, time, event, reward, seen = (x[self._started] for x in columns)
        last = arrivals(self._layout, chains.take(chain), time, event).last_visit(reward, seen)
        goes_on = np.maximum(chains.transition.sum(2, keepdims=True), 1e-300)
        after = np.where(
            event[:, None, None], on_exit[chain], (chains.transition @ ahead / goes_on)[chain]
        )
        weights = np.where(is_reward, last.learnt[..., None], last.shares[..., None])
        with np.errstate(invalid="ignore"):
            return (weights * after).sum(1)


class _ByRatios(Histories):
    def __init__(self, layout: Layout, chain: np.ndarray, rows: Observations) -> None:
        super().__init__(layout, chain, rows)
        self._kind = label(chain, rows.event, self._seen)
        first = np.unique(self._kind, return_index=True)[1]
        self._kinds = chain[first], rows.event[first], self._seen[first]
        outcomes = Rows(self._kind, self._time, self._reward, np.ones(len(chain), bool))
        if self._started.any():
            distinct, self._place = merge(Rows(*(x[self._started] for x in outcomes)))
            self._plan = jax.device_put(make_plan(layout, distinct))

    def _of_started(
        self, chains: Chains, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        chain, event, seen = self._kinds
        own = chains.take(chain)
        ahead, on_exit = (np.insert(x[chain], 0, 1, axis=-1) for x in (ahead, on_exit))
        ends = np.where(event[:, None, None], own.exit[..., None] * on_exit, own.transition @ ahead)
        # The grid's guard against underflow holds only for probabilities.
        sizes = ends.max(1)
        ends = np.where(sizes[:, None] == 0, 1, ends / np.maximum(sizes[:, None], 1e-300))
        tables = (
            _table(self._layout, own._replace(exit=end), seen) for end in ends.transpose(2, 0, 1)
        )
        logs = np.transpose([checked_log_probs(table, self._plan) for table in tables])
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = logs[self._place] + np.log(sizes[self._kind[self._started]])
            return np.exp(logs[:, 1:] - logs[:, :1])


@program("layout")
def _table(layout: Layout, chains: Chains, seen: Array) -> Table:
    assert isinstance(chains.law, StepLaw)
    law = chains.law.silenced(~jnp.asarray(seen)[:, None])
    return jax.vmap(layout.pack)(Chain(*jax.tree.map(jnp.asarray, chains._replace(law=law))))

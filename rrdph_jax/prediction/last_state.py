"""Expectations over a subject's last state, given its totals.

Each is a ratio of two likelihoods, in one of which the chance of what follows the last visit is
multiplied by the quantity. So it takes the likelihood's own checked routes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.data.observations import Observations
from rrdph_jax.distributions.joint import checked_log_probs
from rrdph_jax.prediction.chains import Chains
from rrdph_jax.prediction.subjects import counted_rewards
from rrdph_jax.programs import program
from rrdph_jax.recursions.chain import Chain, Layout, Rows, Table
from rrdph_jax.routes.plan import make_plan
from rrdph_jax.routes.sharing import label, merge


class Histories:
    """Subjects' times and rewards so far, planned once for any number of parameter values."""

    def __init__(self, layout: Layout, chain: np.ndarray, rows: Observations) -> None:
        time = np.asarray(rows.time)
        reward, seen = counted_rewards(layout, rows)
        self._layout = layout
        self._chain = chain
        self._started = time > 0
        self._possible = self._started | (reward == 0)
        self._kind = label(chain, rows.event, seen)
        first = np.unique(self._kind, return_index=True)[1]
        self._kinds = chain[first], rows.event[first], seen[first]
        outcomes = Rows(self._kind, time, reward, np.ones(len(time), bool))
        if self._started.any():
            distinct, self._place = merge(Rows(*(x[self._started] for x in outcomes)))
            self._plan = jax.device_put(make_plan(layout, distinct))

    def expect(
        self,
        chains: Chains,
        ahead: Float[np.ndarray, "chains d k"],
        on_exit: Float[np.ndarray, "chains d k"],
    ) -> Float[np.ndarray, "rows k"]:
        """For a running row E[ahead[next state]], and for an ended one E[on_exit[last state]].

        Neither may be negative. The result is NaN for a history that is impossible.
        """
        at_start = np.einsum("cd,cdk->ck", chains.initial, ahead) / chains.initial.sum(1)[:, None]
        found = np.where(self._possible[:, None], at_start[self._chain], np.nan)
        if not self._started.any():
            return found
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
            found[self._started] = np.exp(logs[:, 1:] - logs[:, :1])
        return found


@program("layout")
def _table(layout: Layout, chains: Chains, seen: Array) -> Table:
    law = chains.law.silenced(~jnp.asarray(seen)[:, None])
    return jax.vmap(layout.pack)(Chain(*jax.tree.map(jnp.asarray, chains._replace(law=law))))

"""The quantiles of a new subject's time and total. Chains are on the first axis."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.analysis.estimates import expectations, settled
from rrdph_jax.analysis.predictions.inverted_quantiles import total_quantiles
from rrdph_jax.core import Chain
from rrdph_jax.distributions import DPH, RRDPH, Moves
from rrdph_jax.fast import Layout
from rrdph_jax.laws import Recursion
from rrdph_jax.support import program

_CHAINS_AT_ONCE = 256


def time_quantiles(chains: Chain, shares: np.ndarray) -> Float[np.ndarray, "chains k"]:
    """The quantiles of the time, from the start."""
    early, count = chains.initial, int(Moves.of(chains).unsettled.max())
    lasted = np.zeros((len(early), len(shares)))
    for state in expectations.states_after(chains, np.arange(1, count + 1)):
        early, ended = state[:, :-1], state[:, -1:]
        lasted += np.where(shares <= 0.5, ended < shares, early.sum(1, keepdims=True) > 1 - shares)
    # From there on the moves are constant, and those who have ended are an atom at 0.
    later = _quantiles(_of_time, settled(chains)._replace(initial=early), shares)
    return np.where(lasted < count, lasted + 1, count + np.asarray(later))


def reward_quantiles(
    layout: Layout, chains: Chain, shares: np.ndarray
) -> Float[np.ndarray, "chains k"]:
    """The quantiles of the first reward's total; NaN for one that is out of reach."""
    layout, chains = layout.parts[0], chains._replace(others=())
    if layout.recursion is Recursion.GRID:
        return np.asarray(_quantiles(_of_reward, chains, shares))
    return total_quantiles(layout, chains, shares)


def _of_time(chain: Chain) -> DPH:
    return DPH(chain.initial, chain.transition, exit=chain.exit)


def _of_reward(chain: Chain) -> DPH:
    return RRDPH(chain.initial, chain.transition, chain.law, exit=chain.exit).reward_marginal()


@program("marginal")
def _quantiles(marginal: Callable[[Chain], DPH], chains: Chain, shares: Array) -> Array:
    at_once = min(_CHAINS_AT_ONCE, len(chains.exit))
    return jax.lax.map(lambda chain: marginal(chain).quantile(shares), chains, batch_size=at_once)

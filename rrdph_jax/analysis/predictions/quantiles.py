"""The quantiles of a new subject's time and total. Chains are on the first axis."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.analysis.predictions.inverted_quantiles import total_quantiles
from rrdph_jax.core import Chain
from rrdph_jax.distributions import DPH, RRDPH
from rrdph_jax.fast import Layout
from rrdph_jax.laws import Recursion
from rrdph_jax.support import program

_CHAINS_AT_ONCE = 256


def time_quantiles(chains: Chain, shares: np.ndarray) -> Float[np.ndarray, "chains k"]:
    """The quantiles of the time, from the start."""
    return np.asarray(_quantiles(_of_time, chains, shares))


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

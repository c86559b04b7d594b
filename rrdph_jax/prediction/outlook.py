"""What lies ahead of a visit to each state, that visit included. Chains are on the first axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.distributions.moments import fundamental_matrix
from rrdph_jax.distributions.rrdph import RRDPH
from rrdph_jax.prediction.chains import Chains
from rrdph_jax.programs import program

_CHAINS_AT_ONCE = 256


def expected_totals(chains: Chains) -> Float[np.ndarray, "chains d 2"]:
    """The expected time and reward."""
    means = chains.law.mean()
    return totals(chains, np.stack([np.ones_like(means), means], axis=-1))


def expected_from_start(chains: Chains) -> Float[np.ndarray, "chains 2"]:
    """The expected time and reward of a new subject."""
    return np.einsum("cd,cdk->ck", chains.initial, expected_totals(chains))


def totals(
    chains: Chains, earnings: Float[np.ndarray, "chains d k"]
) -> Float[np.ndarray, "chains d k"]:
    """The expected sum of earnings[state] over the visits; NaN if the chain may never end."""
    return np.asarray(_totals(chains, earnings))


def ending_within(chains: Chains, steps: int) -> Float[np.ndarray, "chains d"]:
    """The probability of making at most so many visits."""
    moves = np.linalg.matrix_power(chains.with_end(), steps)
    return np.minimum(moves[:, :-1, -1], 1)


def survival(
    initial: np.ndarray, transition: np.ndarray, times: np.ndarray
) -> Float[np.ndarray, "chains times"]:
    """P(time > t) from the start, for rising times."""
    gaps = np.diff(times, prepend=0)
    state = initial[:, None]
    leap = transition
    found = []
    for gap, previous in zip(gaps, [1, *gaps], strict=False):
        leap = leap if gap == previous else np.linalg.matrix_power(transition, gap)
        state = state @ leap
        found.append(state.sum((1, 2)))
    return np.minimum(np.transpose(found), 1)


@program()
def quantiles(chains: Chains, shares: Float[Array, " k"]) -> Float[Array, "chains 2 k"]:
    """The quantiles of the time and of the reward, from the start."""

    def one(chain: Chains) -> Array:
        dist = RRDPH(chain.initial, chain.transition, chain.law, exit=chain.exit)
        laws = dist.time_marginal(), dist.reward_marginal()
        return jnp.stack([law.quantile(shares) for law in laws])

    return jax.lax.map(one, chains, batch_size=min(_CHAINS_AT_ONCE, len(chains.exit)))


@program()
def _totals(chains: Chains, earnings: Array) -> Array:
    return jax.vmap(_totals_of_one)(chains, earnings)


def _totals_of_one(chain: Chains, earnings: Array) -> Array:
    fundamental, divergent = fundamental_matrix(chain.transition, chain.exit)
    endless = ((fundamental > 0) & divergent).any(1)
    return jnp.where(endless[:, None], jnp.nan, fundamental @ earnings)

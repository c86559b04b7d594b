"""What lies ahead of a visit to each state, that visit included. Chains are on the first axis."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.analysis.estimates.chains import split_by_side, with_ends
from rrdph_jax.core import Chain, fundamental_matrix
from rrdph_jax.support import program


def expected_totals(chains: Chain) -> Float[np.ndarray, "chains d 2"]:
    """The expected time, and the expected reward before any frailty multiplies it."""
    means = chains.law.nominal_mean()
    return totals(chains, np.stack([np.ones_like(means), means], axis=-1))


def expected_from_start(chains: Chain, least: int) -> Float[np.ndarray, "chains 2"]:
    """The expected time and reward of a new subject, whose every visit also pays `least`."""
    expected = np.einsum("cd,cdk->ck", chains.initial, expected_totals(chains))
    expected[:, 1] *= frailty_factor(chains)
    expected[:, 1] += least * expected[:, 0]
    return expected


def frailty_factor(chains: Chain) -> Float[np.ndarray, " chains"]:
    """By how much frailty raises a new subject's expected reward. It may be infinite."""
    return np.broadcast_to(chains.law.prior_factor(), chains.exit.shape)[:, 0]


def totals(
    chains: Chain, earnings: Float[np.ndarray, "chains d k"]
) -> Float[np.ndarray, "chains d k"]:
    """The expected sum of earnings[state] over the visits; NaN if the chain may never end."""
    return np.asarray(_totals(chains, earnings))


def ending_within(chains: Chain, steps: int) -> Float[np.ndarray, "chains d"]:
    """The probability of making at most so many visits."""
    moves = np.linalg.matrix_power(with_ends(chains), steps)
    return np.minimum(moves[:, :-1, -1], 1)


def survival(
    initial: np.ndarray, transition: np.ndarray, times: np.ndarray
) -> Float[np.ndarray, "chains times"]:
    """P(time > t) from the start, for rising times."""
    found = [state.sum(1) for state in _states_after(initial, transition, times)]
    return np.minimum(np.transpose(found), 1)


def _states_after(
    initial: np.ndarray, transition: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    gaps = np.diff(times, prepend=0)
    state = initial[:, None]
    power = transition
    for gap, previous in zip(gaps, [1, *gaps], strict=False):
        power = power if gap == previous else np.linalg.matrix_power(transition, gap)
        state = state @ power
        yield state[:, 0]


def exit_shares(by_side: Chain) -> Float[np.ndarray, "chains 2"]:
    """The probabilities that a new subject leaves at the bottom and at the top."""
    chains, exits = split_by_side(by_side)
    return np.minimum(np.einsum("cd,cdk->ck", chains.initial, totals(chains, exits)), 1)


def incidence(by_side: Chain, times: np.ndarray) -> Float[np.ndarray, "chains times 2"]:
    """The probabilities of having left at the bottom and at the top, by each rising time."""
    chains, exits = split_by_side(by_side)
    d, whole = exits.shape[1], with_ends(chains, exits)
    states = _states_after(np.pad(chains.initial, ((0, 0), (0, 2))), whole, times)
    return np.minimum(np.stack([state[:, d:] for state in states], axis=1), 1)


@program()
def _totals(chains: Chain, earnings: Array) -> Array:
    return jax.vmap(_totals_of_one)(chains, earnings)


def _totals_of_one(chain: Chain, earnings: Array) -> Array:
    fundamental, divergent = fundamental_matrix(chain.transition, chain.exit)
    endless = ((fundamental > 0) & divergent).any(1)
    return jnp.where(endless[:, None], jnp.nan, fundamental @ earnings)

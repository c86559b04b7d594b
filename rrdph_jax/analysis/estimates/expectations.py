"""What lies ahead of a visit to each state, that visit included. Chains are on the first axis."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.analysis.estimates.chains import settled, split_by_side, with_ends
from rrdph_jax.core import Chain, fundamental_matrix
from rrdph_jax.distributions import Moves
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
    chains: Chain,
    earnings: Float[np.ndarray, "chains d k"],
    steps: int | None = None,
    discount: float = 0.0,
) -> Float[np.ndarray, "chains d k"]:
    """Σ_k v^k T_1 ... T_(k-1) earnings over so many visits, or all. v is 1 / (1 + discount).

    It is NaN where that sum does not converge.
    """
    early = _Early.of(Moves.of(chains), steps, discount)
    later = _settled_totals(settled(chains), earnings, early.left, discount)
    return early.visits @ earnings + early.passage @ later if early.n_visits else later


def ending(
    chains: Chain, steps: int | None = None, way: Chain | None = None
) -> Float[np.ndarray, "chains d"]:
    """The chance of ending within so many visits. `way` is the chains with one exit alone."""
    early, exit = _Early.of(Moves.of(way or chains), steps, 0.0), settled(way or chains).exit
    later = _settled_totals(settled(chains), exit[..., None], early.left, 0.0)
    return np.minimum(early.ends + early.passage @ later if early.n_visits else later, 1)[..., 0]


def passage(chains: Chain, steps: int) -> Float[np.ndarray, "chains d d"]:
    """T_1 ... T_steps: from each state, the chance of a visit to each after so many."""
    early = _Early.of(Moves.of(chains), steps, 0.0)
    return early.passage @ np.linalg.matrix_power(
        settled(chains).transition, steps - early.n_visits
    )


class _Early(NamedTuple):
    """The `count` visits that pass before all chains have settled, each with its discount.

    Attributes:
        left: How many of the visits that were asked for come after them.
        visits: From each state, the expected number of them in each.
        ends: The chance of ending in them.
        passage: The chance that the next one is to each state.
    """

    n_visits: int
    left: int | None
    visits: Any
    ends: Any
    passage: np.ndarray

    @classmethod
    def of(cls, moves: Moves, steps: int | None, discount: float) -> "_Early":
        count = int(min(moves.unsettled.max(), np.inf if steps is None else steps))
        left, passage = None if steps is None else steps - count, np.eye(moves.exit.shape[1])
        if not count:
            return cls(0, left, None, None, passage)
        (moves, place), visits, ends = moves.distinct(), np.zeros(()), np.zeros(())
        passage = np.broadcast_to(passage, (len(moves.first), *passage.shape))
        for visit in range(1, count + 1):
            (transition, exit), passage = moves.after(visit), passage / (1 + discount)
            visits, ends = visits + passage, ends + passage @ exit[..., None]
            passage = passage @ transition
        return cls(count, left, visits[place], ends[place], passage[place])


def _settled_totals(
    chains: Chain, earnings: np.ndarray, steps: int | None, discount: float
) -> np.ndarray:
    v, d = 1 / (1 + discount), earnings.shape[1]
    if steps is None:
        stopping = v * (chains.exit + discount)
        return np.asarray(_totals(Chain(None, v * chains.transition, stopping), v * earnings))
    with np.errstate(over="ignore", invalid="ignore"):
        gathering = with_ends(v * chains.transition, v * earnings)
        return np.linalg.matrix_power(gathering, steps)[:, :d, d:]


def survival(chains: Chain, times: np.ndarray) -> Float[np.ndarray, "chains times"]:
    """P(time > t) from the start, for rising times."""
    found = [x[:, :-1].sum(1) for x in states_after(chains, times)]
    return np.minimum(np.transpose(found), 1)


def states_after(chains: Chain, times: np.ndarray) -> Iterator[np.ndarray]:
    """The chance of each state after each rising time, and in a last column of having ended."""
    moves = Moves.of(chains).at_age(0)
    state, early, now = np.pad(chains.initial, ((0, 0), (0, 1)))[:, None], moves.unsettled.max(), 0
    power = functools.partial(np.linalg.matrix_power, with_ends(*moves.settled()))
    last_power = functools.lru_cache(1)(power)
    for time in times:
        for visit in range(now + 1, min(time, early) + 1):
            state = state @ with_ends(*moves.after(visit))
        if time > (done := max(now, early)):
            state = state @ last_power(time - done)
        now = time
        yield state[:, 0]


def exit_shares(by_side: Chain) -> Float[np.ndarray, "chains 2"]:
    """The probabilities that a new subject leaves at the bottom and at the top."""
    chains, *ways = split_by_side(by_side)
    found = [(chains.initial * ending(chains, way=way)).sum(1) for way in ways]
    return np.minimum(np.transpose(found), 1)


def incidence(by_side: Chain, times: np.ndarray) -> Float[np.ndarray, "chains times 2"]:
    """The probabilities of having left at the bottom and at the top, by each rising time."""
    found = [[x[:, -1] for x in states_after(way, times)] for way in split_by_side(by_side)[1:]]
    return np.minimum(np.transpose(found), 1)


@program()
def _totals(chains: Chain, earnings: Array) -> Array:
    return jax.vmap(_totals_of_one)(chains, earnings)


def _totals_of_one(chain: Chain, earnings: Array) -> Array:
    fundamental, divergent = fundamental_matrix(chain.transition, chain.exit)
    endless = ((fundamental > 0) & divergent).any(1)
    return jnp.where(endless[:, None], jnp.nan, fundamental @ earnings)

"""Running subjects in groups, and what they are expected to bring within a horizon."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from rrdph_jax.analysis.estimates import FittedModel, RowChains, expectations, older
from rrdph_jax.analysis.forecasts.horizon import Horizon
from rrdph_jax.analysis.paths import so_far_of
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations
from rrdph_jax.distributions import Moves
from rrdph_jax.support import LimitError, first_of_each, label, option, scaled, split_by

# `Portfolio.steps` has no more, and without a horizon it stops once only this share is to come.
MOST_STEPS, _NEGLIGIBLE = 10_000, 1e-9
_MOST_ROWS = 10_000_000
# The steps go in blocks, whose matrix powers have about so many entries.
_STEPS_A_BLOCK, _ENTRIES_A_BLOCK = 512, 100_000


@dataclasses.dataclass(frozen=True)
class Question:
    """What is asked of a model.

    Attributes:
        rows: The subjects so far, who are all still running.
        group: Each one's group, counted from 0.
        n_groups: How many groups there are. Some may have no row.
        horizon: The steps that count.
        changed: The rows' new covariates, by the number of steps from now that come before them.
    """

    rows: Observations
    group: np.ndarray
    n_groups: int
    horizon: Horizon
    changed: dict[int, pd.DataFrame]

    def take(self, chosen: np.ndarray) -> "Question":
        """The question for the rows under a mask."""
        changed = {after: frame[chosen] for after, frame in self.changed.items()}
        return Question(
            self.rows.take(chosen), self.group[chosen], self.n_groups, self.horizon, changed
        )

    def sums(self, values: np.ndarray) -> Float[np.ndarray, " groups"]:
        """Each group's weighted sum of a number for each row, and last that of all groups."""
        sums = np.bincount(self.group, scaled(self.rows.weights, values), self.n_groups)
        return np.append(sums, sums.sum())


class NextStates(NamedTuple):
    """Each row's probability of each next state, and that times its frailty's mean factor."""

    shares: Float[np.ndarray, "rows d"]
    learnt: Float[np.ndarray, "rows d"]

    def with_finite_factors(self) -> "NextStates":
        """With a factor of 1 for the rows whose mean factor is infinite."""
        is_infinite = np.isinf(self.learnt).any(1, keepdims=True)
        return NextStates(self.shares, np.where(is_infinite, self.shares, self.learnt))


class Leg(NamedTuple):
    """The steps from now that follow `after`, up to `until`, and each row's chain for them."""

    after: int
    until: float
    chain: np.ndarray


class _Stage(NamedTuple):
    """A leg at some parameters: its distinct chains, each row's place, and where the rows stand."""

    after: int
    horizon: Horizon
    chains: Chain
    place: np.ndarray
    states: NextStates


class Portfolio:
    """A question and a model, made ready for any number of parameter values.

    The move after a subject's last visit belongs to its past, so a change acts from the next visit.

    Attributes:
        fitted: Gives the distinct chains, of the past and of the future, at any parameters.
        legs: The rows' chains from now on.
    """

    def __init__(self, estimate: FittedModel, question: Question) -> None:
        self.question = question
        self.fitted = RowChains.of_subjects(estimate, question.rows, *question.changed.values())
        past, *changed = self.fitted.chain.reshape(-1, len(question.rows))
        chain = {0: past} | dict(zip(question.changed, changed, strict=True))
        self.legs = list(map(Leg, chain, [*list(chain)[1:], np.inf], chain.values()))
        self._unchanged = [Leg(0, np.inf, past)]
        self._last: tuple[list[np.ndarray], NextStates] | None = None
        self.so_far = so_far_of(self.fitted, question.rows)

    def next_states(self, chains: Chain) -> NextStates:
        """Where the rows stand, given what they have paid. The last answer is kept."""
        numbers = jax.tree.leaves((chains._replace(ages=None), Moves.of(chains).transition))
        if self._last is None or not all(map(np.array_equal, numbers, self._last[0])):
            self._last = numbers, NextStates(*self.so_far.next_states(chains))
        return self._last[1]

    def rewards(self, chains: Chain, states: NextStates) -> Float[np.ndarray, " rows"]:
        """Each row's expected reward."""
        return self._rewards(chains, states, self.legs, self.question.horizon)

    def sums(self, chains: Chain) -> Float[np.ndarray, "3 groups"]:
        """`Question.sums` of the expected reward: as asked, unchanged, and with finite factors."""
        states, question = self.next_states(chains), self.question
        asked = unchanged = finite = self.rewards(chains, states)
        if question.changed:
            unchanged = self._rewards(chains, states, self._unchanged, question.horizon)
        if np.isinf(states.learnt).any():
            finite = self.rewards(chains, states.with_finite_factors())
        return np.array([question.sums(x) for x in (asked, unchanged, finite)])

    def counts(
        self, chains: Chain, states: NextStates, ways: Sequence[Chain] = ()
    ) -> Float[np.ndarray, "k rows"]:
        """Each row's expected visits, its chance of ending, and that of ending by each way out."""
        found = []
        for leg, stage in zip(self.legs, self._stages(chains, states), strict=False):
            own, steps, used = stage.chains, stage.horizon.steps, np.unique(leg.chain)
            times = Horizon(steps).worth(own, np.ones((*own.exit.shape, 1)))
            exits = (older(way.take(used), leg.after) for way in (chains, *ways))
            ahead = np.dstack([times, *(expectations.ending(own, steps, way) for way in exits)])
            found.append(scaled(stage.states.shares[..., None], ahead[stage.place]).sum(1))
        return np.sum(found, axis=0).T

    def share_after(self, time: int, chains: Chain, states: NextStates) -> np.ndarray:
        """For each group and then for all, the share of its expected reward that comes later."""
        question, states = self.question, states.with_finite_factors()
        steps = np.clip(time - np.asarray(question.rows.time), 0, question.horizon.end).astype(int)
        sooner = np.zeros(len(steps))
        for rows in split_by(np.arange(len(steps)), steps):
            legs = [leg._replace(chain=leg.chain[rows]) for leg in self.legs]
            own, until_then = (x[rows] for x in states), question.horizon.between(0, steps[rows[0]])
            sooner[rows] = self._rewards(chains, NextStates(*own), legs, until_then)
        early, whole = map(question.sums, (sooner, self.rewards(chains, states)))
        return np.maximum(1 - np.divide(early, whole, np.ones_like(whole), where=whole > 0), 0)

    def steps(self, chains: Chain, states: NextStates) -> Float[np.ndarray, "groups steps 2"]:
        """At each step from now, how many are expected to make it, and to pay how much."""
        question, end = self.question, self.question.horizon.end
        each = self.counts(chains, states)[0], self.rewards(chains, states)
        wholes = np.array([question.sums(x)[-1] for x in each])
        found, so_far, done = [], np.zeros(2), 0
        blocks = map(self._blocks, self.legs, self._stages(chains, states))
        with np.errstate(over="ignore", invalid="ignore"):
            for block in itertools.chain.from_iterable(blocks):
                if done * question.n_groups > _MOST_ROWS:
                    raise LimitError(
                        f"The steps of {question.n_groups:,} groups are over the limit of "
                        f"{_MOST_ROWS:,} rows. Give a {option('horizon')} of at most "
                        f"{_MOST_ROWS // question.n_groups:,}, or fewer groups."
                    )
                sums = so_far + block.sum(0).cumsum(0)
                is_over = np.all(sums >= (1 - _NEGLIGIBLE) * wholes, axis=1) & (end > MOST_STEPS)
                found.append(block[:, : is_over.argmax() + 1] if is_over.any() else block)
                so_far, done = sums[-1], done + block.shape[1]
                if is_over.any() or done >= MOST_STEPS:
                    break
        return np.concatenate(found, axis=1)[:, :MOST_STEPS]

    def _blocks(self, leg: Leg, stage: _Stage) -> Iterator[Float[np.ndarray, "groups steps 2"]]:
        """The `steps` of one leg, several at a time once the moves have settled."""
        question, moves = self.question, Moves.of(stage.chains)[stage.place]
        same_moves = self.fitted.link.transition_groups()[leg.chain]
        kind = label(question.group, same_moves, moves.age)
        first = first_of_each(kind)
        # carried[kind, 0 or 1, i, j] sums, over its rows, the chance of state i times j's earning.
        shares, learnt = (
            scaled(question.rows.weights[:, None], x)[..., None] for x in stage.states
        )
        counted = np.repeat(shares, shares.shape[1], axis=2)
        means = np.asarray(stage.chains.law.nominal_mean())[stage.place, None]
        earned = scaled(learnt, means) + self.fitted.layout.least * counted
        carried = np.zeros((len(first), 2, *counted.shape[1:]))
        np.add.at(carried, kind, np.stack([counted, earned], axis=1))
        is_infinite, carried = np.isinf(carried) * 1.0, np.where(np.isinf(carried), 0, carried)

        factors = np.array([1, 1 / (1 + stage.horizon.discount)])[:, None, None]
        left, moves = int(min(stage.horizon.end, MOST_STEPS)), moves[first]
        length = min(left, _STEPS_A_BLOCK, _ENTRIES_A_BLOCK // carried.size)
        visits = range(1, moves.unsettled.max() + 1)
        early = (_powers(moves.after(visit)[0][:, None] * factors, 1) for visit in visits)
        later = itertools.repeat(_powers(moves.settled()[0][:, None] * factors, length))
        carried = carried * factors ** (leg.after + 1)
        for powers, leap in itertools.chain(early, later):
            finite, endless = (
                np.einsum("kcij,bkcij->kbc", x, powers[:left]) for x in (carried, is_infinite)
            )
            block = np.zeros((question.n_groups, finite.shape[1], 2))
            np.add.at(block, question.group[first], np.where(endless > 0, np.inf, finite))
            yield block
            if (left := left - len(powers)) <= 0:
                return
            backward = leap.swapaxes(2, 3)
            carried, is_infinite = backward @ carried, np.sign(np.sign(backward) @ is_infinite)

    def _stages(
        self,
        chains: Chain,
        states: NextStates,
        legs: Sequence[Leg] = (),
        horizon: Horizon | None = None,
    ) -> Iterator[_Stage]:
        """The legs that begin within a horizon. By default, both are the question's."""
        horizon = horizon or self.question.horizon
        for after, until, chain in legs or self.legs:
            used, place = np.unique(chain, return_inverse=True)
            own = older(chains.take(used), after)
            yield _Stage(after, horizon.between(after, until), own, place, states)
            if until >= horizon.end:
                return
            passage = expectations.passage(own, int(until) - after)[place]
            states = NextStates(*(scaled(x[..., None], passage).sum(1) for x in states))

    def _rewards(
        self, chains: Chain, states: NextStates, legs: Sequence[Leg], horizon: Horizon
    ) -> np.ndarray:
        found = np.zeros(len(states.shares))
        stages = self._stages(chains, states, legs, horizon)
        for after, steps, own, place, (shares, learnt) in stages:
            means = np.asarray(own.law.nominal_mean())
            worth = steps.worth(own, np.stack([means, np.ones_like(means)], axis=-1))[place]
            certain = scaled(self.fitted.layout.least * shares, worth[..., 1])
            paid = (scaled(learnt, worth[..., 0]) + certain).sum(1)
            found += scaled(paid, np.exp(-horizon.force * after))
        return found


def _powers(matrices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least so many of the first powers, from the 0th, along a new axis; and the next."""
    powers = np.broadcast_to(np.eye(matrices.shape[-1]), (1, *matrices.shape))
    while len(powers) < count:
        powers, matrices = np.concatenate([powers, powers @ matrices]), matrices @ matrices
    return powers, matrices

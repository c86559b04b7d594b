"""Running subjects in groups, and what they are expected to bring within a horizon."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from rrdph_jax.analysis.estimates import FittedModel, RowChains
from rrdph_jax.analysis.forecasts.horizon import Horizon
from rrdph_jax.analysis.paths import so_far_of
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations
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
        changed: The rows' covariates from now on, if they are to change.
    """

    rows: Observations
    group: np.ndarray
    n_groups: int
    horizon: Horizon
    changed: pd.DataFrame | None = None

    def take(self, chosen: np.ndarray) -> "Question":
        """The question for the rows under a mask."""
        changed = None if self.changed is None else self.changed[chosen]
        return Question(
            self.rows.take(chosen), self.group[chosen], self.n_groups, self.horizon, changed
        )

    def sums(self, values: np.ndarray) -> Float[np.ndarray, " groups"]:
        """Each group's weighted sum of a number for each row."""
        return np.bincount(self.group, scaled(self.rows.weights, values), self.n_groups)


class NextStates(NamedTuple):
    """Each row's probability of each next state, and that times its frailty's mean factor."""

    shares: Float[np.ndarray, "rows d"]
    learnt: Float[np.ndarray, "rows d"]

    def with_finite_factors(self) -> "NextStates":
        """With a factor of 1 for the rows whose mean factor is infinite."""
        is_infinite = np.isinf(self.learnt).any(1, keepdims=True)
        return NextStates(self.shares, np.where(is_infinite, self.shares, self.learnt))


class Portfolio:
    """A question and a model, made ready for any number of parameter values.

    The move after a subject's last visit belongs to its past, so a change acts from the next visit.

    Attributes:
        fitted: Gives the distinct chains, of the past and of the future, at any parameters.
        past: Each row's place among them so far.
        future: Its place from now on.
    """

    def __init__(self, estimate: FittedModel, question: Question) -> None:
        self.question = question
        changed, n = [] if question.changed is None else [question.changed], len(question.rows)
        self.fitted = RowChains.of_subjects(estimate, question.rows, *changed)
        self.past, self.future = self.fitted.chain[:n], self.fitted.chain[-n:]
        self._last: tuple[list[np.ndarray], NextStates] | None = None
        self.so_far = so_far_of(self.fitted, question.rows)

    def next_states(self, chains: Chain) -> NextStates:
        """Where the rows stand, given what they have paid. The last answer is kept."""
        numbers = jax.tree.leaves(chains)
        if self._last is None or not all(map(np.array_equal, numbers, self._last[0])):
            self._last = numbers, NextStates(*self.so_far.next_states(chains))
        return self._last[1]

    def rewards(self, chains: Chain, states: NextStates) -> Float[np.ndarray, " rows"]:
        """Each row's expected reward."""
        return self._rewards(self._worth(chains, self.question.horizon)[self.future], states)

    def sums(self, chains: Chain) -> Float[np.ndarray, "3 groups"]:
        """Each group's expected reward: as asked, with no change, and with finite factors."""
        states, worth = self.next_states(chains), self._worth(chains, self.question.horizon)
        cases = (
            (self.future, states),
            (self.past, states),
            (self.future, states.with_finite_factors()),
        )
        return np.array([self.question.sums(self._rewards(worth[x], own)) for x, own in cases])

    def counts(
        self, chains: Chain, states: NextStates, counted: Float[np.ndarray, "chains d k"]
    ) -> Float[np.ndarray, "rows k"]:
        """Each row's expected sum of counted[state] over its visits, with no discount."""
        worth = self.question.horizon.undiscounted().worth(chains, counted)
        return scaled(states.shares[..., None], worth[self.future]).sum(1)

    def share_after(self, time: int, chains: Chain, states: NextStates) -> np.ndarray:
        """For each group and then for all, the share of its expected reward that comes later."""
        question, states = self.question, states.with_finite_factors()
        steps = np.clip(time - np.asarray(question.rows.time), 0, question.horizon.end).astype(int)
        worth = np.zeros((*states.shares.shape, 2))
        for rows in split_by(np.arange(len(steps)), steps):
            until_then = Horizon(steps[rows[0]], question.horizon.discount)
            worth[rows] = self._worth(chains.take(self.future[rows]), until_then)
        sums = map(question.sums, (self._rewards(worth, states), self.rewards(chains, states)))
        early, whole = (np.append(x, x.sum()) for x in sums)
        return np.maximum(1 - np.divide(early, whole, np.ones_like(whole), where=whole > 0), 0)

    def steps(self, chains: Chain, states: NextStates) -> Float[np.ndarray, "groups steps 2"]:
        """At each step from now, how many are expected to make it, and to pay how much."""
        question, horizon = self.question, self.question.horizon
        moves = self.fitted.link.transition_groups()[self.future]
        kind = label(question.group, moves)
        first = first_of_each(kind)
        # carried[kind, 0 or 1, i, j] sums, over its rows, the chance of state i times j's earning.
        shares, learnt = (scaled(question.rows.weights[:, None], x)[..., None] for x in states)
        counted = np.broadcast_to(shares, chains.transition[self.future].shape)
        means = np.asarray(chains.law.nominal_mean())[self.future, None]
        earned = scaled(learnt, means) + self.fitted.layout.least * counted
        carried = np.zeros((len(first), 2, *counted.shape[1:]))
        np.add.at(carried, kind, np.stack([counted, earned], axis=1))
        is_infinite, carried = np.isinf(carried) * 1.0, np.where(np.isinf(carried), 0, carried)

        times = self.counts(chains, states, np.ones((*chains.exit.shape, 1)))[:, 0]
        wholes = [question.sums(x).sum() for x in (times, self.rewards(chains, states))]
        n_steps, group = int(min(horizon.end, MOST_STEPS)), question.group[first]
        forward = chains.transition[moves[first]][:, None]
        factors = np.array([1, 1 / (1 + horizon.discount)])[:, None, None]
        found, so_far = [np.zeros((question.n_groups, 0, 2))], np.zeros(2)
        with np.errstate(over="ignore", invalid="ignore"):
            length = min(n_steps, _STEPS_A_BLOCK, _ENTRIES_A_BLOCK // carried.size)
            powers, leap = _powers(forward * factors, length)
            carried = carried * factors
            for done in range(0, n_steps, len(powers)):
                if done * question.n_groups > _MOST_ROWS:
                    raise LimitError(
                        f"The steps of {question.n_groups:,} groups are over the limit of "
                        f"{_MOST_ROWS:,} rows. Give a {option('horizon')} of at most "
                        f"{_MOST_ROWS // question.n_groups:,}, or fewer groups."
                    )
                finite, endless = (
                    np.einsum("kcij,bkcij->kbc", x, powers) for x in (carried, is_infinite)
                )
                found.append(np.zeros((question.n_groups, len(powers), 2)))
                np.add.at(found[-1], group, np.where(endless > 0, np.inf, finite))
                sums = so_far + found[-1].sum(0).cumsum(0)
                is_over = np.all(sums >= (1 - _NEGLIGIBLE) * np.array(wholes), axis=1)
                if horizon.end > MOST_STEPS and is_over.any():
                    n_steps = min(n_steps, done + int(is_over.argmax()) + 1)
                    break
                so_far, backward = sums[-1], leap.swapaxes(2, 3)
                carried, is_infinite = backward @ carried, np.sign(np.sign(backward) @ is_infinite)
        return np.concatenate(found, axis=1)[:, :n_steps]

    @staticmethod
    def _worth(chains: Chain, horizon: Horizon) -> Float[np.ndarray, "chains d 2"]:
        """The discounted sums of the nominal means, and of the visits."""
        means = np.asarray(chains.law.nominal_mean())
        return horizon.worth(chains, np.stack([means, np.ones_like(means)], axis=-1))

    def _rewards(self, worth: Float[np.ndarray, "rows d 2"], states: NextStates) -> np.ndarray:
        certain = scaled(self.fitted.layout.least * states.shares, worth[..., 1])
        return (scaled(states.learnt, worth[..., 0]) + certain).sum(1)


def _powers(matrices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least so many of the first powers, from the 0th, along a new axis; and the next."""
    powers = np.broadcast_to(np.eye(matrices.shape[-1]), (1, *matrices.shape))
    while len(powers) < count:
        powers, matrices = np.concatenate([powers, powers @ matrices]), matrices @ matrices
    return powers, matrices

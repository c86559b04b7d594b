"""Starting values for the IEM, chosen from the data alone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rrdph_jax.inference.mle.holding import holding
from rrdph_jax.models.directions import closest_change
from rrdph_jax.models.family import chain_shares
from rrdph_jax.models.iem import IEMLink
from rrdph_jax.models.setup import Setup


class _Moves(NamedTuple):
    """How a start sets inertia and escalation, in logits."""

    escalation: float  # of the average chain
    inertia_shift: float  # from the inertia that gives the data's mean time
    # How far each chain follows its own rows:
    inertia_pull: float  # for a unit of their mean log time
    escalation_pull: float  # for a unit of their rewards' distance from the first level's


class Starts:
    """Starts that match the data's mean time and mean reward, and differ in all else."""

    def __init__(self, setup: Setup, seed: int) -> None:
        assert isinstance(setup.link, IEMLink)
        self._setup = setup
        self._link = setup.link
        self._n_levels = setup.link.layout.n_states
        self._reward_model = setup.family.model.reward_model
        self._rng = np.random.default_rng(seed)
        self._signs = itertools.cycle([1, -1])
        self._shares = chain_shares(setup.chain, setup.data)
        self._origin = holding(setup, np.zeros(len(setup.held)))

        data = setup.data
        # The estimate for a constant hazard, which allows for censoring.
        self._mean_time = data.weights @ np.asarray(data.time) / max(data.weights @ data.event, 0.5)
        self._longer = _longer(setup, self._shares)
        rate, first_rate = _reward_rates(setup)
        self._higher = _higher(setup, self._shares, first_rate)

        predictor = setup.link.layout.law.predictor_of_mean
        self._usual_reward = predictor(np.array(rate))
        self._first_reward = predictor(np.array(first_rate))
        self._quiet_reward = predictor(np.array(min(rate / 30, 1.0)))

    def central(self) -> np.ndarray:
        """The start to use when there is only one."""
        rewards = np.full(self._n_levels, self._usual_reward)
        rewards[0] = self._first_reward
        moves = _Moves(escalation=0.0, inertia_shift=0.0, inertia_pull=1.0, escalation_pull=1.0)
        return self._theta(moves, rewards)

    def random(self) -> np.ndarray:
        """Another start."""
        rewards = self._random_rewards()
        moves = _Moves(
            inertia_shift=self._rng.normal(0, 0.3),
            inertia_pull=self._rng.uniform(0, 1),
            escalation_pull=self._rng.normal(0.3, 0.5),
            escalation=self._rng.normal(0.3, 1.0),
        )
        return self._theta(moves, rewards)

    def _random_rewards(self) -> np.ndarray:
        rng = self._rng
        rewards = self._usual_reward + rng.normal(0, 0.8, self._n_levels)
        if rng.random() < 0.5:
            rewards[0] = self._first_reward
        # Many optima have levels that pay next to nothing, and no small step leads there.
        lots = rng.random(self._n_levels)
        quiet = lots < rng.choice([0.0, 0.25, 0.5])
        quiet[0] &= rng.random() < 0.25
        rewards[quiet] = self._quiet_reward
        if self._reward_model != "linear":
            return rewards
        return self._random_line(rewards[0] if quiet.all() else rewards[~quiet].mean())

    def _random_line(self, height: float) -> np.ndarray:
        """Rewards that rise and fall by turns, and have this height near the lowest level."""
        slope = next(self._signs) * abs(self._rng.normal(0, 0.5)) * self._rng.choice([1, 3])
        anchor = self._rng.uniform(0, self._n_levels / 2) / (1 + abs(slope))
        return height + slope * (np.arange(self._n_levels) - anchor)

    def neighbours(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Starts that give an optimum's rewards to other levels, in a random order."""
        if self._reward_model != "free" or self._n_levels == 1:
            return
        inertia, escalation, rewards = self._link.split(theta)
        # A reward on the boundary could never come back.
        towards_quiet = np.sign(self._quiet_reward - self._usual_reward)
        too_quiet = towards_quiet * rewards > towards_quiet * self._quiet_reward
        rewards = np.where(too_quiet, self._quiet_reward, rewards)
        options = np.unique([*_reorderings(rewards), *self._switches(rewards)], axis=0)
        for option in self._rng.permutation(options):
            start = np.concatenate([inertia, escalation, option])
            yield self._setup.family.values(start, self._setup.held)

    def _switches(self, rewards: np.ndarray) -> Iterator[np.ndarray]:
        """The rewards with one level made quiet if it pays, or made to pay if it is quiet."""
        for level, reward in enumerate(rewards):
            pays = abs(reward - self._usual_reward) < abs(reward - self._quiet_reward)
            switched = rewards.copy()
            switched[level] = self._quiet_reward if pays else self._usual_reward
            yield switched

    def _theta(self, moves: _Moves, rewards: np.ndarray) -> np.ndarray:
        """The coefficients whose logits are nearest to these."""
        n_moves = _mean_moves(self._n_levels, expit(moves.escalation))
        stay = logit(np.clip(1 - n_moves / self._mean_time, 0.2, 1 - 1e-6))
        inertia = stay + moves.inertia_shift + moves.inertia_pull * self._longer
        escalation = moves.escalation + moves.escalation_pull * self._higher
        used = self._shares > 0
        targets = inertia[used], escalation[used], rewards

        theta = self._origin.copy()
        for cells, target in zip(self._link.cells(self._shares), targets, strict=True):
            directions = self._setup.basis[cells.places]
            wanted = target - cells.of(theta)
            theta[cells.places] += closest_change(cells.design, cells.shares, directions, wanted)
        return theta


def _longer(setup: Setup, shares: np.ndarray) -> np.ndarray:
    """How far each chain's mean log time lies above that of all subjects."""
    data = setup.data
    sums = np.bincount(setup.chain, data.weights * np.log(np.asarray(data.time))) / data.n_obs
    means = sums / np.maximum(shares, 1e-300)
    return means - shares @ means


def _reward_rates(setup: Setup) -> tuple[float, float]:
    """The mean reward of a visit, and a guess at that of a visit to the first level."""
    data = setup.data
    seen = data.weights * data.has_reward
    if not seen.any():
        return 0.5, 0.5
    time = np.asarray(data.time)
    reward = np.asarray(data.reward)
    # The shortest paths have hardly left the first level.
    short = seen * (time <= np.quantile(time, 0.15, weights=seen, method="inverted_cdf"))
    return seen @ reward / (seen @ time), short @ reward / (short @ time)


def _higher(setup: Setup, shares: np.ndarray, first_rate: float) -> np.ndarray:
    """A standard score for each chain, of how soon it leaves the first level.

    The less its rewards look like that level's, the sooner it must.
    """
    data = setup.data
    seen = data.weights * data.has_reward
    if not seen.any():
        return np.zeros(len(shares))
    paid = np.bincount(setup.chain, seen * np.asarray(data.reward))
    visits = np.bincount(setup.chain, seen * np.asarray(data.time))
    unlike = np.abs(np.log((paid + 1) / (visits * first_rate + 1)))
    centred = unlike - shares @ unlike
    return centred / max(np.sqrt(shares @ centred**2), 0.2)


def _mean_moves(n_levels: int, up: float) -> float:
    """How many moves a walk from the lowest level is expected to make before it leaves."""
    steps = np.eye(n_levels) - up * np.eye(n_levels, k=1) - (1 - up) * np.eye(n_levels, k=-1)
    return np.linalg.solve(steps, np.ones(n_levels))[0]


def _reorderings(rewards: np.ndarray) -> Iterator[np.ndarray]:
    """The rewards with one of them moved to the place of another that differs from it."""
    for source, target in itertools.permutations(range(len(rewards)), 2):
        if abs(rewards[source] - rewards[target]) > 0.3:
            yield np.insert(np.delete(rewards, source), target, rewards[source])

"""Starting values for the IEM, chosen from the data alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rrdph_jax.inference.mle.holding import holding, nearest
from rrdph_jax.inference.mle.reward_starts import LevelStarts, reward_starts
from rrdph_jax.models.family import chain_shares
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.setup import Setup


class _Moves(NamedTuple):
    """How a start sets inertia and escalation, in logits."""

    escalation: float  # of the average chain
    inertia_shift: float  # from the inertia that gives the data's mean time
    # How far each chain follows its own rows:
    inertia_pull: float  # for a unit of their mean log time
    escalation_pull: float  # for a unit of their rewards' distance from the first level's
    # What the top level adds to each, where the moves depend on the level:
    inertia_rise: float = 0.0
    escalation_rise: float = 0.0


class Starts:
    """Starts that match the data's mean time and mean reward, and differ in all else."""

    def __init__(self, setup: Setup, seed: int) -> None:
        assert isinstance(setup.link, IEMLink)
        self._setup = setup
        self._link = setup.link
        self._n_levels = setup.link.layout.n_states
        self._rng = np.random.default_rng(seed)
        self._origin = holding(setup, np.zeros(len(setup.held)))
        self._rewards = reward_starts(setup, self._rng)

        data = setup.data
        shares = chain_shares(setup.chain, data)
        # The estimate for a constant hazard, which allows for censoring.
        self._mean_time = data.weights @ np.asarray(data.time) / max(data.weights @ data.event, 0.5)
        self._longer = _longer(setup, shares)
        self._higher = _higher(setup, shares, self._rewards)

    def central(self) -> np.ndarray:
        """The start to use when there is only one."""
        moves = _Moves(escalation=0.0, inertia_shift=0.0, inertia_pull=1.0, escalation_pull=1.0)
        return self._theta(moves, self._rewards.central(), -0.5 * np.arange(self._n_levels))

    def random(self) -> np.ndarray:
        """Another start."""
        rng = self._rng
        rewards = self._rewards.random()
        moves = _Moves(
            inertia_shift=rng.normal(0, 0.3),
            inertia_pull=rng.uniform(0, 1),
            escalation_pull=rng.normal(0.3, 0.5),
            escalation=rng.normal(0.3, 1.0),
        )
        if self._link.inertia.design.shape[1] > 1:
            moves = moves._replace(inertia_rise=rng.normal(0, 1), escalation_rise=rng.normal(0, 1))
        has_start = self._link.initial is not None
        initial = rng.normal(0, 1, self._n_levels) if has_start else np.zeros(self._n_levels)
        return self._theta(moves, rewards, initial)

    def neighbours(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Starts that give an optimum's rewards to other levels, in a random order."""
        return self._rewards.neighbours(theta)

    def _theta(self, moves: _Moves, rewards: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """The coefficients whose predictors are nearest to these."""
        n_moves = _mean_moves(self._n_levels, expit(moves.escalation))
        stay = logit(np.clip(1 - n_moves / self._mean_time, 0.2, 1 - 1e-6))
        inertia = stay + moves.inertia_shift + moves.inertia_pull * self._longer
        escalation = moves.escalation + moves.escalation_pull * self._higher
        height = np.linspace(-0.5, 0.5, self._link.inertia.design.shape[1])
        wanted = {
            "inertia": inertia[:, None] + moves.inertia_rise * height,
            "escalation": escalation[:, None] + moves.escalation_rise * height,
            "reward": rewards,
            "initial": initial[None],
        }
        return nearest(self._setup, self._origin, {x: wanted[x] for x in self._link.predictors})


def _longer(setup: Setup, shares: np.ndarray) -> np.ndarray:
    """How far each chain's mean log time lies above that of all subjects."""
    data = setup.data
    sums = np.bincount(setup.chain, data.weights * np.log(np.asarray(data.time))) / data.n_obs
    means = sums / np.maximum(shares, 1e-300)
    return means - shares @ means


def _higher(setup: Setup, shares: np.ndarray, rewards: LevelStarts) -> np.ndarray:
    """A standard score for each chain, of how soon it leaves the first level.

    The less its rewards look like that level's, the sooner it must.
    """
    data = setup.data
    seen = data.weights * data.has_reward
    if not seen.any():
        return np.zeros(len(shares))
    paid = np.bincount(setup.chain, seen * rewards.reward)
    visits = np.bincount(setup.chain, seen * np.asarray(data.time))
    unlike = np.abs(np.log((paid + 1) / (visits * rewards.first_rate + 1)))
    centred = unlike - shares @ unlike
    return centred / max(np.sqrt(shares @ centred**2), 0.2)


def _mean_moves(n_levels: int, up: float) -> float:
    """How many moves a walk from the lowest level is expected to make before it leaves."""
    steps = np.eye(n_levels) - up * np.eye(n_levels, k=1) - (1 - up) * np.eye(n_levels, k=-1)
    return np.linalg.solve(steps, np.ones(n_levels))[0]

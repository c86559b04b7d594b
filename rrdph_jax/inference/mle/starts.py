"""Starting values for the IEM, chosen from the data alone."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit

from rrdph_jax.models.iem import IEMLink
from rrdph_jax.models.setup import Setup


class Starts:
    """Starts that match the data's mean time and mean reward, and differ in all else."""

    def __init__(self, setup: Setup, seed: int) -> None:
        link, data = setup.link, setup.data
        assert isinstance(link, IEMLink)
        self._setup, self._link, self._rng = setup, link, np.random.default_rng(seed)
        self._d, self._law = link.layout.n_states, link.layout.law
        self._signs = itertools.cycle([1, -1])
        time, weights = np.asarray(data.time), data.weights
        self._shares = np.bincount(setup.chain, weights) / data.n_obs
        # The estimate for a constant hazard, which allows for censoring.
        self._mean_time = weights @ time / max(weights @ data.event, 0.5)
        log_time = np.bincount(setup.chain, weights * np.log(time)) / data.n_obs
        log_time /= np.maximum(self._shares, 1e-300)
        self._longer = log_time - self._shares @ log_time

        seen = weights * data.has_reward
        self._rate = self._first_rate = 0.5
        self._higher = np.zeros_like(self._longer)
        if seen.any():
            reward = np.asarray(data.reward)
            # The shortest paths have hardly left the first state.
            short = seen * (time <= np.quantile(time, 0.15, weights=seen, method="inverted_cdf"))
            self._rate, self._first_rate = (w @ reward / (w @ time) for w in (seen, short))
            # The less a chain's rewards look like the first state's, the sooner it must leave it.
            paid, visits = (np.bincount(setup.chain, seen * x) for x in (reward, time))
            unlike = np.abs(np.log((paid + 1) / (visits * self._first_rate + 1)))
            unlike -= self._shares @ unlike
            self._higher = unlike / max(np.sqrt(self._shares @ unlike**2), 0.2)

    def central(self) -> np.ndarray:
        """The start to use when there is only one."""
        means = np.full(self._d, self._rate)
        means[0] = self._first_rate
        return self._theta(0.0, self._law.predictor_of_mean(means), (0.0, 1.0, 1.0))

    def random(self) -> np.ndarray:
        """Another start."""
        rng, d = self._rng, self._d
        logits = self._law.predictor_of_mean(np.array(self._rate)) + rng.normal(0, 0.8, d)
        if rng.random() < 0.5:
            logits[0] = self._law.predictor_of_mean(np.array(self._first_rate))
        # Many optima have states that emit next to nothing, and no small step leads there.
        quiet = rng.random(d) < rng.choice([0.0, 0.25, 0.5])
        quiet[0] &= rng.random() < 0.25
        logits[quiet] = self._quiet()
        if not self._link.separate[2]:
            slope = next(self._signs) * abs(rng.normal(0, 0.5)) * rng.choice([1, 3])
            logits = logits[~quiet].mean() if (~quiet).any() else logits[0]
            anchor = rng.uniform(0, d / 2) / (1 + abs(slope))
            logits = logits + slope * (np.arange(d) - anchor)
        pulls = rng.normal(0, 0.3), rng.uniform(0, 1), rng.normal(0.3, 0.5)
        return self._theta(rng.normal(0.3, 1.0), logits, pulls)

    def neighbours(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Starts that give an optimum's reward levels to other states, in a random order."""
        if not self._link.separate[2] or self._link.reward.shape[1] == 1:
            return
        *moves, logits = self._link.split(theta)
        usual, quiet = self._law.predictor_of_mean(np.array(self._rate)), self._quiet()
        sign = np.sign(quiet - usual)
        logits = np.where(sign * logits > sign * quiet, quiet, logits)
        options = []
        for i, j in itertools.permutations(range(self._d), 2):
            if abs(logits[i] - logits[j]) > 0.3:
                options.append(np.insert(np.delete(logits, i), j, logits[i]))
        for j in range(self._d):
            far = quiet if abs(logits[j] - usual) < abs(logits[j] - quiet) else usual
            options.append(np.where(np.arange(self._d) == j, far, logits))
        for option in self._rng.permutation(np.unique(options, axis=0)):
            yield self._setup.family.values(np.concatenate([*moves, option]), self._setup.held)

    def _quiet(self) -> np.ndarray:
        return self._law.predictor_of_mean(np.array(min(self._rate / 30, 1.0)))

    def _theta(
        self, up: float, rewards: np.ndarray, pulls: tuple[float, float, float]
    ) -> np.ndarray:
        """The coefficients nearest to these logits of escalation and reward.

        `pulls` shifts inertia, and says how far inertia and escalation follow each chain's data.
        """
        p, d = expit(up), self._d
        steps = np.eye(d) - p * np.eye(d, k=1) - (1 - p) * np.eye(d, k=-1)
        n_moves = np.linalg.solve(steps, np.ones(d))[0]
        stay = logit(np.clip(1 - n_moves / self._mean_time, 0.2, 1 - 1e-6))
        targets = stay + pulls[0] + pulls[1] * self._longer, up + pulls[2] * self._higher, rewards
        shares = self._shares, self._shares, np.ones(d)
        link, theta = self._link, np.nan_to_num(self._setup.held)
        blocks = link.designs, targets, shares, link.split(theta), link.split(self._setup.basis)
        changes = [
            basis @ np.linalg.lstsq((x @ basis) * w[:, None] ** 0.5, (y - x @ b) * w**0.5)[0]
            for x, y, w, b, basis in zip(*blocks, strict=True)
        ]
        return theta + np.concatenate(changes)

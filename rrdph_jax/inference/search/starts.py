"""Starting values for an IEM: from the data alone, or from another model's estimates.

`Starts` chooses the moves, and takes its rewards from `LevelStarts` or `SizeStarts`.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rrdph_jax.inference.search.coefficients import holding, nearest
from rrdph_jax.models import (
    EFFECTS,
    IEMFamily,
    IEMLink,
    Setup,
    Sizes,
    closest_change,
    whitening,
)
from rrdph_jax.support import label


class LevelStarts:
    """Guesses at a predictor for each level: a logit, or the log of a mean.

    Attributes:
        log_factor: For each chain, a guess at the log of its covariates' multiplier.
        reward: The totals without that multiplier.
        first_rate: A guess at the mean reward of a visit to the first level.
    """

    _most_when_quiet = 1.0  # the mean reward of a level that pays next to nothing

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        assert isinstance(setup.family, IEMFamily)
        self._setup = setup
        self._rng = rng
        self._family = setup.family
        self._n_levels = len(setup.family.by_level["reward"].matrix)
        self._reward_model = setup.family.model.reward_model
        self._signs = itertools.cycle([1, -1])

        data = self._data = setup.data.stretches
        self._seen = data.weights * data.has_reward
        self._time = np.asarray(data.time)
        totals = np.zeros(len(data)) if data.totals is None else data.totals
        totals = np.maximum(totals - setup.family.layout.least * self._time, 0)
        self.log_factor = self._log_factor(setup.family, totals)
        self.reward = totals * np.exp(-self.log_factor[setup.chain])
        self._rate, self.first_rate = self._rates()

        predictor = setup.family.first.for_mean
        self._usual = predictor(np.array(self._rate))
        self._first = predictor(np.array(self.first_rate))
        self._quiet = predictor(np.array(min(self._rate / 30, self._most_when_quiet)))

    def _log_factor(self, family: IEMFamily, totals: np.ndarray) -> np.ndarray:
        """A regression of the log of each row's reward a visit on the effects' columns."""
        factor = np.zeros(self._setup.link.n_chains)
        paid = (self._seen > 0) & (totals > 0)
        if not family.has_effects or not paid.any():
            return factor
        effects = family.matrix(EFFECTS, self._data.covariates)
        design = np.column_stack([np.ones(len(effects)), effects])
        shares = self._seen * paid / (self._seen @ paid)
        offset = family.offset(EFFECTS, self._data.covariates)
        logs = np.log(np.where(paid, totals / self._time, 1)) - offset
        directions = whitening(design, shares, np.ones(design.shape[1], bool))
        fitted = design @ closest_change(design, shares, directions, logs) + offset
        # A row that paid nothing, or has weight 0, may lie far from the others.
        fitted = np.clip(fitted, fitted[paid].min(), fitted[paid].max())
        factor[self._setup.chain] = fitted - shares @ fitted
        return factor

    def _rates(self) -> tuple[float, float]:
        """The mean reward of a visit, and a guess at that of a visit to the first level."""
        seen, time = self._seen, self._time
        if not seen.any():
            return 0.5, 0.5
        # The shortest paths have hardly left the first level.
        age = time + self._setup.data.runs.before(time)
        short = seen * (age <= np.quantile(age, 0.15, weights=seen, method="inverted_cdf"))
        return seen @ self.reward / (seen @ time), short @ self.reward / (short @ time)

    def central(self) -> np.ndarray:
        """The values to use when there is only one start."""
        levels = np.full(self._n_levels, self._usual)
        levels[0] = self._first
        return self._for_chains(levels)

    def random(self, lift: float) -> np.ndarray:
        """Random values, for one of many starts. The top level pays exp(lift) times as much."""
        return self._for_chains(self._lifted(self._random_levels(), lift))

    def _lifted(self, levels: np.ndarray, lift: float) -> np.ndarray:
        return levels + self._family.first.sign * lift * np.linspace(0, 1, len(levels))

    def _for_chains(self, levels: np.ndarray) -> np.ndarray:
        if not self._family.has_effects:
            return levels[None]
        return levels + self._family.first.sign * self.log_factor[:, None]

    def _random_levels(self) -> np.ndarray:
        rng = self._rng
        levels = self._usual + rng.normal(0, 0.8, self._n_levels)
        if rng.random() < 0.5:
            levels[0] = self._first
        # Many optima have levels that pay next to nothing, and no small step leads there.
        lots = rng.random(self._n_levels)
        quiet = lots < rng.choice([0.0, 0.25, 0.5])
        quiet[0] &= rng.random() < 0.25
        levels[quiet] = self._quiet
        if self._reward_model != "linear":
            return levels
        return self._random_line(levels[0] if quiet.all() else levels[~quiet].mean())

    def _random_line(self, height: float) -> np.ndarray:
        """Rewards that rise and fall by turns, and have this height near the lowest level."""
        slope = next(self._signs) * abs(self._rng.normal(0, 0.5)) * self._rng.choice([1, 3])
        anchor = self._rng.uniform(0, self._n_levels / 2) / (1 + abs(slope))
        return height + slope * (np.arange(self._n_levels) - anchor)

    def neighbours(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Starts that give an optimum's rewards to other levels, in a random order."""
        if self._reward_model != "free" or self._n_levels == 1:
            return
        family = self._family
        assert isinstance(self._setup.link, IEMLink)
        places = list(family.places("reward"))
        values = np.asarray(self._setup.link.reward.linear(theta))[:, : self._n_levels]
        if self._setup.link.reward.per_chain:
            values = values[np.unique(self._setup.chain[self._data.weights > 0])]
        levels = values.mean(0)
        of_covariates = levels - theta[places]
        # A reward on the boundary could never come back.
        towards_quiet = np.sign(self._quiet - self._usual)
        levels = np.where(towards_quiet * levels > towards_quiet * self._quiet, self._quiet, levels)
        options = np.unique([*_reorderings(levels), *self._switches(levels)], axis=0)
        for option in self._rng.permutation(options):
            start = theta.copy()
            start[places] = option - of_covariates
            yield family.values(start, self._setup.held)

    def _switches(self, levels: np.ndarray) -> Iterator[np.ndarray]:
        """The rewards with one level made quiet if it pays, or made to pay if it is quiet."""
        for level, reward in enumerate(levels):
            pays = abs(reward - self._usual) < abs(reward - self._quiet)
            switched = levels.copy()
            switched[level] = self._quiet if pays else self._usual
            yield switched


class SizeStarts(LevelStarts):
    """Starts for a law without an M-step, whose levels are followed by its shared parameters."""

    _most_when_quiet = np.inf

    def _rates(self) -> tuple[float, float]:
        """A few huge totals must not set the scale, so each counts for at most so much."""
        rates = self.reward / self._time
        paid = self._seen * (rates > 0)
        if not paid.any():
            return 0.5, 0.5
        most = np.quantile(rates, 0.95, weights=paid, method="inverted_cdf")
        self.reward = np.minimum(rates, most) * self._time
        return super()._rates()

    def central(self) -> np.ndarray:
        # Equal means would be a saddle, from which the moves learn nothing of the totals.
        slope = 0.5 if self._first <= self._usual else -0.5
        levels = self._usual + slope * np.linspace(-1, 1, self._n_levels)
        return self._with_shared(levels, [None] * len(self._family.shared))

    def random(self, lift: float) -> np.ndarray:
        rng = self._rng
        levels = self._random_levels()
        if self._reward_model == "additive":
            ends = self._usual + np.array([-rng.uniform(0.3, 3), rng.uniform(0.2, 1.2)])
            levels = (ends if lift or rng.random() < 0.7 else ends[::-1])[: self._n_levels]
        scores = [rng.normal() for _ in self._family.shared]
        return self._with_shared(self._lifted(levels, lift), scores)

    def _with_shared(self, levels: np.ndarray, scores: Sequence[float | None]) -> np.ndarray:
        log_factor = self.log_factor[:, None] if self._family.has_effects else np.zeros((1, 1))
        expected = self._rate * self._time
        misses = (self.reward - expected) ** 2 / expected
        spread = self._seen @ misses / max(self._seen.sum(), 1e-9)
        shared = [
            x.start(self._rate, spread, score) + x.scales * log_factor
            for x, score in zip(self._family.shared, scores, strict=True)
        ]
        return np.hstack([levels + log_factor, *shared])


def _reorderings(levels: np.ndarray) -> Iterator[np.ndarray]:
    """The rewards with one of them moved to the place of another that differs from it."""
    for source, target in itertools.permutations(range(len(levels)), 2):
        if abs(levels[source] - levels[target]) > 0.3:
            yield np.insert(np.delete(levels, source), target, levels[source])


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
        # Some optima have a top that few reach and that pays much, or paths straight through.
        self._leanings = itertools.cycle([0.0, 0.0, -2.0, 0.0, 0.0, 2.0])
        self._origin = holding(setup, np.zeros(len(setup.held)))
        self._rewards = {
            key: (LevelStarts if own.is_counted else SizeStarts)(focus, self._rng)
            for key, own, focus in zip(
                setup.link.reward_keys, setup.link.rewards, setup.focuses, strict=True
            )
        }

        data = setup.data
        # The chains of one life start alike, whatever their steps.
        lives = setup.link.lives
        kind = np.arange(setup.link.n_chains) if lives is None else label(lives.first)
        of_kinds = dataclasses.replace(setup, chain=kind[setup.chain])
        shares = np.bincount(of_kinds.chain, data.stretches.weights) / data.stretches.n_obs
        # The estimate for a constant hazard, which allows for censoring.
        self._mean_time = data.weights @ np.asarray(data.time) / max(data.weights @ data.event, 0.5)
        self._longer = _longer(of_kinds, shares)[kind]
        first_reward = next(iter(self._rewards.values()))
        self._higher = _higher(of_kinds.focuses[0], shares, first_reward)[kind]

    def central(self) -> np.ndarray:
        """The start to use when there is only one."""
        moves = _Moves(escalation=0.0, inertia_shift=0.0, inertia_pull=1.0, escalation_pull=1.0)
        rewards = {key: own.central() for key, own in self._rewards.items()}
        return self._theta(moves, rewards, -0.5 * np.arange(self._n_levels))

    def random(self) -> np.ndarray:
        """A random start, for one of many."""
        rng = self._rng
        leaning = next(self._leanings)
        rewards = {key: own.random(max(-leaning, 0)) for key, own in self._rewards.items()}
        moves = _Moves(
            inertia_shift=rng.normal(0, 0.3),
            inertia_pull=rng.uniform(0, 1),
            escalation_pull=rng.normal(0.3, 0.5),
            escalation=rng.normal(0.3, 1.0) + leaning,
        )
        if self._link.inertia.design.shape[1] > 1:
            moves = moves._replace(inertia_rise=rng.normal(0, 1), escalation_rise=rng.normal(0, 1))
        has_start = self._link.initial is not None
        initial = rng.normal(0, 1, self._n_levels) if has_start else np.zeros(self._n_levels)
        return self._theta(moves, rewards, initial)

    def neighbours(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Starts that give an optimum's rewards to other levels, for each reward by turns."""
        rounds = itertools.zip_longest(*(x.neighbours(theta) for x in self._rewards.values()))
        return (start for starts in rounds for start in starts if start is not None)

    def _theta(
        self, moves: _Moves, rewards: dict[str, np.ndarray], initial: np.ndarray
    ) -> np.ndarray:
        """The coefficients whose predictors are nearest to these."""
        n_moves = _mean_moves(self._n_levels, expit(moves.escalation))
        stay = logit(np.clip(1 - n_moves / self._mean_time, 0.2, 1 - 1e-6))
        inertia = stay + moves.inertia_shift + moves.inertia_pull * self._longer
        escalation = moves.escalation + moves.escalation_pull * self._higher
        height = np.linspace(-0.5, 0.5, self._link.inertia.design.shape[1])
        wanted = {
            "inertia": inertia[:, None] + moves.inertia_rise * height,
            "escalation": escalation[:, None] + moves.escalation_rise * height,
            **rewards,
            "initial": initial[None],
        }
        return nearest(self._setup, self._origin, {x: wanted[x] for x in self._link.predictors})


def _longer(setup: Setup, shares: np.ndarray) -> np.ndarray:
    """How far each chain's mean log time lies above that of all subjects."""
    data, logs = setup.data.stretches, np.log(np.asarray(setup.data.time))[setup.data.runs.owner]
    sums = np.bincount(setup.chain, data.weights * logs) / data.n_obs
    means = sums / np.maximum(shares, 1e-300)
    return means - shares @ means


def _higher(setup: Setup, shares: np.ndarray, rewards: LevelStarts) -> np.ndarray:
    """A standard score for each chain, of how soon it leaves the first level.

    The less its rewards look like that level's, the sooner it must.
    """
    data = setup.data.stretches
    seen = data.weights * data.has_reward
    if not seen.any():
        return np.zeros(len(shares))
    paid = np.bincount(setup.chain, seen * rewards.reward)
    visits = np.bincount(setup.chain, seen * np.asarray(data.time))
    unlike = np.abs(np.log((paid + 1) / (visits * rewards.first_rate + 1)))
    centred = unlike - shares @ unlike
    return centred / max(np.sqrt(shares @ centred**2), 0.2)


def _mean_moves(n_levels: int, up: float) -> float:
    """How many moves a path from the lowest level is expected to make before it leaves."""
    steps = np.eye(n_levels) - up * np.eye(n_levels, k=1) - (1 - up) * np.eye(n_levels, k=-1)
    return np.linalg.solve(steps, np.ones(n_levels))[0]


def carried_over(family: IEMFamily, theta: np.ndarray, setup: Setup) -> np.ndarray:
    """The setup's coefficients that come nearest to these, with the levels stretched to fit.

    What the other model lacks, or holds on another scale, comes from the central start.
    """
    return nearest(setup, Starts(setup, 0).central(), carried_predictors(family, theta, setup))


def carried_predictors(family: IEMFamily, theta: np.ndarray, setup: Setup) -> dict[str, np.ndarray]:
    """The setup's predictors for which these coefficients have a counterpart."""
    target = setup.link
    assert isinstance(target, IEMLink)
    frames, weights = [setup.data.stretches.covariates], setup.data.stretches.weights
    if target.lives is None:
        own_chain = setup.chain
        source, chain = family.joint_link(frames, family.held(None), family.ages(setup.data))
    else:
        own_chain = chain = np.arange(target.n_chains)
        source, weights = family.link_of_lives(frames, target.lives), np.ones(len(chain))
    laws = [dict(zip(x.reward_keys, x.layout.parts, strict=True)) for x in (source, target)]
    wanted = {}
    for name in sorted(source.predictors.keys() & target.predictors.keys()):
        own = source.predictors[name]
        values = np.asarray(own.linear(theta))[chain * own.per_chain]
        other = target.predictors[name]
        values = _means(values, own_chain * other.per_chain, weights)
        if isinstance(own, Sizes) and isinstance(other, Sizes):
            if {x.name for x in other.columns} <= {x.name for x in own.columns}:
                wanted[name] = _same_sizes(values, own, other)
        elif name not in laws[0] or laws[0][name].law is laws[1][name].law:
            wanted[name] = _stretched(values, other.design.shape[1])
    return wanted


def _means(values: np.ndarray, group: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.transpose([np.bincount(group, weights * column) for column in values.T])
    return sums / np.maximum(np.bincount(group, weights), 1e-300)[:, None]


def _same_sizes(values: np.ndarray, own: Sizes, other: Sizes) -> np.ndarray:
    names = [x.name for x in own.columns]
    shared = [names.index(x.name) for x in other.columns[other.n_levels :]]
    return np.hstack([_stretched(values[:, : own.n_levels], other.n_levels), values[:, shared]])


def _stretched(values: np.ndarray, n_levels: int) -> np.ndarray:
    """Columns for another number of levels, by straight lines between these."""
    if n_levels == 1:
        return values.mean(1, keepdims=True)
    old, new = np.linspace(0, 1, values.shape[1]), np.linspace(0, 1, n_levels)
    return values @ np.array([np.interp(new, old, unit) for unit in np.eye(len(old))])

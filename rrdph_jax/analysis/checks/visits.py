"""What a model expects of each visit that was observed, given the covariates and the times alone.

One forward pass gives each visit's chance of being the last. One backward pass gives the mean and
the variance of each subject's total given its time, and a total drawn from that law.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rrdph_jax.analysis.estimates import (
    FittedModel,
    RowChains,
    ending_in_time,
    evenly,
    split_by_side,
)
from rrdph_jax.core import choose
from rrdph_jax.data import Observations
from rrdph_jax.distributions import Moves
from rrdph_jax.models import draw_pay
from rrdph_jax.support import Runs, quietly, scaled

# Beyond so many visits x levels, an even sample of the subjects is taken.
_MOST_CELLS = 20_000_000
_TINY = 1e-300


class Totals(NamedTuple):
    """For each subject, of what its readings that were seen paid between them.

    `mean` and `variance` may be infinite. `nominal` is the mean before any frailty.
    """

    observed: np.ndarray
    drawn: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    nominal: np.ndarray


class Visits:
    """Every visit of some subjects, in the order of the steps.

    Attributes:
        rows: Those subjects, longest first. None has a time of 0.
        subject: Whose each visit is.
        step: Its number in that life, from 1.
        is_watched: Whether it came after the subject's entry.
        ends: Whether the subject was seen to end after it.
    """

    def __init__(self, estimate: FittedModel, rows: Observations) -> None:
        time = np.asarray(rows.time)
        order = np.lexsort((*np.nan_to_num(rows.paid).T, rows.event, -time))[: np.sum(time > 0)]
        if (cells := time.sum() * estimate.family.layout.n_states) > _MOST_CELLS:
            order = order[evenly(np.ones(len(order)), -(-len(order) * _MOST_CELLS // int(cells)))]
        self.rows = rows = rows.take(order)
        lives, stretches = Runs(np.asarray(rows.time)), Runs(np.asarray(rows.stretches.time))
        by_step = np.argsort(lives.place, kind="stable")
        self.subject, self.step = lives.owner[by_step], lives.place[by_step] + 1
        self.is_watched = self.step > rows.window.entry[self.subject]
        self.ends = (lives.is_last & rows.event[lives.owner])[by_step]
        edges = np.cumsum(np.bincount(self.step))
        self._steps = list(itertools.starmap(slice, itertools.pairwise(edges)))

        self._stretch, self._theta = stretches.owner[by_step], estimate.theta
        self._fitted = RowChains.of_subjects(estimate, rows)
        self._chains = self._fitted.at(estimate.theta)
        self._chain = np.asarray(self._fitted.of_stretch)
        self._moves = Moves.of(self._chains)
        self._row = self._rows_in(self._moves)
        self._levels = self._filtered()

    def _rows_in(self, moves: Moves) -> np.ndarray:
        return moves[self._chain[self._stretch]].at_age(0).row(self.step)

    def _filtered(self) -> Float[np.ndarray, "visits d"]:
        """The chance of each level at each visit, for a subject who makes it."""
        levels = np.zeros((len(self.step), self._chains.exit.shape[1]))
        state = self._chains.initial[self._chain[self.rows.runs.firsts]]
        for own in self._steps:
            state = state[: own.stop - own.start]
            levels[own] = state / np.maximum(state.sum(1, keepdims=True), _TINY)
            state = np.einsum("ni,nij->nj", levels[own], self._moves.transition[self._row[own]])
        return levels

    def _exits_by_side(self) -> list[np.ndarray]:
        ways = map(Moves.of, split_by_side(self._fitted.by_side().at(self._theta))[1:])
        return [way.exit[self._rows_in(way)] for way in ways]

    def hazards(self, by_side: bool = False) -> Float[np.ndarray, "visits ways"]:
        """Each visit's chance of being the last, for a subject who is to meet its deadline."""
        exit, window = self._moves.exit[self._row], self.rows.window
        exits = self._exits_by_side() if by_side else [exit]
        found = np.transpose([np.einsum("nd,nd->n", self._levels, x) for x in exits])
        if np.isinf(window.deadline).all():
            return found
        last = self._moves[self._chain[self.rows.runs.lasts]]
        in_time = ending_in_time(last, window, np.asarray(self.rows.time))
        for own in reversed(self._steps):
            n, transition = own.stop - own.start, self._moves.transition[self._row[own]]
            in_time[:n] = exit[own] + np.einsum("nij,nj->ni", transition, in_time[:n])
            found[own] /= np.maximum((self._levels[own] * in_time[:n]).sum(1, keepdims=True), _TINY)
        return found

    def totals(self, reward: int, rng: np.random.Generator) -> Totals:
        """Those of the reward at this position, given each subject's time, event and exit."""
        rows, runs, d = self.rows, self.rows.runs, self._levels.shape[1]
        law = self._chains._replace(ages=None).take(self._chain).laws[reward]
        seen, ones = rows.stretches.seen[:, reward], np.ones((len(self._chain), d))
        means = seen[:, None] * ones * np.asarray(law.nominal_mean())
        variances = scaled(seen[:, None] * ones, np.asarray(law.variance()))
        # At each level: its chance, and with it the mean of the later means' sum and of its square.
        moments, level = np.zeros((len(rows), d, 3)), np.zeros(len(rows), int)
        variance, visits = np.zeros(len(rows)), np.zeros((len(self._chain), d), int)
        closing, n_later = self._closing(), 0
        for own in reversed(self._steps):
            n, stretch = own.stop - own.start, self._stretch[own]
            ways = self._levels[own, :, None] * self._moves.transition[self._row[own]]
            # A life that stops here comes from a level 0 of its own, by its closing vector.
            ways[n_later:, :, 0] = self._levels[own][n_later:] * closing[n_later:n]
            moments[n_later:n, 0, 0], n_later = 1, n
            ways /= np.maximum(ways.sum(1, keepdims=True), _TINY)
            moments[:n] = ways @ moments[:n]
            (chance, first, second), mean = moments[:n].transpose(2, 0, 1), means[stretch]
            second += mean * (2 * first + mean * chance)
            first += mean * chance
            variance[:n] += scaled(chance, variances[stretch]).sum(1)
            level[:n] = choose(ways[np.arange(n), :, level[:n]].cumsum(1), rng.random((n, 1)))
            visits[stretch, level[:n]] += 1

        _, first, second = moments.sum(1).T
        of_frailty = law.prior_factor(), law.shared_variance()
        factor, shared = ((ones * np.asarray(x))[runs.lasts, 0] for x in of_frailty)
        variance += scaled(factor**2, (second - first**2).clip(0) + scaled(shared, second))
        least = self._fitted.layout.parts[reward].least * runs.sum(seen * rows.stretches.time)
        with quietly():
            drawn = runs.sum(seen * draw_pay(law, runs, visits, rng))
        observed = runs.sum(np.nan_to_num(rows.stretches.paid[:, reward]))
        mean = least + scaled(factor, first)
        return Totals(observed, least + drawn, mean, variance, least + first)

    def _closing(self) -> Float[np.ndarray, "subjects d"]:
        """The chance of what followed each subject's last visit."""
        rows = self.rows
        last = np.array([own.start for own in self._steps])[np.asarray(rows.time) - 1]
        last += np.arange(len(rows))
        exit = self._moves.exit[self._row[last]]
        if rows.sides.any():
            exit = np.choose(rows.sides[:, None], [exit, *(x[last] for x in self._exits_by_side())])
        return np.where(rows.event[:, None], exit, self._moves.transition[self._row[last]].sum(2))

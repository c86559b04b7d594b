"""On the ladder, the probability of each (last state, sum K of the rungs) given a row's totals.

A forecast needs these at hundreds of parameter values. So the ladder is taken in plain floats and
only as far as each group's longest row, and `core.ladder` redoes in logs what may have underflowed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.analysis.estimates import RowChains
from rrdph_jax.analysis.paths.from_totals import OnLadder
from rrdph_jax.core import Chain
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import Rows
from rrdph_jax.laws import SummedLaw, summed_means
from rrdph_jax.support import first_of_each, label, next_multiple, program, scaled, split_by

_CELLS_AT_ONCE = 4_000_000
# The law of a total is computed in tiles of so many sums, and in calls of one shape.
_TILE, _TILES_A_CALL = 16, 1024
# Every cell is a probability, so those that underflow cannot matter to a sum above this.
_LEAST_SAFE = 1e-270


class LastVisit(NamedTuple):
    """Rows of one time. The probability of a state and a sum is `cells` times `weights`.

    Attributes:
        rows: Their positions.
        cells: The chance of the time, the event, each last state and each sum.
        weights: What the total says of each sum; NaN for a row that has no result here.
        means: The sum of the visits' nominal means, or 0 where the total was not seen.
        factors: The mean of what frailty multiplies those by.
    """

    rows: np.ndarray
    cells: Float[np.ndarray, "rows d sums"]
    weights: Float[np.ndarray, "rows sums"]
    means: Float[np.ndarray, "rows sums"]
    factors: Float[np.ndarray, "rows sums"]

    def by_sum(self) -> Float[np.ndarray, "rows sums"]:
        """The probability of each sum."""
        return self.cells.sum(1) * self.weights

    def by_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The probability of each last state, and that times the frailty's mean factor."""
        shares, learnt = self.weights[..., None], scaled(self.factors, self.weights)[..., None]
        if np.isinf(learnt).any():
            return (self.cells @ shares)[..., 0], scaled(learnt.swapaxes(1, 2), self.cells).sum(2)
        return (self.cells @ shares)[..., 0], (self.cells @ learnt)[..., 0]


class LastVisits:
    """The `usable` ones of some rows, whose rewards are what the law itself paid."""

    def __init__(self, fitted: RowChains, rows: Rows, seen: np.ndarray, usable: np.ndarray) -> None:
        self._layout, self._rows, self._seen = fitted.layout, rows, seen
        # For each row, a chain of these rows that has the same moves.
        same = label(fitted.link.transition_groups()[rows.chain])
        self._moves = rows.chain[first_of_each(same)][same]
        usable = usable[np.argsort(self._moves[usable], kind="stable")]
        sizes = self._layout.n_states * (self._layout.span * rows.time[usable] + 1)
        parts = split_by(usable, np.cumsum(sizes) // _CELLS_AT_ONCE)
        self._parts = [split_by(part, rows.time[part]) for part in parts]

    def at(self, chains: Chain) -> Iterator[LastVisit]:
        """The rows' last visits. A row that comes a second time has its result then."""
        chain, time, _, event = self._rows
        closing = np.stack([chains.transition.sum(2), chains.exit])[1 * event, chain, :, None]
        doubtful = []
        for by_time in self._parts:
            each = by_time, self._ladders(chains, by_time), self._totals(chains, by_time)
            for rows, cells, (log_paid, *rest) in zip(*each, strict=True):
                cells *= closing[rows]
                with np.errstate(invalid="ignore"):
                    weights = np.exp(log_paid - log_paid.max(1, keepdims=True))
                sums = (cells @ weights[..., None]).sum(1)
                is_safe = sums > _LEAST_SAFE
                weights *= np.where(is_safe, 1 / np.maximum(sums, _LEAST_SAFE), np.nan)
                doubtful.append(rows[~is_safe[:, 0]])
                yield LastVisit(rows, cells, weights, *rest)
        if len(again := np.concatenate([time[:0], *doubtful])):
            given = OnLadder.of(self._layout, chains.take(chain[again]), time[again], event[again])
            for places, logs in given.last_cells():
                ((log_paid, *rest),) = self._totals(chains, [again[places]])
                with np.errstate(invalid="ignore"):
                    logs = logs + log_paid[:, None]
                    cells = np.exp(logs - logs.max((1, 2), keepdims=True))
                weights = np.broadcast_to(1 / cells.sum((1, 2))[:, None], log_paid.shape)
                yield LastVisit(again[places], cells, weights, *rest)

    def _ladders(self, chains: Chain, by_time: list[np.ndarray]) -> Iterator[np.ndarray]:
        """For rows of each time, in rising order, the last visit's cells of `core.ladder`."""
        rungs, rows = np.array(self._layout.rungs), np.concatenate(by_time)
        longest = np.zeros(len(chains.exit), int)
        np.maximum.at(longest, self._moves[rows], self._rows.time[rows])
        order = np.argsort(-longest)
        place, moves = np.argsort(order), Moves.of(chains)[order].at_age(0)
        arriving = chains.initial[order[: np.count_nonzero(longest)], :, None]
        ending = {self._rows.time[own[0]]: own for own in by_time}
        for visit in range(1, longest.max() + 1):
            n, d, width = arriving.shape
            cells = np.zeros((n, d, width + rungs.max()))
            for level, rung in enumerate(rungs):
                cells[:, level, rung : rung + width] = arriving[:, level]
            if visit in ending:
                yield cells[place[self._moves[ending[visit]]]]
            n = np.count_nonzero(longest[order[:n]] > visit)
            arriving = moves[:n].after(visit)[0].swapaxes(1, 2) @ cells[:n]

    def _totals(self, chains: Chain, by_time: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """For rows of each time, the results of `_of_tiles`, each shaped (rows, sums)."""
        span, rows = self._layout.span, np.concatenate(by_time)
        counts = span * self._rows.time[rows] // _TILE + 1
        tiles = np.arange(next_multiple(counts.sum(), _TILES_A_CALL)) % counts.sum()
        first = (tiles - np.repeat(np.cumsum(counts) - counts, counts)[tiles]) * _TILE
        chain, time, reward, _ = self._rows.take(row := np.repeat(rows, counts)[tiles])
        numbers = [first, time * self._seen[row], reward, chains.law.means[chain, -1]]
        numbers += [x[chain, 0] for x in jax.tree.leaves(chains.law)]
        calls = np.array(numbers, float).reshape(len(numbers), -1, _TILES_A_CALL).swapaxes(0, 1)
        found = [_of_tiles(self._layout.law, span, call) for call in calls]
        values, start = [np.concatenate(x).ravel() for x in zip(*found, strict=True)], 0
        for own in by_time:
            width = span * self._rows.time[own[0]] + 1
            stop = start + len(own) * next_multiple(width, _TILE)
            yield [x[start:stop].reshape(len(own), -1)[:, :width] for x in values]
            start = stop


@program("law", "span")
def _of_tiles(law: type[SummedLaw], span: int, numbers: Array) -> list[Float[Array, "tiles sums"]]:
    """At each sum K: the total's log-probability, its nominal mean, and the frailty's mean."""
    first, time, reward, top, bottom, *shared = numbers[..., None]
    means = summed_means(span, bottom, top, time, first + jnp.arange(_TILE))
    of_total = law.of(means, *shared)
    found = of_total.log_pmf(reward), means, of_total.learnt_factor(reward)
    return list(jnp.broadcast_arrays(*found))

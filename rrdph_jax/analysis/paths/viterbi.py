"""The likeliest path of levels, by Viterbi's recursion.

Between readings that is `core.history`, with the best way in place of the sum of the ways. Within
a longer stretch, the pay depends on the path only through a *tally*: the sum of its rungs if every
reward has a closed form, and otherwise its number of visits to each level. So the best path to each
level and tally is kept, and the pay is weighed at the end.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from rrdph_jax.analysis.paths.from_readings import Passes
from rrdph_jax.core import LOG_ZERO, Chain, or_impossible
from rrdph_jax.data import Observations
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import NO_TOTAL, Ends, Layout, Rows
from rrdph_jax.inference import drawn_totals
from rrdph_jax.laws import RewardLaw
from rrdph_jax.support import LimitError, Runs, first_of_each, label, split_by

_MOST_CELLS, _MOST_PRODUCTS = 1e8, 3e11
# Below this, a convolution in plain floats may have lost the best tally to underflow.
_LEAST_SAFE = 1e-250


class _Tallies:
    """The tallies that each number of visits can give, and how one more visit changes them."""

    def __init__(self, layout: Layout, n_visits: int) -> None:
        d = layout.n_states
        rungs = np.array(layout.line)[:, None]
        steps = np.eye(d, dtype=int) if layout.axes else rungs
        tallies = np.zeros_like(steps[:1])
        # For each visit: the tally that follows each earlier one, by the visit's level.
        self.following: list[np.ndarray] = []
        self.sizes: list[int] = []
        for _ in range(n_visits):
            grown = (tallies + steps[:, None]).reshape(-1, steps.shape[1])
            place = label(*grown.T)
            tallies = grown[first_of_each(place)]
            self.following.append(place.reshape(d, -1))
            self.sizes.append(len(tallies))
            if sum(self.sizes) * d * d > _MOST_CELLS:
                raise _too_long(layout, n_visits)
        self.sums: list[np.ndarray] = [np.zeros(1, int)]
        for following, size in zip(self.following, self.sizes, strict=True):
            self.sums.append(np.zeros(size, int))
            self.sums[-1][following] = self.sums[-2] + rungs


def _too_long(layout: Layout, n_visits: int) -> LimitError:
    other_way = (
        "fit additive means, which take more" if layout.axes else "count time in longer steps"
    )
    return LimitError(
        f"The likeliest path through {n_visits:,} steps without a reading is past the limit for "
        f"{layout.n_states} levels and these rewards. state_probabilities gives each step's "
        f"likeliest level. Or {other_way}."
    )


class _BestPaths:
    """For one chain and each start, the best path to each level and tally at each visit."""

    def __init__(self, tallies: _Tallies, starts: np.ndarray, each_visit: np.ndarray) -> None:
        """`starts` has a row of logs over the levels for each start; `each_visit` has log T."""
        self._tallies = tallies
        self.scores: list[np.ndarray] = []
        self._sources: list[np.ndarray] = []
        arriving = starts[..., None]
        each = zip(tallies.following, tallies.sizes, each_visit, strict=False)
        for following, size, moves in each:
            scores = np.full((*starts.shape, size), -np.inf)
            scores[:, np.arange(len(moves))[:, None], following] = arriving
            ways = scores[:, :, None] + moves[:, :, None]
            self.scores.append(scores)
            self._sources.append(ways.argmax(1).astype(np.int8))
            arriving = ways.max(1)

    def path(self, n_visits: int, start: int, level: int, tally: int) -> list[int]:
        """The levels of the best path that ends so."""
        levels = [level]
        for visit in range(n_visits - 1, 0, -1):
            tally = int(np.searchsorted(self._tallies.following[visit][level], tally))
            level = int(self._sources[visit - 1][start, level, tally])
            levels.append(level)
        return levels[::-1]


def _stretches(
    layout: Layout, chains: Chain, rows: Rows, from_each_level: bool, factors: Sequence[Any]
) -> Iterator[tuple[int, _BestPaths, np.ndarray, np.ndarray]]:
    """Each stretch's position, its best paths, their logs with its pay, and each tally's sum k.

    A reward with `factors` has the pay of subjects whose frailty is such a factor.
    """
    tallies = _Tallies(layout, int(rows.time.max(initial=0)))
    moves = Moves.of(chains)[rows.chain]
    moves = moves.at_age((moves.age - rows.time).clip(0))
    for own in split_by(np.arange(len(rows.time)), label(rows.chain, moves.age)):
        chain, longest = chains.take(rows.chain[own[0]]), int(rows.time[own].max())
        starts = np.eye(layout.n_states) if from_each_level else chain.initial[None]
        each_visit = moves[own[0]].after(np.arange(1, longest + 1))[0]
        best = _BestPaths(tallies, np.log(starts), np.log(each_visit))
        convolved = {
            k: _convolved(layout, chain.laws[k], tallies, rows.time[own], rows.totals[k][own])
            for k in layout.axes
        }
        for place, row in enumerate(own):
            time, sums = rows.time[row], tallies.sums[rows.time[row]]
            logs = best.scores[time - 1]
            for k, (part, law) in enumerate(zip(layout.parts, chain.laws, strict=True)):
                if (paid := rows.totals[k][row]) == NO_TOTAL:
                    continue
                if k in convolved:
                    logs = logs + convolved[k][place]
                    continue
                law = law.with_factors(factors[k][row]) if factors else law
                bottom, top = Ends.of(law, np.newaxis)
                of_pay = bottom.log_total(part.span, top, time, 1.0 * sums, np.array(1.0 * paid))
                logs = logs + or_impossible(np.asarray(of_pay))
            yield row, best, logs, sums


def _convolved(
    layout: Layout, law: RewardLaw, tallies: _Tallies, time: np.ndarray, total: np.ndarray
) -> dict[int, np.ndarray]:
    """For each row of one chain, the log-probability of its pay under each tally of its time."""
    width, longest = int(total.max(initial=0)) + 1, int(time.max())
    sizes = tallies.sizes[:longest]
    if max(sizes[-1], width) * width > _MOST_CELLS or sum(sizes) * width**2 > _MOST_PRODUCTS:
        raise _too_long(layout, longest)
    pmfs = np.exp(np.asarray(law.log_pmf(np.arange(width)[:, None]))).T
    kernels = [np.triu(scipy.linalg.toeplitz(pmf)) for pmf in pmfs]
    chances, found = np.eye(1, width), {}
    for visit, (following, size) in enumerate(zip(tallies.following, sizes, strict=False), 1):
        earlier, chances, is_done = chances, np.zeros((size, width)), np.zeros(size, bool)
        for kernel, places in zip(kernels, following, strict=True):
            new = ~is_done[places]
            chances[places[new]], is_done[places] = earlier[new] @ kernel, True
        for k in np.flatnonzero(time == visit):
            own = chances[:, int(total[k])]
            found[int(k)] = np.log(own * (own.max() > _LEAST_SAFE))
    return found


def likeliest_paths(
    layout: Layout, rows: Observations, chains: Chain, chain: np.ndarray
) -> list[np.ndarray]:
    """Each subject's levels, from 0, or NaN if it is impossible. `chain` is for each stretch."""
    is_total = (rows.runs.counts == 1) & rows.seen.any(1) & (np.asarray(rows.time) > 1)
    found: dict[int, np.ndarray] = {}
    for chosen, method in (is_total, _of_totals), (~is_total, _of_histories):
        if chosen.any():
            with np.errstate(divide="ignore"):
                paths = method(layout, rows.take(chosen), chains, chain[chosen[rows.runs.owner]])
            found.update(zip(np.flatnonzero(chosen), paths, strict=True))
    return [found[row] for row in range(len(rows))]


def _of_totals(
    layout: Layout, rows: Observations, chains: Chain, chain: np.ndarray
) -> list[np.ndarray]:
    time = np.asarray(rows.time)
    drawn = drawn_totals(layout, rows, rows.seen)
    closing = np.log(
        np.where(rows.event[:, None], chains.exit[chain], chains.transition[chain].sum(2))
    )
    paths = [np.full(n, np.nan) for n in time]
    own = Rows.of(chain, time, list(np.where(rows.seen, drawn.clip(0), NO_TOTAL).T), rows.event)
    for row, best, (logs,), _ in _stretches(layout, chains, own, False, ()):
        closed = logs + closing[row, :, None]
        if closed.max() > -np.inf and drawn[row].min() >= 0:
            level, tally = divmod(int(closed.argmax()), closed.shape[1])
            paths[row][:] = best.path(time[row], 0, level, tally)
    return paths


def _of_histories(
    layout: Layout, rows: Observations, chains: Chain, chain: np.ndarray
) -> list[np.ndarray]:
    passes = Passes(layout, rows, chain)
    slots, d = passes.slots.stretches, layout.n_states
    visits = Runs(slots.time)
    levels = np.zeros(len(visits.owner))
    is_possible = np.zeros(len(rows), bool)
    for part in passes.parts:
        where_longer = np.flatnonzero(part.longer_at >= 0)
        longer, at = part.stretches[where_longer], part.longer_at[where_longer]
        n_sums = layout.span * part.sizes.stretch + 1 if part.sizes.sums > 1 else 1
        matrices = np.full((d, d, n_sums, len(part.chunk.grid)), LOG_ZERO)
        own, kept = slots.take(longer), {}
        stretches = part.chunk.longer.take(at)
        means = (np.asarray(law.nominal_mean())[own.chain].T for law in chains.laws)
        factors = [pay.tilt(x) for pay, x in zip(stretches.pay, means, strict=True)]
        for k, best, logs, sums in _stretches(layout, chains, own, True, factors):
            sums = sums * (n_sums > 1) * stretches.climb(layout)[k]
            distinct, tallies = _best_of_each(logs, sums)
            matrices[:, :, distinct, at[k]] = np.take_along_axis(logs, tallies, 2).clip(LOG_ZERO)
            kept[k] = best, distinct, tallies
        possible, taken = passes.likeliest(chains, part, matrices if len(longer) else None)
        is_possible[part.subjects] = possible[: len(part.subjects)]
        levels[visits.firsts[part.stretches]] = taken.visits.argmax(0)[part.visit_at]
        for k, (best, distinct, tallies) in kept.items():
            if is_possible[passes.slots.runs.owner[longer[k]]]:
                entry = np.asarray(taken.longer)[..., at[k]]
                i, j, total = map(int, np.unravel_index(entry.argmax(), entry.shape))
                tally = tallies[i, j, np.searchsorted(distinct, total)]
                first = visits.firsts[longer[k]]
                levels[first : first + own.time[k]] = best.path(own.time[k], i, j, int(tally))
    lives = Runs(np.asarray(rows.time))
    levels[~(is_possible & ~passes.is_too_little)[lives.owner]] = np.nan
    return lives.split(levels)


def _best_of_each(logs: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct sums, and along the last axis of the logs the first best tally for each."""
    distinct, counts = np.unique(sums, return_counts=True)
    order = np.lexsort((-logs, np.broadcast_to(sums, logs.shape)), axis=2)
    return distinct, order[..., Runs(counts).firsts]

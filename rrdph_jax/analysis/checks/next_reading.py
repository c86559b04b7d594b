"""What a subject's earlier readings say of its next stretch: how long it lasts, and what it pays.

Given those, a stretch is a row of totals whose chain starts where they have left the subject.
"""

from collections.abc import Iterator

import jax
import numpy as np

from rrdph_jax.analysis.estimates import backward, ending_in_time, with_ends
from rrdph_jax.analysis.paths import Passes, Tail, given_times
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations, Window
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import Layout
from rrdph_jax.laws import RewardLaw, summed_means
from rrdph_jax.support import split_by

# Parts of a mixture that are lighter than the first are left out, unless the tail is so small that
# they could be the second's share of it.
_LIGHT, _MATTERS = 1e-7, 1e-3
_UNDERFLOW = 1e-290


class GivenEarlier:
    """Subjects whose stretches follow the chains at `chain`.

    Attributes:
        chains: One for each stretch. Its start is the level's law given the earlier readings.
        moves: Theirs, from each stretch's start.
        window: Each stretch's entry, counted from its own start, and its subject's deadline.
        in_time: From a visit to each level just after it, the chance of meeting the window.
    """

    def __init__(
        self, layout: Layout, rows: Observations, chains: Chain, chain: np.ndarray
    ) -> None:
        self._layout, self._rows = layout.parts[0], rows.stretches
        same_grid = Moves.of(chains).first if layout.by_age else np.arange(chain.max() + 1)
        self._passes = Passes(layout, rows, chain, same_grid)
        self._distinct = chains
        initial = np.zeros((len(self._passes.slots.moves), layout.n_states))
        for part, arriving, _ in self._passes.filtered(chains):
            initial[part.stretches] = arriving.sum(2)
        initial = initial[self._passes.of_reading.firsts]
        initial[self._passes.is_too_little[rows.runs.owner] & ~rows.runs.is_first] = np.nan
        self.chains = chains.take(chain)._replace(initial=initial, others=())
        time, owner = np.asarray(self._rows.time), rows.runs.owner
        entry = np.clip(rows.window.entry[owner] - rows.runs.before(time), 0, time)
        self.moves = Moves.of(self.chains).at_age(rows.runs.before(time))
        self.window = Window(entry, rows.window.deadline[owner])
        self.in_time = self._in_time(rows)

    def _in_time(self, rows: Observations) -> np.ndarray:
        runs, time = rows.runs, np.asarray(self._rows.time)
        found = np.ones_like(self.chains.exit)
        if not rows.window.binds.any():
            return found
        last = self.moves[runs.lasts]
        found[runs.lasts] = ending_in_time(last, rows.window, np.asarray(rows.time))
        for own in split_by(np.arange(len(time)), runs.place)[:0:-1]:
            moves, entry = self.moves[own], self.window.entry[own]
            after = np.insert(found[own], found.shape[1], 1, axis=1)
            entered = moves.at_age(moves.age + entry)
            later, scale = backward(after, entered, time[own] - entry, with_ends)
            chances, more = backward(later[:, :-1], moves, entry)
            found[own - 1] = chances * np.exp(scale + more)[:, None]
        return found

    def tail(self, exits: np.ndarray, share: np.ndarray) -> Tail:
        """P(R < r) + share P(R = r) for each stretch's reward r; NaN if it has none.

        It is given the stretch's length, and that the subject then went on or took these `exits`.
        """
        rows, time = self._rows, np.asarray(self._rows.time)
        goes_on = np.einsum("nij,nj->ni", self.chains.transition, self.in_time)
        closing = np.where(rows.event[:, None], exits, goes_on)
        usable = rows.has_reward & ~np.isnan(self.chains.initial[:, 0])
        is_mixture = (time == 1) | self._layout.law.has_frailty
        found = Tail(np.zeros(len(time), bool), *np.full((2, len(time)), np.nan))
        with np.errstate(all="ignore"):
            tails = list(self._mixtures(usable & is_mixture, closing, share))
        if len(own := np.flatnonzero(usable & ~is_mixture)):
            chains = self.chains._replace(exit=closing).take(own)
            given = given_times(self._layout, chains, time[own], own >= 0)
            tails.append((own, given.tail(np.asarray(rows.totals)[own], share[own])))
        for own, tail in tails:
            found.put(own, tail)
        return found

    def _mixtures(
        self, chosen: np.ndarray, closing: np.ndarray, share: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Tail]]:
        """Tails as mixtures over the earlier sum K, and over a visit's level or a stretch's sum."""
        passes, layout, rows = self._passes, self._layout, self._rows
        known_time, known_reward = (passes.slots.runs.before(1.0 * x) for x in passes.slots.known())
        for part, arriving, paths in passes.filtered(self._distinct):
            if not layout.law.has_frailty:
                arriving = arriving.sum(2, keepdims=True)
            reading = passes.of_reading.owner[part.stretches]
            time = np.asarray(rows.time)[reading]
            for is_own in (chosen[reading] & (time == 1), chosen[reading] & (time > 1)):
                if not is_own.any():
                    continue
                own, slot, n = reading[is_own], part.stretches[is_own], time[is_own, None]
                law = jax.tree.map(lambda x, own=own: x[own], self.chains.law)
                expected = np.zeros((len(own), 1))
                if layout.law.has_frailty:
                    expected = self._means(law, known_time[slot, None], arriving.shape[2])
                weights = arriving[is_own] * closing[own, :, None]
                if n.max() > 1:
                    assert paths is not None
                    ways = np.einsum("nijk,nj->nki", paths[is_own], closing[own])
                    weights, means = ways @ arriving[is_own], self._means(law, n, ways.shape[1])
                    law = jax.tree.map(lambda x, y=means: x[:, :1] + 0 * y, law).with_means(means)
                drawn = np.asarray(rows.totals)[own] - layout.least * n[:, 0]
                yield own, _mixed(law, weights, expected, known_reward[slot], drawn, share[own])

    def _means(self, law: RewardLaw, time: np.ndarray, width: int) -> np.ndarray:
        means, sums = np.asarray(law.nominal_mean()), np.arange(float(width))
        return np.asarray(summed_means(self._layout.span, means[:, :1], means[:, -1:], time, sums))


def _mixed(
    law: RewardLaw,
    weights: np.ndarray,
    expected: np.ndarray,
    paid: np.ndarray,
    reward: np.ndarray,
    share: np.ndarray,
    light: float = _LIGHT,
) -> Tail:
    """Tails under `law[row, way].after(expected[row, K], paid[row])`, mixed over way and K."""
    weights = weights / weights.sum((1, 2), keepdims=True)
    row, way, total = np.nonzero(weights > light)
    own = jax.tree.map(lambda x: x[row, way], law).after(expected[row, total], paid[row])
    amount = 1.0 * reward.clip(0)[row]
    below, above = own.log_tails(amount)
    at = np.asarray(own.log_pmf(amount)) if law.is_discrete else np.full_like(below, -np.inf)
    logs = np.full((3, len(reward)), -np.inf)
    for sums, terms in zip(logs, (np.where(amount == 0, at, below), at, above), strict=True):
        np.logaddexp.at(sums, row, np.log(weights[row, way, total]) + terms)
    upper, value, _ = Tail.of(logs[0], logs[1], logs[2], share)
    left_out = np.where(weights > light, 0, weights).sum((1, 2))
    error = np.log(left_out + _UNDERFLOW * (weights == 0).any((1, 2)))
    found = Tail(upper & (reward >= 0), np.where(reward < 0, -np.inf, value), error)
    if light and (again := error > value + np.log(_MATTERS)).any():
        rest = (x[again] for x in (weights, expected, paid, reward, share))
        redone = _mixed(jax.tree.map(lambda x: x[again], law), *rest, light=0.0)  # type: ignore[misc]
        found.put(again, redone)
    return found

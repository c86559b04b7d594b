"""Arrivals under additive or constant means: every answer is a finite mixture over the sum K."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from rrdph_jax.analysis.arrivals import Arrivals, LastVisit, tail_of
from rrdph_jax.analysis.reward_tails import Tail
from rrdph_jax.fast.ladder import check_ladder, summed_means
from rrdph_jax.fast.layout import Rows
from rrdph_jax.fast.sharing import label
from rrdph_jax.laws.summed import SummedLaw
from rrdph_jax.progress import Progress

_CELLS_AT_ONCE = 2_000_000


class LadderArrivals(Arrivals):
    """Cells are logs, shaped (rows, states, sums)."""

    def log_endings(self) -> np.ndarray:
        """For the first row, log P(time t, sum K) at [t - 1, K], up to that row's time."""
        logs = np.full((self.time[0], self.layout.span * self.time[0] + 1), -np.inf)
        ends = np.log(self.chains.exit[0, :, None])
        for row, cells in zip(logs, self._climb(np.arange(1)), strict=True):
            row[: cells.shape[2]] = np.logaddexp.reduce(cells[0] + ends)
        return logs

    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        logs = np.full((3, len(reward)), np.nan)
        with np.errstate(all="ignore"), Progress(None) as say:
            for rows, cells in self._last_cells():
                say(f"the totals' tails: {np.sum(~np.isnan(logs[0])):,} of {len(reward):,}")
                weights = np.logaddexp.reduce(cells, axis=1)
                weights -= logsumexp(weights, axis=1, keepdims=True)
                law = self._of_totals(rows)
                total = reward[rows, None]
                below, above = law.log_tails(total)
                at = law.log_pmf(total) if law.is_discrete else np.full_like(below, -np.inf)
                logs[:, rows] = logsumexp(weights + np.array([below, at, above]), axis=2)
        _, at, above = logs
        below = np.where(reward == 0, logs[1], logs[0])
        return tail_of(below, at, above, share)

    def _last_visit(self, reward: np.ndarray, seen: np.ndarray) -> LastVisit:
        found = LastVisit(*np.zeros((2, *self.chains.exit.shape)))
        with np.errstate(all="ignore"):
            for rows, cells in self._last_cells():
                law = self._of_totals(rows)
                shares = _given_totals(law, cells, reward[rows], seen[rows])
                learnt = law.learnt_factor(reward[rows, None])
                factor = np.where(seen[rows, None], learnt, law.prior_factor())[:, None]
                found.shares[rows] = shares.sum(2)
                found.learnt[rows] = np.where(shares == 0, 0, shares * factor).sum(2)
        return found

    def _paths(self, reward: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
        paths: dict[int, np.ndarray] = {}
        with np.errstate(all="ignore"), Progress(None) as say:
            for rows in self._of_one_time():
                say(f"hidden paths: {len(paths):,} of {len(reward):,}")
                found = self.take(rows)._smoothed(reward[rows], seen[rows])
                paths |= dict(zip(rows, found, strict=True))
        return [paths[i] for i in range(len(reward))]

    def _of_one_time(self) -> Iterator[np.ndarray]:
        """Rows with the same time, few enough for all their walks' cells to be kept."""
        walk = self._walks()
        for time in np.unique(self.time):
            rows = np.flatnonzero(self.time == time)
            rows = rows[np.argsort(walk[rows], kind="stable")]
            a_row = self.layout.n_states * (self.layout.span * time + 1)
            is_new = np.diff(walk[rows], prepend=-1) != 0
            yield from _in_batches(rows, a_row * (1 + is_new * time / 8))

    def _smoothed(self, reward: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """(rows, steps, states). Going back, a cell shares its posterior among its sources."""
        walk = self._walks()
        first = np.unique(walk, return_index=True)[1]
        history = list(self._climb(first))
        moves = np.log(self.chains.transition[first])
        ends = np.log(self.chains.exit)[..., None]
        law = self._of_totals(np.arange(len(walk)))
        shares = _given_totals(law, history[-1][walk] + ends, reward, seen)
        steps = [shares.sum(2)]
        for before, after in zip(history[-2::-1], history[:0:-1], strict=True):
            width = before.shape[2]
            earlier = np.zeros((*shares.shape[:2], width))
            for source, target, rung in self._moves():
                window = np.s_[:, target, rung : rung + width]
                part = np.exp(before[:, source] + moves[:, source, target, None] - after[window])
                earlier[:, source] += shares[window] * np.nan_to_num(part)[walk]
            shares = earlier
            steps.append(shares.sum(2))
        return np.stack(steps[::-1], axis=1)

    def _walks(self) -> np.ndarray:
        """A number for each row, which rows with the same moves share."""
        bands = [np.diagonal(self.chains.transition, k, 1, 2) for k in self.layout.offsets]
        return label(*np.hstack([self.chains.initial, *bands]).T)

    def _moves(self) -> list[tuple[int, int, int]]:
        """The source, the target and the target's rung of each move that may occur."""
        assert self.layout.rungs is not None
        return [
            (target - offset, target, rung)
            for target, rung in enumerate(self.layout.rungs)
            for offset in self.layout.offsets
            if 0 <= target - offset < self.layout.n_states
        ]

    def _climb(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The cells at each visit of those of these rows that make it. The longest come first."""
        time = self.time[rows]
        check_ladder(self.layout, Rows(rows, time, time, time > 0).take(np.arange(1)))
        span, d = self.layout.span, self.layout.n_states
        moves = np.log(self.chains.transition[rows])
        cells = np.full((len(rows), d, span + 1), -np.inf)
        cells[:, np.arange(d), self.layout.rungs] = np.log(self.chains.initial[rows])
        yield cells
        for visit in range(2, time[0] + 1):
            count = np.sum(time >= visit)
            width = cells.shape[2]
            after = np.full((count, d, width + span), -np.inf)
            for source, target, rung in self._moves():
                window = after[:, target, rung : rung + width]
                arriving = cells[:count, source] + moves[:count, source, target, None]
                np.logaddexp(window, arriving, out=window)
            cells = after
            yield cells

    def _last_cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows of one time, and their cells at the last visit with what followed it."""
        walk = self._walks()
        by_length = np.argsort(-self.time, kind="stable")
        # Each walk is made once, by its longest row.
        leaders = by_length[np.sort(np.unique(walk[by_length], return_index=True)[1])]
        n_cells = self.layout.n_states * (self.layout.span * self.time + 1)
        for batch in _in_batches(leaders, n_cells[leaders]):
            slot = np.full(len(leaders), -1)
            slot[walk[batch]] = np.arange(len(batch))
            members = np.flatnonzero(slot[walk] >= 0)
            for visit, cells in enumerate(self._climb(batch), start=1):
                ending = members[self.time[members] == visit]
                for rows in _in_batches(ending, n_cells[ending]):
                    yield rows, cells[slot[walk[rows]]] + np.log(self.chains.exit[rows])[..., None]

    def _of_totals(self, rows: np.ndarray) -> SummedLaw:
        """The law of the total at each sum, shaped (rows, sums), for rows of one time."""
        time = self.time[rows[0]]
        bottom = jax.tree.map(lambda x: x[rows, :1], self.law)
        sums = np.arange(self.layout.span * time + 1.0)
        top = self.law.means[rows, -1:]
        return bottom.with_means(summed_means(self.layout, bottom.means, top, np.array(time), sums))


def _given_totals(
    law: SummedLaw, cells: np.ndarray, reward: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """The posterior probability of each cell."""
    totals = np.where(seen[:, None], law.log_pmf(reward[:, None]), 0)
    return softmax(cells + totals[:, None], axis=(1, 2))


def _in_batches(rows: np.ndarray, n_cells: np.ndarray) -> list[np.ndarray]:
    batch = np.cumsum(n_cells) // _CELLS_AT_ONCE
    return np.split(rows, np.flatnonzero(np.diff(batch)) + 1) if len(rows) else []

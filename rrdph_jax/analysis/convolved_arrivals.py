"""Arrivals under free or log-linear means, by convolving with each visit's probabilities."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from rrdph_jax.analysis.arrivals import Arrivals, LastVisit, tail_of
from rrdph_jax.analysis.chains import advance
from rrdph_jax.analysis.reward_tails import Tail
from rrdph_jax.fast.arithmetic import LOG_FLOOR
from rrdph_jax.fast.convolution import check_convolution
from rrdph_jax.fast.layout import Rows
from rrdph_jax.fast.sharing import label
from rrdph_jax.progress import Progress


class _Visit(NamedTuple):
    """One chain's rewards in logs, shaped (states, totals). The last total stands for all above."""

    pmf: np.ndarray
    above: np.ndarray  # the probability of more than each total but that last
    exact: bool  # whether to add in logs, so that nothing underflows

    def added_to(self, cells: np.ndarray) -> np.ndarray:
        """The totals after one more visit."""
        convolve = _convolve_in_logs if self.exact else _convolve
        within = [convolve(*pair) for pair in zip(cells[:, :-1], self.pmf, strict=True)]
        leaving = np.logaddexp.reduce(cells[:, :-1] + self.above[:, ::-1], axis=1)
        return np.column_stack([within, np.logaddexp(cells[:, -1], leaving)])

    def history(self, start: np.ndarray, moves: np.ndarray, count: int) -> np.ndarray:
        """The totals after each of so many visits, shaped (visits, states, totals)."""
        cells = np.full((len(start), self.pmf.shape[1] + 1), -np.inf)
        cells[:, 0] = start
        found = []
        for _ in range(count):
            found.append(self.added_to(cells))
            cells = _moved(found[-1], moves)
        return np.array(found)


def _moved(cells: np.ndarray, moves: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(cells[:, None] + moves[..., None], axis=0)


def _convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.log(np.convolve(np.exp(a), np.exp(b))[: len(a)])


def _convolve_in_logs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    found = np.empty(len(a))
    for total in range(len(a)):
        terms = a[: total + 1] + b[total::-1]
        top = max(terms.max(), -1e300)
        found[total] = top + np.log(np.exp(terms - top).sum())
    return found


# From some rows of one chain and its visit, their results and the least logs that those rest on.
_Work = Callable[[np.ndarray, _Visit], tuple[list[np.ndarray], np.ndarray]]


class ConvolvedArrivals(Arrivals):
    """Rows with the same chain share their grids."""

    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        def work(rows: np.ndarray, visit: _Visit) -> tuple[list[np.ndarray], np.ndarray]:
            cells = np.logaddexp.reduce(self._last_cells(rows, visit), axis=1)
            own = np.arange(len(rows)), reward[rows]
            below = np.logaddexp.accumulate(cells, axis=1)
            above = np.logaddexp.accumulate(cells[:, :0:-1], axis=1)[:, ::-1]
            logs = np.column_stack([below[own], cells[own], above[own]])
            return list(logs - below[:, -1:]), np.minimum(below[own], above[own])

        below, at, above = np.transpose(self._for_each_chain(work, reward))
        return tail_of(below, at, above, share)

    def _last_visit(self, reward: np.ndarray, seen: np.ndarray) -> LastVisit:
        def work(rows: np.ndarray, visit: _Visit) -> tuple[list[np.ndarray], np.ndarray]:
            cells = self._last_cells(rows, visit)[np.arange(len(rows)), :, reward[rows]]
            return list(softmax(cells, axis=1)), np.where(seen[rows], cells.max(1), 0)

        chains = self.chains
        by_time = advance(chains.initial, chains.transition, self.time - 1)[0] * chains.exit
        with np.errstate(invalid="ignore"):
            by_time /= by_time.sum(1, keepdims=True)
        shares = np.where(seen[:, None], self._for_each_chain(work, reward), by_time)
        return LastVisit(shares, shares)

    def _paths(self, reward: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
        def work(rows: np.ndarray, visit: _Visit) -> tuple[list[np.ndarray], np.ndarray]:
            initial, moves, last = (np.log(x[rows[0]]) for x in self.chains[:3])
            longest = self.time[rows].max()
            forward = visit.history(initial, moves, longest)
            at_end = np.where(np.arange(forward.shape[2]) == 0, last[:, None], -np.inf)
            later = visit.history(last, moves.T, longest)[:-1]
            backward = np.array([at_end, *(_moved(cells, moves.T) for cells in later)])
            logs = []
            for row in rows:
                before, after = forward[: self.time[row]], backward[self.time[row] - 1 :: -1]
                if seen[row]:
                    total = reward[row]
                    logs.append(logsumexp(before[..., : total + 1] + after[..., total::-1], axis=2))
                else:
                    logs.append(logsumexp(before, axis=2) + logsumexp(after, axis=2))
            return [softmax(x, axis=1) for x in logs], np.array([x[0].max() for x in logs])

        return self._for_each_chain(work, reward)

    def _last_cells(self, rows: np.ndarray, visit: _Visit) -> np.ndarray:
        """The cells of each row's last visit with what followed it: (rows, states, totals)."""
        initial, moves, last = (np.log(x[rows[0]]) for x in self.chains[:3])
        history = visit.history(initial, moves, self.time[rows].max())
        return history[self.time[rows] - 1] + last[:, None]

    def _for_each_chain(self, work: _Work, reward: np.ndarray) -> list[np.ndarray]:
        """Each row's result. One that underflow may have harmed is done again in logs."""
        results: dict[int, np.ndarray] = {}
        with np.errstate(all="ignore"), Progress(None) as say:
            for rows in self._of_one_chain(reward):
                say(f"convolving: {len(results):,} of {len(reward):,} rows")
                for exact in (False, True):
                    if len(rows):
                        found, least = work(rows, self._visit(rows[0], reward[rows].max(), exact))
                        results |= dict(zip(rows, found, strict=True))
                        rows = rows[~(least > LOG_FLOOR)]
        return [results[i] for i in range(len(reward))]

    def _of_one_chain(self, reward: np.ndarray) -> Iterator[np.ndarray]:
        numbers = [x.reshape(len(reward), -1) for x in jax.tree.leaves(self.chains)]
        chain = label(*np.hstack(numbers).T)
        check_convolution(self.layout, Rows(chain, self.time, reward, self.time > 0))
        order = np.argsort(chain, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(chain[order])) + 1):
            cells = len(rows) * self.layout.n_states * (reward[rows].max() + 2)
            yield from np.array_split(rows, min(cells // 30_000_000 + 1, len(rows)))

    def _visit(self, row: int, largest: int, exact: bool) -> _Visit:
        law = jax.tree.map(lambda x: x[row, :, None], self.law)
        pmf = law.log_pmf(np.arange(largest + 1.0))
        past_all = law.log_tails(np.array([float(largest)])).above
        above = np.logaddexp.accumulate(np.hstack([past_all, pmf[:, :0:-1]]), axis=1)[:, ::-1]
        return _Visit(pmf, above, exact)

"""What a row's time says of its total, and what both say of its hidden path.

The cells come from the recursions of `rrdph_jax.core`. This file only deals rows into batches of
like size, so that few programs are compiled, and reads each row's answer off its chain's cells.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp

from rrdph_jax import core
from rrdph_jax.analysis.estimates import older
from rrdph_jax.core import Chain
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import (
    BLOCK,
    LOG_FLOOR,
    Layout,
    Rows,
    check_convolution,
    check_ladder,
    convolve_plainly,
)
from rrdph_jax.laws import RewardLaw, SummedLaw, summed_means
from rrdph_jax.support import (
    AnyArray,
    Progress,
    label,
    next_multiple,
    program,
    round_finely,
    round_up,
    split_by,
)

_CELLS_AT_ONCE = 2_000_000
# So many cells take about as long as compiling one more program.
_CELLS_A_PROGRAM = 20_000_000
# So many rows of one chain share a forward pass.
_ROWS_A_PASS = 16


class Tail(NamedTuple):
    """The log of a probability u, or of 1 - u where `upper`, and the log of its likely error."""

    upper: np.ndarray
    log_value: np.ndarray
    log_error: np.ndarray

    def put(self, places: np.ndarray, other: "Tail") -> None:
        """Write another's entries over those at these places."""
        for whole, values in zip(self, other, strict=True):
            whole[places] = values

    @classmethod
    def of(cls, below: np.ndarray, at: np.ndarray, above: np.ndarray, share: np.ndarray) -> "Tail":
        """u = P(R < r) + share P(R = r), from the logs of P(R <= r), P(R = r) and P(R > r)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            rest = at + np.log1p(-share)
            upper = np.logaddexp(above, rest)
            # The difference is at least the share of the last value, whatever rounding does.
            lower = np.fmax(below + np.log1p(-np.exp(rest - below)), at + np.log(share))
        value = np.minimum(lower, upper) + 0 * np.minimum(np.exp(below), 1)
        return cls(upper < lower, value, np.full(len(value), -np.inf))


@dataclasses.dataclass(frozen=True)
class GivenTime(abc.ABC):
    """Rows with a time of at least 1, each with a chain whose `exit` is the row's closing vector.

    Results are NaN for a row that is impossible. Where `seen` is false, only the time counts.
    """

    layout: Layout
    chains: Chain
    time: np.ndarray

    @classmethod
    def of(cls, layout: Layout, chains: Chain, time: np.ndarray, event: np.ndarray) -> Self:
        """Condition a chain for each row on that row's time and event."""
        closing = np.where(event[:, None], chains.exit, chains.transition.sum(-1))
        return cls(layout, older(chains, -time)._replace(exit=closing), time)

    def take(self, chosen: np.ndarray) -> Self:
        """The rows at these positions."""
        return type(self)(self.layout, self.chains.take(chosen), self.time[chosen])

    def usual_total(self) -> np.ndarray:
        """Roughly how much each row pays, to put rows in order."""
        return self.time * np.asarray(self.chains.law.nominal_mean()).mean(1)

    def tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        """P(R < reward) + share P(R = reward) for each row, where R is its total."""
        drawn = reward - self.layout.least * self.time
        with np.errstate(all="ignore"):
            upper, value, error = self._tail(np.maximum(drawn, 0), share)
        return Tail(upper & (drawn >= 0), np.where(drawn < 0, -np.inf, value), error)

    def paths(self, reward: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
        """For each row, the probability of each state at each visit."""
        drawn = np.where(seen, reward - self.layout.least * self.time, 0)
        found: dict[int, np.ndarray] = {}
        with np.errstate(all="ignore"), Progress(None) as say:
            for row, path in self._paths(np.maximum(drawn, 0), seen):
                found[row] = path[: self.time[row]] * (1 if drawn[row] >= 0 else np.nan)
                say(f"hidden paths: {len(found):,} of {len(reward):,}")
        return [found[row] for row in range(len(reward))]

    def rewards(self, reward: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
        """For each row, the expected reward of each visit."""
        drawn = np.where(seen, reward - self.layout.least * self.time, 0)
        means = np.where(seen[:, None], 0, self.chains.law.mean())
        found: dict[int, np.ndarray] = {}
        with np.errstate(all="ignore"):
            if len(rows := np.flatnonzero(drawn <= 0)):
                paths = self.take(rows).paths(reward[rows], seen[rows])
                for row, path in zip(rows, paths, strict=True):
                    found[int(row)] = np.where(path == 0, 0, path * means[row]).sum(1)
            if len(rows := np.flatnonzero(drawn > 0)):
                for k, parts in self.take(rows)._parts(drawn[rows]):
                    parts = parts[: self.time[rows[k]]]
                    found[rows[k]] = drawn[rows[k]] * parts / parts.sum()
        return [found[row] + self.layout.least for row in range(len(reward))]

    @abc.abstractmethod
    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        """`tail`, for what the law itself paid."""

    @abc.abstractmethod
    def _paths(self, reward: np.ndarray, seen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each row's position, and its path with any number of spare visits after it."""

    @abc.abstractmethod
    def _parts(self, reward: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each row's position, and numbers in proportion to what its visits are expected to pay."""

    def on_grid(
        self, read: Callable[..., Array], rows: np.ndarray, reward: np.ndarray
    ) -> list[tuple[int, np.ndarray]]:
        """What `read` makes of the forward and backward passes, for rows that have one chain."""
        passes = self._passes(self.chains.take(rows[0]), self.time[rows], reward[rows])
        return [(x, np.asarray(read(*passes, self.time[x], reward[x]))) for x in rows]

    def _passes(self, chain: Chain, time: np.ndarray, total: np.ndarray) -> tuple[Array, Array]:
        return _both_passes(self.layout.law.grid, chain, *_grid_sizes(time, total))


class OnLadder(GivenTime):
    """For means on a line. Every answer is a finite mixture over the sum K of the path's rungs."""

    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        logs = np.full((3, len(reward)), np.nan)
        with Progress(None) as say:
            for rows, cells in self.last_cells():
                say(f"the totals' tails: {np.sum(~np.isnan(logs[0])):,} of {len(reward):,}")
                weights = logsumexp(cells, axis=1)
                weights -= logsumexp(weights, axis=1, keepdims=True)
                law, total = self.law_of_total(rows, cells.shape[2]), reward[rows, None]
                below, above = law.log_tails(total)
                at = law.log_pmf(total) if law.is_discrete else np.full_like(below, -np.inf)
                logs[:, rows] = logsumexp(weights + np.array([below, at, above]), axis=2)
        return Tail.of(np.where(reward == 0, logs[1], logs[0]), logs[1], logs[2], share)

    def log_endings(self) -> np.ndarray:
        """For the first row, log P(time t, sum K) at [t - 1, K], up to that row's time."""
        time = self.time[0]
        cells = self._forward(np.zeros(1, int), round_finely(time))[0, :time]
        exits = Moves.of(self.chains)[:1].after(np.arange(1, time + 1))[1]
        closed = cells[..., : self.layout.span * time + 1] + np.log(exits[..., None])
        return logsumexp(core.or_impossible(closed), axis=1)

    def law_of_total(self, rows: np.ndarray, width: int) -> SummedLaw:
        """The law of these rows' totals at each sum K below `width`, shaped (rows, sums)."""
        law = self.chains.law
        bottom = jax.tree.map(lambda x: x[rows, :1], law)
        ends = bottom.means, law.means[rows, -1:]
        sums = np.arange(float(width))
        return bottom.with_means(summed_means(self.layout.span, *ends, self.time[rows, None], sums))

    def _paths(self, reward: np.ndarray, seen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        return self._smooth(seen, lambda law, rows: law.log_pmf(reward[rows, None]))

    def _parts(self, reward: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Given the path, each visit expects the share m / M of the total, where M sums the m."""

        def over_the_mean(law: SummedLaw, rows: np.ndarray) -> np.ndarray:
            return np.asarray(law.log_pmf(reward[rows, None]) - np.log(law.means.clip(1e-300)))

        for row, path in self._smooth(np.ones(len(reward), bool), over_the_mean):
            yield row, path @ self.chains.law.means[row]

    def _smooth(
        self, seen: np.ndarray, log_weights: Callable[[SummedLaw, np.ndarray], AnyArray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The paths, where each sum K of a `seen` row has a weight that follows from its law."""
        group = self._transition_groups()
        per_pass = _ROWS_A_PASS if len(group) > 4 * group.max() else 1
        for n_visits, batch in self._batches(np.arange(len(group)), group, per_pass):
            rows, width = batch.ravel(), self.layout.span * n_visits + 1
            paid = np.zeros((len(rows), width))
            if (known := seen[rows]).any():
                paid[known] = log_weights(self.law_of_total(rows[known], width), rows[known])
            endings = np.log(self.chains.exit[rows, :, None]) + paid[:, None]
            endings = np.maximum(endings, core.LOG_ZERO).reshape(*batch.shape, -1, width)
            moves = self._start_and_moves(batch[:, 0], n_visits)
            found = _smooth_ladders(self.layout.rungs, n_visits, *moves, self.time[batch], endings)
            yield from zip(rows, np.reshape(found, (len(rows), n_visits, -1)), strict=True)

    def last_cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows of one time, and the closed cells of their last visit: (rows, states, sums)."""
        group, widths = self._transition_groups(), self.layout.span * self.time + 1
        order = np.lexsort((-self.time, group))
        part = np.cumsum(widths[order] * self.layout.n_states) // _CELLS_AT_ONCE
        for rows in split_by(order, part):
            # Each group's pass is made once, by its longest row.
            groups = {own[0]: own for own in split_by(rows, group[rows])}
            cells = {}
            for n_visits, batch in self._batches(np.array(list(groups)), np.arange(len(groups)), 1):
                passes = dict(zip(batch[:, 0], self._forward(batch[:, 0], n_visits), strict=True))
                for longest, history in passes.items():
                    for row in groups[longest]:
                        cells[row] = history[self.time[row] - 1, :, : widths[row]].copy()
            for alike in split_by(rows, self.time[rows]):
                last = core.or_impossible(np.array([cells[row] for row in alike]))
                yield alike, last + np.log(self.chains.exit[alike, :, None])

    def _forward(self, rows: np.ndarray, n_visits: int) -> np.ndarray:
        moves = self._start_and_moves(rows, n_visits)
        return np.asarray(_ladders(self.layout.rungs, n_visits, *moves))

    def _start_and_moves(self, rows: np.ndarray, n_visits: int) -> tuple[np.ndarray, np.ndarray]:
        visits = np.arange(1, n_visits + 1 if self.layout.by_age else 2)
        return self.chains.initial[rows], Moves.of(self.chains)[rows[:, None]].after(visits)[0]

    def _transition_groups(self) -> np.ndarray:
        """A number for each row, which the rows with the same start and moves share."""
        if ages := self.chains.ages:
            return label(*self.chains.initial.T, ages.first, ages.age)
        bands = [np.diagonal(self.chains.transition, k, 1, 2) for k in self.layout.offsets]
        return label(*np.hstack([self.chains.initial, *bands]).T)

    def _batches(
        self, rows: np.ndarray, group: np.ndarray, per_pass: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """A number of visits, and rows (passes, per_pass) that need no more. Spare places repeat.

        The rows of one pass are of one group.
        """
        time, span, d = self.time[rows], self.layout.span, self.layout.n_states
        check_time(self.layout, time)
        lengths = np.array([8 if t <= 8 else 32 if t <= 32 else round_up(t, 96) for t in time])
        if len(rows) * d * lengths.max() * (span * lengths.max() + 1) < _CELLS_A_PROGRAM:
            lengths[:] = max(lengths.max(), 32)
        for chosen in split_by(np.arange(len(rows)), lengths):
            n_visits = int(lengths[chosen[0]])
            passes = [
                np.resize(own[k : k + per_pass], per_pass)
                for own in split_by(rows[chosen], group[chosen])
                for k in range(0, len(own), per_pass)
            ]
            most = _CELLS_AT_ONCE // (d * (n_visits + per_pass) * (span * n_visits + 1)) + 1
            size = min(most, 4 ** int(np.log2(2 * len(passes)) / 2), 256)
            for k in range(0, len(passes), size):
                yield n_visits, np.resize(passes[k : k + size], (size, per_pass))


class ByConvolution(GivenTime):
    """For any law of whole numbers. The rows of one chain share its grid.

    It convolves in plain floats, and again in logs where underflow may have harmed a row.
    """

    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        logs = np.zeros((3, len(reward)))
        with Progress(None) as say:
            for done, rows in enumerate(self._of_one_chain(np.arange(len(reward)), reward)):
                say(f"the totals' tails: {done:,} chains")
                chain = self.chains.take(rows[0])
                for convolve in (convolve_plainly, core.convolve):
                    below, at, above = _joint_tails(convolve, chain, self.time[rows], reward[rows])
                    logs[:, rows] = np.array([below, at, above]) - np.logaddexp(below, above)
                    if not len(rows := rows[np.minimum(below, above) <= LOG_FLOOR]):
                        break
        return Tail.of(logs[0], logs[1], logs[2], share)

    def _passes(self, chain: Chain, time: np.ndarray, total: np.ndarray) -> tuple[Array, Array]:
        passes = _both_passes(_plain_grid, chain, *_grid_sizes(time, total))
        last = np.asarray(passes[0])[time - 1, :, total] + np.log(chain.exit)
        return passes if last.max(1).min() > LOG_FLOOR else super()._passes(chain, time, total)

    def _paths(self, reward: np.ndarray, seen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for rows in self._of_one_chain(np.flatnonzero(seen), reward):
            yield from self.on_grid(path_on_grid, rows, reward)
        if len(rows := np.flatnonzero(~seen)):
            # A ladder whose rungs are all 0 counts the time alone.
            flat = dataclasses.replace(self.layout, rungs=(0,) * self.layout.n_states)
            by_time = OnLadder(flat, self.chains.take(rows), self.time[rows])
            yield from zip(rows, by_time.paths(reward[rows], seen[rows]), strict=True)

    def _parts(self, reward: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for rows in self._of_one_chain(np.arange(len(reward)), reward):
            yield from self.on_grid(rewards_on_grid, rows, reward)

    def _of_one_chain(self, rows: np.ndarray, reward: np.ndarray) -> list[np.ndarray]:
        numbers = [x.reshape(len(reward), -1) for x in jax.tree.leaves(self.chains)]
        chain = label(*np.hstack(numbers).T)
        check_convolution(self.layout, Rows(chain, self.time, reward, self.time > 0))
        return split_by(rows, chain[rows])


def check_time(layout: Layout, time: np.ndarray) -> None:
    """Refuse times that are too long for the ladder."""
    longest = time.max(keepdims=True, initial=0)
    check_ladder(layout, Rows(0 * longest, longest, 0 * longest, longest > 0))


def _grid_sizes(times: np.ndarray, totals: np.ndarray) -> tuple[int, int]:
    """A longest time and a largest total with room for these."""
    time, total = times.max(), totals.max()
    rounded = round_up if time * total < _CELLS_AT_ONCE else round_finely
    return rounded(time, least=32), next_multiple(rounded(total + 1), BLOCK) - 1


def _joint_tails(
    convolve: Callable[[Array, Array], Array], chain: Chain, time: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """The log-probability of each time, with at most, exactly and more than its total."""
    max_time, max_total = _grid_sizes(time, total)
    cells = _endings(convolve, chain, chain.law.log_above(max_total), max_time, max_total)
    at = core.or_impossible(np.asarray(cells))
    below = np.logaddexp.accumulate(at, axis=1)
    above = np.logaddexp.accumulate(at[:, :0:-1], axis=1)[:, ::-1]
    return np.array([x[time - 1, total] for x in (below, at, above)])


@program("rungs", "n_visits")
def _ladders(rungs: tuple[int, ...], n_visits: int, initial: Array, transition: Array) -> Array:
    ladder = functools.partial(core.ladder, rungs=rungs, max_time=n_visits)
    return jax.vmap(ladder)(core.log(initial), transition)


@program("rungs", "n_visits")
def _smooth_ladders(
    rungs: tuple[int, ...],
    n_visits: int,
    initial: Array,
    transition: Array,
    time: Array,
    endings: Array,
) -> Array:
    def of_pass(initial: Array, transition: Array, time: Array, endings: Array) -> Array:
        cells = core.ladder(core.log(initial), transition, rungs, n_visits)
        smooth = functools.partial(core.smooth_ladder, cells, transition, rungs)
        return jax.vmap(smooth)(time, endings)

    return jax.vmap(of_pass)(initial, transition, time, endings)


@program("grid", "max_time", "max_total")
def _both_passes(
    grid: Callable[..., Array], chain: Chain, max_time: int, max_total: int
) -> tuple[Array, Array]:
    """The forward and the backward pass. `grid` takes what `RewardLaw.grid` does, the law first."""
    cells = functools.partial(grid, chain.law, max_time=max_time, max_total=max_total)
    forward = cells(core.log(chain.initial), chain.transition)
    return forward, core.backward(cells, chain.exit, chain.transition)


def _plain_grid(
    law: RewardLaw, start: Array, transition: Array, max_time: int, max_total: int
) -> Array:
    pay = functools.partial(convolve_plainly, law.log_pmf_table(max_total + 1))
    return core.forward(pay, start, transition, max_time, max_total + 1)


path_on_grid = program()(core.smooth_grid)
rewards_on_grid = program()(core.expected_rewards)


@program("convolve", "max_time", "max_total")
def _endings(
    convolve: Callable[[Array, Array], Array],
    chain: Chain,
    log_beyond: Array,
    max_time: int,
    max_total: int,
) -> Array:
    """log P(time, total), with one more column for all the totals past `max_total`.

    `log_beyond` is the log-probability that one visit pays so much.
    """
    log_pmf = chain.law.log_pmf_table(max_total + 1)
    # passes[j, y] is the chance that a visit takes the total from y to beyond the last.
    passes = jax.lax.cumlogsumexp(jnp.column_stack([log_beyond, log_pmf[:, :0:-1]]), axis=1)

    def pay(arriving: Array) -> Array:
        within, beyond = arriving[:, :-1], arriving[:, -1]
        leaving = core.log_sum(within + jnp.maximum(passes, core.LOG_ZERO), axis=1)
        return jnp.column_stack([convolve(log_pmf, within), core.log_add(beyond, leaving)])

    cells = core.forward(pay, core.log(chain.initial), chain.transition, max_time, max_total + 2)
    return jax.vmap(core.close, (0, None))(cells, chain.exit)

"""What a subject's past says of its last state and its frailty: expectations, and draws.

An expectation is a ratio of two likelihoods, in one of which the chance of what follows the last
visit is multiplied by the quantity. On the ladder it is read off the last visit's cells instead,
since what the total says of a frailty differs from cell to cell.
"""

import abc
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from rrdph_jax.analysis.estimates import RowChains, counted_rewards, takes_passes
from rrdph_jax.analysis.paths.from_readings import Passes
from rrdph_jax.analysis.paths.from_totals import check_time
from rrdph_jax.analysis.paths.last_visits import LastVisit, LastVisits
from rrdph_jax.analysis.predictions import frailty_factor
from rrdph_jax.core import Chain, choose
from rrdph_jax.data import Observations
from rrdph_jax.fast import Rows, make_plan, table_of
from rrdph_jax.laws import Recursion
from rrdph_jax.support import first_of_each, label, scaled

# A state that is next to impossible would send its row to the slow fallback. So this is added to
# each state's indicator and then taken away, which leaves an error of less than the second.
_ADDED, _ROUNDING = 0.01, 1e-12
_MOST_KEPT = 4_000_000


class Chance(NamedTuple):
    """The random numbers of paths, and of what they pay. Several rewards share only the first."""

    path: np.random.Generator
    pay: np.random.Generator


class Standing(NamedTuple):
    """Draws of where running subjects stand.

    Attributes:
        state: That of the next visit, or -1 if the subject's history is impossible.
        factor: What its frailty multiplies the nominal means by.
        tail: The index of the power tail of the law that this factor was drawn from, or infinity.
    """

    state: np.ndarray
    factor: np.ndarray
    tail: np.ndarray


class SoFar(abc.ABC):
    """Subjects' times and rewards so far, made ready for any number of parameter values."""

    def __init__(self, fitted: RowChains, rows: Observations) -> None:
        self._layout = fitted.layout
        self._chain = fitted.chain[: len(rows)]
        self._used, self._place = np.unique(self._chain, return_inverse=True)
        self._time = np.asarray(rows.time)
        self._event = rows.event
        reward, self._seen = counted_rewards(self._layout, rows)
        # What the law itself paid.
        self._drawn = np.where(self._seen, reward - self._layout.least * self._time, 0)
        self._started = self._time > 0

    def now(self, chains: Chain) -> Chain:
        """The subjects' distinct chains as they stand, for which `expect` takes its values."""
        return chains.take(self._used)

    def expect(
        self,
        chains: Chain,
        ahead: Float[np.ndarray, "chains d k"],
        on_exit: Float[np.ndarray, "chains d k"],
        is_reward: np.ndarray | bool = False,
    ) -> Float[np.ndarray, "rows k"]:
        """For a running row E[ahead[next state]], and for an ended one E[on_exit[last state]].

        Neither may be negative. A column that `is_reward` is multiplied by the subject's frailty.
        The result is NaN for a history that is impossible.
        """
        found = self._at_start(chains, ahead, is_reward)
        if self._started.any():
            found[self._started] = self._of_started(chains, ahead, on_exit, is_reward)
        return found

    @abc.abstractmethod
    def next_states(self, chains: Chain) -> tuple[np.ndarray, np.ndarray]:
        """Each running row's probability of each next state, and that times its mean factor."""

    def draw(self, chains: Chain, row: np.ndarray, chance: Chance) -> Standing:
        """A draw for each entry of `row`, which holds positions of running rows in rising order."""
        state = _pick(self.next_states(chains)[0], row, chance.path)
        return Standing(state, np.ones(len(row)), np.full(len(row), np.inf))

    def _at_start(
        self, chains: Chain, ahead: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        """`expect`, as if each row's time were 0."""
        chains = self.now(chains)
        at_start = np.einsum("cd,cdk->ck", chains.initial, ahead) / chains.initial.sum(1)[:, None]
        at_start = np.where(is_reward, scaled(frailty_factor(chains)[:, None], at_start), at_start)
        return np.where((self._drawn == 0)[:, None], at_start[self._place], np.nan)

    @abc.abstractmethod
    def _of_started(
        self, chains: Chain, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        """`expect`, for the rows whose time is not 0."""


def so_far_of(fitted: RowChains, rows: Observations) -> SoFar:
    """What was seen of subjects whose chains `RowChains.of_subjects` gave."""
    layout = fitted.layout
    is_itemised = takes_passes(layout, rows)
    if is_itemised.any() and not is_itemised.all():
        return _InParts(fitted, rows, is_itemised)
    if is_itemised.any():
        return _FromReadings(fitted, rows)
    # Of a joint grid's subjects, only those who have just begun are left.
    takes_ratios = layout.recursion in (Recursion.GRID, Recursion.CONVOLUTION)
    return (_ByRatios if takes_ratios else _OnLadder)(fitted, rows)


def _pick(shares: np.ndarray, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each entry of `row`, a column drawn by that row's shares; -1 where they are NaN."""
    is_lost, width = np.isnan(shares[:, 0]), shares.shape[1]
    ends = np.cumsum(np.where(is_lost[:, None], 1 / width, shares) if is_lost.any() else shares)
    edges = np.append(0, ends[width - 1 :: width])
    chosen = np.searchsorted(ends, edges[row] + np.diff(edges)[row] * rng.random(len(row)), "right")
    return np.where(is_lost[row], -1, np.minimum(chosen - row * width, width - 1))


class _FromCells(SoFar):
    _visits: LastVisits | Passes
    _kept: tuple[Chain, list[LastVisit]] | None = None

    def _last_visits(self, chains: Chain) -> Iterable[LastVisit]:
        """Those of the last chains are kept if they are few, as draws ask for them again."""
        if self._layout.n_states * (self._layout.span * self._time + 1).sum() > _MOST_KEPT:
            return self._visits.at(chains)
        if self._kept is None or self._kept[0] is not chains:
            self._kept = chains, list(self._visits.at(chains))
        return self._kept[1]

    def _of_started(
        self, chains: Chain, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        shares, learnt = np.full((2, len(self._time), self._layout.n_states), np.nan)
        for last in self._last_visits(chains):
            shares[last.rows], learnt[last.rows] = last.by_state()
        transition = chains.transition[self._used]
        goes_on = np.maximum(transition.sum(2, keepdims=True), 1e-300)
        running = (transition @ ahead / goes_on)[self._place]
        after = np.where(self._event[:, None, None], on_exit[self._place], running)
        weights = np.where(is_reward, learnt[..., None], shares[..., None])
        return scaled(weights, after).sum(1)[self._started]

    def next_states(self, chains: Chain) -> tuple[np.ndarray, np.ndarray]:
        d = self._layout.n_states
        both = np.broadcast_to(np.tile(np.eye(d), 2), (len(self._used), d, 2 * d))
        shares, learnt = np.hsplit(self.expect(chains, both, both, np.arange(2 * d) >= d), 2)
        return shares, learnt

    def draw(self, chains: Chain, row: np.ndarray, chance: Chance) -> Standing:
        counts = np.bincount(row, minlength=len(self._time))
        firsts = np.cumsum(counts) - counts
        chain, paid = self._chain[row], self._drawn[row]
        state, expected = np.full(len(row), -1), np.zeros(len(row))
        for last in self._last_visits(chains):
            n = counts[last.rows]
            own = np.repeat(np.arange(len(n)), n)
            places = np.arange(len(own)) + (firsts[last.rows] - (np.cumsum(n) - n))[own]
            sums = _pick(last.by_sum(), own, chance.path)
            drawn = choose(last.cells[own, :, sums].cumsum(1), chance.path.random((len(own), 1)))
            state[places], expected[places] = np.where(sums < 0, -1, drawn), last.means[own, sums]
        # A subject that has just begun moves from a state of its own, by the initial shares.
        moves = np.concatenate([chains.transition, chains.initial[:, None]], axis=1).cumsum(2)
        is_possible = (state >= 0) | (~self._started[row] & (paid == 0))
        following = choose(moves[chain, state], chance.path.random((len(row), 1)))
        law = jax.tree.map(lambda x: x[:, 0][chain], chains.law)
        factor = law.draw_factors(chance.pay, expected, paid.clip(0))
        return Standing(np.where(is_possible, following, -1), factor, law.tail_after(expected))


class _OnLadder(_FromCells):
    def __init__(self, fitted: RowChains, rows: Observations) -> None:
        super().__init__(fitted, rows)
        check_time(self._layout, self._time)
        usable = np.flatnonzero(self._started & (self._drawn >= 0))
        totals = Rows(self._chain, self._time, self._drawn, self._event)
        self._visits = LastVisits(fitted, totals, self._seen, usable)


class _FromReadings(_FromCells):
    def __init__(self, fitted: RowChains, rows: Observations) -> None:
        super().__init__(fitted, rows)
        assert fitted.of_stretch is not None
        passes = Passes(self._layout, rows, fitted.of_stretch, fitted.link.grid_groups())
        self._visits, self._drawn = passes, passes.slots.runs.sum(passes.slots.known()[1])


class _InParts(SoFar):
    """The subjects under a mask in one way, and the others in another."""

    def __init__(self, fitted: RowChains, rows: Observations, mask: np.ndarray) -> None:
        super().__init__(fitted, rows)
        parts = (mask, rows.take(mask)), (~mask, rows.take(~mask).as_totals())
        kinds = _FromReadings, so_far_of
        self._parts = [
            (chosen, kind(fitted.take(rows, chosen), own))
            for kind, (chosen, own) in zip(kinds, parts, strict=True)
        ]

    def next_states(self, chains: Chain) -> tuple[np.ndarray, np.ndarray]:
        found = np.zeros((2, len(self._time), self._layout.n_states))
        for chosen, part in self._parts:
            found[:, chosen] = part.next_states(chains)
        return found[0], found[1]

    def draw(self, chains: Chain, row: np.ndarray, chance: Chance) -> Standing:
        found = Standing(np.zeros(len(row), int), *np.zeros((2, len(row))))
        for chosen, part in self._parts:
            own = chosen[row]
            drawn = part.draw(chains, np.cumsum(chosen)[row[own]] - 1, chance)
            found.state[own], found.factor[own], found.tail[own] = drawn
        return found

    def _of_started(
        self, chains: Chain, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        found = np.zeros((len(self._time), ahead.shape[2]))
        for chosen, part in self._parts:
            own = np.searchsorted(self._used, part._used)
            found[chosen] = part.expect(chains, ahead[own], on_exit[own], is_reward)
        return found[self._started]


class _ByRatios(SoFar):
    def __init__(self, fitted: RowChains, rows: Observations) -> None:
        super().__init__(fitted, rows)
        layout, chain, drawn = self._layout, self._chain, self._drawn
        self._kind = label(chain, rows.event)
        first = first_of_each(self._kind)
        self._kinds = chain[first], rows.event[first]
        outcomes = Rows(self._kind, self._time, drawn, np.ones(len(chain), bool))
        self._plans = []
        for silent in False, True:
            if (chosen := self._started & (self._seen != silent) & (drawn >= 0)).any():
                distinct, place = outcomes.take(chosen).distinct()
                plan = jax.device_put(make_plan(layout, distinct, silent=silent))
                self._plans.append((chosen, place, plan))

    def next_states(self, chains: Chain) -> tuple[np.ndarray, np.ndarray]:
        """These laws have no frailty."""
        states = np.tile(np.eye(self._layout.n_states) + _ADDED, (len(self._used), 1, 1))
        shares = self.expect(chains, states, states) - _ADDED
        shares[shares < _ROUNDING] = 0
        shares /= shares.sum(1, keepdims=True)
        return shares, shares

    def _of_started(
        self, chains: Chain, ahead: np.ndarray, on_exit: np.ndarray, is_reward: np.ndarray | bool
    ) -> np.ndarray:
        chain, event = self._kinds
        own = chains.take(chain)
        own_place = np.searchsorted(self._used, chain)
        ahead, on_exit = (np.insert(x[own_place], 0, 1, axis=-1) for x in (ahead, on_exit))
        ends = np.where(event[:, None, None], own.exit[..., None] * on_exit, own.transition @ ahead)
        # The grid's guard against underflow holds only for probabilities.
        sizes = ends.max(1)
        ends = np.where(sizes[:, None] == 0, 1, ends / np.maximum(sizes[:, None], 1e-300))
        logs = np.full((len(self._time), ends.shape[2]), np.nan)
        for column, end in zip(logs.T, ends.transpose(2, 0, 1), strict=True):
            table = table_of(self._layout, own._replace(exit=end))
            for chosen, place, plan in self._plans:
                column[chosen] = np.asarray(plan.checked_log_probs(table))[place]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = (logs + np.log(sizes[self._kind]))[self._started]
            return np.exp(logs[:, 1:] - logs[:, :1])

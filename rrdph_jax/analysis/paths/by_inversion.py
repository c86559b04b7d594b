"""A total's tails and the hidden path under a law of steps, by inverting the generating function.

With G(z) = E[z^R] given the time, the number u = P(R < r) + v P(R = r) is the coefficient of z^r in
G(z) (v + (1 - v) z) / (1 - z). It is found by the trapezoid rule on a circle, with Euler summation
(Abate and Whitt's method), so the work does not grow with r. The radius follows the row's Chernoff
bound, and the error is then about 1e-9 of that bound however far out in a tail r lies.

With a[s] the forward and b[s] the backward generating function, the probability of a state at visit
s is in proportion to the coefficient of z^r in a[s] b[s]. That is found on the same circle, and
checked. A row that fails is redone with sums of positive terms alone.
"""

import concurrent.futures
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.special import bdtrc

from rrdph_jax.analysis.estimates import advance
from rrdph_jax.analysis.paths.from_totals import (
    ByConvolution,
    GivenTime,
    OnLadder,
    Tail,
    path_on_grid,
    rewards_on_grid,
)
from rrdph_jax.core import Chain
from rrdph_jax.fast import Layout
from rrdph_jax.inference import count_cores
from rrdph_jax.laws import Recursion, StepLaw
from rrdph_jax.models import check_takes_totals
from rrdph_jax.support import first_of_each, label

# Aliasing is exp(-A) of the bound, and rounding errors grow by exp(A / 2). This balances the two.
DAMPING = 24.0
_EULER_TERMS = 24
_MOST_NODES = 4096
_ROWS_A_THREAD = 500
_TOLERANCE = 1e-6
_CELLS_AT_ONCE = 1e6
_MOST_CELLS = 5e7
_MOST_VISIT_STATES = 3000
# A cell of the grid costs about as much as so many multiplications in a matrix product.
_PRODUCTS_A_CELL = 500
_BLOCK = 200_000  # matrix entries at a time, to stay in the cache


class ByInversion(GivenTime):
    """For a law of steps, whose totals may be far too large for a grid."""

    @classmethod
    def of(cls, layout: Layout, chains: Chain, time: np.ndarray, event: np.ndarray) -> Self:
        # A state that no path visits must not limit the radius with its pole.
        used = _visited(chains, time, event)
        initial, transition, closing, law, *_ = super().of(layout, chains, time, event).chains
        moves = transition * used[:, :, None] * used[:, None, :]
        return cls(layout, Chain(initial * used, moves, closing, law.silenced(~used)), time)

    @property
    def law(self) -> StepLaw:
        """Each row's law."""
        return self.chains.law

    def usual_total(self) -> np.ndarray:
        return self.mean(np.zeros(len(self.time)))

    def _paths(self, reward: np.ndarray, seen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        chains = self.chains._replace(law=self.law.silenced(~seen[:, None]))
        return _smooth(ByInversion(self.layout, chains, self.time), reward, paid=False)

    def _parts(self, reward: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        return ((row, parts.sum(1)) for row, parts in _smooth(self, reward, paid=True))

    def log_pgf(self, log_z: np.ndarray) -> np.ndarray:
        """log E[z^R; time, event], for complex log z of shape (rows, nodes)."""
        initial, transition, last, *_ = self.chains
        visit = self.law.pgf_of_log(log_z)
        first_visit = initial[:, None] * visit
        next_visit = transition[:, None] * visit[..., None, :]
        last_visit, scale = advance(first_visit, next_visit, self.time - 1)
        return np.log((last_visit * last[:, None]).sum(-1)) + scale

    def first_nodes(self, reward: np.ndarray) -> np.ndarray:
        """How many nodes to try first. It is a multiple of 8, so that rows can go together."""
        return 8 * np.ceil(self.law.circle_nodes(self.time, reward) / 8).astype(int)

    def mean(self, tilt: np.ndarray, step: np.ndarray | float = 1e-30) -> np.ndarray:
        """The mean of R under the weights exp(tilt R), by a complex step."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.log_pgf((tilt + 1j * step)[:, None])[:, 0].imag / step

    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        n_parts = int(np.clip(len(reward) // _ROWS_A_THREAD, 1, count_cores()))
        parts = np.array_split(np.arange(len(reward)), n_parts)
        with concurrent.futures.ThreadPoolExecutor(n_parts) as pool:
            tails = pool.map(lambda at: self.take(at)._tail_alone(reward[at], share[at]), parts)
            return Tail(*map(np.concatenate, zip(*tails, strict=True)))

    def _tail_alone(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            tilt = self.tilt(reward)
            counts = self.first_nodes(reward)
            found = np.zeros((2, len(reward)))
            while counts.any():
                count = counts[counts > 0].min()
                rows = np.flatnonzero(counts == count)
                blocks = -(-len(rows) * count * self.chains.transition[0].size // _BLOCK)
                for part in np.array_split(rows, min(blocks, len(rows))):
                    outcome = reward[part], share[part], tilt[part]
                    *found[:, part], settled = self.take(part)._invert(*outcome, count)
                    counts[part] = np.where(settled | (count > _MOST_NODES), 0, 2 * count)
        return Tail(tilt > 0, *found)

    def tilt(self, reward: np.ndarray) -> np.ndarray:
        """The s at which the Chernoff bound G(exp(s)) exp(-s r) is about least, by bisection."""
        law = self.law
        target = np.clip(reward, 0.5, np.subtract(law.largest_total(self.time), 0.5))
        low, high = law.tilt_range(reward)
        for _ in range(16):
            middle = (low + high) / 2
            tilt = law.tilt_at(middle)
            below = self.mean(tilt) < target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return tilt

    def _invert(
        self, reward: np.ndarray, share: np.ndarray, tilt: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log value, its log error, and whether more nodes would be of no use."""
        r, v, s = reward[:, None], share[:, None], tilt[:, None]
        log_z, weights = circle(reward, tilt, count)
        logs = self.log_pgf(np.hstack([0 * s, s, log_z]))
        log_total = logs[:, :1].real
        log_bound = logs[:, 1:2].real - log_total
        logs = logs[:, 2:] - log_total
        mixed = np.exp(logs - log_bound) * (v + (1 - v) * np.exp(log_z))
        terms = np.where(s > 0, np.exp(-log_bound) - mixed, mixed) / -np.expm1(log_z)
        terms *= weights
        total, fewer = (
            (terms * euler_weights(reward + 1 < count, count, n)).sum(1) for n in (count, count - 4)
        )
        cut = np.abs(total - fewer)
        noise = np.exp(-DAMPING) + 2e-16 * (self.time + 10) * np.abs(terms).sum(1)
        unit = (log_bound - s * r)[:, 0]
        settled = ~(cut > np.maximum(1e-6 * total.real, noise))
        return np.log(np.maximum(total.real, 0)) + unit, np.log(cut + noise) + unit, settled


_GIVEN_TIME: dict[Recursion, type[GivenTime]] = {
    Recursion.GRID: ByInversion,
    Recursion.LADDER: OnLadder,
    Recursion.CONVOLUTION: ByConvolution,
}


def given_times(layout: Layout, chains: Chain, time: np.ndarray, event: np.ndarray) -> GivenTime:
    """Rows given their times, in the form that suits the law. There is a chain for each row.

    This is of the first reward, and takes no account of any others.
    """
    alone = layout.parts[0]
    if np.any(time > 1):
        check_takes_totals(alone, "the distribution of a total over several steps")
    if alone.own_recursion is not Recursion.LADDER:
        # Under `step()`, such a law is the same at every level, so the moves do not matter.
        chains = chains._replace(ages=None)
    return _GIVEN_TIME[alone.own_recursion].of(alone, chains._replace(others=()), time, event)


def circle(reward: np.ndarray, tilt: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """log z and w: Re sum(w f(z)) is f's coefficient of z^reward, times e^(tilt reward)."""
    r, s = reward[:, None], tilt[:, None]
    k = np.arange(count)
    size = 2.0 * (r + 1)
    log_radius = s - DAMPING / size
    # z = 1 would give 0 / 0 in a distribution function.
    log_radius = np.where(np.abs(log_radius) * size < 0.5, -0.5 / size, log_radius)
    log_z = log_radius + 2j * np.pi * k / size
    weights = (-1.0) ** k * np.exp(1j * log_z.imag + (s - log_radius) * r) / size
    return log_z, weights * np.where((k == 0) | (k == r + 1), 1, 2) * (k <= r + 1)


def euler_weights(
    is_whole: np.ndarray, count: int, used: int, n_terms: int = _EULER_TERMS
) -> np.ndarray:
    """Euler's taper, which ends at node `used`. It is 1 for a row whose circle `is_whole`."""
    place = np.clip(np.arange(count) - used + n_terms, -1, n_terms)
    return np.where(is_whole[:, None], 1, bdtrc(place, n_terms, 0.5))


def _visited(chains: Chain, time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """For each row, the states on some path that has its time and event."""
    starts = chains.initial > 0
    moves = chains.transition > 0
    ends = np.where(event[:, None], chains.exit > 0, moves.any(2))
    # Rows with the same zeros share their paths, and there are seldom many such patterns.
    zeros = np.hstack([starts, moves.reshape(len(time), -1), ends])
    pattern = label(*np.packbits(zeros, axis=1).T)
    used = np.zeros_like(starts)
    for first in first_of_each(pattern):
        alike = pattern == pattern[first]
        used[alike] = _on_paths(starts[first], moves[first], ends[first], time[alike])
    return used


def _on_paths(
    starts: np.ndarray, moves: np.ndarray, ends: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """For each time, the states on some path of so many visits from a start to an end."""
    ahead, behind = [starts], [ends]
    for _ in range(time.max() - 1):
        ahead.append(ahead[-1] @ moves)
        behind.append(moves @ behind[-1])
    forward, backward = np.array(ahead), np.array(behind)
    times, place = np.unique(time, return_inverse=True)
    return np.array([(forward[:t] & backward[:t][::-1]).any(0) for t in times])[place]


def _smooth(given: ByInversion, reward: np.ndarray, paid: bool) -> Iterator[tuple[int, np.ndarray]]:
    """Each row's position and path. That is NaN for a row that is impossible, or out of reach.

    With `paid`, the path holds the expected rewards in place of the probabilities.
    """
    d = given.layout.n_states
    tilt, counts = given.tilt(reward), given.first_nodes(reward)
    done = np.zeros(len(reward), bool)
    for _ in range(2):
        order = np.lexsort((counts, -given.time))
        todo = order[(~done & (counts * given.time * d <= _MOST_CELLS))[order]]
        while len(todo):
            cells = np.maximum.accumulate(counts[todo]) * given.time[todo[0]] * d
            size = max(np.sum(cells * np.arange(1, len(todo) + 1) <= _CELLS_AT_ONCE), 1)
            at, todo = todo[:size], todo[size:]
            circles = tilt[at], counts[at].max()
            found, done[at] = _on_circle(given.take(at), reward[at], *circles, paid)
            yield from zip(at[done[at]], found.swapaxes(0, 1)[done[at]], strict=True)
        counts = 4 * counts
    for row in np.flatnonzero(~done):
        yield int(row), _exactly(given.take(np.array([row])), int(reward[row]), tilt[row], paid)


def _on_circle(
    given: ByInversion, reward: np.ndarray, tilt: np.ndarray, count: int, paid: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The paths, shaped (step, row, state), and whether each row passed its check."""
    log_z, weights = circle(reward, tilt, count)
    rules = np.stack(
        [weights * euler_weights(reward + 1 < count, count, n) for n in (count, count - 4)], 1
    )
    # A first node at the tilt itself gives the Chernoff bound, and the scale at each step.
    visit = given.law.pgf_of_log(np.hstack([tilt[:, None], log_z]))
    means = given.law.tilted_mean(log_z) if paid else None
    initial, transition, last = given.chains[:3]
    transition = transition.astype(complex)
    longest = given.time.max()

    def scaled(x: np.ndarray) -> np.ndarray:
        return x * (1 / x[:, :1].real.sum(-1, keepdims=True))

    forward = [scaled(initial[:, None] * visit)]
    for _ in range(longest - 1):
        forward.append(scaled(forward[-1] @ transition * visit))
    peak = given.law.highest_probability(given.time, reward)
    found = np.zeros((longest, *last.shape))
    passed = np.ones(len(last), bool)
    backward = np.zeros_like(visit)
    for step in reversed(range(longest)):
        backward = (visit * backward) @ transition.swapaxes(1, 2)
        backward[given.time - 1 == step] = last[given.time - 1 == step, None]
        backward = scaled(backward)
        both = forward[step] * backward
        bound = both[:, 0].real.sum(1)
        full, fewer = (rules @ both[:, 1:]).real.swapaxes(0, 1)
        rounding = 2e-16 * (given.time + 10) * np.abs(weights).sum(1) * both[:, 1].real.sum(1)
        error = np.abs(full - fewer).sum(1) + np.exp(-DAMPING) * peak * bound + rounding
        passed &= (step >= given.time) | ((error < _TOLERANCE * full.sum(1)) & (bound > 1e-200))
        weighted = full if means is None else (rules[:, :1] @ (both[:, 1:] * means)).real[:, 0]
        found[step] = np.maximum(weighted, 0) / np.maximum(full, 0).sum(1, keepdims=True)
    if paid:
        within = np.arange(longest)[:, None] < given.time
        passed &= np.abs(found.sum(2).sum(0, where=within) / reward - 1) < 10 * _TOLERANCE
    return found, passed


def _exactly(given: ByInversion, reward: int, tilt: float, paid: bool) -> np.ndarray:
    """The path of one row, by the cheaper of two routes that have only positive terms."""
    law = given.law
    time = int(given.time[0])
    d = given.chains.exit.shape[1]
    visit_states = time * d
    grid_cost = visit_states * (reward + 1.0)
    if grid_cost > _MOST_CELLS or np.greater(reward, law.largest_total(time)):
        grid_cost = np.inf
    # Squaring needs a recursion that is the same at every reward.
    squaring_cost = np.inf
    if law.is_unbounded and visit_states <= _MOST_VISIT_STATES:
        squaring_cost = 1e6 + visit_states**3 * np.log2(reward + 2) / _PRODUCTS_A_CELL
    if grid_cost < squaring_cost:
        read = rewards_on_grid if paid else path_on_grid
        ((_, path),) = given.on_grid(read, np.zeros(1, int), np.array([reward]))
        return path.reshape(len(path), -1)
    if np.isfinite(squaring_cost):
        return _by_squaring(given, reward, tilt, paid)
    return np.full((time, d), np.nan)


def _by_squaring(given: ByInversion, reward: int, tilt: float, paid: bool) -> np.ndarray:
    """The path of one row, on the chain of (step, state) that takes one reward unit at a time.

    Let A hold its moves that do not pay, M = (I - A)^-1, and K = M diag(paying). Then a move from i
    to j is made in proportion to A[i, j] U[j, i], where U is the sum of K^m (M end) initial K^n M
    over m + n = reward.
    """
    initial, transition, last = (x[0] for x in given.chains[:3])
    time = int(given.time[0])
    d = len(initial)
    # Tilting keeps every power near 1, and changes all paths' probabilities by one factor.
    log_growth = given.log_pgf(np.array([[tilt + 0j]])).real.item() / time
    log_plain, log_paying = (x[0] for x in given.law.log_steps())
    plain = np.exp(log_plain - log_growth)
    paying = np.exp(log_paying + tilt)

    move = plain[:, None] * transition
    unpaid = _unpaid_runs(move, time)
    unit = unpaid * np.tile(paying, time)
    end = plain * last
    start = np.pad(initial, (0, (time - 1) * d))
    source = np.outer(unpaid[:, -d:] @ end, start)
    power, sums = _power_and_sums(unit, source, reward)

    through = (power @ source + sums @ unit) @ unpaid
    moves = np.kron(np.eye(time, k=1), move)
    leaving = (moves * through.T).sum(1)
    leaving[-d:] = (start @ power @ unpaid)[-d:] * end
    visits = leaving.reshape(time, d)
    if not visits.sum() > 1e-250:
        return np.full_like(visits, np.nan)
    units = np.einsum("ij,ji->i", sums, unpaid).reshape(time, d) * paying
    return (units if paid else visits) / visits.sum(1, keepdims=True)


def _unpaid_runs(move: np.ndarray, time: int) -> np.ndarray:
    """M, whose block (s, t) is move^(t - s) for t >= s."""
    steps = np.arange(time)
    powers = np.array([np.linalg.matrix_power(move, s) for s in steps])
    lag = steps - steps[:, None]
    blocks = np.where(lag[..., None, None] >= 0, powers[np.abs(lag)], 0.0)
    return blocks.swapaxes(1, 2).reshape(time * len(move), -1)


def _power_and_sums(unit: np.ndarray, source: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """unit^k, and the sum of unit^m source unit^n over m + n = k - 1."""
    power = np.eye(len(unit))
    sums = np.zeros_like(source)
    # Each bit doubles the exponent so far, and then adds itself.
    for bit in bin(k)[2:]:
        sums = power @ sums + sums @ power
        power = power @ power
        if bit == "1":
            sums = power @ source + sums @ unit
            power = power @ unit
    return power, sums

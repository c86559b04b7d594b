"""The distribution function of the total reward R, given the time and whether the chain ended.

With G(z) = E[z^R], the number u = P(R < r) + v P(R = r) is the coefficient of z^r in
G(z) (v + (1 - v) z) / (1 - z). It is found by the trapezoid rule on a circle, with Euler summation
(Abate and Whitt's method), so the work does not grow with r. The radius follows the row's Chernoff
bound, and the error is then about 1e-9 of that bound however far out in a tail r lies.
"""

import concurrent.futures
import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from rrdph_jax.analysis.chains import Chains, advance
from rrdph_jax.fast.sharing import label
from rrdph_jax.inference.placement import count_cores
from rrdph_jax.laws.stepwise import StepLaw

# Aliasing is exp(-A) of the bound, and rounding errors grow by exp(A / 2). This balances the two.
DAMPING = 24.0
_EULER_TERMS = 24
_MOST_NODES = 4096
_ROWS_A_THREAD = 500
_BLOCK = 200_000  # matrix entries at a time, to stay in the cache


class Tail(NamedTuple):
    """The log of u, or of 1 - u where `upper`, and the log of an estimate of its error."""

    upper: np.ndarray
    log_value: np.ndarray
    log_error: np.ndarray


@dataclasses.dataclass(frozen=True)
class Given:
    """Rows with a time of at least 1. `chains.exit` is the chance of what followed the last."""

    chains: Chains
    time: np.ndarray

    @classmethod
    def of(cls, chains: Chains, time: np.ndarray, event: np.ndarray) -> "Given":
        """Condition a chain for each row on that row's time and event."""
        last = np.where(event[:, None], chains.exit, chains.transition.sum(-1))
        assert isinstance(chains.law, StepLaw)
        # A state that no path visits must not limit the radius with its pole.
        used = _visited(chains, time, event)
        moves = chains.transition * used[:, :, None] * used[:, None, :]
        return cls(Chains(chains.initial * used, moves, last, chains.law.silenced(~used)), time)

    @property
    def law(self) -> StepLaw:
        """Each row's law."""
        assert isinstance(self.chains.law, StepLaw)
        return self.chains.law

    def usual_total(self) -> np.ndarray:
        """The mean of R."""
        return self.mean(np.zeros(len(self.time)))

    def take(self, chosen: np.ndarray) -> "Given":
        """The rows at these positions."""
        return Given(self.chains.take(chosen), self.time[chosen])

    def log_pgf(self, log_z: np.ndarray) -> np.ndarray:
        """log E[z^R; time, event], for complex log z of shape (rows, nodes)."""
        initial, transition, last, _ = self.chains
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

    def tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        """u for each row, where `share` is v. It is NaN where the time itself is impossible."""
        n_parts = int(np.clip(len(reward) // _ROWS_A_THREAD, 1, count_cores()))
        parts = np.array_split(np.arange(len(reward)), n_parts)
        with concurrent.futures.ThreadPoolExecutor(n_parts) as pool:
            tails = pool.map(lambda part: self.take(part)._tail(reward[part], share[part]), parts)
            return Tail(*map(np.concatenate, zip(*tails, strict=True)))

    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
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
            (terms * euler_weights(reward, count, n)).sum(1) for n in (count, count - 4)
        )
        cut = np.abs(total - fewer)
        noise = np.exp(-DAMPING) + 2e-16 * (self.time + 10) * np.abs(terms).sum(1)
        unit = (log_bound - s * r)[:, 0]
        settled = ~(cut > np.maximum(1e-6 * total.real, noise))
        return np.log(np.maximum(total.real, 0)) + unit, np.log(cut + noise) + unit, settled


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


def euler_weights(reward: np.ndarray, count: int, used: int) -> np.ndarray:
    """A taper that ends at node `used`, for the rows whose circle has more nodes than `count`."""
    place = np.clip(np.arange(count) - used + _EULER_TERMS, -1, _EULER_TERMS)
    return np.where(reward[:, None] + 1 < count, 1, bdtrc(place, _EULER_TERMS, 0.5))


def _visited(chains: Chains, time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """For each row, the states on some path that has its time and event."""
    starts = chains.initial > 0
    moves = chains.transition > 0
    ends = np.where(event[:, None], chains.exit > 0, moves.any(2))
    # Rows with the same zeros share their paths, and there are seldom many such patterns.
    zeros = np.hstack([starts, moves.reshape(len(time), -1), ends])
    pattern = label(*np.packbits(zeros, axis=1).T)
    used = np.zeros_like(starts)
    for first in np.unique(pattern, return_index=True)[1]:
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

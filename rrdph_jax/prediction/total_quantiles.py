"""The quantiles of a new subject's total under a summed law, whatever its time.

Given the frailty, E[z^R] takes one tridiagonal solve. The trapezoid rule in the frailty's normal
score averages that, and Euler summation inverts it (Abate and Whitt's method). Both rules are
refined until coarser ones agree with them.
"""

import concurrent.futures
import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import bdtrc, logit

from rrdph_jax.laws.summed import SummedLaw
from rrdph_jax.likelihood.placement import count_cores
from rrdph_jax.prediction.chains import Chains
from rrdph_jax.progress import Progress

# Aliasing is exp(-this), and rounding errors grow by exp(this / 2).
_DAMPING = 20.0
_EULER_TERMS = 14
_LEAST_NODES, _MOST_NODES = 32, 2**18
_WIDEST_SCORE = 6.0
_FIRST_SCORES, _MOST_SCORES = 25, 800
# The coarser rules may differ by this share of the smaller tail.
_TOLERANCE = 2e-3
_VALUES_AT_ONCE = 60_000
_CHAINS_AT_ONCE = 200


class _Found(NamedTuple):
    """At some totals: the distribution function, its slope, and how far coarser rules differ."""

    below: np.ndarray
    density: np.ndarray
    node_error: np.ndarray
    score_error: np.ndarray


def total_quantiles(chains: Chains, shares: np.ndarray, least: int) -> np.ndarray:
    """For each chain and share, the first total with so much at or below it; NaN if unsettled.

    Every visit pays `least` beside what its law gives.
    """
    n_chains = len(chains.exit)
    parts = np.array_split(np.arange(n_chains), -(-n_chains // _CHAINS_AT_ONCE))

    def of_part(part: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            own = chains.take(np.repeat(part, len(shares)))
            search = _Search(own, np.tile(shares, len(part)), least)
            return search.solve().reshape(len(part), -1)

    found = []
    with concurrent.futures.ThreadPoolExecutor(count_cores()) as pool, Progress(None) as say:
        for values in pool.map(of_part, parts):
            found.append(values)
            say(f"quantiles: {sum(map(len, found)):,} of {n_chains:,}")
    return np.concatenate(found)


@dataclasses.dataclass
class _Search:
    """A chain for each share that is sought."""

    chains: Chains
    share: np.ndarray
    least: int

    def __post_init__(self) -> None:
        assert isinstance(self.chains.law, SummedLaw)
        self.law = self.chains.law
        has_frailty = self.law.frailty_spread()[:, 0] > 1e-6
        self.n_scores = np.where(has_frailty, _FIRST_SCORES, 1)
        self.extra_nodes = np.ones(len(self.share))

    def solve(self) -> np.ndarray:
        """The quantiles."""
        total = self._guess()
        result = np.full(len(total), np.nan)
        todo = np.flatnonzero(np.isfinite(total))
        while len(todo):
            total[todo], found = self._root(todo, total[todo])
            allowed = _TOLERANCE * np.minimum(self.share, 1 - self.share)[todo]
            few_nodes = ~(found.node_error < allowed / 10)
            few_scores = ~(found.score_error < allowed)
            settled = todo[~few_nodes & ~few_scores]
            result[settled] = total[settled]
            self.extra_nodes[todo[few_nodes]] *= 2
            self.n_scores[todo[few_scores]] = 2 * self.n_scores[todo[few_scores]] - 1
            affordable = (self.extra_nodes[todo] <= 64) & (self.n_scores[todo] <= _MOST_SCORES)
            todo = todo[(few_nodes | few_scores) & affordable & np.isfinite(found.below)]
        return result

    def _guess(self) -> np.ndarray:
        """The quantile of an exponential total with the mean that there is without frailty."""
        initial, transition, exit, _ = self.chains
        step = np.full(exit.shape, -1e-30j) * (self.law.means + self.least)
        mean = -_transform(initial, transition, exit, step).imag / 1e-30
        guess = -np.log1p(-self.share) * mean
        return np.round(guess) if self.law.is_discrete else guess

    def _root(self, rows: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, _Found]:
        """Newton's method on the logit against the log of the total, within a bracket."""
        whole = float(self.law.is_discrete)
        low, high = np.full(len(rows), -whole), np.full(len(rows), np.inf)
        last = np.full((4, len(rows)), np.nan)
        live = np.arange(len(rows))
        for _ in range(200):
            at, share = total[live], self.share[rows[live]]
            last[:, live] = found = self._evaluate(rows[live], at)
            below = np.clip(found.below, 1e-12, 1 - 1e-12)
            enough = found.below >= share
            high[live] = np.where(enough, at, high[live])
            low[live] = np.where(enough, low[live], at)
            if whole:
                low[live] = np.where(
                    enough & (found.below - found.density < share), at - 1, low[live]
                )
            slope = np.maximum(found.density, 1e-300) * (at + whole) / (below * (1 - below))
            step = np.clip((logit(share) - logit(below)) / slope, -5, 5)
            total[live] = _next_try(
                (at + whole) * np.exp(step) - whole, low[live], high[live], whole
            )
            close = (np.abs(step) < 1e-7) & (at > 1e7 * whole)
            bracketed = high[live] - low[live] <= np.maximum(whole, 1e-9 * at)
            total[live] = np.select([bracketed, close], [high[live], at], total[live])
            live = live[~(bracketed | close | np.isnan(found.below))]
            if not len(live):
                break
        last[:, live] = np.nan
        return total, _Found(*last)

    def _evaluate(self, rows: np.ndarray, total: np.ndarray) -> _Found:
        sizes = np.column_stack([self._n_nodes(rows, total), self.n_scores[rows]])
        found = np.full((4, len(rows)), np.nan)
        for n_nodes, n_scores in np.unique(sizes[sizes[:, 0] <= _MOST_NODES], axis=0):
            alike = np.flatnonzero((sizes == [n_nodes, n_scores]).all(1))
            n_parts = min(len(alike) * n_nodes * n_scores // _VALUES_AT_ONCE + 1, len(alike))
            for part in np.array_split(alike, n_parts):
                chains = self.chains.take(rows[part])
                found[:, part] = _invert(chains, total[part], self.least, n_nodes, n_scores)
        return _Found(*found)

    def _n_nodes(self, rows: np.ndarray, total: np.ndarray) -> np.ndarray:
        """Enough to show the lumps that single paths leave, which are as wide as their noise."""
        central = jax.tree.map(lambda x: x[rows], self.law).at_frailty(np.zeros(1))
        means = np.maximum(central.means + self.least, 1e-300)
        noise = np.maximum((central.variance() / means).max(1), self.least * 1e-3) / (
            total + 1e-300
        )
        width = np.sqrt(noise + np.minimum(self.law.frailty_spread()[rows, 0], 1) ** 2)
        count = (_LEAST_NODES - 4 + 1.6 / np.maximum(width, 1e-9)) * self.extra_nodes[rows]
        return 8 * np.ceil(2 ** (np.ceil(2 * np.log2(count)) / 2) / 8).astype(int)


def _next_try(wanted: np.ndarray, low: np.ndarray, high: np.ndarray, whole: float) -> np.ndarray:
    """The wanted total if it is well within the bracket, and else the bracket's middle."""
    middle = np.sqrt(np.maximum(low + whole, 1e-3 * (high + whole)) * (high + whole)) - whole
    if not whole:
        return np.where((wanted > low) & (wanted < high), wanted, middle)
    inside = (wanted > low - 0.5) & (wanted < high + 0.5)
    return np.clip(
        np.ceil(np.where(inside, wanted, middle)), low + 1, np.maximum(high - 1, low + 1)
    )


def _invert(chains: Chains, total: np.ndarray, least: int, n_nodes: int, n_scores: int) -> _Found:
    law = chains.law
    assert isinstance(law, SummedLaw)
    r = total[:, None]
    k = np.arange(n_nodes)
    size = 2 * (r + law.is_discrete)
    log_z = (-_DAMPING + 2j * np.pi * k) / size
    weights = (-1.0) ** k * np.where(k == 0, 1, 2) * np.exp(_DAMPING / 2) / size
    tapers = [_taper(n_nodes, used) for used in (n_nodes, n_nodes - 6)]
    gap = -log_z
    if law.is_discrete:
        # The nodes lie on a circle, all of which a small total takes.
        weights = weights * np.exp(log_z) * np.where(k == r + 1, 0.5, k <= r)
        tapers = [np.where(r + 1 < n_nodes, 1, taper) for taper in tapers]
        gap = -np.expm1(log_z)

    scores = np.linspace(-1, 1, n_scores) * _WIDEST_SCORE * (n_scores > 1)
    own = jax.tree.map(lambda x: x[:, None, None], law).at_frailty(scores[:, None, None])
    log_visit = own.log_transform(log_z[:, None, :, None]) + least * log_z[:, None, :, None]
    initial, transition, exit = (x[:, None, None] for x in chains[:3])
    terms = _transform(initial, transition, exit, log_visit) * weights[:, None]
    normal = np.exp(-(scores**2) / 2)

    def averaged(terms: np.ndarray, taper: np.ndarray, stride: int = 1) -> np.ndarray:
        at_scores = (terms.real * np.atleast_2d(taper)[:, None]).sum(2)[:, ::stride]
        return at_scores @ normal[::stride] / normal[::stride].sum()

    summed = terms / gap[:, None]
    below = averaged(summed, tapers[0])
    errors = below - averaged(summed, tapers[1]), below - averaged(summed, tapers[0], 2)
    return _Found(below, averaged(terms, tapers[0]), *np.abs(errors))


def _taper(count: int, used: int) -> np.ndarray:
    place = np.clip(np.arange(count) - used + _EULER_TERMS, -1, _EULER_TERMS)
    return bdtrc(place, _EULER_TERMS, 0.5)


def _transform(
    initial: np.ndarray, transition: np.ndarray, exit: np.ndarray, log_visit: np.ndarray
) -> np.ndarray:
    """E[the product of the visits' factors], for a chain that moves one level at a time.

    Going up the levels, x[j] = value + onward x[j + 1], where x[j] is that from a visit to j.
    """
    d = exit.shape[-1]
    factor = np.exp(log_visit)
    value = onward = np.zeros(())
    sweep = []
    for j in range(d):
        down = transition[..., j, j - 1] if j else 0.0
        up = transition[..., j, j + 1] if j + 1 < d else 0.0
        scale = factor[..., j] / (1 - factor[..., j] * (transition[..., j, j] + down * onward))
        value, onward = scale * (exit[..., j] + down * value), scale * up
        sweep.append((value, onward))
    from_level = whole = np.zeros(())
    for j, (value, onward) in reversed(list(enumerate(sweep))):
        from_level = value + onward * from_level
        whole = whole + initial[..., j] * from_level
    return whole

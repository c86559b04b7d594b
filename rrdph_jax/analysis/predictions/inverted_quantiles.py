"""The quantiles of a new subject's total under a law without steps, whatever its time.

Given the frailty, E[z^R] takes one tridiagonal solve. The trapezoid rule in the frailty's normal
score averages that, and Euler summation inverts it (Abate and Whitt's method). Both rules are
refined until coarser ones agree with them. A quantile that this does not settle with little work
comes from `mixture_quantiles`.
"""

import concurrent.futures
import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logit, ndtri

from rrdph_jax.analysis.estimates import forward
from rrdph_jax.analysis.paths import euler_weights
from rrdph_jax.analysis.predictions.mixture_quantiles import mixture_quantile
from rrdph_jax.core import Chain
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import Layout
from rrdph_jax.inference import count_cores
from rrdph_jax.laws import SummedLaw
from rrdph_jax.support import Progress

# Aliasing is exp(-damping) of an upper tail, or of 1 in a lower one, and other errors grow by
# exp(damping / 2). Those are the larger with frailty, and in far tails, which take light damping.
_DAMPING, _LIGHT_DAMPING = 20.0, 13.0
_FAR = 1e-5
_EULER_TERMS = 14
_LEAST_NODES, _MOST_FIRST_NODES = 32, 2048
# The most nodes x scores before the mixture is tried, and the most of those x states after.
_FEW_VALUES, _MOST_VALUES = 2**15, 2**22
_FIRST_SCORES, _MOST_SCORES = 37, 1200
# The error allowed, as a share of the smaller tail.
_TOLERANCE = 2e-3
# The share of that tail which aliasing, or the frailties past the widest score, may hold.
_NEGLIGIBLE = 1e-5
# Laws clip a frailty at 1e100, so they say nothing of totals near that.
_LARGEST_TOTAL = 1e80
_VALUES_AT_ONCE = 60_000
_CHAINS_AT_ONCE = 200


class _Tails(NamedTuple):
    """At some totals: the tail on the share's side, the density, and estimates of the tail's error.

    More nodes lessen the first error, more scores the second, and nothing the third.
    """

    tail: np.ndarray
    density: np.ndarray
    node_error: np.ndarray
    score_error: np.ndarray
    rounding_error: np.ndarray


def total_quantiles(layout: Layout, chains: Chain, shares: np.ndarray) -> np.ndarray:
    """For each chain and share, the first total with so much at or below it; NaN if unsettled."""
    n_chains = len(chains.exit)
    parts = np.array_split(np.arange(n_chains), -(-n_chains // _CHAINS_AT_ONCE))

    def of_part(part: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            own = chains.take(np.repeat(part, len(shares)))
            return _quantiles(layout, own, np.tile(shares, len(part))).reshape(len(part), -1)

    found = []
    with concurrent.futures.ThreadPoolExecutor(count_cores()) as pool, Progress(None) as say:
        for values in pool.map(of_part, parts):
            found.append(values)
            say(f"quantiles: {sum(map(len, found)):,} of {n_chains:,}")
    return np.concatenate(found)


def _quantiles(layout: Layout, chains: Chain, share: np.ndarray) -> np.ndarray:
    """The quantile of each chain at its own share, by the cheapest method that settles it."""
    search = _Search(chains, share, layout.least, _FEW_VALUES)
    found, guess = search.solve(), search.guess()
    for row in np.flatnonzero(np.isnan(found)):
        found[row] = mixture_quantile(layout, chains.take(np.array([row])), share[row], guess[row])
    if (left := np.isnan(found)).any():
        most = _MOST_VALUES // max(layout.n_states, 4)
        found[left] = _Search(chains.take(left), share[left], layout.least, most).solve()
    return found


@dataclasses.dataclass
class _Search:
    """A chain for each share that is sought. Every visit pays `least` beside its law's draw."""

    chains: Chain
    share: np.ndarray
    least: int
    most_values: int

    def __post_init__(self) -> None:
        self.law = self.chains.law
        self.whole = float(self.law.is_discrete)
        has_frailty = self.law.frailty_spread()[:, 0] > 1e-12
        self.n_scores = np.where(has_frailty, _FIRST_SCORES, 1)
        self.extra_nodes = np.ones(len(self.share))
        self.tail = np.minimum(self.share, 1 - self.share)
        # 1 where the smaller tail grows with the total, and -1 where it falls.
        self.sign = np.where(self.share > 0.5, -1, 1)

    def solve(self) -> np.ndarray:
        """The quantiles; NaN where the work allowed does not bring the errors within bounds."""
        total = self.guess()
        result = np.full(len(total), np.nan)
        todo = np.flatnonzero(np.isfinite(total))
        while len(todo):
            total[todo], found = self._root(todo, total[todo])
            allowed = _TOLERANCE * self.tail[todo]
            excess = self._excess(todo, found.tail)
            agrees = (excess > -allowed / 10) & (excess - self.whole * found.density < allowed / 10)
            few_scores = found.score_error > allowed / 2
            few_nodes = (found.node_error > allowed / 10) | ~(agrees | few_scores)
            is_sound = (found.rounding_error < allowed / 10) & np.isfinite(found).all(0)
            settled = todo[is_sound & ~few_nodes & ~few_scores]
            result[settled] = total[settled]
            self.extra_nodes[todo[few_nodes]] *= 2
            self.n_scores[todo[few_scores]] = 2 * self.n_scores[todo[few_scores]] - 1
            affordable = (self.extra_nodes[todo] < 2**16) & (self.n_scores[todo] <= _MOST_SCORES)
            todo = todo[(few_nodes | few_scores) & affordable & is_sound]
        return result

    def guess(self) -> np.ndarray:
        """The quantile of an exponential total with the mean that there is without frailty."""
        means = np.broadcast_to(self.law.nominal_mean(), self.chains.exit.shape) + self.least
        mean = -_transform(self.chains, -1e-100j * means, False).imag / 1e-100
        guess = -np.log1p(-self.share) * mean
        return np.round(guess) if self.whole else guess

    def _excess(self, rows: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """The distribution function less the share."""
        return self.sign[rows] * (tail - self.tail[rows])

    def _root(self, rows: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, _Tails]:
        """Newton's method on the logit against the log of the total, within a bracket.

        It stops early where the rules are too coarse to tell on which side the root lies.
        """
        whole = self.whole
        low, high = np.full(len(rows), -whole), np.full(len(rows), np.inf)
        at_root = np.full((len(_Tails._fields), len(rows)), np.nan)
        live = np.arange(len(rows))
        for turn in range(200):
            at, wanted = total[live], self.tail[rows[live]]
            found = self._evaluate(rows[live], at)
            excess = self._excess(rows[live], found.tail)
            enough = excess >= 0
            high[live] = np.where(enough, at, high[live])
            low[live] = np.where(enough, low[live], at)
            if whole:
                low[live] = np.where(enough & (excess < found.density), at - 1, low[live])
            tail = np.clip(found.tail, 1e-12 * wanted, 1 - 1e-12)
            slope = np.maximum(found.density, 1e-300) * (at + whole) / (tail * (1 - tail))
            step = np.clip(self.sign[rows[live]] * (logit(wanted) - logit(tail)) / slope, -5, 5)
            if turn > 10 and turn % 2:
                # Newton's steps may creep among lumps. One that leaves the bracket bisects it.
                step = np.where(enough, -5, 5)
            total[live] = _next_try(
                (at + whole) * np.exp(step) - whole, low[live], high[live], whole
            )
            close = (np.abs(excess) < 1e-7 * wanted) & (at > 1e7 * whole)
            error = found.node_error + found.score_error + found.rounding_error
            close |= error > np.maximum(np.abs(excess), _TOLERANCE * wanted)
            close |= np.isnan(excess)
            bracketed = high[live] - low[live] <= np.maximum(whole, 1e-12 * at)
            total[live] = np.select([close, bracketed], [at, high[live]], total[live])
            at_root[:, live] = np.where(close | enough, found, at_root[:, live])
            live = live[~(bracketed | close)]
            if not len(live):
                break
        at_root[:, live] = np.nan
        return total, _Tails(*at_root)

    def _evaluate(self, rows: np.ndarray, total: np.ndarray) -> _Tails:
        """NaN where a total is NaN, or would take more than the work allowed."""
        # Past this frequency, the transform of a normal lump of width 1 is negligible.
        frequency = np.sqrt(-2 * np.log(_NEGLIGIBLE * self.tail[rows]))
        needed = _LEAST_NODES - 4 + frequency / np.pi / self._lump_width(rows, total)
        count = np.minimum(needed, _MOST_FIRST_NODES) * self.extra_nodes[rows]
        if self.whole:
            count = np.minimum(count, np.maximum(total + 2, _LEAST_NODES))
        count = 8 * np.ceil(2 ** (np.ceil(2 * np.log2(count)) / 2) / 8)
        sizes = np.column_stack([count, self.n_scores[rows]])
        possible = (sizes.prod(1) <= self.most_values) & (total < _LARGEST_TOTAL)
        possible &= total + self.whole > 1 / _LARGEST_TOTAL
        values = np.full((len(_Tails._fields), len(rows)), np.nan)
        for n_nodes, n_scores in np.unique(sizes[possible].astype(int), axis=0):
            alike = np.flatnonzero(possible & (sizes == [n_nodes, n_scores]).all(1))
            n_parts = min(len(alike) * n_nodes * n_scores // _VALUES_AT_ONCE + 1, len(alike))
            for part in np.array_split(alike, n_parts):
                sought = self.chains.take(rows[part]), self.share[rows[part]], total[part]
                values[:, part] = _invert(*sought, self.least, n_nodes, n_scores, needed[part])
        return _Tails(*values)

    def _lump_width(self, rows: np.ndarray, total: np.ndarray) -> np.ndarray:
        """The standard deviation of a path's total as a share of it, if the draws pay most of it.

        Single paths leave lumps of that width, which the nodes must be enough to show.
        """
        central = jax.tree.map(lambda x: x[rows], self.law).at_frailty(np.zeros(1))
        drawn = 0.5 if self.least else 1.0
        noise = central.lump_noise().max(1) / (total + 1e-300)
        spread = np.minimum(self.law.frailty_spread()[rows, 0], 1)
        return np.sqrt(drawn * noise + (drawn * spread) ** 2)


def _next_try(wanted: np.ndarray, low: np.ndarray, high: np.ndarray, whole: float) -> np.ndarray:
    """The wanted total if it is well within the bracket, and else the bracket's middle."""
    middle = np.sqrt(np.maximum(low + whole, 1e-3 * (high + whole)) * (high + whole)) - whole
    if not whole:
        return np.where((wanted > low) & (wanted < high), wanted, middle)
    inside = (wanted > low - 0.5) & (wanted < high + 0.5)
    return np.clip(
        np.ceil(np.where(inside, wanted, middle)), low + 1, np.maximum(high - 1, low + 1)
    )


def _invert(
    chains: Chain,
    share: np.ndarray,
    total: np.ndarray,
    least: int,
    n_nodes: int,
    n_scores: int,
    nodes_for_lumps: np.ndarray,
) -> _Tails:
    """The smaller tail is inverted itself, so that its errors are small beside it."""
    law = chains.law
    upper = share > 0.5
    negligible = _NEGLIGIBLE * np.minimum(share, 1 - share)
    damping = np.where((n_scores > 1) | (share > 1 - _FAR), _LIGHT_DAMPING, _DAMPING)
    damping = np.where(upper, damping, np.maximum(damping, -np.log(negligible)))[:, None]
    r = total[:, None]
    k = np.arange(n_nodes)
    size = 2 * (r + law.is_discrete)
    log_z = (-damping + 2j * np.pi * k) / size
    weights = (-1.0) ** k * np.where(k == 0, 1, 2) * np.exp(damping / 2) / size
    is_exact = law.is_discrete & (r + 1 < n_nodes)
    fewer = n_nodes - max(6, n_nodes // 8)
    taper, shorter = (
        euler_weights(is_exact[:, 0], n_nodes, n, _EULER_TERMS) for n in (n_nodes, fewer)
    )
    gap = -log_z
    if law.is_discrete:
        # The nodes lie on a circle, all of which a small total takes.
        weights = weights * np.exp(log_z) * np.where(k == r + 1, 0.5, k <= r)
        gap = -np.expm1(log_z)

    widest = np.maximum(6, -ndtri(negligible))[:, None]
    scores = np.linspace(-1, 1, n_scores) * widest * (n_scores > 1)
    normal = np.exp(-(scores**2) / 2)
    own = jax.tree.map(lambda x: x[:, None, None], law).at_frailty(scores[..., None, None])
    log_visit = own.log_transform(log_z[:, None, :, None]) + least * log_z[:, None, :, None]
    terms = _transform(chains, log_visit, upper[:, None, None])
    terms *= weights[:, None]

    def averaged(values: np.ndarray, chosen: slice = np.s_[:]) -> np.ndarray:
        return (values * normal)[:, chosen].sum(1) / normal[:, chosen].sum(1)

    def summed(terms: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return np.einsum("csk,ck->cs", terms, factors)

    at_scores = summed(terms, taper / gap).real
    tail = averaged(at_scores)
    density = averaged(summed(terms, taper).real)
    density = np.where(upper, (size[:, 0] == 2) * law.is_discrete - density, density)
    # One coarser rule might agree by chance. All three, or both parts of a complex number, cannot.
    coarser = [averaged(at_scores, np.s_[first::3]) for first in range(min(n_scores, 3))]
    # A frailty's own quantiles are good to about this probability.
    rounding = 2e-16 * (n_scores > 1) + 1e-15 * averaged(summed(np.abs(terms), taper / np.abs(gap)))
    # Lumps that are too close for the nodes to show move the tail by at most the mass of one.
    lumps = np.where(is_exact[:, 0], 0, np.abs(density) * size[:, 0] / n_nodes)
    lumps_of_least = np.zeros(len(total))
    if least > 1:
        lumps_of_least = averaged(_unsmoothed(chains, own, total, least, n_nodes))
    lumps = np.where(n_nodes < nodes_for_lumps, lumps, np.minimum(lumps, lumps_of_least))
    node_error = np.abs(averaged(summed(terms, (taper - shorter) / gap))) + lumps / 5
    return _Tails(tail, density, node_error, np.abs(tail - coarser).max(0), rounding)


def _unsmoothed(
    chains: Chain, at_scores: SummedLaw, total: np.ndarray, least: int, n_nodes: int
) -> np.ndarray:
    """At each score, a bound on the lumps of the paths on which `least` pays half of the total.

    It is the chance of so many visits, each weighted by the modulus of its draw's characteristic
    function at the lowest frequency that such lumps have and the nodes lack.
    """
    frequency = np.pi * np.clip((n_nodes - _EULER_TERMS) / (total + 1), 1 / least, 1)
    modulus = np.exp(at_scores.log_transform(1j * frequency[:, None, None, None]).real)
    first = chains.initial[:, None] * modulus[:, :, 0]
    visits = np.clip(np.ceil(total / least / 2), 1, 2.0**62).astype(np.int64)
    last, scale = forward(first, Moves.of(chains), visits - 1, lambda x, _: x[:, None] * modulus)
    return last.sum(-1) * np.exp(scale)


def _transform(chains: Chain, log_visit: np.ndarray, complement: np.ndarray | bool) -> np.ndarray:
    """E[the product of the visits' factors], or 1 less that, for moves of one level at a time.

    Going up the levels, x[j] = value + onward x[j + 1], where x[j] is that from a visit to j.
    `rest` is 1 - onward. Nothing is taken from 1, so long times and far tails keep their digits.
    """
    moves, d = Moves.of(chains), chains.exit.shape[1]

    def spread(x: np.ndarray) -> np.ndarray:
        return np.expand_dims(x, tuple(range(1, log_visit.ndim - 1)))

    visits = [(np.exp(x), -np.expm1(x)) for x in np.moveaxis(log_visit, -1, 0)]
    transition, exit = map(spread, moves.settled())
    value = rest = np.zeros(())
    sweep = []
    for j, (factor, lost) in enumerate(visits):
        down = factor * transition[..., j, j - 1] if j else 0.0
        up = factor * transition[..., j, j + 1] if j + 1 < d else 0.0
        ends = factor * exit[..., j]
        rest = lost + ends + down * rest
        scale = 1 / (rest + up)
        value, rest = scale * (np.where(complement, lost, ends) + down * value), scale * rest
        sweep.append((value, scale * up))
    x = [np.zeros(())] * (d + 1)
    for j, (value, onward) in reversed(list(enumerate(sweep))):
        x[j] = value + onward * x[j + 1]
    # Where the moves change with age, the visits before they settle are taken one by one.
    for visit in range(moves.unsettled.max(), 0, -1):
        transition, exit = map(spread, moves.after(visit))
        near = (range(max(j - 1, 0), min(j + 2, d)) for j in range(d))
        later = [sum(transition[..., j, k] * x[k] for k in own) for j, own in enumerate(near)]
        x = [
            np.where(complement, lost, factor * exit[..., j]) + factor * later[j]
            for j, (factor, lost) in enumerate(visits)
        ]
    return np.asarray(sum(spread(chains.initial)[..., j] * x[j] for j in range(d)))

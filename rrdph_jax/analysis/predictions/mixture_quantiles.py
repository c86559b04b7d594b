"""A quantile of a new subject's total, from the finite mixture over times and sums of rungs.

    P(R <= r) = sum over t and K of P(time t, K) P(the draws <= r - least t | their summed means)

Every term is positive and in closed form, so neither lumps nor far tails do harm. But the work
grows with the square of the time.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.special import logsumexp

from rrdph_jax.analysis.estimates import forward
from rrdph_jax.analysis.paths import OnLadder
from rrdph_jax.core import Chain
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import MAX_TIME, Layout, longest_time
from rrdph_jax.laws import Recursion, summed_means

_MOST_CELLS = 2_000_000
# The share of the smaller tail that longer times may hold, and by which a quantile may miss.
_MIXTURE_TOLERANCE = 1e-5


def mixture_quantile(layout: Layout, chain: Chain, share: float, guess: float) -> float:
    """One chain's quantile; NaN if its means are not on a line, or its times are too long."""
    is_upper, tail = share > 0.5, min(share, 1 - share)
    if layout.own_recursion is not Recursion.LADDER or not np.isfinite(guess):
        return np.nan
    n_visits = _enough_visits(layout, chain, np.log(_MIXTURE_TOLERANCE) + np.log(tail))
    if n_visits is None:
        return np.nan
    ladder = OnLadder(layout, chain, np.array([n_visits]))
    log_weights = ladder.log_endings()
    time = np.arange(1.0, n_visits + 1)[:, None]
    bottom = jax.tree.map(lambda x: x[:, :1], chain.law)
    sums = np.arange(log_weights.shape[1])
    means = summed_means(layout.span, bottom.means, chain.law.means[:, -1:], time, sums)

    def excess(total: float) -> float:
        """The log of the tail over the one sought, signed so that it grows with the total."""
        count = int(np.sum(layout.least * time <= total))
        logs = np.full(log_weights.shape, 0.0 if is_upper else -np.inf)
        if count:
            cells = np.s_[:count, : layout.span * count + 1]
            law = bottom.with_means(np.maximum(means[cells], 1e-300))
            tails = law.log_tails(total - layout.least * time[:count])
            logs[cells] = tails.above if is_upper else tails.below
        return float(logsumexp(log_weights + logs) - np.log(tail)) * (-1 if is_upper else 1)

    return _first_enough(excess, guess, chain.law.is_discrete)


def _enough_visits(layout: Layout, chain: Chain, log_chance: float) -> int | None:
    """A time that is exceeded with at most this chance, or None if its grid is too large."""
    most = longest_time(layout) if layout.span else MAX_TIME // layout.n_states
    times = np.unique(np.geomspace(1, most, 100).astype(int))
    times = times[times * (layout.span * times + 1) <= _MOST_CELLS]
    copies = chain.take(0 * times)
    running, scale = forward(copies.initial, Moves.of(copies), times)
    enough = times[np.log(running.sum(1)) + scale <= log_chance]
    return int(enough[0]) if len(enough) else None


def _first_enough(excess: Callable[[float], float], guess: float, is_discrete: bool) -> float:
    """The least total whose excess is at least 0, by bisection; NaN if no float is that total."""
    whole = float(is_discrete)
    low, high, at_low, at_high = -whole, np.inf, -np.inf, np.inf
    total, factor = max(guess, 0.0 if is_discrete else 1e-300), 2.0
    while low < total < high:
        if np.isnan(found := excess(total)):
            return np.nan
        if found >= 0:
            high, at_high = total, found
        else:
            low, at_low = total, found
        if high - low <= whole or at_high - at_low < _MIXTURE_TOLERANCE:
            return high
        factor = min(factor * factor, 1e20)
        if high == np.inf:
            total = (low + whole) * factor
        elif low == -whole:
            total = high / factor if high > 1e-280 else 0.0
        else:
            total = np.sqrt(low + whole) * np.sqrt(high + whole) - whole
        if is_discrete:
            total = np.clip(np.floor(total), low + 1, high - 1)
    return np.nan

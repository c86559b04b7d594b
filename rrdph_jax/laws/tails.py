"""Both tails of gamma and beta variables in logs, however far out. This is NumPy, for predictions.

Where a tail underflows, it is the density over the density's rate of decay. That is then within
about 0.1% of it.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from rrdph_jax.laws.densities import log_beta_density, log_gamma_density, log_ratio

_UNDERFLOW = 1e-280
# SciPy's series for a gamma's tails is cut short at shapes above this, where one term serves.
_LARGE_SHAPE = 1e5
# A gamma variable with so many times the shape of another is a constant beside it.
_CONSTANT = 1e10
_MOST_LOGIT = 400.0
# The trapezoid rule's error is about the square of its difference from that with half the nodes.
_HALF_RULE_ERROR = 1e-3
_SCORE_ERROR = 1e-6


class LogTails(NamedTuple):
    """The logs of the probabilities of at most a value, and of more."""

    below: np.ndarray
    above: np.ndarray

    @classmethod
    def of_one(cls, log_tail: np.ndarray, is_below: np.ndarray) -> "LogTails":
        """From the log of one tail, which should be the smaller."""
        log_tail = np.minimum(log_tail, 0)
        with np.errstate(divide="ignore"):
            other = np.log(-np.expm1(log_tail))
        return cls(np.where(is_below, log_tail, other), np.where(is_below, other, log_tail))

    @classmethod
    def of_score(cls, score: np.ndarray) -> "LogTails":
        """The inverse of `score`."""
        return cls(special.log_ndtr(score), special.log_ndtr(-score))

    def score(self) -> np.ndarray:
        """The standard normal value with the same tails."""
        return np.where(self.below < self.above, 1, -1) * special.ndtri_exp(np.minimum(*self))

    def swapped(self, where: np.ndarray | bool = True) -> "LogTails":
        """With the tails changed over."""
        below, above = self
        return LogTails(np.where(where, above, below), np.where(where, below, above))


def gamma_tails(shape: np.ndarray, x: np.ndarray) -> LogTails:
    """The tails at x of a gamma variable of scale 1."""
    shape, x = np.broadcast_arrays(shape, x)
    with np.errstate(all="ignore"):
        tail = special.gammainc(shape, x)
        is_below = tail < 0.5
        tail[~is_below] = special.gammaincc(shape[~is_below], x[~is_below])
        logs = np.log(tail)
        far = tail < _UNDERFLOW
        logs[far] = log_gamma_density(shape[far], x[far]) - np.log(np.abs(shape - x)[far])
        large = (shape > _LARGE_SHAPE) & ((x - shape) ** 2 > 9 * shape)
        logs[large] = _by_saddle_point(shape[large], x[large])
    return LogTails.of_one(logs, is_below)


def _by_saddle_point(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The log of the smaller tail, by Barndorff-Nielsen's formula."""
    root_deviance = np.sqrt(2 * (x - shape - shape * log_ratio(x, shape, x - shape)))
    wald = np.abs(x - shape) / np.sqrt(shape)
    return special.log_ndtr(-root_deviance - np.log(wald / root_deviance) / root_deviance)


def beta_tails(a: np.ndarray, b: np.ndarray, logit: np.ndarray) -> LogTails:
    """The tails at this logit of a Beta(a, b) variable."""
    # A probability near 1 would lose its complement, so the variable is mirrored there.
    mirrored = logit > 0
    a, b, logit = np.broadcast_arrays(np.where(mirrored, b, a), np.where(mirrored, a, b), logit)
    logit = -np.abs(logit)
    found = np.empty((2, *logit.shape))
    limit = b > _CONSTANT * (1 + a)
    found[:, limit] = gamma_tails(
        a[limit], np.exp(np.maximum(logit, -_MOST_LOGIT)[limit]) * b[limit]
    )
    found[:, ~limit] = _beta_tails(a[~limit], b[~limit], logit[~limit])
    return LogTails(*found).swapped(mirrored)


def _beta_tails(a: np.ndarray, b: np.ndarray, logit: np.ndarray) -> LogTails:
    q = special.expit(logit)
    with np.errstate(all="ignore"):
        tail = special.betainc(a, b, q)
        is_below = (tail < 0.999) | (logit < -_MOST_LOGIT)
        tail[~is_below] = special.betaincc(a[~is_below], b[~is_below], q[~is_below])
        logs = np.log(tail)
        far = (tail < _UNDERFLOW) | (logit < -_MOST_LOGIT)
        a, b, q = a[far], b[far], q[far]
        logs[far] = _log_density(a, b, logit[far]) - np.log(np.abs(a - (a + b) * q))
    return LogTails.of_one(logs, is_below)


def _log_density(a: np.ndarray, b: np.ndarray, logit: np.ndarray) -> np.ndarray:
    """The log density of a beta's logit, which is a straight line far from 0."""
    near = np.clip(logit, -_MOST_LOGIT, _MOST_LOGIT)
    return log_beta_density(a, b, np.exp(near)) + np.where(logit < 0, a, -b) * (logit - near)


def contest_tails(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> LogTails:
    """The tails at 0 of a Beta(c, d) less a Beta(a, b).

    Each value is an integral. But the normal score is smooth in log b. So if only b varies along
    the last axis, a few of them give all those of a row, by Chebyshev interpolation. A row for
    which that fails has each computed.
    """
    a, b, c, d = np.broadcast_arrays(a, b, c, d)
    if any(np.any(x != x[..., :1]) for x in (a, c, d)):
        return _contest(a, b, c, d)
    shape = b.shape
    a, b, c, d = (x.reshape(-1, shape[-1]) for x in (a, b, c, d))
    scores = np.empty(b.shape)
    low, high = np.log(b.min(1, keepdims=True)), np.log(b.max(1, keepdims=True))
    half_width = np.maximum((high - low) / 2, 1e-9)
    todo = np.arange(len(b))
    for count in (n for n in (10, 24, 60) if n < shape[-1] / 1.5):
        nodes = chebyshev.chebpts1(count)
        at_nodes = np.exp(low[todo] + half_width[todo] * (1 + nodes))
        values = _contest(a[todo, :1], at_nodes, c[todo, :1], d[todo, :1]).score()
        with np.errstate(invalid="ignore"):
            series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1)) @ values.T
            size = np.maximum(np.abs(values).min(1), 1)
            settled = np.abs(series[-2:]).max(0) < 10 * _SCORE_ERROR * size
        done = todo[settled]
        places = (np.log(b[done]) - low[done]) / half_width[done] - 1
        scores[done] = chebyshev.chebval(places, series[:, settled, None], tensor=False)
        todo = todo[~settled]
    scores[todo] = _contest(a[todo], b[todo], c[todo], d[todo]).score()
    return LogTails.of_score(scores.reshape(shape))


def _contest(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> LogTails:
    """The narrower variable's density is integrated against the smaller tail of the wider."""
    arrays = np.broadcast_arrays(a, b, c, d)
    a, b, c, d = (x.ravel() for x in arrays)
    # Exchanging the variables, or mirroring both, each exchanges the tails.
    exchanged = a + b > c + d
    a, b, c, d = np.where(exchanged, [c, d, a, b], [a, b, c, d])
    mirrored = a / b < c / d
    a, b, c, d = np.where(mirrored, [b, a, d, c], [a, b, c, d])
    logs = np.full(len(a), np.nan)
    todo = np.arange(len(a))
    for count in (49, 129, 513):
        for part in np.array_split(todo, len(todo) * count // 100_000 + 1):
            logs[part] = _log_losing(a[part], b[part], c[part], d[part], count)
        todo = todo[np.isnan(logs[todo])]
    tails = LogTails.of_one(logs, exchanged != mirrored)
    return LogTails(*(x.reshape(arrays[0].shape) for x in tails))


def _log_losing(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, count: int
) -> np.ndarray:
    """log P(Beta(a, b) < Beta(c, d)) by so many nodes, or NaN if they are too few.

    The nodes crowd around the logit at which the product of the densities peaks, and spread out
    like a sinh, until the integrand has died away at its rates a + c and d.
    """
    a, b, c, d = (x[:, None] for x in (a, b, c, d))
    peak = np.log((a + c) / (b + d))
    width = np.sqrt(1 / (a + c) + 1 / (b + d))
    unit = 2 * np.minimum(width, 1)
    first = -np.arcsinh((8 * width + 25 / (a + c)) / unit)
    last = np.arcsinh((8 * np.sqrt(1 / (a + c) + 1 / d) + 25 / d) / unit)
    step = (last - first) / (count - 1)
    place = first + step * np.arange(count)
    logit = peak + unit * np.sinh(place)
    with np.errstate(all="ignore"):
        terms = _log_density(c, d, logit) + beta_tails(a, b, logit).below
        terms += np.log(step * unit * np.cosh(place))
        whole = special.logsumexp(terms, axis=1)
        half = special.logsumexp(terms[:, ::2], axis=1) + np.log(2)
    # Variables too narrow for the logits' rounding are constants beside the other.
    is_constant = np.minimum(c, d)[:, 0] > _CONSTANT * (1 + np.minimum(a, b)[:, 0])
    at_constant = beta_tails(a, b, np.log(c / d)).below[:, 0]
    settled = np.abs(whole - half) < _HALF_RULE_ERROR * np.maximum(1, -whole / 10)
    return np.where(is_constant, at_constant, np.where(settled, whole, np.nan))


def gamma_at_score(shape: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The quantile of a gamma variable of scale 1 that has this normal score."""
    tail = special.ndtr(-np.abs(score))
    moderate = np.minimum(shape, _LARGE_SHAPE)
    exact = np.where(
        score < 0, special.gammaincinv(moderate, tail), special.gammainccinv(moderate, tail)
    )
    # Wilson and Hilferty's cube root is normal to seven digits at such shapes.
    cube = shape * (1 - 1 / (9 * shape) + score / (3 * np.sqrt(shape))) ** 3
    return np.where(shape > _LARGE_SHAPE, cube, exact)


def beta_odds_at_score(a: np.ndarray, b: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The odds of the quantile of a Beta(a, b) variable that has this normal score."""
    a, b, score = np.broadcast_arrays(a, b, score)
    odds = np.array(gamma_at_score(a, score) / b)
    normal = np.minimum(a, b) > 1e9
    odds[normal] = (a / b)[normal] * np.exp((score * np.sqrt(1 / a + 1 / b))[normal])
    rest = ~normal & (b < _CONSTANT * (1 + a))
    a, b, share = a[rest], b[rest], special.ndtr(score[rest])
    with np.errstate(divide="ignore", over="ignore"):
        odds[rest] = special.betaincinv(a, b, share) / special.betainccinv(b, a, share)
    return odds

"""Answers that come from somewhere else: stored values, and slow but plain algorithms."""

import itertools
import json
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, logsumexp

FOLDER = Path(__file__).parents[1] / "reference"
IEM_VALUES = json.loads((FOLDER / "iem.json").read_text())
RICH_CASES = json.loads((FOLDER / "rich.json").read_text())
PEER_CASES = json.loads((FOLDER / "peers.json").read_text())["cases"]


def peer_cases(*kinds):
    return [case for case in PEER_CASES if case["kind"] in kinds]


def iem_matrices(nu, eta, d):
    up, down = (1 - nu) * eta, (1 - nu) * (1 - eta)
    transition = nu * np.eye(d) + up * np.eye(d, k=1) + down * np.eye(d, k=-1)
    return np.eye(d)[0], transition, down * np.eye(d)[0] + up * np.eye(d)[-1]


def enumerated(initial, transition, exit, law, prob, time, reward, event=True):
    """P(time, reward) as a sum over every path. With reward None, P(time)."""
    total, k = 0.0, np.arange((reward or 0) + 1)
    for path in itertools.product(range(len(initial)), repeat=time):
        weight = initial[path[0]] * np.prod([transition[a, b] for a, b in itertools.pairwise(path)])
        weight *= exit[path[-1]] if event else transition[path[-1]].sum()
        paid = 1.0 * (k == 0)
        for p in np.asarray(prob)[list(path)] if weight and reward is not None else ():
            paid = np.convolve(paid, p * (1 - p) ** k if law == "geometric" else [1 - p, p])[k]
        total += weight * paid[-1]
    return total


def log_space(initial, transition, exit, law, logits, time, reward, event=True):
    """log P(time, reward) by the plain recursion on logs, one visit at a time."""
    log_p, log_rest = (np.log(expit(s * np.asarray(logits, float)))[:, None] for s in (1, -1))
    k = np.arange(reward + 1)
    with np.errstate(divide="ignore"):
        x, moves = np.log(np.outer(initial, k == 0)), np.log(transition)
        end = np.log(exit if event else transition.sum(1))
    for _ in range(time):
        if law == "geometric":
            a = log_p + k * log_rest + np.logaddexp.accumulate(x - k * log_rest, axis=1)
        else:
            earlier = np.pad(x[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
            a = np.logaddexp(x + log_rest, earlier + log_p)
        x = np.logaddexp.reduce(a[:, None] + moves[..., None], axis=0)
    return logsumexp(a[:, -1] + end)


def differences(function, x, step=1e-5):
    """Central differences, with the derivative's axis last."""
    changes = [np.subtract(function(x + h), function(x - h)) for h in step * np.eye(len(x))]
    return np.stack(changes, axis=-1) / (2 * step)


def paths_of(dist, time, event=True):
    """Every path of so many visits under an RRDPH, and each one's probability."""
    initial, transition, exit = map(np.asarray, (dist.initial, dist.transition, dist.exit))
    paths = np.array(list(itertools.product(range(len(initial)), repeat=time)))
    moves = transition[paths[:, :-1], paths[:, 1:]].prod(1)
    end = exit if event else transition.sum(1)
    return paths, initial[paths[:, 0]] * moves * end[paths[:, -1]]


def total_law(law, mean, dispersion=None, h=None):
    """SciPy's law of a path's total, given the sum of its means."""
    if law == "poisson":
        return stats.poisson(mean) if h is None else stats.nbinom(h, h / (h + mean))
    size = mean / dispersion
    if law == "gamma":
        if h is None:
            return stats.gamma(size, scale=dispersion)
        return stats.betaprime(size, h, scale=h * dispersion)
    if h is None:
        return stats.nbinom(size, 1 / (1 + dispersion))
    return _BetaNegativeBinomial(size, h, h * dispersion)


class _BetaNegativeBinomial:
    """SciPy's own takes only whole sizes."""

    def __init__(self, size, a, b):
        self.size, self.a, self.b = size, a, b

    def pmf(self, k):
        n, a, b = self.size, self.a, self.b
        return np.exp(betaln(a + n, b + k) - betaln(a, b) - betaln(n, k + 1)) / (n + k)

    def cdf(self, k):
        return sum(self.pmf(j) for j in range(k + 1))

"""The probability of each state at each step, given a row's time and total reward.

With a[s] the forward and b[s] the backward generating function, it is in proportion to the
coefficient of z^reward in a[s] b[s]. That is found on the circle of `reward_tails`, and checked. A
row that fails is redone with sums of positive terms alone.
"""

import numpy as np
from scipy.special import logsumexp

from rrdph_jax.prediction.reward_tails import DAMPING, Given, circle, euler_weights
from rrdph_jax.prediction.subjects import Chains
from rrdph_jax.progress import Progress

_TOLERANCE = 1e-6
_CELLS_AT_ONCE = 1e6
_MOST_CELLS = 5e7
_MOST_VISIT_STATES = 3000


def smooth(given: Given, reward: np.ndarray) -> list[np.ndarray]:
    """A (time, d) array for each row. It is NaN for a row that is impossible, or out of reach."""
    d = given.chains.exit.shape[1]
    paths: dict[int, np.ndarray] = {}
    with np.errstate(all="ignore"), Progress(None) as say:
        tilt, counts = given.tilt(reward), given.first_nodes(reward)
        for _ in range(2):
            fits = counts * given.time * d <= _MOST_CELLS
            todo = [i for i in np.lexsort((counts, -given.time)) if i not in paths and fits[i]]
            while todo:
                say(f"hidden paths: {len(paths):,} of {len(reward):,}")
                cells = np.maximum.accumulate(counts[todo]) * given.time[todo[0]] * d
                size = max(np.sum(cells * np.arange(1, len(todo) + 1) <= _CELLS_AT_ONCE), 1)
                at, todo = np.array(todo[:size]), todo[size:]
                found, passed = _on_circle(given.take(at), reward[at], tilt[at], counts[at].max())
                paths |= {i: found[: given.time[i], k] for k, i in enumerate(at) if passed[k]}
            counts = 4 * counts
        for i in sorted(set(range(len(reward))) - set(paths)):
            say(f"hidden paths: {len(paths):,} of {len(reward):,}")
            paths[i] = _exactly(given.take(np.array([i])), int(reward[i]), tilt[i])
    return [paths[i] for i in range(len(reward))]


def _on_circle(
    given: Given, reward: np.ndarray, tilt: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities, shaped (step, row, state), and whether each row passed its check."""
    log_z, weights = circle(reward, tilt, count)
    rules = np.stack([weights * euler_weights(reward, count, n) for n in (count, count - 4)], 1)
    # A first node at the tilt itself gives the Chernoff bound, and the scale at each step.
    visit = given.visits(np.hstack([tilt[:, None], log_z]))
    initial, transition, last = given.chains[:3]
    transition, longest = transition.astype(complex), given.time.max()

    def scaled(x: np.ndarray) -> np.ndarray:
        return x * (1 / x[:, :1].real.sum(-1, keepdims=True))

    forward = [scaled(initial[:, None] * visit)]
    for _ in range(longest - 1):
        forward.append(scaled(forward[-1] @ transition * visit))
    # Far out, a sum of so many geometric rewards has no probability above about sqrt(time) / total.
    peak = np.minimum(np.sqrt(given.time) / (reward + 1), 1) if given.repeats else 1
    found, passed = np.zeros((longest, *last.shape)), np.ones(len(last), bool)
    backward = np.zeros_like(visit)
    for step in reversed(range(longest)):
        backward = (visit * backward) @ transition.swapaxes(1, 2)
        backward[given.time - 1 == step] = last[given.time - 1 == step, None]
        backward = scaled(backward)
        both = forward[step] * backward
        bound, (full, fewer) = both[:, 0].real.sum(1), (rules @ both[:, 1:]).real.swapaxes(0, 1)
        rounding = 2e-16 * (given.time + 10) * np.abs(weights).sum(1) * both[:, 1].real.sum(1)
        error = np.abs(full - fewer).sum(1) + np.exp(-DAMPING) * peak * bound + rounding
        passed &= (step >= given.time) | ((error < _TOLERANCE * full.sum(1)) & (bound > 1e-200))
        found[step] = np.maximum(full, 0)
    return found / found.sum(-1, keepdims=True), passed


def _exactly(given: Given, reward: int, tilt: float) -> np.ndarray:
    chain, time = given.chains.take(0), int(given.time[0])
    size = time * len(chain.exit)
    cells = size * (reward + 1.0) if given.repeats or reward <= time else np.inf
    # A cell of the grid costs about as much as 500 multiplications in a matrix product.
    squaring = size**3 * np.log2(reward + 2) / 500 if size <= _MOST_VISIT_STATES else np.inf
    if cells <= _MOST_CELLS and (cells < squaring + 1e6 or not given.repeats):
        return _on_grid(chain, time, reward, given.repeats)
    if given.repeats and size <= _MOST_VISIT_STATES:
        growth = np.exp(given.log_pgf(np.array([[tilt + 0j]])).real.item() / time)
        tilted = chain._replace(quiet=chain.quiet / growth, paying=np.exp(tilt - given.poles[0]))
        return _by_squaring(tilted, time, reward)
    return np.full((time, len(chain.exit)), np.nan)


def _on_grid(chain: Chains, time: int, reward: int, repeats: bool) -> np.ndarray:
    """Forward and backward over every (step, state, reward so far), in logs."""
    initial, moves, last, quiet, paying = (np.log(x)[..., None] for x in chain)
    start = np.where(np.arange(reward + 1) == 0, 0, -np.inf)
    ramp = np.nan_to_num(paying, neginf=0) * np.arange(reward + 1)

    def visit(x: np.ndarray) -> np.ndarray:
        if not repeats:
            earlier = np.pad(x[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)
            return np.logaddexp(x + quiet, earlier + paying)
        paid = ramp + np.logaddexp.accumulate(x - ramp, axis=1)
        return quiet + np.where(np.isfinite(paying), paid, x)

    forward = [visit(initial + start)]
    for _ in range(time - 1):
        forward.append(visit(np.logaddexp.reduce(forward[-1][:, None] + moves, axis=0)))
    backward, logs = last + start, []
    for a in reversed(forward):
        logs.append(logsumexp(a + backward[:, ::-1], axis=1))
        backward = np.logaddexp.reduce(visit(backward) + moves, axis=1)
    return np.exp(logs[::-1] - logsumexp(logs[::-1], axis=1, keepdims=True))


def _by_squaring(chain: Chains, time: int, reward: int) -> np.ndarray:
    """For geometric rewards, on the chain of (step, state) that takes one reward unit at a time.

    Let A hold its moves that do not pay, M = (I - A)^-1, and K = M diag(paying). Then a move from i
    to j is made in proportion to A[i, j] U[j, i], where U is the sum of K^m (M end) initial K^n M
    over m + n = reward.
    """
    d, steps = len(chain.exit), np.arange(time)
    quiet = chain.quiet[:, None] * chain.transition
    powers = np.array([np.linalg.matrix_power(quiet, s) for s in steps])
    lag = steps - steps[:, None]
    free = np.where(lag[..., None, None] >= 0, powers[np.abs(lag)], 0.0)
    free = free.swapaxes(1, 2).reshape(time * d, -1)
    unit, end = free * np.tile(chain.paying, time), chain.quiet * chain.exit
    source = np.outer(free[:, -d:] @ end, np.pad(chain.initial, (0, (time - 1) * d)))
    # With power = K^k, sums covers m + n = k - 1. Each bit doubles k, and then adds itself.
    power, sums = np.eye(time * d), np.zeros_like(source)
    for bit in bin(reward)[2:]:
        power, sums = power @ power, power @ sums + sums @ power
        if bit == "1":
            power, sums = power @ unit, power @ source + sums @ unit
    leaving = (np.kron(np.eye(time, k=1), quiet) * ((power @ source + sums @ unit) @ free).T).sum(1)
    leaving[-d:] = chain.initial @ (power @ free)[:d, -d:] * end
    visits = leaving.reshape(time, d)
    return visits / np.where(visits.sum() > 1e-250, visits.sum(1, keepdims=True), np.nan)

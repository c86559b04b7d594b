"""The probability of each state at each step, given a row's time and total reward.

With a[s] the forward and b[s] the backward generating function, it is in proportion to the
coefficient of z^reward in a[s] b[s]. That is found on the circle of `reward_tails`, and checked. A
row that fails is redone with sums of positive terms alone.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from rrdph_jax.analysis.reward_tails import DAMPING, Given, circle, euler_weights
from rrdph_jax.fast.layout import Route
from rrdph_jax.progress import Progress

_TOLERANCE = 1e-6
_CELLS_AT_ONCE = 1e6
_MOST_CELLS = 5e7
_MOST_VISIT_STATES = 3000
# A cell of the grid costs about as much as so many multiplications in a matrix product.
_PRODUCTS_A_CELL = 500


def smooth(given: Given, reward: np.ndarray) -> list[np.ndarray]:
    """A (time, d) array for each row. It is NaN for a row that is impossible, or out of reach."""
    d = given.chains.exit.shape[1]
    paths: dict[int, np.ndarray] = {}
    with np.errstate(all="ignore"), Progress(None) as say:
        tilt = given.tilt(reward)
        counts = given.first_nodes(reward)
        for _ in range(2):
            fits = counts * given.time * d <= _MOST_CELLS
            todo = [i for i in np.lexsort((counts, -given.time)) if i not in paths and fits[i]]
            while todo:
                say(f"hidden paths: {len(paths):,} of {len(reward):,}")
                cells = np.maximum.accumulate(counts[todo]) * given.time[todo[0]] * d
                size = max(np.sum(cells * np.arange(1, len(todo) + 1) <= _CELLS_AT_ONCE), 1)
                at = np.array(todo[:size])
                todo = todo[size:]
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
    visit = given.law.pgf_of_log(np.hstack([tilt[:, None], log_z]))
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
        found[step] = np.maximum(full, 0)
    return found / found.sum(-1, keepdims=True), passed


def _exactly(given: Given, reward: int, tilt: float) -> np.ndarray:
    """The path of one row, by the cheaper of two routes that have only positive terms."""
    law = given.law
    time = int(given.time[0])
    d = given.chains.exit.shape[1]
    visit_states = time * d
    grid_cost = visit_states * (reward + 1.0)
    if grid_cost > _MOST_CELLS or np.greater(reward, law.largest_total(time)):
        grid_cost = np.inf
    # Squaring, like strides, needs a recursion that is the same at every reward.
    squaring_cost = np.inf
    if Route.STRIDES in law.routes and visit_states <= _MOST_VISIT_STATES:
        squaring_cost = 1e6 + visit_states**3 * np.log2(reward + 2) / _PRODUCTS_A_CELL
    if grid_cost < squaring_cost:
        return _on_grid(given, reward)
    if np.isfinite(squaring_cost):
        return _by_squaring(given, reward, tilt)
    return np.full((time, d), np.nan)


def _on_grid(given: Given, reward: int) -> np.ndarray:
    """Forward and backward over every (step, state, reward so far) of one row, in logs."""
    initial, moves, last = (np.log(x[0])[..., None] for x in given.chains[:3])
    add_visit = given.law.add_visit
    nothing_paid = np.where(np.arange(reward + 1) == 0, 0, -np.inf)

    forward = [add_visit(initial + nothing_paid)]
    for _ in range(given.time[0] - 1):
        arriving = np.logaddexp.reduce(forward[-1][:, None] + moves, axis=0)
        forward.append(add_visit(arriving))
    backward = last + nothing_paid
    logs = []
    for so_far in reversed(forward):
        logs.append(logsumexp(so_far + backward[:, ::-1], axis=1))
        backward = np.logaddexp.reduce(add_visit(backward) + moves, axis=1)
    return softmax(logs[::-1], axis=1)


def _by_squaring(given: Given, reward: int, tilt: float) -> np.ndarray:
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
    return visits / visits.sum(1, keepdims=True)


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

"""Ready-made starts for fitting a DPH.

A fit keeps a start's zeros, so each of these fixes a structure. No two states are alike, since
EM could never tell them apart.
"""

import numpy as np
from jaxtyping import Float

from rrdph_jax.distributions.dph import DPH
from rrdph_jax.support import ParameterError, checked_count, is_concrete, real_array

_MAX_MEAN = 1e30
# The search for the mean covers odds of staying from exp(-100) to exp(100).
_LOG_ODDS_RANGE = 100.0
_BISECTIONS = 64


def coxian(n_states: int, mean: float = 10.0) -> DPH:
    """A chain that starts in the first state, and may stay, move one state on, or end.

    Args:
        n_states: The number of states.
        mean: The mean time.

    Raises:
        ParameterError: The mean is below 1, or there is no state.

    Example:
        >>> rr.coxian(3).initial.tolist()
        [1.0, 0.0, 0.0]
    """
    d = checked_count(n_states, "n_states", least=1)
    # Odds of d to 1 on moving rather than ending keep the last state within reach.
    moves = d * np.eye(d, k=1)
    return _with_mean(np.eye(d)[0], np.geomspace(1, 3, d) * (1 + moves.sum(axis=1)), moves, mean)


def geometric_mixture(n_states: int, mean: float = 10.0) -> DPH:
    """A mixture of geometric times: each state may only stay or end.

    Args:
        n_states: The number of states.
        mean: The mean time.

    Raises:
        ParameterError: The mean is below 1, or there is no state.

    Example:
        >>> rr.geometric_mixture(2).initial.tolist()
        [0.5, 0.5]
    """
    d = checked_count(n_states, "n_states", least=1)
    return _with_mean(np.full(d, 1 / d), np.geomspace(1, 4 * d, d), np.zeros((d, d)), mean)


def general_dph(n_states: int, mean: float = 10.0, seed: int = 0) -> DPH:
    """A random chain in which every start, move and exit is possible.

    Args:
        n_states: The number of states.
        mean: The mean time.
        seed: Decides the chain.

    Raises:
        ParameterError: The mean is below 1, or there is no state.

    Example:
        >>> round(float(rr.general_dph(1, mean=4).mean()), 6)
        4.0
    """
    d = checked_count(n_states, "n_states", least=1)
    rng = np.random.default_rng(checked_count(seed, "seed"))
    initial = rng.uniform(0.2, 1, d)
    stays = np.geomspace(1, 4 * d, d) * rng.uniform(0.8, 1.2, d)
    moves = rng.uniform(0.2, 1, (d, d)) * (1 - np.eye(d)) * 4 / d
    return _with_mean(initial / initial.sum(), stays, moves, mean)


def _with_mean(
    initial: Float[np.ndarray, " d"],
    stays: Float[np.ndarray, " d"],
    moves: Float[np.ndarray, "d d"],
    mean: float,
) -> DPH:
    """Find the s at which odds of s * stays : s / (1 + s) * moves : 1 (the exit) give the mean."""
    target = real_array(mean, "mean")
    if not (is_concrete(target) and target.ndim == 0 and 1 <= target <= _MAX_MEAN):
        raise ParameterError(f"mean: expected a number from 1 to {_MAX_MEAN:g}, got {mean}")
    low, high = -_LOG_ODDS_RANGE, _LOG_ODDS_RANGE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        scale = np.exp(middle)
        jumps = moves * scale / (1 + scale)
        leave = 1 + jumps.sum(axis=1)
        odds = leave + scale * stays
        reached = initial @ np.linalg.solve(np.diag(leave) - jumps, odds)
        low, high = (middle, high) if reached < target else (low, middle)
    return DPH(initial, (np.diag(scale * stays) + jumps) / odds[:, None], exit=1 / odds)

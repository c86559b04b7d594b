"""Checks of a chain's probabilities and rewards. Values are checked only when concrete."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rrdph_jax.support import ParameterError, is_concrete, real_array

# Sums may miss 1 by this much: far above accumulated rounding, far below a typing mistake.
_SLACK = 1e-10
# Initial vectors of derived chains come from several products, each of which rounds.
_ATOM_ULPS = 16


class PhaseType(eqx.Module):
    """What the distributions have in common: a checked chain."""

    initial: Float[Array, "*batch d"]
    transition: Float[Array, "*batch d d"]
    exit: Float[Array, "*batch d"]

    def __hash__(self) -> int:
        # jax.jit(dist.log_prob) hashes the module, and Equinox's own hash fails on arrays.
        return id(self)

    @property
    def n_states(self) -> int:
        """The number of transient states."""
        return self.initial.shape[-1]

    @property
    def _chain(self) -> tuple[Array, Array, Array]:
        return self.initial, self.transition, self.exit


def checked_chain(
    initial: Any, transition: Any, exit: Any = None
) -> tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, " d"]]:
    """Return the initial vector, sub-transition matrix and exit vector as float arrays.

    Without `exit`, it is what each row lacks of 1, and exactly 0 where that is only rounding.
    """
    initial, transition = real_array(initial, "initial"), real_array(transition, "transition")
    if initial.ndim != 1 or initial.size == 0:
        raise ParameterError(f"initial: expected a non-empty vector, got shape {initial.shape}")
    d = initial.size
    _check_shape(transition, (d, d), "transition")
    for name, values in (("initial", initial), ("transition", transition)):
        check_probabilities(values, name)
        _check_sums(values, name)
    if exit is None:
        exit = _remainder(transition, ulps=2)
    else:
        exit = real_array(exit, "exit")
        _check_shape(exit, (d,), "exit")
        check_probabilities(exit, "exit")
        _check_exit(transition, exit)
    if is_concrete((initial, transition, exit)):
        _check_absorption(initial, transition, exit)
    return jnp.asarray(initial, float), jnp.asarray(transition, float), jnp.asarray(exit, float)


def check_probabilities(values: Any, name: str) -> None:
    """Refuse concrete entries that are NaN or outside [0, 1]."""
    if is_concrete(values):
        valid = (values >= 0) & (values <= 1 + slack(values))
        _refuse(~valid, values, f"{name}: expected probabilities between 0 and 1")


def checked_rewards(rewards: Any, n_states: int, *, ndim: int) -> Int[np.ndarray, "d ..."]:
    """Return fixed rewards, a number (`ndim=1`) or a row (`ndim=2`) a state, as integers."""
    if not is_concrete(rewards):
        raise ParameterError(
            "rewards: expected concrete integers, got a traced array; "
            "pass a list or a NumPy array from outside the transformed function"
        )
    values = real_array(rewards, "rewards")
    if values.ndim != ndim or len(values) != n_states or values.size == 0:
        shape = f"({n_states},)" if ndim == 1 else f"({n_states}, k) with k >= 1"
        raise ParameterError(f"rewards: expected shape {shape}, got {values.shape}")
    valid = (values >= 0) & (values <= 2.0**53) & (values == np.floor(values))
    _refuse(~valid, values, "rewards: expected non-negative integers")
    return values.astype(np.int64)


def slack(values: Any) -> float:
    """Return how far a sum along the last axis may miss 1 before that is a mistake."""
    return max(_SLACK, _rounding(values, _ATOM_ULPS))


def _rounding(values: Any, ulps: int) -> float:
    terms = values.shape[-1] if values.ndim else 1
    return (terms + ulps) * float(max(jnp.finfo(values.dtype).eps, jnp.finfo(float).eps))


def _remainder(values: Any, *, ulps: int) -> Any:
    rest = 1 - values.astype(float).sum(axis=-1)
    noise = (rest >= -slack(values)) & (rest <= _rounding(values, ulps))
    if is_concrete(values):
        return np.where(noise, 0.0, rest)
    # Only the value is noise: the derivative is still that of 1 - sum.
    return rest - jax.lax.stop_gradient(jnp.where(noise, rest, 0.0))


def _refuse(wrong: Any, values: Any, expected: str) -> None:
    if np.any(wrong):
        index = tuple(int(i) for i in np.argwhere(wrong)[0])
        place = f" at {list(index)}" if index else ""
        raise ParameterError(f"{expected}, got {values[index]:.15g}{place}")


def _check_shape(values: Any, shape: tuple[int, ...], name: str) -> None:
    if values.shape != shape:
        raise ParameterError(f"{name}: expected shape {shape} to match initial, got {values.shape}")


def _check_sums(values: Any, name: str) -> None:
    if is_concrete(values):
        sums = values.sum(axis=-1)
        what = "a sum" if values.ndim == 1 else "row sums"
        _refuse(sums > 1 + slack(values), sums, f"{name}: expected {what} of at most 1")


def _check_exit(transition: Any, exit: Any) -> None:
    if is_concrete((transition, exit)):
        sums = transition.sum(axis=-1) + exit
        wrong = np.abs(sums - 1) > max(slack(transition), slack(exit))
        _refuse(wrong, sums, "exit: expected each row of transition and its exit to sum to 1")


def _check_absorption(initial: np.ndarray, transition: np.ndarray, exit: np.ndarray) -> None:
    moves = transition > 0
    trapped = _spread(initial > 0, moves) & ~_spread(exit > 0, moves.T)
    if trapped.any():
        raise ParameterError(
            "transition: expected absorption to be possible from every reachable state, got no "
            f"way out of states {np.flatnonzero(trapped).tolist()}; "
            "pass exit= if the exits are too small to show in the row sums"
        )


def _spread(reached: np.ndarray, moves: np.ndarray) -> np.ndarray:
    frontier = reached
    while frontier.any():
        frontier = moves[frontier].any(axis=0) & ~reached
        reached = reached | frontier
    return reached

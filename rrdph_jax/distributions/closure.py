"""Operations on independent DPH variables whose results are DPH again.

Each keeps atoms at zero, and builds its exits from sums and products alone.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from rrdph_jax.core import atom, fundamental_matrix
from rrdph_jax.distributions.checks import check_probabilities, slack
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.support import ParameterError, is_concrete, real_array

_Chain = tuple[Array, Array, Array]


def convolve(a: DPH, b: DPH) -> DPH:
    """The law of the sum: the chain of `b` starts when that of `a` ends.

    Args:
        a: A DPH.
        b: Another, independent of it.

    Raises:
        ParameterError: An argument is not a DPH.

    Example:
        >>> a = rr.DPH([1.0], [[0.5]])
        >>> rr.convolve(a, a).transition.tolist()
        [[0.5, 0.5], [0.0, 0.5]]
    """
    return _dph(_convolve(_checked(a, "a"), _checked(b, "b")))


def minimum(a: DPH, b: DPH) -> DPH:
    """The law of the minimum: both chains run until one ends.

    Args:
        a: A DPH.
        b: Another, independent of it.

    Raises:
        ParameterError: An argument is not a DPH.

    Example:
        >>> a = rr.DPH([1.0], [[0.5]])
        >>> rr.minimum(a, a).transition.tolist()
        [[0.25]]
    """
    return _dph(_minimum(_checked(a, "a"), _checked(b, "b")))


def maximum(a: DPH, b: DPH) -> DPH:
    """The law of the maximum: both chains run, and then the one that is left.

    Args:
        a: A DPH.
        b: Another, independent of it.

    Raises:
        ParameterError: An argument is not a DPH.

    Example:
        >>> a = rr.DPH([1.0], [[0.5]])
        >>> rr.maximum(a, a).exit.tolist()
        [0.25, 0.5, 0.5]
    """
    return _dph(_maximum(_checked(a, "a"), _checked(b, "b")))


def compound(count: DPH, term: DPH) -> DPH:
    """The law of the sum of `count` independent copies of `term`.

    Args:
        count: The DPH of the number of terms.
        term: The DPH of each.

    Raises:
        ParameterError: An argument is not a DPH.

    Example:
        >>> a = rr.DPH([1.0], [[0.5]])
        >>> float(rr.compound(a, a).mean())
        4.0
    """
    return _dph(_compound(_checked(count, "count"), _checked(term, "term")))


def mixture(dphs: Iterable[DPH], weights: Any) -> DPH:
    """The law of a draw from `dphs[i]` with probability `weights[i]`.

    Args:
        dphs: Any number of them.
        weights: A probability for each, with a sum of 1.

    Raises:
        ParameterError: A part is not a DPH, or the weights do not suit.

    Example:
        >>> a = rr.DPH([1.0], [[0.5]])
        >>> rr.mixture([a, a], [0.25, 0.75]).initial.tolist()
        [0.25, 0.75]
    """
    if not isinstance(dphs, Iterable):
        raise ParameterError(f"dphs: expected a sequence of DPHs, got {type(dphs).__name__}")
    parts = [_checked(dph, f"dphs[{i}]") for i, dph in enumerate(dphs)]
    if not parts:
        raise ParameterError("dphs: expected at least one DPH, got none")
    weights = real_array(weights, "weights")
    if weights.shape != (len(parts),):
        raise ParameterError(f"weights: expected shape ({len(parts)},), got {weights.shape}")
    check_probabilities(weights, "weights")
    if is_concrete(weights):
        if abs(weights.sum() - 1) > slack(weights):
            raise ParameterError(f"weights: expected a sum of 1, got {weights.sum():.15g}")
        # What the weights lack through rounding must not become an atom at zero.
        weights = weights.astype(float) / weights.astype(float).sum()
    return _dph(_mixture(parts, weights))


def _checked(dph: Any, name: str) -> DPH:
    if not isinstance(dph, DPH):
        raise ParameterError(f"{name}: expected a DPH, got {type(dph).__name__}")
    return dph


def _dph(chain: _Chain) -> DPH:
    initial, transition, exit = chain
    return DPH(initial, transition, exit=exit)


@jax.jit
def _convolve(a: DPH, b: DPH) -> _Chain:
    d = a.n_states
    return (
        jnp.concatenate([a.initial, atom(a.initial) * b.initial]),
        block_diag(a.transition, b.transition).at[:d, d:].set(jnp.outer(a.exit, b.initial)),
        jnp.concatenate([a.exit * atom(b.initial), b.exit]),
    )


@jax.jit
def _minimum(a: DPH, b: DPH) -> _Chain:
    exit = a.exit[:, None] + jnp.outer(a.transition.sum(axis=1), b.exit)
    return jnp.kron(a.initial, b.initial), jnp.kron(a.transition, b.transition), exit.ravel()


@jax.jit
def _maximum(a: DPH, b: DPH) -> _Chain:
    pairs = a.n_states * b.n_states
    starts = [
        jnp.kron(a.initial, b.initial),
        a.initial * atom(b.initial),
        atom(a.initial) * b.initial,
    ]
    one_ends = [jnp.kron(a.transition, b.exit[:, None]), jnp.kron(a.exit[:, None], b.transition)]
    transition = block_diag(jnp.kron(a.transition, b.transition), a.transition, b.transition)
    return (
        jnp.concatenate(starts),
        transition.at[:pairs, pairs:].set(jnp.hstack(one_ends)),
        jnp.concatenate([jnp.kron(a.exit, b.exit), a.exit, b.exit]),
    )


@jax.jit
def _compound(count: DPH, term: DPH) -> _Chain:
    # A term of zero takes no time, so the count's chain may move many times within one step.
    zero = atom(term.initial)
    skips, traps = fundamental_matrix(
        zero * count.transition, term.initial.sum() + zero * count.exit
    )
    within = jnp.kron(jnp.eye(count.n_states), term.transition)
    between = jnp.kron(count.transition @ skips, jnp.outer(term.exit, term.initial))
    # There are traps only if every term is zero. No state is then reached, but rows must sum to 1.
    ends = jnp.where(traps.any(), 1, skips @ count.exit)
    return (
        jnp.kron(count.initial @ skips, term.initial),
        within + between,
        jnp.kron(ends, term.exit),
    )


@jax.jit
def _mixture(parts: list[DPH], weights: Array) -> _Chain:
    return (
        jnp.concatenate([weights[i] * part.initial for i, part in enumerate(parts)]),
        block_diag(*(part.transition for part in parts)),
        jnp.concatenate([part.exit for part in parts]),
    )

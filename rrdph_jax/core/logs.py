"""Probabilities held as logarithms, so that none underflows however far out in a tail it lies.

A product of probabilities is then `+`, and a sum is `log_sum` or `log_add`.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from rrdph_jax.support import AnyArray, namespace

Logs = TypeVar("Logs", Array, np.ndarray)

# Stands for log 0. Unlike -inf it leaves every derivative finite.
LOG_ZERO = -1e30


def log(probability: ArrayLike) -> Array:
    """log p, with `LOG_ZERO` for 0."""
    is_zero = probability <= jnp.finfo(jnp.result_type(probability, float)).tiny
    safe = jnp.where(is_zero, 1.0, probability)
    # log(c) + log(p / c) for the constant c = p has no 1 / p^2 to overflow in a second derivative.
    constant = lax.stop_gradient(safe)
    return jnp.where(is_zero, LOG_ZERO, jnp.log(constant) + jnp.log(safe * (1 / constant)))


def log_pair(p: AnyArray, rest: AnyArray, log_zero: float = -jnp.inf) -> tuple[Array, Array]:
    """The logs of p and of `rest`, which is 1 - p, accurate also where one is nearly 1."""

    def log_of(p: AnyArray, rest: AnyArray) -> Array:
        small = jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1.0)), log_zero)
        return jnp.where(rest < 0.5, jnp.log1p(-jnp.where(rest < 0.5, rest, 0.0)), small)

    return log_of(p, rest), log_of(rest, p)


def log_sum(logs: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """log Σ exp(logs) along an axis."""
    top = lax.stop_gradient(logs.max(axis, keepdims=True))
    return top.squeeze(axis) + jnp.log(exp_below(logs, top).sum(axis))


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b))."""
    return log_sum(jnp.stack(jnp.broadcast_arrays(a, b)), axis=0)


def exp_below(logs: Array, top: Array) -> Array:
    """exp(logs - top), where `top` is the largest of the logs.

    If that is `LOG_ZERO`, rounding alone could make the difference vast, so it is taken to be 0.
    """
    return jnp.exp(jnp.where(top < LOG_ZERO / 1e10, 0.0, logs - top))


def or_impossible(logs: Logs) -> Logs:
    """The logs, with -inf for what stands for log 0."""
    return namespace(logs).where(logs < LOG_ZERO / 2, -jnp.inf, logs)

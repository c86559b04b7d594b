"""Poisson draws in double precision. JAX's own are made in float32, which fails at large rates."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

_SMALL = 200.0


def poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Int[Array, "..."]:
    """Count the arrivals of a unit-rate process before `rate`, leaping over most of them at once.

    The n-th arrival comes after a Gamma(n) time. Each leap stops 10 standard deviations short of
    the end, so that it overshoots with a probability below 1e-20.
    """

    def leap(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, count, left = carry
        key, draw = jax.random.split(key)
        n = jnp.where(left > _SMALL, jnp.floor(left - 10 * jnp.sqrt(left)), 0.0)
        elapsed = jnp.where(n > 0, jax.random.gamma(draw, jnp.maximum(n, 1.0)), 0.0)
        return key, count + n, jnp.maximum(left - elapsed, 0.0)

    start = key, jnp.zeros_like(rate), rate
    key, count, left = lax.while_loop(lambda carry: jnp.any(carry[2] > _SMALL), leap, start)
    return count.astype(int) + jax.random.poisson(key, left, dtype=int)

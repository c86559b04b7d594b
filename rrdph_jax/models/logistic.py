"""The M-step for a block of logits: maximise sum(successes log p + failures log(1 - p))."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# A logit that a count of exactly 0 would send to infinity stops here, where p rounds to 1.
_EDGE = 40.0
_MAX_STEP = 10.0


def closed_form(
    design: Float[Array, "cells k"],
    counts: Float[Array, "2 cells"],
    start: Float[Array, " k"],
    basis: Float[Array, "k r"],
) -> Float[Array, " k"]:
    """The observed logit of each coefficient's cells. One with no counts stays where it is."""
    successes, failures = jnp.maximum(counts @ design, 0.0)
    best = jnp.clip(jnp.log(successes) - jnp.log(failures), -_EDGE, _EDGE)
    return jnp.where((basis != 0).any(1) & (successes + failures > 0), best, start)


def newton(
    design: Float[Array, "cells k"],
    counts: Float[Array, "2 cells"],
    start: Float[Array, " k"],
    basis: Float[Array, "k r"],
) -> Float[Array, " k"]:
    """A weighted logistic regression along the basis, by Newton steps that never descend."""
    directions, offset = design @ basis, design @ start
    successes, failures = counts = jnp.maximum(counts, 0.0)

    def objective(logits: Array) -> Array:
        return jnp.sum(counts * jax.nn.log_sigmoid(jnp.stack([logits, -logits])))

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        u, length, _, count = carry
        logits = offset + directions @ u
        p, rest = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
        gradient = (successes * rest - failures * p) @ directions
        information = directions.T * ((successes + failures) * p * rest) @ directions
        ridge = (1e-13 * jnp.trace(information) + 1e-12) * jnp.eye(len(u))
        change = jnp.linalg.solve(information + ridge, gradient)
        gain = gradient @ change
        change *= length / jnp.maximum(1, jnp.abs(change).max() / _MAX_STEP)
        before, after = objective(logits), objective(logits + directions @ change)
        better = after >= before - 1e-14 * jnp.abs(before)
        return u + jnp.where(better, change, 0), jnp.where(better, 1, length / 4), gain, count + 1

    first = jnp.zeros(basis.shape[1]), jnp.array(1.0), jnp.array(jnp.inf), jnp.array(0)
    u = lax.while_loop(lambda carry: (carry[2] > 1e-13) & (carry[3] < 60), step, first)[0]
    return start + basis @ u

"""The M-step for a block of probabilities: maximise the sum of counts times their logs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

# A logit that a count of exactly 0 would send to infinity stops here, where p rounds to 1.
_EDGE = 40.0
_MAX_STEP = 10.0
_MAX_STEPS = 60


class _Newton(NamedTuple):
    position: Float[Array, " r"]  # along the basis
    damping: Float[Array, ""]  # the share of the next step that is taken
    promise: Float[Array, ""]  # twice what the last whole step stood to gain
    n_steps: Int[Array, ""]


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
    objective: Callable[[Array], Array], start: Float[Array, " k"], basis: Float[Array, "k r"]
) -> Float[Array, " k"]:
    """The top of a concave function along the basis, by Newton steps that never descend."""

    def along(position: Array) -> Array:
        return objective(start + basis @ position)

    def step(state: _Newton) -> _Newton:
        before, gradient = jax.value_and_grad(along)(state.position)
        information = -jax.hessian(along)(state.position)
        ridge = (1e-13 * jnp.trace(information) + 1e-12) * jnp.eye(len(gradient))
        whole = jnp.linalg.solve(information + ridge, gradient)
        change = whole * (state.damping / jnp.maximum(1, jnp.abs(whole).max() / _MAX_STEP))
        better = along(state.position + change) >= before - 1e-14 * jnp.abs(before)
        return _Newton(
            position=state.position + jnp.where(better, change, 0),
            damping=jnp.where(better, 1, state.damping / 4),
            promise=gradient @ whole,
            n_steps=state.n_steps + 1,
        )

    def unfinished(state: _Newton) -> Array:
        return (state.promise > 1e-13) & (state.n_steps < _MAX_STEPS)

    first = _Newton(jnp.zeros(basis.shape[1]), jnp.array(1.0), jnp.array(jnp.inf), jnp.array(0))
    return start + basis @ lax.while_loop(unfinished, step, first).position

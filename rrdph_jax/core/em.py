"""The EM algorithm: the paper's Algorithms 1 and 2.

`em_step` is one whole step for the plainest model. A fit takes the same two halves, `e_step` and
then `share_of_counts` or `newton`, with the likelihood of `rrdph_jax.fast`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from rrdph_jax.core.chain import iem_chain
from rrdph_jax.core.logs import log
from rrdph_jax.core.recursions import close, geometric_grid

_LONGEST_STEP = 10.0
_MOST_STEPS = 60


class Choices(NamedTuple):
    """An IEM with geometric rewards. Each is a pair: a probability and its complement."""

    inertia: Float[Array, " 2"]  # ν: to stay, or to move
    escalation: Float[Array, " 2"]  # η: to move up, or down
    q: Float[Array, "2 d"]  # at each level: to stop paying, or to pay another unit


@functools.partial(jax.jit, static_argnames=("max_time", "max_total"))
def em_step(
    choices: Choices,
    time: Int[Array, " subjects"],
    total: Int[Array, " subjects"],
    event: Bool[Array, " subjects"],
    max_time: int,
    max_total: int,
) -> Choices:
    """One step of EM, for an IEM with geometric rewards and no covariates (Algorithm 2).

    A subject whose `event` is false is censored. None may lie past `max_time` or `max_total`.
    """

    def log_likelihood(choices: Choices) -> Array:
        chain = iem_chain(choices.inertia, choices.escalation, n_levels=choices.q.shape[1])
        cells = geometric_grid(log(chain.initial), chain.transition, choices.q, max_time, max_total)
        return jax.vmap(close)(cells[time - 1, :, total], jax.vmap(chain.closing)(event)).sum()

    counts = e_step(choices, jax.grad(log_likelihood)(choices))
    return jax.tree.map(share_of_counts, counts)


def e_step(probabilities: PyTree, gradient: PyTree) -> PyTree:
    """How often each event is expected to have occurred, given the data: N = p ∂ℓ/∂p.

    A subject's likelihood is a sum over its paths, and a path in which the event occurs n times has
    the factor p^n. So p ∂/∂p multiplies each path's term by its n, and the logarithm in ℓ divides
    by their sum. That is the mean of n, which the paper's Algorithm 1 gathers by a forward and a
    backward pass. The `gradient` must treat p and 1 - p as separate numbers.
    """
    return jax.tree.map(jnp.multiply, probabilities, gradient)


def share_of_counts(counts: Float[Array, "2 ..."]) -> Float[Array, "2 ..."]:
    """The M-step for a choice without covariates: each side's share of the expected counts.

        ν = stays / (stays + moves)        η = ups / (ups + downs)
        q_j = visits to j / (visits to j + the units that they paid)

    These are the two numbered equations of the paper's appendix on EM.
    """
    return counts / counts.sum(0)


class _Newton(NamedTuple):
    position: Float[Array, " r"]  # along the basis
    damping: Float[Array, ""]  # the share of the next step that is taken
    promise: Float[Array, ""]  # twice what the last whole step stood to gain
    n_steps: Int[Array, ""]


def newton(
    objective: Callable[[Array], Array], start: Float[Array, " k"], basis: Float[Array, "k r"]
) -> Float[Array, " k"]:
    """The M-step for a choice with covariates, which is a weighted logistic regression.

    It maximises Σ N log p(β), the `objective`, over β = start + basis u. The objective is concave,
    so Newton's method finds its top. A step that would descend is tried again at a quarter of its
    length.
    """

    def along(position: Array) -> Array:
        return objective(start + basis @ position)

    def step(state: _Newton) -> _Newton:
        before, gradient = jax.value_and_grad(along)(state.position)
        information = -jax.hessian(along)(state.position)
        ridge = (1e-13 * jnp.trace(information) + 1e-12) * jnp.eye(len(gradient))
        whole = jnp.linalg.solve(information + ridge, gradient)
        change = whole * (state.damping / jnp.maximum(1, jnp.abs(whole).max() / _LONGEST_STEP))
        better = along(state.position + change) >= before - 1e-14 * jnp.abs(before)
        return _Newton(
            position=state.position + jnp.where(better, change, 0),
            damping=jnp.where(better, 1, state.damping / 4),
            promise=gradient @ whole,
            n_steps=state.n_steps + 1,
        )

    def unfinished(state: _Newton) -> Array:
        return (state.promise > 1e-13) & (state.n_steps < _MOST_STEPS)

    first = _Newton(jnp.zeros(basis.shape[1]), jnp.array(1.0), jnp.array(jnp.inf), jnp.array(0))
    return start + basis @ lax.while_loop(unfinished, step, first).position

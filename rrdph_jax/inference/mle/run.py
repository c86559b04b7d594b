"""The state of one optimisation, and the loop that EM and L-BFGS share.

A method is a state machine that needs exactly one pass over the data for each tick. So the
likelihood is compiled once, and no lane of a batch waits for another's line search.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from rrdph_jax.likelihood.problem import Problem, Score, score
from rrdph_jax.models.family import Theta
from rrdph_jax.routes.running import Effort

# The host regains control this often, to show progress and to notice Ctrl-C.
TICKS = 16


class Status(enum.IntEnum):
    """How an optimisation stands."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    STALLED = 3
    NOT_FINITE = 4
    NEEDS_RESCUE = 5


class Settings(NamedTuple):
    """Options that can change without compiling again."""

    tol: Any
    max_iter: Any
    accelerate: Any
    effort: Effort
    # Without the rescue, how many trial points may be given up before the run asks for it.
    patience: Any = 0


class Run(NamedTuple):
    """The best point so far, the next one to evaluate, and what the method remembers."""

    theta: Theta
    value: Float[Array, ""]
    trial: Theta
    n_iter: Int[Array, ""]  # -1 until the start has been evaluated
    n_evals: Int[Array, ""]
    n_failed: Int[Array, ""]
    status: Int[Array, ""]
    memory: Any


class Step(NamedTuple):
    """A method's answer to the score at the trial point."""

    accept: Array
    trial: Theta
    converged: Array
    stalled: Array
    memory: Any


class Method(NamedTuple):
    """An optimiser."""

    begin: Callable[[Problem, Theta], Any]
    step: Callable[[Problem, Run, Score, Settings], Step]


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` on trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def is_sound(score: Score) -> Array:
    """Whether the value and the gradient are finite."""
    return jnp.isfinite(score.value) & jnp.isfinite(score.gradient).all()


def begin(method: Method, problem: Problem, theta: Theta) -> Run:
    """A run that has yet to evaluate its start."""
    n_iter, n_evals, n_failed, status = jnp.array([-1, 0, 0, Status.RUNNING])
    value = jnp.array(-jnp.inf, theta.dtype)
    return Run(theta, value, theta, n_iter, n_evals, n_failed, status, method.begin(problem, theta))


def tick(method: Method, problem: Problem, run: Run, settings: Settings) -> Run:
    """Evaluate the trial point, and let the method decide what follows."""
    found = score(problem, run.trial, settings.effort)
    step = method.step(problem, run, found, settings)
    first = run.n_iter < 0
    theta, value = choose(step.accept | first, (run.trial, found.value), (run.theta, run.value))
    n_iter = run.n_iter + (step.accept | first)
    status = jnp.select(
        [first & ~is_sound(found), step.converged, n_iter >= settings.max_iter, step.stalled],
        [Status.NOT_FINITE, Status.CONVERGED, Status.MAX_ITER, Status.STALLED],
        Status.RUNNING,
    )
    failed = jnp.isnan(found.value)
    counts = n_iter, run.n_evals + 1, run.n_failed + failed, status.astype(int)
    new = Run(theta, value, step.trial, *counts, step.memory)
    if settings.effort.exact_budget is not None:
        return new
    paused = run._replace(status=jnp.array(Status.NEEDS_RESCUE, int))
    return choose(failed & (first | (run.n_failed >= settings.patience)), paused, new)


def advance(
    method: Method, problem: Problem, run: Run, settings: Settings
) -> tuple[Run, Float[Array, " ticks"]]:
    """Take up to TICKS ticks. Also returns the values that were accepted, with NaN between."""

    def body(carry: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        count, run, values = carry
        new = tick(method, problem, run, settings)
        return (
            count + 1,
            new,
            values.at[count].set(jnp.where(new.n_iter > run.n_iter, new.value, jnp.nan)),
        )

    def going(carry: tuple[Array, Run, Array]) -> Array:
        return (carry[0] < TICKS) & (carry[1].status == Status.RUNNING)

    return lax.while_loop(going, body, (jnp.array(0), run, jnp.full(TICKS, jnp.nan)))[1:]

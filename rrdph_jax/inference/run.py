"""The state of one optimisation, and the loop that EM and L-BFGS share.

A method is a state machine that needs exactly one pass over the data for each tick. So the
likelihood is compiled once, and no lane of a batch waits for another's line search.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from rrdph_jax.arrays import AnyArray
from rrdph_jax.fast.derivatives import in_any_member
from rrdph_jax.fast.plan import Fallback
from rrdph_jax.inference.problem import Problem, Score, score
from rrdph_jax.models.family import Theta

Tree = TypeVar("Tree")

# The host regains control this often, to show progress and to notice Ctrl-C.
TICKS = 16


class Status(enum.IntEnum):
    """How an optimisation stands."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    STALLED = 3
    NOT_FINITE = 4
    NEEDS_FALLBACK = 5


class Settings(NamedTuple):
    """Options that can change without compiling again."""

    tol: float
    max_iter: int
    accelerate: bool
    fallback: Fallback
    # Without the rescue, how many trial points may be given up before the run asks for it.
    patience: int = 0


class Run(NamedTuple):
    """The best point so far, the next one to evaluate, and what the method remembers."""

    theta: Theta
    value: Float[Array, ""]
    gradient: Float[Array, " r"]
    trial: Theta
    n_iter: Int[Array, ""]  # -1 until the start has been evaluated
    n_evals: Int[Array, ""]
    n_failed: Int[Array, ""]
    status: Int[AnyArray, ""]
    memory: PyTree


class Step(NamedTuple):
    """A method's answer to the score at the trial point."""

    accept: Array
    trial: Theta
    converged: Array
    stalled: Array
    memory: PyTree


class Method(NamedTuple):
    """An optimiser."""

    # Its last argument is the memory of an earlier run that ended near theta, or None.
    begin: Callable[[Problem, Theta, PyTree], PyTree]
    step: Callable[[Problem, Run, Score, Settings], Step]


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` on trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def is_sound(score: Score) -> Array:
    """Whether the value and the gradient are finite."""
    return jnp.isfinite(score.value) & jnp.isfinite(score.gradient).all()


def begin(method: Method, problem: Problem, theta: Theta, earlier: PyTree = None) -> Run:
    """A run that has yet to evaluate its start. It may use the memory of an `earlier` one."""
    zero = jnp.zeros((), int)
    return Run(
        theta=theta,
        value=jnp.array(-jnp.inf, theta.dtype),
        gradient=jnp.zeros(problem.basis.shape[1]),
        trial=theta,
        n_iter=zero - 1,
        n_evals=zero,
        n_failed=zero,
        status=zero + Status.RUNNING,
        memory=method.begin(problem, theta, earlier),
    )


def tick(method: Method, problem: Problem, run: Run, settings: Settings) -> Run:
    """Evaluate the trial point, and let the method decide what follows."""
    found = score(problem, run.trial, settings.fallback)
    step = method.step(problem, run, found, settings)
    first = run.n_iter < 0
    moves = step.accept | first
    n_iter = run.n_iter + moves
    status = jnp.select(
        [first & ~is_sound(found), step.converged, n_iter >= settings.max_iter, step.stalled],
        [Status.NOT_FINITE, Status.CONVERGED, Status.MAX_ITER, Status.STALLED],
        Status.RUNNING,
    )
    failed = jnp.isnan(found.value)
    new = Run(
        theta=jnp.where(moves, run.trial, run.theta),
        value=jnp.where(moves, found.value, run.value),
        gradient=jnp.where(moves, found.gradient, run.gradient),
        trial=step.trial,
        n_iter=n_iter,
        n_evals=run.n_evals + 1,
        n_failed=run.n_failed + failed,
        status=status.astype(int),
        memory=step.memory,
    )
    if settings.fallback.is_on:
        return new
    paused = run._replace(status=jnp.array(Status.NEEDS_FALLBACK, int))
    return choose(failed & (first | (run.n_failed >= settings.patience)), paused, new)


def advance(
    method: Method, problem: Problem, run: Run, settings: Settings
) -> tuple[Run, Float[Array, " ticks"]]:
    """Take up to TICKS ticks. Also returns the values that were accepted, with NaN between."""

    def take_tick(run: Run) -> Run:
        running = run.status == Status.RUNNING
        # Beside lanes that go on, one that has stopped waits at a point that needs no rescue.
        waiting = run._replace(trial=jnp.where(running, run.trial, run.theta))
        return choose(running, tick(method, problem, waiting, settings), run)

    def turn(run: Run, _: None) -> tuple[Run, Array]:
        new = lax.cond(in_any_member(run.status == Status.RUNNING), take_tick, lambda run: run, run)
        return new, jnp.where(new.n_iter > run.n_iter, new.value, jnp.nan)

    return lax.scan(turn, run, length=TICKS)

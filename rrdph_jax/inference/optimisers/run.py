"""The state of one optimisation, and the loop that EM and L-BFGS share.

A method is a state machine that needs exactly one pass over the data for each step. So the
likelihood is compiled once, and no member of a batch waits for another's line search.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from rrdph_jax.fast import Fallback, in_any_member
from rrdph_jax.inference.likelihood import Problem, Score, score
from rrdph_jax.models import Theta
from rrdph_jax.support import AnyArray

Tree = TypeVar("Tree")

# The host regains control this often, to show progress and to notice Ctrl-C.
EVALUATIONS_A_CALL = 16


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
    max_iter: Any  # An integer, which may be traced.
    accelerate: bool
    fallback: Fallback
    # Without the fallback, how many trial points may be given up before the run asks for it.
    patience: int = 0
    # Whether the start is the user's own, and so is likely to lie near an optimum.
    warm: bool = False


class Run(NamedTuple):
    """The best point so far, the next one to evaluate, and what the method remembers."""

    theta: Theta
    value: Float[Array, ""]
    gradient: Theta
    trial: Theta
    n_iter: Int[Array, ""]  # -1 until the start has been evaluated
    n_evals: Int[AnyArray, ""]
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


def choose(condition: AnyArray, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` on trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def is_sound(score: Score) -> Array:
    """Whether the value and the gradient are finite."""
    return jnp.isfinite(score.value) & jnp.isfinite(score.gradient).all()


class Method(NamedTuple):
    """An optimiser: how its memory begins, and how it answers each score."""

    # Its last argument is the memory of an earlier run that ended near theta, or None.
    begin: Callable[[Problem, Theta, PyTree], PyTree]
    step: Callable[[Problem, Run, Score, Settings], Step]

    def new_run(self, problem: Problem, theta: Theta, earlier: PyTree = None) -> Run:
        """A run that has yet to evaluate its start. It may use the memory of an `earlier` one."""
        zero = jnp.zeros((), int)
        return Run(
            theta=theta,
            value=jnp.array(-jnp.inf, theta.dtype),
            gradient=jnp.zeros_like(theta),
            trial=theta,
            n_iter=zero - 1,
            n_evals=zero,
            n_failed=zero,
            status=zero + Status.RUNNING,
            memory=self.begin(problem, theta, earlier),
        )

    def advance(self, problem: Problem, run: Run, settings: Settings) -> tuple[Run, Array]:
        """The run a few evaluations later, and the values that it accepted, with NaN between.

        A run with `n_evals` of -1 is begun here too, so that nothing else need be compiled.
        """
        run = choose(run.n_evals < 0, self.new_run(problem, run.theta, run.memory), run)
        evaluate = functools.partial(self._evaluate, problem, settings)

        def turn(run: Run, _: None) -> tuple[Run, Array]:
            new = lax.cond(in_any_member(run.status == Status.RUNNING), evaluate, lambda x: x, run)
            return new, jnp.where(new.n_iter > run.n_iter, new.value, jnp.nan)

        return lax.scan(turn, run, length=EVALUATIONS_A_CALL)

    def run(self, problem: Problem, theta: Theta, settings: Settings) -> Run:
        """A whole run, with no return to the host."""
        evaluate = functools.partial(self._evaluate, problem, settings)
        start = self.new_run(problem, theta)
        return lax.while_loop(lambda run: run.status == Status.RUNNING, evaluate, start)

    def _evaluate(self, problem: Problem, settings: Settings, old: Run) -> Run:
        """Score the trial point, and let the method decide what follows."""
        running = old.status == Status.RUNNING
        # Beside runs that go on, one that has stopped waits at a point that needs no fallback.
        run = old._replace(trial=jnp.where(running, old.trial, old.theta))
        found = score(problem, run.trial, settings.fallback)
        step = self.step(problem, run, found, settings)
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
            gradient=jnp.where(moves, found.gradient_in_theta, run.gradient),
            trial=step.trial,
            n_iter=n_iter,
            n_evals=run.n_evals + 1,
            n_failed=run.n_failed + failed,
            status=status.astype(int),
            memory=step.memory,
        )
        if not settings.fallback.is_on:
            paused = run._replace(status=jnp.array(Status.NEEDS_FALLBACK, int))
            new = choose(failed & (first | (run.n_failed >= settings.patience)), paused, new)
        return choose(running, new, old)

"""Run many optimisations, each in a lane: a start on one of the stacked data sets."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from rrdph_jax.inference.mle.em import EM
from rrdph_jax.inference.mle.run import Method, Run, Settings, Status, advance, begin, choose
from rrdph_jax.likelihood.lanes import HESSIAN_MEMORY, Lane, Lanes
from rrdph_jax.likelihood.placement import Placement
from rrdph_jax.likelihood.problem import Problem
from rrdph_jax.models.family import Theta

_PASSES_A_RUN = 50


class Start(NamedTuple):
    """Where a lane begins."""

    dataset: int
    theta: np.ndarray
    memory: PyTree = None  # of a run that ended there


class Ending(NamedTuple):
    """Where a lane stopped."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray  # along the basis
    status: Status
    n_iter: int
    n_evals: int
    trace: np.ndarray
    memory: PyTree = None  # what the method has learnt, for a run that goes on from here

    @classmethod
    def of(cls, run: Run, trace: list[float]) -> "Ending":
        """The ending of a run that is on the host."""
        return cls(
            theta=np.asarray(run.theta),
            value=float(run.value),
            gradient=np.asarray(run.gradient),
            status=Status(int(run.status)),
            n_iter=int(run.n_iter),
            n_evals=int(run.n_evals),
            trace=np.array(trace),
            memory=run.memory,
        )


@functools.cache
def advancing(method: Method) -> Callable[..., tuple[Run, Array]]:
    """The function of a lane. It begins the run too, so that nothing else need be compiled."""

    def optimise(problem: Problem, theta: Theta, run: Run, settings: Settings) -> tuple[Run, Array]:
        run = choose(run.n_evals < 0, begin(method, problem, theta, run.memory), run)
        return advance(method, problem, run, settings)

    return optimise


class Runner:
    """Optimises from any number of starts on stacked problems."""

    def __init__(self, stacked: Problem, placement: Placement, n_runs: int = 1) -> None:
        """`n_runs` is a guess at the runs that each data set will get."""
        self.lanes = Lanes(stacked, placement, n_runs * _PASSES_A_RUN)
        self._n_runs = n_runs
        self._blanks: dict[Method, Run] = {}

    def with_bases(self, bases: np.ndarray) -> "Runner":
        """The same problems and programs, with other directions for theta to move along."""
        stacked = dataclasses.replace(self.lanes.stacked, basis=bases)
        other = Runner(stacked, self.lanes.placement, self._n_runs)
        other._blanks = self._blanks
        return other

    def optimise(
        self,
        method: Method,
        starts: list[Start],
        settings: Settings,
        report: Callable[[float, bool], None] = lambda value, finished: None,
        worth_rescuing: Callable[[list[Ending]], list[bool]] | None = None,
    ) -> list[Ending]:
        """Run from each start until it stops. Those that need the rescue go last."""
        if not starts:
            return []
        blank = self._blank(method, starts[0].theta)
        runs = [blank if x.memory is None else blank._replace(memory=x.memory) for x in starts]
        traces: list[list[float]] = [[] for _ in starts]
        # EM takes Newton steps for the parameters that have no expected counts.
        memory = HESSIAN_MEMORY if method is EM and self.lanes.first.link.uncounted else 1.0

        def run_until_stopped(chosen: list[int], settings: Settings) -> None:
            def lane(k: int) -> Lane:
                dataset, theta, _ = starts[chosen[k]]
                return Lane(dataset, (theta, runs[chosen[k]], settings))

            def has_stopped(k: int, result: tuple[Run, Array]) -> bool:
                run, values = result
                runs[chosen[k]] = run
                traces[chosen[k]].extend(values[~np.isnan(values)])
                report(float(run.value), run.status not in (Status.RUNNING, Status.NEEDS_RESCUE))
                return bool(run.status != Status.RUNNING)

            # Runs that need the rescue have mostly come some way without it.
            share = len(chosen) / len(starts) / (2 if settings.effort.rescues else 1)
            self.lanes.work_through(
                advancing(method), len(chosen), lane, has_stopped, share, memory=memory
            )

        first_routes = settings._replace(effort=settings.effort.without_rescue())
        run_until_stopped(list(range(len(starts))), first_routes)
        paused = [i for i, run in enumerate(runs) if run.status == Status.NEEDS_RESCUE]
        if paused and worth_rescuing is not None:
            worth = worth_rescuing(list(map(Ending.of, runs, traces)))
            paused = [i for i in paused if worth[i]]
        if settings.effort.rescues:
            for i in paused:
                runs[i] = runs[i]._replace(status=np.array(Status.RUNNING.value))
            run_until_stopped(paused, settings)
        return list(map(Ending.of, runs, traces))

    def _blank(self, method: Method, theta: np.ndarray) -> Run:
        """A run that has yet to begin."""
        if method not in self._blanks:
            with self.lanes.placement.settings():
                shapes = jax.eval_shape(functools.partial(begin, method), self.lanes.first, theta)
            zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
            self._blanks[method] = zeros._replace(n_evals=np.array(-1))
        return self._blanks[method]

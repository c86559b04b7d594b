"""Run many optimisations, each from a start on one of the stacked data sets.

Central differences of the exact gradient need no program but the one that the search has compiled.
A Hessian is symmetric and their errors are not, which shows how large those are. Where they could
matter, the Hessian is found by automatic differentiation instead.

Steady totals fix a summed law's means to many digits, while its moves may be nearly free. The
curvatures then differ by eight orders of magnitude, which L-BFGS takes thousands of steps to learn.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from rrdph_jax.fast.plan import with_fallback_if_needed
from rrdph_jax.inference.batches import HESSIAN_MEMORY, Lane, Lanes
from rrdph_jax.inference.em import EM
from rrdph_jax.inference.options import Options
from rrdph_jax.inference.placement import Placement
from rrdph_jax.inference.problem import Problem, information
from rrdph_jax.inference.run import Method, Run, Settings, Status, advance, begin, choose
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
        worth_redoing: Callable[[list[Ending]], list[bool]] | None = None,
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
                report(float(run.value), run.status not in (Status.RUNNING, Status.NEEDS_FALLBACK))
                return bool(run.status != Status.RUNNING)

            # Runs that need the rescue have mostly come some way without it.
            share = len(chosen) / len(starts) / (2 if settings.fallback.is_on else 1)
            self.lanes.work_through(
                advancing(method), len(chosen), lane, has_stopped, share, memory=memory
            )

        first_routes = settings._replace(fallback=settings.fallback.off())
        run_until_stopped(list(range(len(starts))), first_routes)
        paused = [i for i, run in enumerate(runs) if run.status == Status.NEEDS_FALLBACK]
        if paused and worth_redoing is not None:
            worth = worth_redoing(list(map(Ending.of, runs, traces)))
            paused = [i for i in paused if worth[i]]
        if settings.fallback.is_on:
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


_STEP = 2e-5  # in logits
# The error allowed, as a share of the curvature. Curvature below the floor counts as the floor.
_TOLERANCE = 1e-5
_FLOOR = 1.0


def observed_information(
    runner: Runner, options: Options, thetas: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The information of each data set, at its theta."""
    differences = by_differences(runner, options, thetas)
    found = {i: (x + x.T) / 2 for i, x in differences.items() if _is_accurate(x)}
    doubtful = [i for i in thetas if i not in found]
    exact = with_fallback_if_needed(
        lambda fallback: runner.lanes.apply(
            information, [Lane(i, (thetas[i], fallback)) for i in doubtful], memory=HESSIAN_MEMORY
        )
    )
    return found | dict(zip(doubtful, map(np.asarray, exact), strict=True))


def by_differences(
    runner: Runner, options: Options, thetas: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The same by differences alone, and not yet symmetric."""
    bases = np.asarray(runner.lanes.stacked.basis)
    r = bases.shape[-1]
    starts = [
        Start(i, theta + step * direction)
        for i, theta in thetas.items()
        for direction in bases[i].T
        for step in (-_STEP, _STEP)
    ]
    endings = runner.optimise(options.optimiser, starts, options.polishing._replace(max_iter=0))
    gradients = [x.gradient if np.isfinite(x.value) else np.full(r, np.nan) for x in endings]
    pairs = np.reshape(gradients, (len(thetas), r, 2, r))
    return dict(zip(thetas, (pairs[:, :, 0] - pairs[:, :, 1]) / (2 * _STEP), strict=True))


def _is_accurate(differences: np.ndarray) -> bool:
    if not np.isfinite(differences).all():
        return False
    curvature, axes = np.linalg.eigh((differences + differences.T) / 2)
    whitening = axes / np.sqrt(np.maximum(np.abs(curvature), _FLOOR))
    error = whitening.T @ (differences - differences.T) @ whitening
    return bool(np.abs(error).max() < _TOLERANCE)


LEG = 150


def in_legs(
    runner: Runner,
    options: Options,
    starts: list[Start],
    settings: Settings,
    report: Callable[[float, bool], None],
) -> list[Ending]:
    """Like `Runner.optimise`. An ending's gradient and memory may be in other coordinates."""
    method = options.optimiser
    endings = runner.optimise(method, starts, settings._replace(max_iter=LEG), report)

    def unfinished() -> dict[int, int]:
        """One of each data set's lanes, among those that have come the least far."""
        lanes = [k for k, x in enumerate(endings) if x.status == Status.MAX_ITER]
        least = min((endings[k].n_iter for k in lanes), default=settings.max_iter)
        behind = (k for k in lanes if endings[k].n_iter == least < settings.max_iter)
        return {starts[k].dataset: k for k in behind}

    while lanes := unfinished():
        thetas = {dataset: endings[k].theta for dataset, k in lanes.items()}
        bases = np.array(runner.lanes.stacked.basis)
        for dataset, curvature in by_differences(runner, options, thetas).items():
            bases[dataset] = bases[dataset] @ _softening(curvature)
        left = settings.max_iter - endings[next(iter(lanes.values()))].n_iter
        leg = settings._replace(max_iter=min(LEG, left))
        onward = [Start(*start) for start in thetas.items()]
        found = runner.with_bases(bases).optimise(method, onward, leg, report)
        for k, new in zip(lanes.values(), found, strict=True):
            endings[k] = _joined(endings[k], new, 2 * bases.shape[-1])
    return endings


def _softening(curvature: np.ndarray) -> np.ndarray:
    """Axes along which no curvature is above 1. None is longer than before, so no step is."""
    if not np.isfinite(curvature).all():
        return np.eye(len(curvature))
    curvatures, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes / np.sqrt(np.maximum(np.abs(curvatures), 1.0))


def _joined(old: Ending, new: Ending, n_differences: int) -> Ending:
    return new._replace(
        n_iter=old.n_iter + new.n_iter,
        n_evals=old.n_evals + n_differences + new.n_evals,
        trace=np.append(old.trace, new.trace[1:]),
        memory=None,
    )

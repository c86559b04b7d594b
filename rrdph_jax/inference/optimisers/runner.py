"""Run many optimisations, each from a start on one of the stacked data sets.

The program that they share also gives the observed information, by differences of its gradient.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from rrdph_jax.fast import FALLBACK, HESSIAN_MEMORY, Fallback, with_fallback_if_needed
from rrdph_jax.inference.likelihood import (
    DIFFERENCE_STEP,
    Batches,
    Member,
    Placement,
    Problem,
    information,
)
from rrdph_jax.inference.optimisers.em import EM
from rrdph_jax.inference.optimisers.options import TOL
from rrdph_jax.inference.optimisers.run import Method, Run, Settings, Status

Report = Callable[[float, bool], None]  # told a run's value, and whether the run has finished

_PASSES_A_RUN = 50
_ITERATIONS_A_RESTART = 150
_EVALUATE_ONLY = Settings(TOL, 0, True, FALLBACK)
# The error allowed in differences, as a share of the curvature. A curvature below 1 counts as 1.
_TOLERANCE = 1e-5


class Start(NamedTuple):
    """Where a run begins."""

    dataset: int
    theta: np.ndarray
    memory: PyTree = None  # of a run that ended there
    starts: int = 1  # how many of a search's starts have led there


class Ending(NamedTuple):
    """Where a run stopped."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    status: Status
    n_iter: int
    n_evals: int
    trace: np.ndarray
    memory: PyTree  # what the method has learnt, for a run that goes on from here
    starts: int
    polished: bool = False  # whether a search has taken it to the full tolerance

    @classmethod
    def of(cls, start: Start, run: Run, trace: list[float]) -> "Ending":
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
            starts=start.starts,
        )

    @property
    def converged(self) -> bool:
        """Whether the run met its tolerance."""
        return self.status == Status.CONVERGED

    @property
    def height(self) -> float:
        """The value by which endings are ranked: minus infinity where there is none."""
        return self.value if np.isfinite(self.value) else -np.inf


class Runner:
    """Optimises by one method, from any number of starts on stacked problems."""

    def __init__(
        self, stacked: Problem, method: Method, placement: Placement, n_runs: int = 1
    ) -> None:
        """`n_runs` is a guess at the runs that each data set will get."""
        self._method = method
        self._passes = n_runs * _PASSES_A_RUN
        self.batches = Batches(stacked, placement, self._passes)

    def with_bases(self, bases: np.ndarray) -> "Runner":
        """A runner of these problems and programs, with other directions for theta to move in."""
        other = copy.copy(self)
        stacked = dataclasses.replace(self.batches.stacked, basis=bases)
        other.batches = Batches(stacked, self.batches.placement, self._passes)
        return other

    def optimise(
        self,
        starts: list[Start],
        settings: Settings,
        report: Report = lambda value, finished: None,
        worth_redoing: Callable[[list[Ending]], list[bool]] | None = None,
    ) -> list[Ending]:
        """Run from each start until it stops. Those that need the fallback go last."""
        runs = [self._unbegun(start) for start in starts]
        traces: list[list[float]] = [[] for _ in starts]
        # EM takes Newton steps for the parameters that have no expected counts.
        memory = HESSIAN_MEMORY if self._method is EM and self.batches.first.link.uncounted else 1.0
        chosen, now = list(range(len(starts))), settings._replace(fallback=settings.fallback.off())

        def onward(k: int, result: tuple[Run, Array]) -> tuple[Run, Settings] | None:
            run, values = result
            runs[chosen[k]] = run
            traces[chosen[k]].extend(values[~np.isnan(values)].tolist())
            report(float(run.value), run.status not in (Status.RUNNING, Status.NEEDS_FALLBACK))
            return (run, now) if run.status == Status.RUNNING else None

        # The first round is without the fallback. The second is for the runs that paused for it.
        while chosen:
            batch = [Member(starts[i].dataset, (runs[i], now)) for i in chosen]
            # Runs that need the fallback have mostly come some way without it.
            share = len(chosen) / len(starts) / (2 if now.fallback.is_on else 1)
            self.batches.work_through(self._method.advance, batch, onward, share, memory)
            paused = [i for i, run in enumerate(runs) if run.status == Status.NEEDS_FALLBACK]
            if now.fallback.is_on or not (paused and settings.fallback.is_on):
                break
            worth = worth_redoing and worth_redoing(list(map(Ending.of, starts, runs, traces)))
            chosen, now = [i for i in paused if worth is None or worth[i]], settings
            for i in chosen:
                runs[i] = runs[i]._replace(status=np.array(Status.RUNNING.value))
        return list(map(Ending.of, starts, runs, traces))

    def needs_restarts(self, settings: Settings) -> bool:
        """Whether `optimise_with_restarts` suits these problems better than `optimise`."""
        is_stiff = self._method is not EM and bool(self.batches.first.link.uncounted)
        return is_stiff and settings.max_iter > _ITERATIONS_A_RESTART

    def optimise_with_restarts(
        self, starts: list[Start], settings: Settings, report: Report
    ) -> list[Ending]:
        """Run from each start, and now and then restart in coordinates that suit the curvature.

        Steady totals fix a summed law's means to many digits, while its moves may be nearly free.
        The curvatures then differ by eight orders of magnitude, which L-BFGS takes thousands of
        steps to learn. An ending's gradient may be in the new coordinates.
        """
        endings = self.optimise(starts, settings._replace(max_iter=_ITERATIONS_A_RESTART), report)
        while True:
            unfinished = {k: x.n_iter for k, x in enumerate(endings) if x.status == Status.MAX_ITER}
            least = min(unfinished.values(), default=settings.max_iter)
            if least >= settings.max_iter:
                return endings
            # A data set has one basis at a time, so one of its runs goes on.
            chosen = {starts[k].dataset: k for k, n_iter in unfinished.items() if n_iter == least}
            thetas = {dataset: endings[k].theta for dataset, k in chosen.items()}
            bases = np.array(self.batches.stacked.basis)
            for dataset, curvature in self._differences(thetas).items():
                bases[dataset] = bases[dataset] @ _softening(curvature)
            limit = min(_ITERATIONS_A_RESTART, settings.max_iter - least)
            again = [Start(*start) for start in thetas.items()]
            found = self.with_bases(bases).optimise(
                again, settings._replace(max_iter=limit, warm=False), report
            )
            for k, new in zip(chosen.values(), found, strict=True):
                old = endings[k]
                endings[k] = new._replace(
                    n_iter=old.n_iter + new.n_iter,
                    n_evals=old.n_evals + 2 * bases.shape[-1] + new.n_evals,
                    trace=np.append(old.trace, new.trace[1:]),
                    memory=None,
                    starts=old.starts,
                )

    def information(self, thetas: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """The observed information of each data set, at its theta.

        Central differences of the exact gradient need no new program. A Hessian is symmetric and
        their errors are not, which shows how large those are. Where they could matter, the Hessian
        is found by automatic differentiation instead.
        """
        found = {i: (x + x.T) / 2 for i, x in self._differences(thetas).items() if _is_accurate(x)}
        doubtful = [i for i in thetas if i not in found]

        def exactly(fallback: Fallback) -> list[Array]:
            batch = [Member(i, (thetas[i], fallback)) for i in doubtful]
            memory = HESSIAN_MEMORY * self.batches.first.columns().size
            return self.batches.work_through(information, batch, memory=memory)

        exact = map(np.asarray, with_fallback_if_needed(exactly))
        return found | dict(zip(doubtful, exact, strict=True))

    def evaluate(self, points: list[Start]) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient at each point. The gradient is NaN where there is no value."""
        endings = self.optimise(points, _EVALUATE_ONLY)
        values = np.array([x.value for x in endings])
        gradients = np.array([x.gradient for x in endings])
        return values, np.where(np.isfinite(values)[:, None], gradients, np.nan)

    def _differences(self, thetas: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Minus each data set's Hessian by central differences, not yet symmetric."""
        bases = np.asarray(self.batches.stacked.basis)
        points = [
            Start(i, theta + step * direction)
            for i, theta in thetas.items()
            for direction in bases[i].T
            for step in (-DIFFERENCE_STEP, DIFFERENCE_STEP)
        ]
        pairs = self.evaluate(points)[1].reshape(len(thetas), bases.shape[-1], 2, -1)
        changes = (pairs[:, :, 0] - pairs[:, :, 1]) / (2 * DIFFERENCE_STEP)
        return {i: own @ bases[i] for i, own in zip(thetas, changes, strict=True)}

    def _unbegun(self, start: Start) -> Run:
        """A run that `Method.advance` will begin at this start."""
        memory = self._blank.memory if start.memory is None else start.memory
        return self._blank._replace(theta=start.theta, n_evals=np.array(-1), memory=memory)

    @functools.cached_property
    def _blank(self) -> Run:
        problem = self.batches.first
        with self.batches.placement.settings():
            shapes = jax.eval_shape(self._method.new_run, problem, np.zeros(len(problem.basis)))
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def _is_accurate(differences: np.ndarray) -> bool:
    if not np.isfinite(differences).all():
        return False
    axes = _softening(differences)
    error = axes.T @ (differences - differences.T) @ axes
    return bool(np.abs(error).max() < _TOLERANCE)


def _softening(curvature: np.ndarray) -> np.ndarray:
    """Axes along which no curvature is above 1. None is longer than before, so no step is."""
    if not np.isfinite(curvature).all():
        return np.eye(len(curvature))
    curvatures, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return axes / np.sqrt(np.maximum(np.abs(curvatures), 1.0))

"""Fit candidates side by side, and keep a record of each, however it ends."""

import concurrent.futures
import copy
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from rrdph_jax.analysis import close_gap, misses_endings
from rrdph_jax.data import Observations
from rrdph_jax.fitting.searches import fits_of, only_fit
from rrdph_jax.fitting.selection.clock import Clock, StoppedError
from rrdph_jax.fitting.subjects import subjects_of
from rrdph_jax.fitting.validation import validated
from rrdph_jax.inference import (
    IEM,
    Incumbent,
    Options,
    Search,
    carried_over,
    check_possible,
    count_cores,
    upright,
)
from rrdph_jax.models import IEMFamily, Setup, with_totals_checked
from rrdph_jax.results import Fit, title
from rrdph_jax.support import COMPILING, Say

FOLDS = 5
STARTS = 6
# Candidates are ranked, and not reported, so a loose tolerance will do.
_TOLERANCE, _TOLERANCE_A_SUBJECT = 5e-3, 5e-6
_MOST_ITERATIONS = 300
# At that tolerance, values this close are one optimum.
_SAME = 0.3
_SECONDS_BETWEEN_LOOKS = 0.1


class WarmStart(NamedTuple):
    """Another candidate's coefficients."""

    family: IEMFamily
    theta: np.ndarray

    def theta_for(self, setup: Setup) -> np.ndarray:
        """The theta to start from."""
        return carried_over(*self, setup)


class Start(Protocol):
    """Where a candidate's first run begins."""

    def theta_for(self, setup: Setup) -> np.ndarray:
        """The theta to start from."""


@dataclasses.dataclass(eq=False)
class Trial:
    """A candidate on some rows. It has a fit or an error once it is over."""

    recipe: Any  # a `Recipe`, or for several rewards a `JointRecipe`
    rows: Observations
    fit: Fit | None = None
    search: Search | None = None
    error: Exception | None = None
    cv_score: float = math.nan
    cv_doubts: str = ""
    seconds: float = 0.0
    _checked: tuple[Fit, bool] | None = None

    @property
    def misses_endings(self) -> bool:
        """Whether the check of its fit finds a misfit in the endings."""
        if self._checked is None or self._checked[0] is not self.fit:
            self._checked = self.fitted, misses_endings(self.fitted, self.rows)
        return self._checked[1]

    @property
    def is_over(self) -> bool:
        """Whether it has a fit or an error."""
        return self.fit is not None or self.error is not None

    @property
    def fitted(self) -> Fit:
        """Its fit, which it must have."""
        assert self.fit is not None
        return self.fit

    def warm_start(self, theta: np.ndarray | None = None) -> WarmStart:
        """Its estimates, or other values of its coefficients."""
        assert isinstance(self.fitted.family, IEMFamily)
        return WarmStart(self.fitted.family, self.fitted.theta if theta is None else theta)


class Trials:
    """The candidates so far, in the order in which they were asked for.

    No result depends on how many run at once, or on which ends first.
    """

    def __init__(
        self, rows: Observations, penalty: float | None, exact: Options, say: Say, clock: Clock
    ) -> None:
        """`exact` has the options with which a winner is polished."""
        self.all: list[Trial] = []
        self.clock = clock
        self._rows = rows
        self._penalty = penalty
        tolerance = _TOLERANCE + _TOLERANCE_A_SUBJECT * min(subjects_of(rows.weights).sum(), 5000)
        self._exact = exact
        self._options = dataclasses.replace(
            exact, max_iter=_MOST_ITERATIONS, tol=tolerance, varies=False, hurries=True
        )
        self._say = say
        self._stop = threading.Event()
        self._given_up: list[Trial] = []
        self._running: list[concurrent.futures.Future[None]] = []
        # Compiling takes as long as fitting, and leaves the other cores free. On a mesh, calls must
        # come in one order.
        workers = 1 if exact.placement.mesh else min(count_cores(), 4) + 1
        self._pool = concurrent.futures.ThreadPoolExecutor(workers)

    def has(self, model: IEM, rows: Observations) -> bool:
        """Whether this model has been asked for on these rows."""
        return any(x.rows is rows and x.recipe.model == model for x in self.all)

    def start(
        self, recipe: Any, rows: Observations, starts: int, warm: Start | None = None
    ) -> None:
        """Begin to fit a candidate, unless it has been begun already."""
        if self.all:
            self.clock.check()
        if not self.has(recipe.model, rows):
            trial = Trial(recipe, rows)
            self.all.append(trial)
            self._submit(trial, lambda say: self._fit(trial, starts, warm, say))

    def start_validating(self, trial: Trial) -> None:
        """Begin to cross-validate a candidate. Its estimates know every row, so start no fold."""

        def work(say: Say) -> None:
            assert trial.search is not None
            options = dataclasses.replace(self._options, starts=STARTS, varies=True)
            setup = trial.search.setups[0]
            found, trial.cv_doubts = validated(setup, None, FOLDS, options, say)
            trial.cv_score = found.score

        self._submit(trial, work)

    def wait(self, first: int = 0) -> None:
        """Wait for all that was begun, from the trial at position `first` on."""
        for future in self._running[first:]:
            while not concurrent.futures.wait([future], _SECONDS_BETWEEN_LOOKS).done:
                self.clock.check()
            future.result()
        self.clock.check()

    def finish_only(self, recipe: Any, warm: Start | None = None) -> None:
        """Past the time limit: give up all else, and fit this candidate to all the rows."""
        running = (x for x in self.all if x.rows is self._rows and x not in self._given_up)
        trial = next((x for x in running if x.recipe.model == recipe.model), None)
        self._given_up += [x for x in self.all if x is not trial]
        if trial is None:
            self.all.append(trial := Trial(recipe, self._rows))
            self._submit(trial, functools.partial(self._fit, trial, 1, warm))
        concurrent.futures.wait(self._running[self.all.index(trial) :][:1])

    def polish(self, trial: Trial) -> None:
        """Take a candidate's fit to the tolerance of `fit`, and vary its optimum as that does.

        One that was only refined from another candidate is also run from starts of its own, which
        show how hard its optimum is to find, and may find a better one.
        """
        assert trial.search is not None
        began = time.perf_counter()
        search, say = trial.search, self._teller(trial)
        runs, polished = [trial.fitted], []

        def finish(rough: Fit) -> None:
            start = upright(search.setups[0], rough.theta)
            options = dataclasses.replace(self._exact, varies=True)
            (result,) = fits_of(search.with_options(options, say), [start])
            polished.append(result := result if isinstance(result, Fit) else rough)
            trial.fit = dataclasses.replace(result, optima=_all_optima(result, rough, runs))

        finish(runs[0])
        if runs[0].optima.starts.sum() == 1:
            more = dataclasses.replace(self._options, starts=STARTS - 1)
            best = trial.fitted
            known = Incumbent(best.theta, best.trace[-1] - close_gap(best.n_obs))
            (fresh,) = fits_of(search.with_options(more, say, known), [None])
            if isinstance(fresh, Fit):
                runs.append(fresh)
                if fresh.trace[-1] > best.trace[-1] + _SAME:
                    finish(fresh)
                else:
                    best.optima = _all_optima(polished[-1], runs[0], runs)
        trial.seconds += time.perf_counter() - began

    def close(self) -> None:
        """Give up what is still running. It stops at its next report, and changes no record."""
        self.all = [copy.copy(trial) for trial in self.all]
        self._stop.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _submit(self, trial: Trial, work: Callable[[Say], None]) -> None:
        def guarded() -> None:
            began = time.perf_counter()
            try:
                with self._exact.placement.settings():
                    work(self._teller(trial))
            except StoppedError:
                return
            except Exception as error:
                # The traceback would keep the failed fit's arrays alive.
                trial.error = error.with_traceback(None)
            trial.seconds += time.perf_counter() - began

        self._running.append(self._pool.submit(guarded))
        if self._exact.placement.mesh:
            self._running[-1].result()

    def _teller(self, trial: Trial) -> Say:
        def say(doing: str) -> None:
            if self._stop.is_set() or trial in self._given_up:
                raise StoppedError
            if trial.fit is not None:
                self.clock.check()
            outlook = self.clock.outlook(sum(x.is_over for x in self.all), len(self.all))
            state = "compiling" if doing.endswith(COMPILING) else "fitting"
            self._say(f"{outlook}; {state} the {title(trial.recipe.model)}")

        return say

    def _fit(self, trial: Trial, starts: int, warm: Start | None, say: Say) -> None:
        say(COMPILING)
        family = IEMFamily.train(trial.recipe.model, self._rows)
        rows = with_totals_checked(family, trial.rows)
        setup = Setup.of(family, rows, family.held(None), self._penalty)
        check_possible(setup)
        options = dataclasses.replace(self._options, starts=starts)
        search = Search([setup], options, say)
        first = None if warm is None else warm.theta_for(setup)
        trial.search, trial.fit = search, only_fit(fits_of(search, [first]))


def _all_optima(best: Fit, source: Fit, runs: list[Fit]) -> pd.DataFrame:
    """The optima of some runs in one table. `best` was polished from that of `source`."""
    tables = [best.optima[1:]]
    for run in runs:
        gaps = run.optima.gap + (best.trace[-1] - run.trace[-1])
        tables.append(run.optima.assign(gap=gaps, polished=False)[int(run is source) :])
    others = pd.concat(tables).sort_values("gap", kind="stable")
    # One that the variations found has no starts, and is known to be another.
    is_same = (others.gap <= _SAME) & ((others.starts > 0) | ~others.polished)
    starts = source.optima.starts[0] + others.starts[is_same].sum()
    return pd.concat([best.optima[:1].assign(starts=starts), others[~is_same]], ignore_index=True)

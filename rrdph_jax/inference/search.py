"""Find the best of a likelihood's many optima, for each of several data sets at once.

Seeded starts are screened in rounds, at a loose tolerance, until the best optimum has turned up
several times. If it stays rare, its neighbours are tried too. The best few are then polished.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rrdph_jax.fast.ladder import ladder_seconds
from rrdph_jax.fast.plan import NO_FALLBACK
from rrdph_jax.inference.coefficients import holding, outward, upright
from rrdph_jax.inference.exact_totals import held_if_exact, held_if_proportional
from rrdph_jax.inference.options import Options
from rrdph_jax.inference.placement import Placement
from rrdph_jax.inference.planning import Problems, outcome_rows, plan_problems
from rrdph_jax.inference.run import Settings, Status
from rrdph_jax.inference.runner import LEG, Ending, Runner, Start, in_legs
from rrdph_jax.inference.starts import Starts
from rrdph_jax.laws.base import Recursion
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.setup import Setup

_FIRST_ROUND, _ROUND, _MOST_RANDOM = 12, 6, 30
_USUAL_STARTS = 24
_NEIGHBOURS, _NEIGHBOUR_ROUNDS = 16, 3
# Screened values this close are taken for one optimum. Those this close to the best are polished,
# since a loose tolerance can stop on a long ridge.
_SAME, _CONTENDING, _MOST_POLISHED = 0.3, 5.0, 4
# With more distinct chains than this, starts are screened on a sample of the rows.
_SAMPLE = 400
# On a ladder, they are once a pass for each start takes so long by the cost model.
_SECONDS_WORTH_SAMPLING = 0.2
_BOUNDARY_ROUNDS = 8


@dataclasses.dataclass
class Optimum:
    """An optimum, and how many starts led to it."""

    ending: Ending
    starts: int
    polished: bool = False


@dataclasses.dataclass
class Outcome:
    """The result of a search, best first. An optimum that was only screened is approximate."""

    optima: list[Optimum]
    n_evals: int
    setup: Setup  # as it was searched: with the rewards held, if the totals have no spread


def distinct(found: Sequence[Optimum], within: float) -> list[Optimum]:
    """Merge optima of about the same value, and sort them; those with no value come last."""
    merged: list[Optimum] = []
    for optimum in sorted(found, key=lambda o: -_value(o.ending)):
        if merged and _value(optimum.ending) >= _value(merged[-1].ending) - within:
            last, converged = merged[-1], optimum.ending.status == Status.CONVERGED
            tied = _value(optimum.ending) > _value(last.ending) - 1e-6
            kept = (
                optimum if tied and converged and last.ending.status != Status.CONVERGED else last
            )
            merged[-1] = dataclasses.replace(kept, starts=last.starts + optimum.starts)
        else:
            merged.append(optimum)
    return merged


def _value(ending: Ending) -> float:
    return ending.value if np.isfinite(ending.value) else -np.inf


def _continued(old: Ending, new: Ending) -> Ending:
    """The new ending, whose trace follows the old one's unless that would have it fall."""
    if new.trace[:1].min(initial=np.inf) < old.value - 1e-6:
        return new
    trace = np.append(old.trace, new.trace)
    return new._replace(n_iter=len(trace) - 1, trace=trace)


class Search:
    """Data sets under one model, planned and placed on their devices."""

    def __init__(
        self,
        setups: Sequence[Setup],
        options: Options,
        placement: Placement,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.setups = setups
        self.options = options
        self.placement = placement
        self._say = say
        self.problems, self.runner = self._plan(setups)
        self._n_evals = [0] * len(setups)

    def _plan(self, setups: Sequence[Setup]) -> tuple[Problems, Runner]:
        placement = self.placement
        mesh = placement.row_mesh(setups[0]) if len(setups) == 1 else None
        problems = plan_problems(
            setups, self.options.engine, schedule=placement.schedule, mesh=mesh
        )
        return problems, Runner(problems.stacked, placement, self.options.starts or _USUAL_STARTS)

    def on_one_process(self) -> "Search":
        """The same data sets, planned so that no other process has to take part."""
        if not self.placement.spans_processes:
            return self
        with self.placement.settings():
            return Search(self.setups, self.options, self.placement.alone())

    def with_options(self, options: Options, say: Callable[[str], None]) -> "Search":
        """A search that shares this one's plan and programs."""
        other = copy.copy(self)
        other.options = options
        other._say = say
        other._n_evals = list(self._n_evals)
        return other

    def run(self, inits: Sequence[np.ndarray | None]) -> list[Outcome]:
        """Search each data set, from its own first start where it has one."""
        if self.options.tol == 0 or self.options.max_iter == 0:
            return self._search(inits)
        search = self._with_setups(list(map(held_if_proportional, self.setups)))
        outcomes = search._search(inits)
        # A path can give totals exactly too, which shows only once a search has gone there.
        best = [outcome.optima[0].ending.theta for outcome in outcomes]
        again = search._with_setups(list(map(held_if_exact, search.setups, best)))
        return outcomes if again is search else again._search(inits)

    def _with_setups(self, setups: list[Setup]) -> "Search":
        """The same rows and programs, with other values held."""
        if all(new is old for new, old in zip(setups, self.setups, strict=True)):
            return self
        other = copy.copy(self)
        other.setups = setups
        other.runner = self.runner.with_bases(np.stack([setup.basis for setup in setups]))
        return other

    def _search(self, inits: Sequence[np.ndarray | None]) -> list[Outcome]:
        inits = [
            None if init is None else holding(setup, init)
            for init, setup in zip(inits, self.setups, strict=True)
        ]
        count = self.options.starts
        from_init_alone = inits[0] is not None and count in (None, 1)
        if count == 1 or from_init_alone:
            firsts = zip(inits, self.setups, strict=True)
            thetas = [[Starts(s, 0).central() if x is None else x] for x, s in firsts]
            endings = self._optimise(self.runner, thetas, self.options.polishing, "fitting")
            found = [[Optimum(ending, 1, True)] for (ending,) in endings]
        else:
            found = self._polish(self._screen(inits))
        if not from_init_alone:
            self._turn_upright(found)
        if self.options.tol > 0:
            self._reach_boundaries([optima[0] for optima in found])
        return list(map(Outcome, found, self._n_evals, self.setups))

    def _turn_upright(self, found: list[list[Optimum]]) -> None:
        """Mirror the best optima that are upside down. A penalty is not the same for both."""
        thetas = []
        for setup, (best, *_) in zip(self.setups, found, strict=True):
            turned = upright(setup, best.ending.theta)
            thetas.append([] if turned is best.ending.theta else [turned])
        polished = self._optimise(self.runner, thetas, self.options.polishing, "polishing")
        for optima, endings in zip(found, polished, strict=True):
            for ending in endings:
                best, *others = optima
                best.ending = _continued(best.ending, ending)
                # Other starts may have found this image by themselves.
                is_same = [abs(other.ending.value - ending.value) < 1e-3 for other in others]
                best.starts += sum(other.starts for other in itertools.compress(others, is_same))
                optima[1:] = [x for x, same in zip(others, is_same, strict=True) if not same]

    def _reach_boundaries(self, optima: list[Optimum]) -> None:
        """Move converged optima to the boundary wherever that is no worse, and polish them."""
        settings, stage = self.options.polishing, "trying the boundary"
        # A point that needs the rescue is seldom better, and is not worth compiling it.
        look = settings._replace(max_iter=0, fallback=NO_FALLBACK)
        points = [optimum.ending for optimum in optima]
        trying = [point.status == Status.CONVERGED for point in points]
        for _ in range(_BOUNDARY_ROUNDS):
            each = zip(self.setups, points, trying, strict=True)
            thetas = [outward(setup, point.theta) if go else [] for setup, point, go in each]
            tried = self._optimise(self.runner, thetas, look, stage)
            for i, endings in enumerate(tried):
                points[i] = max([*endings, points[i]], key=_value)
                trying[i] = any(points[i] is ending for ending in endings)
        thetas = [[] if p is o.ending else [p.theta] for p, o in zip(points, optima, strict=True)]
        for optimum, endings in zip(
            optima, self._optimise(self.runner, thetas, settings, stage), strict=True
        ):
            for new in endings:
                optimum.ending = _continued(optimum.ending, new)

    def _screen(self, inits: Sequence[np.ndarray | None]) -> list[list[Optimum]]:
        samples = [_sample(setup, self.options) for setup in self.setups]
        whole = all(a is b for a, b in zip(samples, self.setups, strict=True))
        runner = self.runner if whole else self._plan(samples)[1]
        seen: list[list[Optimum]] = [[] for _ in samples]
        rounds = [self._rounds(*each) for each in zip(self.setups, inits, seen, strict=True)]
        for number in itertools.count(1):
            thetas = [next(each, []) for each in rounds]
            if not any(thetas):
                break
            stage = f"screening starts, round {number}"
            endings = self._optimise(runner, thetas, self.options.screening, stage)
            for optima, new in zip(seen, endings, strict=True):
                optima[:] = distinct([*optima, *(Optimum(ending, 1) for ending in new)], _SAME)
        if whole:
            return seen
        # A sample's ranking is rough, so its optima are screened again on all the rows.
        kept = [optima[:_MOST_POLISHED] for optima in seen]
        again = self._resume(kept, self.options.screening, "screening on all rows")
        return [distinct(optima, _SAME) for optima in again]

    def _rounds(
        self, setup: Setup, init: np.ndarray | None, optima: list[Optimum]
    ) -> Iterator[list[np.ndarray]]:
        """Rounds of starts. `optima` is brought up to date between them."""
        count = self.options.starts
        if not isinstance(setup.family, IEMFamily):
            assert init is not None
            assert count is not None
            rng, basis = np.random.default_rng(self.options.seed), setup.basis
            yield [
                init,
                *(init + basis @ rng.normal(size=basis.shape[1]) for _ in range(count - 1)),
            ]
            return
        starts, tried = Starts(setup, self.options.seed), count or _FIRST_ROUND
        given = [starts.central()] if init is None else [init, starts.central()]
        yield given + [starts.random() for _ in range(tried - len(given))]
        if count is not None:
            return
        # Optima that were seen once show how likely the next start is to find a new one.
        while optima[0].starts < 3 or sum(o.starts == 1 for o in optima) > tried / 6:
            if tried >= _MOST_RANDOM:
                break
            yield [starts.random() for _ in range(_ROUND)]
            tried += _ROUND
        if optima[0].starts > tried / 3 or not np.isfinite(optima[0].ending.value):
            return
        for _ in range(_NEIGHBOUR_ROUNDS):
            best = optima[0].ending
            yield list(itertools.islice(starts.neighbours(best.theta), _NEIGHBOURS))
            if optima[0].ending.value < best.value + _SAME:
                return

    def _polish(self, screened: list[list[Optimum]]) -> list[list[Optimum]]:
        best = [
            [
                o
                for o in optima[:_MOST_POLISHED]
                if _value(o.ending) >= _value(optima[0].ending) - _CONTENDING
            ]
            for optima in screened
        ]
        polished = self._resume(best, self.options.polishing, "polishing")
        return [
            distinct([dataclasses.replace(o, polished=True) for o in done], 1e-3)
            + optima[len(done) :]
            for done, optima in zip(polished, screened, strict=True)
        ]

    def _resume(
        self, found: list[list[Optimum]], settings: Settings, stage: str
    ) -> list[list[Optimum]]:
        starts = [
            [Start(i, optimum.ending.theta, optimum.ending.memory) for optimum in optima]
            for i, optima in enumerate(found)
        ]
        resumed = self._run(self.runner, starts, settings, stage)
        return [
            [Optimum(ending, old.starts) for ending, old in zip(endings, optima, strict=True)]
            for endings, optima in zip(resumed, found, strict=True)
        ]

    def _optimise(
        self, runner: Runner, thetas: list[list[np.ndarray]], settings: Settings, stage: str
    ) -> list[list[Ending]]:
        starts = [[Start(i, theta) for theta in own] for i, own in enumerate(thetas)]
        return self._run(runner, starts, settings, stage)

    def _run(
        self, runner: Runner, starts: list[list[Start]], settings: Settings, stage: str
    ) -> list[list[Ending]]:
        """The endings of each data set's starts."""
        lanes = list(itertools.chain(*starts))
        bounds = list(itertools.pairwise(np.cumsum([0, *map(len, starts)])))
        done, best = 0, -np.inf

        def report(value: float, finished: bool) -> None:
            nonlocal done, best
            done, best = done + finished, np.fmax(best, value)
            score = f", log-likelihood {best:,.2f}" if len(starts) == 1 and best > -np.inf else ""
            self._say(f"{stage}: {done} of {len(lanes)} runs done{score}")

        def worth_redoing(endings: list[Ending]) -> list[bool]:
            return [worth for a, b in bounds for worth in _promising(endings[a:b])]

        if lanes:
            self._say(f"{stage}: compiling")
        sparing = worth_redoing if settings.patience else None
        is_stiff = self.options.method != "em" and bool(self.setups[0].link.uncounted)
        if is_stiff and settings.max_iter > LEG:
            endings = in_legs(runner, self.options, lanes, settings, report)
        else:
            endings = runner.optimise(self.options.optimiser, lanes, settings, report, sparing)
        for lane, ending in zip(lanes, endings, strict=True):
            self._n_evals[lane.dataset] += ending.n_evals
        return [endings[a:b] for a, b in bounds]


def _promising(endings: list[Ending]) -> list[bool]:
    """Which screening runs deserve the rescue. Mostly it is hopeless starts that ask for it."""
    others = [_value(ending) for ending in endings if ending.status != Status.NEEDS_FALLBACK]
    if len(others) < 0.7 * len(endings):
        return [True] * len(endings)
    return [_value(ending) > max(others) - _CONTENDING for ending in endings]


def _is_worth_sampling(setup: Setup, size: int, n_starts: int) -> bool:
    """A sample needs a program of its own, so it must save more than compiling that takes."""
    layout = setup.family.layout
    if len(setup.data) < 2 * size:
        return False
    if layout.recursion is not Recursion.LADDER:
        return bool(setup.chain.max() >= size)
    rows = outcome_rows(setup).distinct()[0]
    seconds = ladder_seconds(layout, rows.time, setup.link.transition_groups()[rows.chain])
    return n_starts * seconds > _SECONDS_WORTH_SAMPLING


def _sample(setup: Setup, options: Options) -> Setup:
    """Few enough rows to screen starts quickly; the same setup if it is quick anyway."""
    size, data, seed = max(_SAMPLE, 30 * setup.basis.shape[1]), setup.data, options.seed
    if not _is_worth_sampling(setup, size, options.starts or _USUAL_STARTS):
        return setup
    rows = np.random.default_rng(seed).choice(len(data), size, p=data.weights / data.n_obs)
    sample = Setup.of(setup.family, data.take(rows).with_weights(np.ones(size)), setup.held)
    # In the same coordinates, what a run has learnt of the curvature serves on all the rows.
    return dataclasses.replace(sample, basis=setup.basis, penalty=setup.penalty)

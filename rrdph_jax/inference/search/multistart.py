"""Find the best of a likelihood's many optima, for each of several data sets at once.

Seeded starts are screened in rounds, at a loose tolerance, until the best optimum has turned up
several times. If it stays rare, its neighbours are tried too. Starts can agree on a wrong optimum,
so the best is then varied in ways that they lack. The best few are polished.
"""

import copy
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rrdph_jax.fast import NO_FALLBACK
from rrdph_jax.inference.likelihood import Problems, plan_problems
from rrdph_jax.inference.optimisers import Ending, Options, Runner, Settings, Start, Status
from rrdph_jax.inference.search.coefficients import (
    are_at_one_place,
    holding,
    inward,
    outward,
    upright,
    with_rewards_reversed,
)
from rrdph_jax.inference.search.exact_totals import held_if_exact, held_if_proportional
from rrdph_jax.inference.search.group_starts import GroupStarts
from rrdph_jax.inference.search.screening_sample import screening_sample
from rrdph_jax.inference.search.starts import Starts
from rrdph_jax.models import IEMFamily, Setup
from rrdph_jax.support import COMPILING, Say

_FIRST_ROUND, _ROUND, _MOST_RANDOM = 12, 6, 30
_USUAL_STARTS = 24
_NEIGHBOURS, _NEIGHBOUR_ROUNDS = 16, 3
# Screened values this close are taken for one optimum. Those this close to the best are polished,
# since a loose tolerance can stop on a long ridge.
_SAME, _CONTENDING, _MOST_POLISHED = 0.3, 5.0, 4
_BOUNDARY_ROUNDS, _VARYING_ROUNDS = 8, 8
# A point on the way back from the boundary is no start if it is lower by more than this.
_TOO_FAR_BACK = 50.0

# For each data set, thetas to start from or endings to go on from.
_Points = Sequence[Sequence[np.ndarray | Ending]]


class SearchResult(NamedTuple):
    """A data set's optima, best first. One that was only screened is approximate."""

    optima: list[Ending]
    n_evals: int
    setup: Setup  # as it was searched: with the rewards held, if the totals have no spread


class Incumbent(NamedTuple):
    """The optimum that is known of a search's one data set. Far worse ones are not followed up."""

    theta: np.ndarray
    least_value: float  # that another must reach to be polished


def distinct(found: Sequence[Ending], within: float) -> list[Ending]:
    """Merge endings of about the same value, and sort them; those with no value come last."""
    merged: list[Ending] = []
    for new in sorted(found, key=lambda x: -x.height):
        if merged and new.height >= (last := merged[-1]).height - within:
            is_better = new.height > last.height - 1e-6 and new.converged and not last.converged
            merged[-1] = (new if is_better else last)._replace(starts=last.starts + new.starts)
        else:
            merged.append(new)
    return merged


def _continued(old: Ending, new: Ending) -> Ending:
    """The new ending, whose trace follows the old one's unless that would have it fall."""
    new = new._replace(starts=old.starts, polished=old.polished)
    if new.trace[:1].min(initial=np.inf) < old.value - 1e-6:
        return new
    trace = np.append(old.trace, new.trace)
    return new._replace(n_iter=len(trace) - 1, trace=trace)


class Search:
    """Data sets under one model, planned and placed on their devices."""

    def __init__(
        self, setups: Sequence[Setup], options: Options, say: Say = lambda _: None
    ) -> None:
        self.setups = setups
        self.options = options
        self.say = say
        self.problems, self.runner = self._plan(setups)
        self._n_evals = [0] * len(setups)
        self._incumbent: Incumbent | None = None

    def _plan(self, setups: Sequence[Setup]) -> tuple[Problems, Runner]:
        options, placement = self.options, self.options.placement
        mesh = placement.row_mesh(setups[0]) if len(setups) == 1 else None
        problems = plan_problems(setups, options.engine, schedule=placement.schedule, mesh=mesh)
        n_runs = options.starts or _USUAL_STARTS
        return problems, Runner(problems.stacked, options.optimiser, placement, n_runs)

    def on_one_process(self) -> "Search":
        """A search of these data sets, planned so that no other process has to take part."""
        placement = self.options.placement
        if not placement.spans_processes:
            return self
        with placement.settings():
            return Search(
                self.setups, dataclasses.replace(self.options, placement=placement.alone())
            )

    def with_options(
        self, options: Options, say: Say, incumbent: Incumbent | None = None
    ) -> "Search":
        """A search that shares this one's plan, method and programs."""
        other = copy.copy(self)
        other.options = options
        other.say = say
        other._incumbent = incumbent
        other._n_evals = list(self._n_evals)
        return other

    def run(self, inits: Sequence[np.ndarray | None]) -> list[SearchResult]:
        """Search each data set, from its own first start where it has one."""
        if self.options.tol == 0 or self.options.max_iter == 0:
            return self._search(inits)
        search = self.with_setups(list(map(held_if_proportional, self.setups)))
        results = search._search(inits)
        # A path can give totals exactly too, which shows only once a search has gone there.
        best = [result.optima[0].theta for result in results]
        again = search.with_setups(list(map(held_if_exact, search.setups, best)))
        return results if again is search else again._search(inits)

    def with_setups(self, setups: list[Setup]) -> "Search":
        """A search of these rows by these programs, with other values held."""
        if all(new is old for new, old in zip(setups, self.setups, strict=True)):
            return self
        other = copy.copy(self)
        other.setups = setups
        other.runner = self.runner.with_bases(np.stack([setup.basis for setup in setups]))
        return other

    def _search(self, inits: Sequence[np.ndarray | None]) -> list[SearchResult]:
        inits = [
            None if init is None else holding(setup, init)
            for init, setup in zip(inits, self.setups, strict=True)
        ]
        count = self.options.starts
        from_init_alone = inits[0] is not None and count in (None, 1)
        is_single = count == 1 or from_init_alone
        varies = not is_single if self.options.varies is None else self.options.varies
        if is_single:
            firsts = zip(inits, self.setups, strict=True)
            thetas = [[Starts(s, 0).central() if x is None else x] for x, s in firsts]
            settings = self.options.from_init if from_init_alone else self.options.polishing
            endings = self._optimise(thetas, settings, "fitting")
            found = [[ending._replace(polished=True)] for (ending,) in endings]
        else:
            found = self._screen(inits)
            if self._incumbent and found[0][0].height < self._incumbent.least_value:
                return list(map(SearchResult, found, self._n_evals, self.setups))
        if varies:
            found = self._polish(self._vary(found))
        elif not is_single:
            found = self._polish(found)
        if varies or not from_init_alone:
            self._turn_upright(found)
        if self.options.tol > 0:
            self._reach_boundaries(found)
        return list(map(SearchResult, found, self._n_evals, self.setups))

    def _turn_upright(self, found: list[list[Ending]]) -> None:
        """Mirror the best optima that are upside down. A penalty is not the same for both."""
        thetas = []
        for setup, (best, *_) in zip(self.setups, found, strict=True):
            turned = upright(setup, best.theta)
            thetas.append([] if turned is best.theta else [turned])
        polished = self._optimise(thetas, self.options.polishing, "polishing")
        for optima, endings in zip(found, polished, strict=True):
            for ending in endings:
                best, *others = optima
                # Other starts may have found this image by themselves.
                unlike = [x for x in others if not abs(x.value - ending.value) < 1e-3]
                starts = sum(x.starts for x in optima) - sum(x.starts for x in unlike)
                optima[:] = [_continued(best, ending)._replace(starts=starts), *unlike]

    def _reach_boundaries(self, found: list[list[Ending]]) -> None:
        """Move the best optima to the boundary wherever that is no worse, and polish them."""
        settings, stage = self.options.polishing, "trying the boundary"
        # A point that needs the fallback is seldom better, and is not worth compiling it.
        look = settings._replace(max_iter=0, fallback=NO_FALLBACK)
        points = [optima[0] for optima in found]
        trying = [point.converged for point in points]
        for _ in range(_BOUNDARY_ROUNDS):
            each = zip(self.setups, points, trying, strict=True)
            thetas = [outward(setup, point.theta) if go else [] for setup, point, go in each]
            for i, endings in enumerate(self._optimise(thetas, look, stage)):
                points[i] = max([*endings, points[i]], key=lambda x: x.height)
                trying[i] = any(points[i] is ending for ending in endings)
        thetas = [[] if x is own[0] else [x.theta] for x, own in zip(points, found, strict=True)]
        for optima, endings in zip(found, self._optimise(thetas, settings, stage), strict=True):
            for new in endings:
                optima[0] = _continued(optima[0], new)

    def _screen(self, inits: Sequence[np.ndarray | None]) -> list[list[Ending]]:
        n_starts = self.options.starts or _USUAL_STARTS
        samples = [screening_sample(setup, n_starts, self.options.seed) for setup in self.setups]
        whole = all(a is b for a, b in zip(samples, self.setups, strict=True))
        runner = self.runner if whole else self._plan(samples)[1]
        seen: list[list[Ending]] = [[] for _ in samples]
        rounds = [self._rounds(*each) for each in zip(self.setups, inits, seen, strict=True)]
        for number, thetas in enumerate(itertools.zip_longest(*rounds, fillvalue=()), 1):
            if not any(thetas):
                break
            # Near-Newton steps are quicker where the curvatures differ much, and go other ways.
            settings = self.options.screening._replace(warm=number > 1 or self.options.hurries)
            endings = self._optimise(thetas, settings, f"screening starts, round {number}", runner)
            for optima, new in zip(seen, endings, strict=True):
                optima[:] = distinct([*optima, *new], _SAME)
        if whole:
            return seen
        # A sample's ranking is rough, so its optima are screened again on all the rows.
        kept = [optima[:_MOST_POLISHED] for optima in seen]
        stage, settings = "screening on all rows", self.options.screening
        if self._incumbent:
            # Fitted to the sample, an optimum should beat one that was not. If not, it gets a look.
            look = settings._replace(max_iter=0)
            ((bar,),) = self._optimise([[self._incumbent.theta]], look, stage, runner)
            n = sum(x.height >= bar.height for x in kept[0])
            (worse,) = self._optimise([kept[0][n:]], look, stage)
            return [distinct(self._optimise([kept[0][:n]], settings, stage)[0] + worse, _SAME)]
        again = self._optimise(kept, settings, stage)
        return [distinct(optima, _SAME) for optima in again]

    def _vary(self, found: list[list[Ending]]) -> list[list[Ending]]:
        """The optima, with those that variations of the best one lead to."""
        settings, stage = self.options.screening._replace(warm=True), "varying the best optimum"
        look = settings._replace(max_iter=0, fallback=settings.fallback.off())
        each = enumerate(zip(self.setups, found, strict=True))
        groups = {
            i: GroupStarts(setup)
            for i, (setup, optima) in each
            if isinstance(setup.family, IEMFamily) and np.isfinite(optima[0].value)
        }
        for _ in range(_VARYING_ROUNDS):
            best = [optima[0] for optima in found]
            each_best = enumerate(zip(self.setups, best, strict=True))
            lines = [inward(setup, x.theta) if i in groups else [] for i, (setup, x) in each_best]
            thetas: list[list[np.ndarray]] = []
            for i, line in enumerate(self._optimise(lines, look, stage)):
                thetas.append(
                    [x.theta for x in line if x.height > best[i].value - _TOO_FAR_BACK][-1:]
                )
            for i, own in groups.items():
                thetas[i] += own.around(best[i].theta)
                thetas[i] += with_rewards_reversed(self.setups[i], best[i].theta)
            for i, endings in enumerate(self._optimise(thetas, settings, stage)):
                found[i] = _with_variations(self.setups[i], found[i], endings, _SAME)
            groups = {i: x for i, x in groups.items() if found[i][0].value > best[i].value + _SAME}
            if not groups:
                break
        return found

    def _rounds(
        self, setup: Setup, init: np.ndarray | None, optima: list[Ending]
    ) -> Iterator[list[np.ndarray]]:
        """Rounds of starts. `optima` is brought up to date between them."""
        count = self.options.starts
        if not isinstance(setup.family, IEMFamily):
            assert init is not None
            assert count is not None
            rng, basis = np.random.default_rng(self.options.seed), setup.basis
            others = [init + basis @ rng.normal(size=basis.shape[1]) for _ in range(count - 1)]
            yield [init, *others]
            return
        starts, tried = Starts(setup, self.options.seed), count or _FIRST_ROUND
        given = [starts.central()] if init is None else [init, starts.central()]
        yield given + [starts.random() for _ in range(tried - len(given))]
        if count is not None:
            return
        # Optima that were seen once show how likely the next start is to find a new one.
        while optima[0].starts < 3 + (tried == _FIRST_ROUND) or (
            sum(o.starts == 1 for o in optima) > tried / 6
        ):
            if tried >= _MOST_RANDOM:
                break
            yield [starts.random() for _ in range(_ROUND)]
            tried += _ROUND
        if optima[0].starts > tried / 3 or not np.isfinite(optima[0].value):
            return
        for _ in range(_NEIGHBOUR_ROUNDS):
            best = optima[0]
            yield list(itertools.islice(starts.neighbours(best.theta), _NEIGHBOURS))
            if optima[0].value < best.value + _SAME:
                return

    def _polish(self, screened: list[list[Ending]]) -> list[list[Ending]]:
        best = [
            [x for x in optima[:_MOST_POLISHED] if x.height >= optima[0].height - _CONTENDING]
            for optima in screened
        ]
        polished = self._optimise(best, self.options.polishing, "polishing")
        within, found = max(1e-3, self.options.tol), []
        for setup, endings, optima in zip(self.setups, polished, screened, strict=True):
            done = [x._replace(polished=True) for x in endings]
            of_starts = distinct([x for x in done if x.starts], within)
            merged = _with_variations(setup, of_starts, [x for x in done if not x.starts], within)
            found.append(_credited(merged + optima[len(done) :]))
        return found

    def _optimise(
        self, points: _Points, settings: Settings, stage: str, runner: Runner | None = None
    ) -> list[list[Ending]]:
        """The ending of a run from each data set's every point. `runner` may have other rows."""
        runner = runner or self.runner
        starts = [
            Start(i, x.theta, x.memory, x.starts) if isinstance(x, Ending) else Start(i, x)
            for i, own in enumerate(points)
            for x in own
        ]
        bounds = list(itertools.pairwise(np.cumsum([0, *map(len, points)])))
        done, best = 0, -np.inf

        def report(value: float, finished: bool) -> None:
            nonlocal done, best
            done, best = done + finished, np.fmax(best, value)
            score = f", log-likelihood {best:,.2f}" if len(points) == 1 and best > -np.inf else ""
            self.say(f"{stage}: {done} of {len(starts)} runs done{score}")

        def worth_redoing(endings: list[Ending]) -> list[bool]:
            return [worth for a, b in bounds for worth in _promising(endings[a:b])]

        if starts:
            self.say(f"{stage}: {COMPILING}")
        if runner.needs_restarts(settings):
            endings = runner.optimise_with_restarts(starts, settings, report)
        else:
            sparing = worth_redoing if settings.patience else None
            endings = runner.optimise(starts, settings, report, sparing)
        for start, ending in zip(starts, endings, strict=True):
            self._n_evals[start.dataset] += ending.n_evals
        return [endings[a:b] for a, b in bounds]


def _with_variations(
    setup: Setup, optima: list[Ending], endings: list[Ending], within: float
) -> list[Ending]:
    """The optima and the new endings, best first. Those count as no start.

    Two optima may fit equally well, so a new one is told from the others by its place too.
    """

    def is_same(a: Ending, b: Ending) -> bool:
        places = (upright(setup, x.theta) for x in (a, b))
        return abs(a.value - b.value) < within and are_at_one_place(setup, *places)

    found = list(optima)
    for new in endings:
        if np.isfinite(new.value) and not any(is_same(new, x) for x in found):
            found.append(new._replace(starts=0))
    # Of two that are as good, the one that the starts reached comes first.
    found.sort(key=lambda x: -x.height - 1e-6 * bool(x.starts))
    n_close = sum(x.height >= found[0].height - _CONTENDING for x in found)
    return found[:n_close] + distinct(found[n_close:], _SAME)


def _credited(optima: list[Ending]) -> list[Ending]:
    """If a variation is the best, it has the starts of the optimum that led to it."""
    source = next(k for k, x in enumerate(optima) if x.starts)
    counts = [x.starts for x in optima]
    counts[0], counts[source] = counts[source], counts[0]
    return [x._replace(starts=count) for x, count in zip(optima, counts, strict=True)]


def _promising(endings: list[Ending]) -> list[bool]:
    """Which screening runs deserve the fallback. Mostly it is hopeless starts that ask for it."""
    others = [ending.height for ending in endings if ending.status != Status.NEEDS_FALLBACK]
    if len(others) < 0.7 * len(endings):
        return [True] * len(endings)
    return [ending.height > max(others) - _CONTENDING for ending in endings]

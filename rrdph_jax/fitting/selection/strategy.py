"""The order in which candidates are tried.

Each costs a compiled program, so there are few. Models with every option settle the structure: the
law, the levels and their spacing. The best then get all the rows and covariates, and moves that
change with age. Last, their curvature shows which options to drop.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rrdph_jax.data import Observations
from rrdph_jax.fitting.selection.clock import StoppedError
from rrdph_jax.fitting.selection.recipes import Menu, Proposal, simplifications
from rrdph_jax.fitting.selection.trials import STARTS, Start, Trial, Trials

_FEWER_STARTS = 4
_FEW_SUBJECTS = 500
_AT_ONCE = 2
_CLIMBING_ROUNDS = 3
_PRUNING_ROUNDS = 2
# A gain in the criterion that is worth another candidate.
_WORTHWHILE = 1.0
# The criterion of a candidate that has not been polished may still fall by about this.
_TIE = 0.1
# A candidate may still come to win if it is behind by no more than this, and this for each subject.
_MARGIN, _MARGIN_A_SUBJECT = 6.0, 0.03


@dataclasses.dataclass
class Strategy:
    """Runs the search. `trials` holds what has been done, even if it is cut short."""

    menu: Menu
    trials: Trials
    rows: Observations
    quick: Observations  # the rows for screening
    criterion: str
    steps_left: list[str] = dataclasses.field(default_factory=list)

    def steps(self) -> list[tuple[str, int, Callable[[], None]]]:
        """Each step in words, with about how many candidates it adds."""
        return [
            ("the first candidates", 0, self._open),
            ("other numbers of levels and spacings", 3, lambda: self._climb(self.quick, 1)),
            ("the best of those with all the rows and covariates", 1, self._widen),
            ("moves that change with age", 1, self._age),
            ("simpler models", 2, self._simplify),
            *[("cross-validation", 0, self._validate)] * (self.criterion == "cv"),
            ("the winner's last digits and further starts", 0, self._polish),
        ]

    def run(self) -> None:
        """Try the candidates, and polish the winner."""
        steps = self.steps()
        clock = self.trials.clock
        try:
            for k, (_, _, step) in enumerate(steps):
                self.steps_left = [words for words, _, _ in steps[k:]]
                clock.to_come = sum(count for _, count, _ in steps[k + 1 :])
                step()
            self.steps_left = []
        except StoppedError:
            for recipe, warm in self._last_resorts():
                if not self.eligible():
                    self.trials.finish_only(recipe, warm)

    def _last_resorts(self) -> list[tuple[Any, Start | None]]:
        """Candidates to finish when the time is up and none is done, the most promising first."""
        screened = [x for x in self._ranked(self.trials.all, self.quick) if x.rows is not self.rows]
        found: list[tuple[Any, Start | None]] = []
        found += [(self.menu.completed(x.recipe), x.warm_start()) for x in screened]
        found += [
            (x, None) for x in (self.menu.papers(), *map(self.menu.completed, self.menu.opening()))
        ]
        return [x for x in found if x[0].law in self.menu.laws]

    def _open(self) -> None:
        self.trials.start(self.menu.papers(), self.rows, _FEWER_STARTS)
        for recipe in self.menu.opening():
            self.trials.start(recipe, self.quick, self._starts(recipe, STARTS))
        self.trials.wait(1)

    def _widen(self) -> None:
        papers, *others = self.trials.all
        self._complete(self._ranked(others, self.quick))
        if papers in self._contenders():
            self._climb(self.rows, len(self.trials.all), papers)

    def _age(self) -> None:
        """Levels may only have stood in for age. So if that helps, fewer of them are tried too."""
        ranked = [(x, self.menu.aged(x.recipe)) for x in self.eligible()]
        for best, recipe in [x for x in ranked if x[1] is not None][:1]:
            self.trials.start(recipe, self.rows, 1, best.warm_start())
            self.trials.wait()
            if not (self.eligible()[0].recipe.by_age or best.misses_endings):
                return
            for smaller in self.menu.smaller(best.recipe):
                self.trials.start(smaller, self.rows, _FEWER_STARTS)
                self.trials.wait()
                if not self.eligible()[0].misses_endings:
                    return

    def _simplify(self) -> None:
        self._try_plain_chains()
        for _ in range(_PRUNING_ROUNDS):
            if not self._prune():
                break

    def _validate(self) -> None:
        for trial in self._ranked(self.trials.all, self.rows):
            self.trials.start_validating(trial)
        self.trials.wait()

    def _polish(self) -> None:
        polished: list[Trial] = []
        # A better optimum under the penalty may have a worse criterion, and lose the lead.
        while rough := [x for x in self._leaders() if x not in polished]:
            self.trials.polish(rough[0])
            polished.append(rough[0])

    def _leaders(self) -> list[Trial]:
        """The winner, and those that may be behind it only for want of their last digits."""
        leader = self.winner()
        return [leader, *(x for x in self.eligible() if self.score(x) < self.score(leader) + _TIE)]

    def winner(self) -> Trial:
        """The best trial so far. Where cross-validation has no score yet, AIC's order stands."""
        if eligible := self.eligible():
            return min(eligible, key=lambda x: np.nan_to_num(self.score(x), nan=math.inf))
        papers, *others = self.trials.all
        raise next(trial.error for trial in [*others, papers] if trial.error is not None)

    def score(self, trial: Trial) -> float:
        """The criterion that was asked for, on the scale of AIC. Lower is better."""
        if self.criterion == "cv":
            return -2 * trial.fitted.n_obs * trial.cv_score
        return float(self.value(trial))

    def value(self, trial: Trial) -> float:
        """The criterion that guides the search: BIC if that was asked for, and otherwise AIC."""
        return trial.fitted.bic if self.criterion == "bic" else trial.fitted.aic

    def eligible(self) -> list[Trial]:
        """The fits of all the rows that may win, best first."""
        ranked = self._ranked(self.trials.all, self.rows)
        ranked = [trial for trial in ranked if trial.recipe.law in self.menu.laws]
        # Moves that change with age can be spent on the rewards, at the cost of the endings. Such a
        # model gives way to one that follows the endings, unless constant moves beat that one.
        for k, trial in enumerate(ranked):
            if not (k or trial.recipe.by_age) or not trial.misses_endings:
                return ranked[k:]
            if not trial.recipe.by_age:
                break
        return ranked

    def passed_over(self) -> list[Trial]:
        """Those that would lead if they did not miss the endings."""
        leader, ranked = self.eligible()[0], self._ranked(self.trials.all, self.rows)
        return [x for x in ranked[: ranked.index(leader)] if x.recipe.by_age]

    def is_the_papers(self, trial: Trial) -> bool:
        """Whether this is the paper's own model, which is always tried."""
        return trial is self.trials.all[0]

    def _starts(self, recipe: Any, usual: int) -> int:
        return self.menu.starts(recipe, usual)

    def _neighbours(self, recipe: Any) -> Iterator[Any]:
        return self.menu.neighbours(recipe)

    def _simplifications(self, trial: Trial, price: float) -> list[Proposal]:
        return simplifications(trial.fitted, trial.recipe, self.menu, price)

    def _ranked(self, trials: list[Trial], rows: Observations) -> list[Trial]:
        return sorted((x for x in trials if x.rows is rows and x.fit is not None), key=self.value)

    def _close(self, ranked: list[Trial]) -> list[Trial]:
        """Those that may yet overtake the first."""
        margins = (_MARGIN + _MARGIN_A_SUBJECT * trial.rows.n_obs for trial in ranked)
        pairs = zip(ranked, margins, strict=True)
        return [x for x, margin in pairs if self.value(x) <= self.value(ranked[0]) + margin]

    def _contenders(self) -> list[Trial]:
        return self._close(self.eligible())

    def _climb(self, rows: Observations, first: int, also: Trial | None = None) -> None:
        """Try the neighbours of the best trial from `first` on, until they bring no gain."""
        trials = self.trials
        last = math.inf
        for _ in range(_CLIMBING_ROUNDS):
            ranked = self._ranked([*filter(None, [also]), *trials.all[first:]], rows)
            if not ranked or self.value(ranked[0]) > last - _WORTHWHILE:
                return
            best = ranked[0]
            last = self.value(best)
            new = {x.model: x for x in self._neighbours(best.recipe)}
            untried = [x for model, x in new.items() if not trials.has(model, rows)]
            for recipe in untried[:_AT_ONCE]:
                trials.start(recipe, rows, self._starts(recipe, _FEWER_STARTS), best.warm_start())
            trials.wait(first)

    def _complete(self, screened: list[Trial]) -> None:
        """Give the best all the rows and covariates. If none can take them, go on down the list."""
        trials = self.trials
        finalists = self._close(screened)[:_AT_ONCE]
        for group in (finalists, *([x] for x in screened[len(finalists) :])):
            for trial in group:
                recipe = self.menu.completed(trial.recipe)
                trials.start(recipe, self.rows, 1, trial.warm_start())
            trials.wait()
            if self._ranked(trials.all[1:], self.rows):
                return

    def _prune(self) -> bool:
        """Fit the most promising simplifications. Returns whether one of them is the new best."""
        contenders = self._contenders()
        if not contenders:
            return False
        best = contenders[0]
        price = math.log(self.rows.n_obs) if self.criterion == "bic" else 2.0
        # A rival of another law may have more to gain.
        sources = [best, *[x for x in contenders if x.recipe.law != best.recipe.law][:1]]
        # So may one with age. But of its many terms some help by chance, so it needs a cause.
        if best.misses_endings:
            sources += [x for x in self.eligible() if x.recipe.by_age and x not in sources][:1]
        promising = [
            (self.value(source) - proposal.gain, source, proposal)
            for source in sources
            for proposal in self._simplifications(source, price)
            if not self.trials.has(proposal.recipe.model, self.rows)
        ]
        for expected, source, proposal in sorted(promising, key=lambda x: x[0])[:_AT_ONCE]:
            if expected < self.value(best) - _WORTHWHILE:
                warm = source.warm_start(proposal.theta)
                self.trials.start(proposal.recipe, self.rows, 1, warm)
        self.trials.wait()
        return self.eligible()[0] is not best

    def _try_plain_chains(self) -> None:
        """With few subjects a plain chain may win, at an optimum that no pruning leads to."""
        if self.rows.n_obs > _FEW_SUBJECTS or not self.menu.places.is_quick:
            return
        for best in self.eligible()[:1]:
            for recipe in self.menu.plain(best.recipe):
                self.trials.start(
                    recipe, self.rows, self._starts(recipe, _FEWER_STARTS), best.warm_start()
                )
        self.trials.wait()

"""The order in which candidates are tried.

Each costs a compiled program, so there are few. Models with every option settle the structure: the
law, the levels and their spacing. The best then get all the rows and covariates. Last, their
curvature shows which options to drop.
"""

import math

from rrdph_jax.data.observations import Observations
from rrdph_jax.fitting.selection.pruning import simplifications
from rrdph_jax.fitting.selection.recipes import Menu
from rrdph_jax.fitting.selection.trials import STARTS, Trial, Trials

_FEWER_STARTS = 4
_FEW_SUBJECTS = 500
_AT_ONCE = 2
_CLIMBING_ROUNDS = 3
_PRUNING_ROUNDS = 2
# A gain in the criterion that is worth another candidate.
_WORTHWHILE = 1.0
# A candidate may still come to win if it is behind by no more than this, and this for each subject.
_MARGIN, _MARGIN_A_SUBJECT = 6.0, 0.03


class Strategy:
    """Runs the search. `trials` holds what has been done, even if it is cut short."""

    def __init__(
        self, menu: Menu, trials: Trials, rows: Observations, quick: Observations, criterion: str
    ) -> None:
        self._menu = menu
        self._trials = trials
        self._rows = rows
        self._quick = quick
        self._criterion = criterion

    def run(self) -> None:
        """Try the candidates."""
        menu, trials = self._menu, self._trials
        trials.start(menu.papers(), self._rows, _FEWER_STARTS)
        papers = trials.all[0]
        trials.wait([trials.start(x, self._quick, STARTS) for x in menu.opening()])
        self._climb(self._quick, 1)
        self._complete(self._ranked(trials.all[1:], self._quick))
        if papers in self._contenders():
            self._climb_from_the_papers(papers)
        self._try_plain_chains()
        for _ in range(_PRUNING_ROUNDS):
            if not self._prune():
                break
        if self._criterion == "cv":
            for trial in self._ranked(trials.all, self._rows):
                trials.start_validating(trial)
            trials.wait()

    def value(self, trial: Trial) -> float:
        """The criterion that guides the search: BIC if that was asked for, and otherwise AIC."""
        return trial.fitted.bic if self._criterion == "bic" else trial.fitted.aic

    def eligible(self) -> list[Trial]:
        """The fits of all the rows that may win, best first."""
        ranked = self._ranked(self._trials.all, self._rows)
        return [trial for trial in ranked if trial.recipe.law in self._menu.laws]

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
        trials = self._trials
        last = math.inf
        for _ in range(_CLIMBING_ROUNDS):
            ranked = self._ranked([*filter(None, [also]), *trials.all[first:]], rows)
            if not ranked or self.value(ranked[0]) > last - _WORTHWHILE:
                return
            best = ranked[0]
            last = self.value(best)
            new = {x.model: x for x in self._menu.neighbours(best.recipe)}
            untried = [x for model, x in new.items() if not trials.has(model, rows)]
            trials.wait(
                [
                    trials.start(x, rows, _FEWER_STARTS, best.warm_start())
                    for x in untried[:_AT_ONCE]
                ]
            )

    def _climb_from_the_papers(self, papers: Trial) -> None:
        self._climb(self._rows, len(self._trials.all), papers)

    def _complete(self, screened: list[Trial]) -> None:
        """Give the best all the rows and covariates. If none can take them, go on down the list."""
        trials = self._trials
        finalists = self._close(screened)[:_AT_ONCE]
        for group in (finalists, *([x] for x in screened[len(finalists) :])):
            for trial in group:
                recipe = self._menu.completed(trial.recipe)
                trials.start(recipe, self._rows, 1, trial.warm_start())
            trials.wait()
            if self._ranked(trials.all[1:], self._rows):
                return

    def _prune(self) -> bool:
        """Fit the most promising simplifications. Returns whether one of them is the new best."""
        contenders = self._contenders()
        if not contenders:
            return False
        best = contenders[0]
        price = math.log(self._rows.n_obs) if self._criterion == "bic" else 2.0
        # A rival of another law may have more to gain.
        sources = [best, *[x for x in contenders if x.recipe.law != best.recipe.law][:1]]
        promising = [
            (self.value(source) - proposal.gain, source, proposal)
            for source in sources
            for proposal in simplifications(source.fitted, source.recipe, self._menu, price)
            if not self._trials.has(proposal.recipe.model, self._rows)
        ]
        for expected, source, proposal in sorted(promising, key=lambda x: x[0])[:_AT_ONCE]:
            if expected < self.value(best) - _WORTHWHILE:
                warm = source.warm_start(proposal.theta)
                self._trials.start(proposal.recipe, self._rows, 1, warm)
        self._trials.wait()
        return self.eligible()[0] is not best

    def _try_plain_chains(self) -> None:
        """With few subjects a plain chain may win, at an optimum that no pruning leads to."""
        if self._rows.n_obs > _FEW_SUBJECTS or not self._menu.places.is_quick:
            return
        for best in self.eligible()[:1]:
            for recipe in self._menu.plain(best.recipe):
                self._trials.start(recipe, self._rows, _FEWER_STARTS, best.warm_start())
        self._trials.wait()

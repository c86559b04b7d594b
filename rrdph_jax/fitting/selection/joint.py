"""The search for several rewards, once each has had a search of its own.

Each winner's chain is tried with all the rewards on it. From the best, the search goes on as for
one reward: to other numbers of levels, and then to simpler models.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rrdph_jax.fitting.selection.recipes import Menu, Proposal, Recipe, simplifications
from rrdph_jax.fitting.selection.strategy import Strategy
from rrdph_jax.fitting.selection.trials import STARTS, Start, Trial, WarmStart
from rrdph_jax.inference import IEM, Starts, carried_predictors, nearest, plan_problems
from rrdph_jax.models import Reward, Setup, set_up
from rrdph_jax.support import RRDPHError

_OF_THE_CHAIN = "n_states", "inertia", "escalation", "initial", "move_model", "spacing"
# A candidate whose grid takes longer for a pass is tried only if no other is left.
_QUICK_SECONDS = 0.25


@dataclasses.dataclass(frozen=True)
class JointRecipe:
    """A recipe for each reward. They agree on the chain."""

    names: tuple[str, ...]
    parts: tuple[Recipe, ...]

    def with_part(self, place: int, part: Recipe) -> "JointRecipe":
        """With this recipe for one reward, and its chain for all."""
        chain = {name: getattr(part, name) for name in _OF_THE_CHAIN}
        parts = [x.changed(**chain) for x in self.parts]
        parts[place] = part
        return JointRecipe(self.names, tuple(parts))

    @property
    def law(self) -> tuple[str, ...]:
        """Each reward's law."""
        return tuple(part.law for part in self.parts)

    @property
    def by_age(self) -> bool:
        """Whether its moves change with age."""
        return self.parts[0].by_age

    @property
    def model(self) -> IEM:
        """The model that it describes."""
        models = [part.model for part in self.parts]
        rewards = {name: Reward.of(x) for name, x in zip(self.names, models, strict=True)}
        chain = max(models, key=lambda x: x.rungs or ())
        options = {"initial": chain.initial, "move_model": chain.move_model, "rungs": chain.rungs}
        return IEM(chain.n_states, chain.inertia, chain.escalation, rewards=rewards, **options)  # type: ignore[arg-type]


class _FromWinners(NamedTuple):
    """A start with each reward as its own winner has it, and the chain of one of those."""

    winners: list[WarmStart]
    chain: int

    def theta_for(self, setup: Setup) -> np.ndarray:
        wanted: dict[str, np.ndarray] = {}
        for k, (own, focus) in enumerate(zip(self.winners, setup.focuses, strict=True)):
            carried = carried_predictors(*own, focus)
            if "reward" in carried:
                wanted["reward" + setup.family.endings[k]] = carried.pop("reward")
            wanted |= carried if k == self.chain else {}
        return nearest(setup, Starts(setup, 0).central(), wanted)


@dataclasses.dataclass(kw_only=True)
class JointStrategy(Strategy):
    """`alone` has the finished search of each reward, by its name."""

    alone: dict[str, Strategy]

    def steps(self) -> list[tuple[str, int, Callable[[], None]]]:
        return [
            ("all the rewards on each one's chain", 0, self._open),
            ("other numbers of levels for them all", 3, lambda: self._climb(self.rows, 0)),
            *super().steps()[4:],
        ]

    def eligible(self) -> list[Trial]:
        return self._ranked(self.trials.all, self.rows)

    def is_the_papers(self, trial: Trial) -> bool:
        return False

    @property
    def _menus(self) -> list[Menu]:
        return [own.menu for own in self.alone.values()]

    @property
    def _is_stepwise(self) -> bool:
        return all(menu.is_stepwise for menu in self._menus)

    def _open(self) -> None:
        for recipe, start in self._last_resorts():
            self.trials.start(recipe, self.rows, self._starts(recipe, STARTS), start)
        self.trials.wait()

    def _last_resorts(self) -> list[tuple[Any, Start | None]]:
        """The first candidates, each with its start."""
        found: list[tuple[Any, Start | None]] = []
        winners = [own.winner() for own in self.alone.values()]
        own = [x.recipe for x in winners]
        moves = {
            block: tuple(dict.fromkeys(term for x in own for term in getattr(x, block)))
            for block in ("inertia", "escalation")
        }
        for k in range(len(own)):
            on_chain = JointRecipe(tuple(self.alone), tuple(own)).with_part(
                k, own[k].changed(**moves)
            )
            variants = list(dict.fromkeys(self._variants(on_chain)))
            quick = list(filter(self._is_quick, variants[:1]))
            # Readings at each step need no grid, so the easier forms would gain nothing.
            if not (quick and self._is_stepwise):
                quick += itertools.islice(filter(self._is_quick, variants[1:]), 1)
            start = _FromWinners([x.warm_start() for x in winners], k)
            found += [(recipe, start) for recipe in quick or variants[-1:]]
        return found

    def _variants(self, recipe: JointRecipe) -> Iterator[JointRecipe]:
        """The rewards as they won alone, and then in forms that are ever easier to compute."""
        names, menus = recipe.names, self._menus
        own = [menu.affordable(x) for menu, x in zip(menus, recipe.parts, strict=True)]
        yield JointRecipe(names, tuple(own))
        lined = [menu.on_a_line(x) for menu, x in zip(menus, own, strict=True)]
        yield JointRecipe(names, tuple(lined))
        frail = [x.frailty for x in lined]
        once = (x.changed(frailty=x.frailty and not any(frail[:k])) for k, x in enumerate(lined))
        yield JointRecipe(names, tuple(once))

    def _is_quick(self, recipe: JointRecipe) -> bool:
        """Whether it can take these rows, and needs no large grid."""
        try:
            setup = set_up(recipe.model, self.rows)
            seconds = plan_problems([setup]).one().seconds()
        except RRDPHError:
            return False
        has_grid = setup.family.layout.axes and not self._is_stepwise
        return not has_grid or seconds <= _QUICK_SECONDS

    def _starts(self, recipe: Any, usual: int) -> int:
        return min(x.starts(own, usual) for x, own in zip(self._menus, recipe.parts, strict=True))

    def _neighbours(self, recipe: Any) -> Iterator[JointRecipe]:
        """Those of the chain. Each reward keeps its law."""
        first = max(recipe.parts, key=lambda x: (x.frailty, x.reward_model == "additive"))
        for other in self._menus[recipe.parts.index(first)].neighbours(first):
            chain = {name: getattr(other, name) for name in _OF_THE_CHAIN}
            chain |= {"inertia": first.inertia, "escalation": first.escalation}
            if self._is_quick(found := recipe.with_part(0, recipe.parts[0].changed(**chain))):
                yield found

    def _try_plain_chains(self) -> None:
        """Each reward's own search has tried those."""

    def _simplifications(self, trial: Trial, price: float) -> list[Proposal]:
        each = zip(trial.fitted.focuses, trial.recipe.parts, self._menus, strict=True)
        return [
            proposal._replace(recipe=trial.recipe.with_part(k, proposal.recipe))
            for k, own in enumerate(each)
            for proposal in simplifications(*own, price)
        ]

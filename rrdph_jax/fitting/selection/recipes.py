"""The candidates: what each is made of, what lies next to it, and what it could do without."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from rrdph_jax.fitting.selection.covariates import Places, Terms
from rrdph_jax.inference import IEM
from rrdph_jax.laws import Recursion, law_class
from rrdph_jax.models import EFFECTS, MOVES, IEMFamily
from rrdph_jax.results import Fit

PAPERS_LEVELS = 4
# With a reading at each step: the levels of the first free means, and the most with frailty.
_OPENING_FREE, _MOST_ON_A_LADDER = (4, 8), 6
# The ways to space additive means. Each is most like those beside it.
_SPACINGS = "even", "steep", "top", "halves"
# A direction with less curvature counts as having this much: an error of 4.5 logits.
_LEAST_CURVATURE = 0.05
_FROM_RICH_TO_PLAIN: dict[str, tuple[object, ...]] = {
    "move_model": ("free", "linear", "constant"),
    "reward_model": ("free", "linear", "constant"),
    "initial": ("free", "first"),
    "frailty": (True, False),
}


@dataclasses.dataclass(frozen=True)
class Recipe:
    """An IEM whose formulas are still lists of terms."""

    law: str
    n_states: int
    reward_model: str
    inertia: Terms
    escalation: Terms
    reward_effects: Terms = ()
    frailty: bool = False
    initial: str = "first"
    move_model: str = "constant"
    spacing: str = "even"
    least_reward: int = 0

    def changed(self, **changes: Any) -> "Recipe":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def by_age(self) -> bool:
        """Whether its moves change with age."""
        return self.model.layout.by_age

    @property
    def model(self) -> IEM:
        """The model that it describes."""
        return IEM(
            self.n_states,
            _formula(self.inertia) or "1",
            _formula(self.escalation) or "1",
            self.reward_model,
            self.law,
            reward_effects=_formula(self.reward_effects) or None,
            frailty=self.frailty,
            initial=self.initial,
            move_model=self.move_model,
            rungs=self._rungs(),
            least_reward=self.least_reward,
        )

    def _rungs(self) -> tuple[int, ...] | None:
        d = self.n_states
        if self.reward_model != "additive" or d < 3:
            return None
        return {
            "even": None,
            "steep": (0,) * (d - 2) + (1, 3),
            "top": (0,) * (d - 1) + (1,),
            "halves": (0,) * (d // 2) + (1,) * (d - d // 2),
        }[self.spacing]


def _formula(terms: Terms) -> str:
    return " + ".join(term.text for term in terms)


@dataclasses.dataclass(frozen=True)
class Menu:
    """What the search may choose from.

    Attributes:
        laws: The laws that may win.
        opening_laws: Those to start from. The others are reached on the way.
        levels: The numbers of levels that may win, rising.
        opening_levels: Those to start from.
        has_rewards: Whether any row shows a total.
        least_reward: What the rows show that every visit pays.
        is_stepwise: Whether each reward is that of one step, so that free means cost nothing.
    """

    places: Places
    laws: tuple[str, ...]
    opening_laws: tuple[str, ...]
    levels: tuple[int, ...]
    opening_levels: tuple[int, ...]
    has_rewards: bool
    least_reward: int
    is_stepwise: bool = False

    def papers(self) -> Recipe:
        """The paper's own model, with every covariate in both moves."""
        given = self.places.given
        reward_model = "free" if self.has_rewards else "constant"
        return Recipe("geometric", self._nearest(PAPERS_LEVELS), reward_model, given, given)

    def opening(self) -> list[Recipe]:
        """The first candidates. Each has every option, as it is easier to see what to drop."""
        recipes = []
        for law in self.opening_laws:
            if _is_summed(law):
                recipes += self._opening_summed(law)
            else:
                counts = dict.fromkeys([*self.opening_levels[1:], self._nearest(4)])
                recipes += [self._full(law, d) for d in counts]
        return recipes

    def starts(self, recipe: Recipe, usual: int) -> int:
        """Readings at each step make frailty slow, and leave its additive means few optima."""
        return usual // 2 if self.is_stepwise and recipe.frailty else usual

    def _opening_summed(self, law: str) -> list[Recipe]:
        additive = [self._full(law, d) for d in self.opening_levels]
        if self.is_stepwise and self.has_rewards:
            counts = dict.fromkeys(map(self._nearest, _OPENING_FREE))
            return [*(self._free(law, d) for d in counts), additive[0]]
        additive.append(self._full(law, self._nearest(4)).changed(spacing="top"))
        if self.places.steady != self.places.rewards:
            additive.append(self._with_effects(additive[0].changed(frailty=False)))
        return additive

    def _free(self, law: str, n_states: int) -> Recipe:
        """With a mean for each level, which leaves no place for frailty."""
        recipe = self._full(law, n_states)
        if recipe.reward_model != "additive":
            return recipe
        return self._with_effects(recipe.changed(reward_model="free", frailty=False))

    def _with_effects(self, recipe: Recipe) -> Recipe:
        effects = self.places.steady if recipe.frailty else self.places.rewards
        return recipe.changed(reward_effects=effects if self.has_rewards else ())

    def _nearest(self, n_states: int) -> int:
        return min(self.levels, key=lambda d: abs(d - n_states))

    def _full(self, law: str, n_states: int) -> Recipe:
        coarse = self.places.coarse
        recipe = Recipe(law, n_states, law_class(law).reward_models[0], coarse, coarse)
        if n_states > 1:
            recipe = recipe.changed(initial="free", move_model="free")
        if not self.has_rewards:
            return recipe.changed(reward_model="constant")
        if n_states == 1:
            recipe = recipe.changed(reward_model="constant", escalation=())
        # Off the ladder, a covariate costs as much in the rewards as in the moves.
        if not _is_summed(law):
            return recipe.changed(reward_effects=coarse)
        return self._with_effects(recipe.changed(frailty=True, least_reward=self.least_reward))

    def neighbours(self, recipe: Recipe) -> Iterator[Recipe]:
        """Other numbers of levels and other spacings, the most promising first."""
        d = recipe.n_states
        above = [n for n in self.levels if n > d][:1]
        below = [n for n in self.levels if n < d][-1:]
        if recipe.initial == "first" and d > 1:
            yield from (recipe.changed(n_states=n) for n in (*above, *below))
            yield self.completed(self._full(recipe.law, d))
            return
        if self.is_stepwise and recipe.reward_model == "free":
            yield from (self._free(recipe.law, n) for n in (*above, *below))
            return
        above = [n for n in above if n <= _MOST_ON_A_LADDER or not self.is_stepwise]
        yield from (self._resized(recipe, n) for n in above)
        place = _SPACINGS.index(recipe.spacing)
        beside = (x for k, x in enumerate(_SPACINGS) if abs(k - place) == 1)
        yield from (recipe.changed(spacing=spacing) for spacing in beside)
        yield from (self._resized(recipe, n) for n in below)

    def _resized(self, recipe: Recipe, n_states: int) -> Recipe:
        other = self._full(recipe.law, n_states).changed(spacing=recipe.spacing)
        lacks_frailty = other.frailty and not recipe.frailty
        return self._with_effects(other.changed(frailty=False)) if lacks_frailty else other

    def affordable(self, recipe: Recipe) -> Recipe:
        """With free means in place of frailty, if readings at each step would make that slow."""
        if self.is_stepwise and recipe.frailty and recipe.n_states > _MOST_ON_A_LADDER:
            return self._with_effects(recipe.changed(reward_model="free", frailty=False))
        return recipe

    def on_a_line(self, recipe: Recipe) -> Recipe:
        """The nearest recipe whose reward takes the ladder, and differs by level if it can."""
        law = next((x for x in (recipe.law, *self.laws) if _is_summed(x)), None)
        if law is None or not self.has_rewards:
            return recipe.changed(reward_model="constant")
        return recipe.changed(law=law, reward_model="additive")

    def completed(self, recipe: Recipe) -> Recipe:
        """With the covariates that were too costly for screening."""
        moves = self.places.moves
        escalation = moves if recipe.n_states > 1 else ()
        return self._with_effects(recipe.changed(inertia=moves, escalation=escalation))

    def aged(self, recipe: Recipe) -> Recipe | None:
        """With moves that change with age, in their own way for each covariate, if they can."""
        ages, terms = self.places.ages, self.places.moves
        terms = (*terms, *ages, *(term.times(age) for age in ages for term in terms))
        aged = recipe.changed(inertia=terms, escalation=terms * (recipe.n_states > 1))
        takes_the_rows = self.is_stepwise or not self.has_rewards or not aged.model.layout.axes
        return aged if ages and takes_the_rows else None

    def smaller(self, recipe: Recipe) -> Iterator[Recipe]:
        """Few levels with age: the fewest, those with a plain chain, and the next fewest."""
        fewest, *more = (self.completed(self._resized(recipe, d)) for d in self.levels[:2])
        return filter(None, map(self.aged, (fewest, *self.plain(fewest)[:1], *more)))

    def plain(self, recipe: Recipe) -> list[Recipe]:
        """With moves that do not depend on the level, and with ones that do so linearly."""
        if recipe.move_model != "free":
            return []
        constant = recipe.changed(initial="first", move_model="constant", spacing="even")
        return [constant, recipe.changed(move_model="linear")]

    def simpler(self, recipe: Recipe) -> Iterator[Recipe]:
        """The recipes that lack one term or option."""
        for block in ("inertia", "escalation", "reward_effects"):
            terms = getattr(recipe, block)
            factors = {text for term in terms for text in term.factors}
            for term in (x for x in terms if x.text not in factors):
                yield recipe.changed(**{block: tuple(x for x in terms if x != term)})
        for option, choices in _FROM_RICH_TO_PLAIN.items():
            own = getattr(recipe, option)
            for choice in choices[choices.index(own) + 1 :] if own in choices else ():
                yield recipe.changed(**{option: choice})
        if recipe.reward_model == "additive":
            yield recipe.changed(reward_model="constant")
        if (reduced := law_class(recipe.law).reduces_to) in self.laws:
            yield recipe.changed(law=reduced)


def _is_summed(law: str) -> bool:
    return law_class(law).recursion(on_a_line=True) is Recursion.LADDER


class Proposal(NamedTuple):
    """A simpler recipe, its expected gain in the criterion, and theta restricted to it."""

    recipe: Any
    gain: float
    theta: np.ndarray


class _Restriction(NamedTuple):
    """Quantities that a simpler model holds at 0: their values now, and their slopes in theta."""

    values: np.ndarray
    slopes: np.ndarray


def simplifications(fit: Fit, recipe: Recipe, menu: Menu, price: float) -> list[Proposal]:
    """The simpler recipe that should gain most, and a more cautious one. A parameter costs `price`.

    Near its optimum the log-likelihood is a quadratic. So Wald's statistic tells with no refit what
    any set of restrictions would lose, and where the restricted optimum lies.

    The quadratic is a poor guide as far as a boundary. So the cautious one stays off them, and
    neither gives up both the dispersion and the frailty, each of which can stand in for the other.
    """
    information = fit.information()
    if not np.isfinite(information).all():
        return []
    curvatures, axes = np.linalg.eigh(information)
    root = fit.structure.basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))

    def proposal(simpler: Recipe) -> Proposal:
        values, slopes = _restriction(fit, recipe, simpler)
        step = np.linalg.lstsq(slopes @ root, values)[0]
        if fit.has_exact_totals and np.abs(slopes @ root @ step - values).max(initial=0) > 1e-5:
            # The rewards cannot move, so only what they do not use can go.
            return Proposal(simpler, -np.inf, fit.theta)
        return Proposal(simpler, price * len(values) - step @ step, fit.theta - root @ step)

    def best_on_the_way(most_vanishing: int) -> Proposal:
        path = [Proposal(recipe, 0.0, fit.theta)]
        while options := [
            proposal(simpler)
            for simpler in menu.simpler(path[-1].recipe)
            if len(_vanishing(recipe, simpler)) <= most_vanishing
        ]:
            path.append(max(options, key=lambda option: option.gain))
        return max(path, key=lambda step: step.gain)

    found = {best.recipe: best for best in map(best_on_the_way, (1, 0))}
    return [best for best in found.values() if best.gain > 0]


def _vanishing(full: Recipe, simpler: Recipe) -> list[str]:
    """The law's shared parameters that the simpler recipe lacks, the last first."""
    before, after = ([x.name for x in y.model.layout.law.estimated[1:]] for y in (full, simpler))
    return [name for name in reversed(before) if name not in after]


def _restriction(fit: Fit, full: Recipe, simpler: Recipe) -> _Restriction:
    family = fit.family
    assert isinstance(family, IEMFamily)
    identity = np.eye(len(fit.theta))

    def of_block(block: str) -> np.ndarray:
        return identity[list(family.places(block))]

    linear = [identity[:0]]
    for block in (*MOVES, EFFECTS):
        dropped = (term for term in getattr(full, block) if term not in getattr(simpler, block))
        places = [family.labels.index((block, name)) for term in dropped for name in term.columns]
        linear.append(identity[places])
    by_level = {f"{move}_levels": "move_model" for move in MOVES} | {"reward": "reward_model"}
    for block, option in by_level.items():
        if getattr(simpler, option) != getattr(full, option) and block in family.terms:
            levels = family.by_level[block].matrix @ of_block(block)
            differences = np.diff(levels, 2 if getattr(simpler, option) == "linear" else 1, axis=0)
            linear.append(np.unique(differences, axis=0))
    slopes = np.vstack(linear)
    parts = [_Restriction(slopes @ fit.theta, slopes)]

    # A size is to vanish. Beside its value of 1, its slope is that of its logarithm.
    size = np.zeros(1) if fit.has_exact_totals else np.ones(1)
    parts += [_Restriction(size, of_block(block)) for block in _vanishing(full, simpler)]
    if simpler.initial != full.initial:
        logits = family.by_level["initial"].matrix @ of_block("initial")
        shares = softmax(logits @ fit.theta)
        parts.append(_Restriction(np.ones(len(shares) - 1), (logits - shares @ logits)[1:]))
    return _Restriction(*map(np.concatenate, zip(*parts, strict=True)))

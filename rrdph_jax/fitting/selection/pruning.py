"""Which terms and options a fit could do without, judged from its curvature with no refit.

Near its optimum the log-likelihood is a quadratic. So Wald's statistic tells what any set of
restrictions would lose, and where the restricted optimum lies.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from rrdph_jax.fitting.selection.recipes import Menu, Recipe
from rrdph_jax.models.iem_family import EFFECTS, MOVES, IEMFamily
from rrdph_jax.results.fit import Fit

# A direction with less curvature counts as having this much: an error of 4.5 logits.
_LEAST_CURVATURE = 0.05


class Proposal(NamedTuple):
    """A simpler recipe, its expected gain in the criterion, and theta restricted to it."""

    recipe: Recipe
    gain: float
    theta: np.ndarray


class _Restriction(NamedTuple):
    """Quantities that a simpler model holds at 0: their values now, and their slopes in theta."""

    values: np.ndarray
    slopes: np.ndarray


def simplifications(fit: Fit, recipe: Recipe, menu: Menu, price: float) -> list[Proposal]:
    """The simpler recipe that should gain most, and a more cautious one. A parameter costs `price`.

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

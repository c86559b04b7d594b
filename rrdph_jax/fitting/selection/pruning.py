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
    """Ever simpler recipes, for as long as each step should gain. A parameter costs `price`."""
    information = fit.information()
    if not np.isfinite(information).all():
        return []
    curvatures, axes = np.linalg.eigh(information)
    root = fit.structure.basis @ axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))

    def proposal(simpler: Recipe) -> Proposal:
        values, slopes = _restriction(fit, recipe, simpler)
        step = np.linalg.lstsq(slopes @ root, values)[0]
        return Proposal(simpler, price * len(values) - step @ step, fit.theta - root @ step)

    path = [Proposal(recipe, 0.0, fit.theta)]
    while options := [proposal(simpler) for simpler in menu.simpler(path[-1].recipe)]:
        best = max(options, key=lambda option: option.gain)
        if best.gain <= path[-1].gain:
            break
        path.append(best)
    return path[1:]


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
    vanishing = {"frailty": full.frailty != simpler.frailty, "dispersion": full.law != simpler.law}
    parts += [_Restriction(np.ones(1), of_block(x)) for x, goes in vanishing.items() if goes]
    if simpler.initial != full.initial:
        logits = family.by_level["initial"].matrix @ of_block("initial")
        shares = softmax(logits @ fit.theta)
        parts.append(_Restriction(np.ones(len(shares) - 1), (logits - shares @ logits)[1:]))
    return _Restriction(*map(np.concatenate, zip(*parts, strict=True)))

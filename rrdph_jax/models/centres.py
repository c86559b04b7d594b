"""Where each block of an IEM is expected to lie before the fit, for priors and for the penalty."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rrdph_jax.data import Observations
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.iem_link import EFFECTS, MOVES
from rrdph_jax.models.penalty import Penalty
from rrdph_jax.models.predictors import reward_scale
from rrdph_jax.models.standardised import Standardised, standardise, standardise_formula


class Centred(NamedTuple):
    """One block. The columns that make up its constant lie around `centre`, and others around 0.

    Attributes:
        lean: Times the reward effects in the block `effects`, it takes the block to its values
            at the covariates' means.
        prior_shift: How far the posterior's default prior lies from `centre`.
    """

    columns: Standardised
    centre: float
    lean: np.ndarray
    effects: str
    prior_shift: float


def centred_blocks(family: IEMFamily, data: Observations) -> dict[str, Centred]:
    """Each common block, on a scale that owes nothing to the covariates' or the reward's units."""
    blocks: dict[str, Centred] = {}
    rows = dataclasses.replace(data.stretches, covariates=family.at_last_visits(data))
    for k, focus in enumerate(family.focuses):
        names = family.renamed(focus)
        for block, own in _of_one_reward(focus, rows.of_reward(k)).items():
            blocks[names[block]] = own._replace(effects=names.get(EFFECTS, EFFECTS))
    return {block: blocks[block] for block in family.common_blocks}


def _of_one_reward(family: IEMFamily, data: Observations) -> dict[str, Centred]:
    """The blocks of the chain and of the first reward, for a row a stretch."""
    blocks = [x for x in family.common_blocks if not x.endswith(family.endings[1:])]
    columns = {block: _of_levels(family, block, data) for block in blocks}
    means = np.zeros(len(family.terms.get(EFFECTS, ())))
    offsets = {
        block: np.average(family.offset(block, data.covariates), weights=data.weights)
        for block in (*MOVES, EFFECTS)
    }
    for block in family.formulas.keys() & set(blocks):
        design = family.formulas[block]
        columns[block] = standardise_formula(design, design.matrix(data.covariates), data.weights)
        if block == EFFECTS:
            columns[block], means = _without_intercept(columns[block], design.terms)

    totals, first = reward_scale(data), family.first
    scaled = {"reward": first} | {x.name: x for x in family.shared if x.scales}
    centres = {block: x.centre(totals) - x.sign * offsets[EFFECTS] for block, x in scaled.items()}
    signs = {block: x.sign for block, x in scaled.items()}
    centres |= {block: 0.0 - offsets[block] for block in MOVES}
    return {
        block: Centred(
            columns[block],
            centres.get(block, 0.0),
            np.outer(columns[block].constant * signs.get(block, 0), means),
            EFFECTS,
            next((x.prior_shift for x in family.shared if x.name == block), 0.0),
        )
        for block in blocks
    }


def make_penalty(family: IEMFamily, data: Observations, scale: float) -> Penalty:
    """A normal prior of this standard deviation on each standardised coefficient."""
    matrix = np.zeros((family.n_common, len(family.labels)))
    centre = np.zeros(family.n_common)
    blocks = centred_blocks(family, data)
    # A path makes about three moves, so this inertia gives the data's mean time.
    mean_time = np.average(np.asarray(data.time), weights=data.weights)
    inertia = blocks["inertia"]
    blocks["inertia"] = inertia._replace(centre=inertia.centre + np.log(mean_time / 3))
    for name, block in blocks.items():
        places, effects = (np.array(family.places(x), int) for x in (name, block.effects))
        matrix[np.ix_(places, places)] = block.columns.matrix
        matrix[np.ix_(places, effects)] += block.lean
        centre[places] = block.centre * block.columns.constant
    return Penalty(matrix / scale, centre / scale)


def _of_levels(family: IEMFamily, block: str, data: Observations) -> Standardised:
    """A block with a row for each level, in which the levels count alike."""
    terms = family.terms[block]
    matrix = family.by_level[block].matrix if block in family.by_level else np.eye(len(terms))
    weights = np.full(len(matrix), data.n_obs / len(matrix))
    is_offset = block in (f"{move}_levels" for move in MOVES)
    constant = np.array([term != "state" and not is_offset for term in terms])
    return standardise(matrix, weights, constant, {})


def _without_intercept(
    columns: Standardised, terms: tuple[str, ...]
) -> tuple[Standardised, np.ndarray]:
    """The other columns, and their means, which the rewards take up in place of an intercept."""
    kept = np.array(terms) != "Intercept"
    square = np.ix_(kept, kept)
    rest = columns.constant[kept], columns.shift[square], columns.spread[kept], columns.gram[square]
    return Standardised(*rest), columns.shift[np.ix_(~kept, kept)].sum(0)

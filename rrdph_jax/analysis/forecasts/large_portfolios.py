"""The sums of many subjects, from the futures of a few who stand in for them.

The stand-ins' departures from their means are scaled to the variance and the skewness of the whole.
They are drawn at few sets of parameters, and each draw is then moved to parameters of its own, in
proportion to its mean. Where the draws show that either step is unsafe, more sets are taken, or
every life is drawn.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from rrdph_jax.analysis.estimates import FittedModel, evenly
from rrdph_jax.analysis.forecasts.drawn_sums import Futures, draw_futures
from rrdph_jax.analysis.forecasts.parameter_draws import chain_draws, normal_scores
from rrdph_jax.analysis.forecasts.portfolio import Portfolio, Question
from rrdph_jax.analysis.intervals import Quantity
from rrdph_jax.core import Chain
from rrdph_jax.support import split_by

_MANY_SUBJECTS, _ENOUGH_DRAWS = 1000, 200
# A group has at least so many stand-ins, and one for so many subjects. What is too rare to be seen
# in the draws of those is too rare to move a quantile.
_LEAST_STAND_INS, _SUBJECTS_EACH = 500, 20
# Under a heavier power tail a life has no kurtosis.
_LEAST_TAIL_INDEX = 4.0
# With this excess kurtosis, the 99.5% quantile is off by 0.06 standard deviations.
_MOST_KURTOSIS = 0.15
_FEW_SETS = 32
# Draws may be moved if the logs of their means spread by at most the first. Those logs are nearly
# linear in the parameters if they stray from the line by at most the second's share of that.
_MOST_SPREAD, _MOST_STRAY = 0.1, 0.25


def draw_sums(
    estimate: FittedModel, portfolio: Portfolio, n_draws: int, n_sets: int, seed: int
) -> Float[np.ndarray, "draws groups"]:
    """Each group's sum in so many futures. See `draw_futures`."""
    weights = portfolio.question.rows.weights
    is_large = len(weights) >= _MANY_SUBJECTS and weights.max() <= 1 and n_draws >= _ENOUGH_DRAWS
    is_tame = estimate.tail_index > _LEAST_TAIL_INDEX and not portfolio.fitted.layout.others
    asked = estimate, portfolio, n_draws, n_sets, seed
    found = _by_stand_ins(*asked) if is_large and is_tame else None
    return draw_futures(*asked).sums if found is None else found


def _by_stand_ins(
    estimate: FittedModel, portfolio: Portfolio, n_draws: int, n_sets: int, seed: int
) -> np.ndarray | None:
    """None if the stand-ins' sums are too far from normal to be scaled."""
    chains, rng = portfolio.fitted.at(estimate.theta), np.random.default_rng([seed, 2])
    means = portfolio.rewards(chains, portfolio.next_states(chains))
    if not np.isfinite(means).all():
        return None
    moves = portfolio.fitted.link.transition_groups()[portfolio.legs[0].chain]
    weights = _stand_ins(portfolio.question, means, moves)
    few, means_of_few = portfolio.question.take(weights > 0), means[weights > 0]
    few = dataclasses.replace(few, rows=few.rows.with_weights(weights[weights > 0]))

    sample = Portfolio(estimate, few)
    found = draw_futures(estimate, sample, n_draws, min(n_sets, _FEW_SETS), seed, True)
    stands_for = np.maximum(few.rows.weights, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The skewness of the whole, over that of the stand-ins.
        skew = few.sums(means_of_few**3) / few.sums(means_of_few**3 * np.sqrt(stands_for))
        if not np.all(_is_nearly_normal(_departures(found)) | ~(skew[:-1] < 1)):
            return None
        if np.all(np.log(found.means + 1e-300).std(0) < _MOST_SPREAD):
            factors = _along_the_line(found, rng)
            if factors is None:
                factors = _to_other_sets(estimate, sample, found, n_sets, rng)
        else:
            found, factors = draw_futures(estimate, sample, n_draws, n_sets, seed, True), np.ones(1)
        is_mirrored = 2 * rng.random(found.sums.shape) < 1 - skew[:-1]
        scale = np.nan_to_num(portfolio.question.sums(means) / few.sums(means_of_few))[:-1]
    return (found.sums - 2 * is_mirrored * _departures(found)).clip(0) * factors * scale


def _stand_ins(question: Question, means: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Each row's weight in an even sample of its group, in which large subjects are likelier."""
    rows, weights = question.rows, np.zeros(len(means))
    order = np.lexsort((means, np.asarray(rows.time), moves))
    for own in split_by(order, question.group[order]):
        size = rows.weights[own] * (means[own] + means[own].mean()) + 1e-300
        chance = size / size.sum() * max(_LEAST_STAND_INS, len(own) / _SUBJECTS_EACH)
        is_certain = (chance >= 1) | (len(own) <= 2 * _LEAST_STAND_INS)
        weights[own[is_certain]] = rows.weights[own[is_certain]]
        rest, chance = own[~is_certain], chance[~is_certain]
        if count := int(np.ceil(chance.sum())):
            taken, each = evenly(chance, count), rows.weights[rest] / chance * chance.sum() / count
            np.add.at(weights, rest[taken], each[taken])
    return weights


def _departures(found: Futures) -> np.ndarray:
    """How far each draw's sums lie from what its parameters expect."""
    return found.sums - np.resize(found.means[:, :-1], found.sums.shape)


def _is_nearly_normal(departures: np.ndarray) -> np.ndarray:
    kurtosis = np.mean(departures**4, axis=0) / np.mean(departures**2, axis=0) ** 2 - 3
    return kurtosis < _MOST_KURTOSIS + 3 * np.sqrt(24 / len(departures))


def _along_the_line(found: Futures, rng: np.random.Generator) -> np.ndarray | None:
    """The factors that take each draw to parameters of its own; None if the sets show no line."""
    _, _, scores, slopes = found.sets
    if scores is None or slopes is None:
        return None
    spread = np.linalg.norm(slopes, axis=0)
    stray = np.ptp(np.log(found.means + 1e-300) - scores @ slopes, axis=0) / 4
    if not np.all(stray <= _MOST_STRAY * spread + 1e-9):
        return None
    n_draws = len(found.sums)
    change = normal_scores(n_draws, slopes[:, -1], rng) - scores[np.arange(n_draws) % len(scores)]
    return np.exp(change @ slopes[:, :-1])


def _to_other_sets(
    estimate: FittedModel, sample: Portfolio, found: Futures, n_sets: int, rng: np.random.Generator
) -> np.ndarray:
    """The factors that take the draws to so many other sets, at which only the means are found."""

    def means(chains: Chain) -> np.ndarray:
        return sample.sums(chains)[0]

    shape = found.sums.shape
    sets = chain_draws(estimate, Quantity(sample.fitted, means, draws=n_sets), shape[0], rng)
    moved = rng.permutation(np.resize([means(chains)[:-1] for chains in sets.chains], shape))
    return np.nan_to_num(moved / np.resize(found.means[:, :-1], shape))

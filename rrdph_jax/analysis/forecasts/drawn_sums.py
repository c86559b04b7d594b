"""Draws of what a portfolio will pay: the parameters, where each subject stands, and its life.

A run of visits to one state is one draw, and so is what it pays. Under a discount a run is cut into
pieces, within which each visit counts for the piece's mean discount. That keeps the expectation
exact, and the variance of a life's pay right to about 0.1%.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from rrdph_jax.analysis.estimates import FittedModel
from rrdph_jax.analysis.forecasts.parameter_draws import ChainDraws, chain_draws
from rrdph_jax.analysis.forecasts.portfolio import Portfolio, Question
from rrdph_jax.analysis.intervals import Quantity
from rrdph_jax.analysis.paths import Chance
from rrdph_jax.core import Chain, choose
from rrdph_jax.distributions import Moves, Stays
from rrdph_jax.laws import RewardLaw
from rrdph_jax.support import LimitError, Progress, option, scaled

# Weights may stand for so many subjects beyond the rows, who are then each drawn by themselves:
# in all, and in any group however small its share.
_MOST_SUBJECTS, _SUBJECTS_A_GROUP = 20_000, 2000
# Over all the draws, these take about 20 minutes.
_MOST_LIVES = 5e9
_LIVES_AT_ONCE, _MOST_LIVES_A_CALL = 50_000, 1_000_000
# The log of the discount varies by at most this within a piece, or more once little is at stake.
_PIECE = 0.1
# A discount of exp(-this) leaves nothing.
_VANISHED = 40.0
# A piece whose mean is beyond this many counts pays just that mean.
_COUNTABLE = 1e13
# About a minute's pieces. A round takes as long as so many, however few lives are left.
_MOST_PIECES, _PIECES_A_ROUND = 3e8, 1000


class _Lives(NamedTuple):
    """Subjects that are ready to be run."""

    law: RewardLaw
    moves: Moves
    chain: Int[np.ndarray, "lives legs"]
    state: np.ndarray
    factor: np.ndarray
    slot: np.ndarray  # the draw and the group that it pays into, as one number
    share: np.ndarray  # of its pay that goes there


class Futures(NamedTuple):
    """Each group's sum in each draw. Draw k has the parameters of the set k % `sets.size`.

    `means` has each set's `Question.sums` of the expected reward, where that was needed.
    """

    sums: Float[np.ndarray, "draws groups"]
    sets: ChainDraws
    means: Float[np.ndarray, "sets groups"]


def draw_futures(
    estimate: FittedModel,
    portfolio: Portfolio,
    n_draws: int,
    n_sets: int,
    seed: int,
    of_stand_ins: bool = False,
) -> Futures:
    """So many futures, with `n_sets` as a `Quantity`'s draws. A stand-in is one life.

    A draw is NaN for a group if its parameters make the history of one of the group impossible.
    Under one seed, a model's several rewards get the same parameters and paths in each draw.
    """
    question, rng = portfolio.question, np.random.default_rng(seed)
    is_one_of_several = bool(portfolio.fitted.layout.others)
    name = str(estimate.columns["reward"])
    chance = Chance(
        rng, np.random.default_rng([seed, 1, *name.encode()]) if is_one_of_several else rng
    )
    n_groups = question.n_groups
    copies = np.ones(len(question.rows), int) if of_stand_ins else _count_lives(question)
    if n_draws * float(copies.sum()) > _MOST_LIVES:
        raise LimitError(
            f"{n_draws:,} draws of {copies.sum():,} lives are over the limit of {_MOST_LIVES:,.0f} "
            f"in all. Set {option('draws')} to at most {_MOST_LIVES // copies.sum():,.0f}."
        )
    stands_for = question.rows.weights / np.maximum(copies, 1)
    legs = np.transpose([leg.chain for leg in portfolio.legs])

    def guide(chains: Chain) -> np.ndarray:
        """The sets are spread along this, which must be the same for each reward."""
        return np.ones(1) if is_one_of_several else portfolio.sums(chains)[2]

    sets = chain_draws(estimate, Quantity(portfolio.fitted, guide, draws=n_sets), n_draws, rng)
    found = Futures(np.zeros((n_draws, n_groups)), sets, np.zeros((sets.size, n_groups + 1)))

    def lives_of(chains: Chain, draws: np.ndarray) -> _Lives:
        row = np.repeat(np.arange(len(copies)), copies * len(draws))
        slot = np.resize(draws, len(row)) * n_groups + question.group[row]
        state, factor, tail = portfolio.so_far.draw(chains, row, chance)
        share = stands_for
        if of_stand_ins or (stands_for > 1).any():
            # A sum of n lives spreads as √n, or as n^(1 / α) if their tail index α is under 2.
            index = np.full(len(copies), 2.0)
            np.minimum.at(index, row[tail < 2], tail[tail < 2])
            share = np.where(stands_for > 1, stands_for ** (1 / index), stands_for)
            of_the_mean = np.where(stands_for > 1, 1 - share / stands_for, 0).clip(0)
            means = portfolio.rewards(chains, portfolio.next_states(chains))
            found.sums[draws] += question.sums(scaled(of_the_mean, means))[:-1]
            found.means[draws[0] % sets.size] = question.sums(means)
        return _Lives(chains.law, Moves.of(chains), legs[row], state, factor, slot, share[row])

    def all_lives() -> Iterator[_Lives]:
        for k, chains in enumerate(sets.chains):
            say(f"futures: {k} of {sets.size} sets of parameters")
            draws = np.arange(k, n_draws, sets.size)
            n_calls = min(len(draws) * copies.sum() // _MOST_LIVES_A_CALL + 1, len(draws))
            yield from (lives_of(chains, part) for part in np.array_split(draws, n_calls))

    with Progress(None) as say, np.errstate(all="ignore"):
        for lives in _batches(all_lives()):
            paid = lives.share * _pay(lives, portfolio, chance)
            found.sums[:] += np.bincount(lives.slot, paid, found.sums.size).reshape(-1, n_groups)
    return found


def _count_lives(question: Question) -> np.ndarray:
    """How many lives to draw for each row: one for each subject, or fewer that stand for them."""
    weights, group = question.rows.weights, question.group
    n_rows, subjects = np.bincount(group)[group], np.bincount(group, weights)[group]
    lives = n_rows + np.maximum(_MOST_SUBJECTS * subjects / weights.sum(), _SUBJECTS_A_GROUP)
    if weights.sum() <= len(weights) + _MOST_SUBJECTS:
        lives = subjects
    # A light row may pay much, so it gets no less than an even share.
    own = lives * np.maximum(weights / np.maximum(subjects, 1e-300), 1 / n_rows)
    return np.ceil(np.where(lives < subjects, np.minimum(weights, own), weights)).astype(int)


def _batches(parts: Iterable[_Lives]) -> Iterator[_Lives]:
    """The lives, joined so that a small portfolio takes few of NumPy's calls."""
    waiting: list[_Lives] = []
    for part in itertools.chain(parts, [None]):
        if part is not None:
            waiting.append(part._replace(chain=part.chain + len(waiting) * len(part.moves.first)))
        if waiting and (part is None or sum(len(x.chain) for x in waiting) >= _LIVES_AT_ONCE):
            arrays_of = (x._replace(moves=None) for x in waiting)  # type: ignore[arg-type]
            joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *arrays_of)
            yield joined._replace(moves=Moves.joined([x.moves for x in waiting]))
            waiting = []


def _pay(lives: _Lives, portfolio: Portfolio, chance: Chance) -> np.ndarray:
    """What each life pays within the horizon, discounted; NaN for one that has no state."""
    horizon, least = portfolio.question.horizon, portfolio.fitted.layout.least
    d, stays = portfolio.fitted.layout.n_states, Stays(lives.moves)
    laws, ends = jax.tree.map(np.ravel, lives.law), np.array([x.until for x in portfolio.legs])
    force = horizon.force
    end = min(horizon.end, np.ceil(_VANISHED / force)) if force > 0 else horizon.end

    paid = np.where(lives.state < 0, np.nan, 0.0)
    alive = np.flatnonzero(lives.state >= 0)
    state, now, spent = lives.state[alive], np.zeros(len(alive)), 0
    while len(alive):
        if (spent := spent + len(alive) + _PIECES_A_ROUND) > _MOST_PIECES + 100 * len(paid):
            raise LimitError(
                "These lives change their level too often to be drawn to their end. Give a "
                f"shorter {option('horizon')}, or 0 {option('draws')}."
            )
        leg = np.searchsorted(ends, now, "right")
        chain = lives.chain[alive, leg]
        run, thresholds = stays.draw(chance.path, chain, state, lives.moves.age[chain] + now)
        place, room = chain * d + state, np.minimum(ends[leg], end) - now
        if force:
            piece = _PIECE / abs(force) * np.exp(max(force, 0) * now)
            room = np.minimum(room, np.maximum(np.floor(piece), 1))
        visits = np.minimum(run, room)
        law = jax.tree.map(lambda x, place=place: x[place], laws).with_factors(lives.factor[alive])
        counts_for = horizon.annuity(now, visits)
        paid[alive] += scaled(counts_for, least + _mean_of_visits(law, visits, chance.pay))
        now = now + visits
        goes_on = (now < end) & np.isfinite(counts_for)
        moving = np.flatnonzero(goes_on & (run <= room))
        state[moving] = choose(thresholds[moving], chance.path.random((len(moving), 1)))
        kept = np.flatnonzero(goes_on & (state < d))
        alive, state, now = alive[kept], state[kept], now[kept]
    return paid


def _mean_of_visits(law: RewardLaw, visits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw what so many visits pay, over their number."""
    means = np.asarray(law.mean())
    is_drawn = visits * np.maximum(means * law.is_discrete, 1) < _COUNTABLE
    totals = law.draw_totals(rng, np.where(is_drawn, visits, 0).astype(np.int64))
    return np.where(is_drawn, totals / visits, means)

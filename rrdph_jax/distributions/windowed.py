"""Subjects drawn on the condition that each ends after its entry and by its deadline.

Most are found by trying again. The rest are steered visit by visit, by Doob's h-transform, which is
exact however rare the condition is.
"""

from typing import NamedTuple

import numpy as np

from rrdph_jax.distributions.sampling import Walks, draw_visits
from rrdph_jax.errors import LimitError, ParameterError
from rrdph_jax.fast.limits import MAX_TIME

_TRIES = 20
_CELLS_AT_ONCE = 10_000_000


class Subjects(NamedTuple):
    """Each one's chain and bounds. Its horizon, the most visits seen, must exceed its entry."""

    initial: np.ndarray
    transition: np.ndarray
    exit: np.ndarray
    horizon: np.ndarray
    entry: np.ndarray
    deadline: np.ndarray

    def take(self, chosen: np.ndarray) -> "Subjects":
        """Those at these positions."""
        return Subjects(*(x[chosen] for x in self))


def draw_within(rng: np.random.Generator, subjects: Subjects) -> Walks:
    """A walk for each subject."""
    n, d = subjects.exit.shape
    found = Walks(np.zeros((n, d), np.int64), np.zeros(n, bool), np.zeros(n, int))

    def keep(places: np.ndarray, walks: Walks) -> None:
        for whole, part in zip(found, walks, strict=True):
            whole[places] = part

    todo = np.arange(n)
    for _ in range(_TRIES):
        own = subjects.take(todo)
        horizon = np.minimum(own.horizon, own.deadline)
        walks = draw_visits(rng, own.initial, own.transition, own.exit, horizon)
        keep(todo, walks)
        too_soon = (walks.visits.sum(1) <= own.entry) & (own.entry > 0)
        todo = todo[too_soon | (~walks.ended & np.isfinite(own.deadline))]
        if not len(todo):
            return found
    longest = int(_last_bound(subjects.take(todo)).max())
    if longest > MAX_TIME:
        raise LimitError(
            f"Got {longest:,} as an entry or a deadline, and the limit is {MAX_TIME:,}."
        )
    n_parts = min(len(todo) * d * longest // _CELLS_AT_ONCE + 1, len(todo))
    for part in np.array_split(todo, n_parts):
        with np.errstate(divide="ignore"):
            keep(part, _steered(rng, subjects.take(part)))
    return found


def _last_bound(subjects: Subjects) -> np.ndarray:
    return np.where(np.isinf(subjects.deadline), subjects.entry, subjects.deadline).astype(int)


def _steered(rng: np.random.Generator, subjects: Subjects) -> Walks:
    n, d = subjects.exit.shape
    moves = np.log(subjects.transition)
    bound = _last_bound(subjects)

    def exits(made: int) -> np.ndarray:
        return np.log(subjects.exit * (made > subjects.entry)[:, None])

    # chances[k]: the log-probability of meeting the condition, from each state after k visits.
    past_the_bound = np.log(np.isinf(subjects.deadline) * 1.0)[:, None] + np.zeros(d)
    chances = [past_the_bound]
    for made in range(bound.max(), 0, -1):
        onward = np.logaddexp(
            np.logaddexp.reduce(moves + chances[-1][:, None], axis=2), exits(made)
        )
        chances.append(np.where((made <= bound)[:, None], onward, past_the_bound))
    chances.reverse()

    never_starts = (1 - subjects.initial.sum(1)).round(12).clip(0) * (subjects.entry == 0)
    first = np.column_stack([np.log(subjects.initial) + chances[0], np.log(never_starts)])
    if np.isneginf(first).all(1).any():
        raise ParameterError(
            "Under these parameters no subject can end within some of the windows."
        )
    state = _pick(rng, first)
    last = state.copy()
    visits = np.zeros((n, d), np.int64)
    for made in range(1, bound.max() + 1):
        live = np.flatnonzero((state < d) & (made <= bound))
        here = state[live]
        last[live] = here
        visits[live, here] += 1
        onward = moves[live, here] + chances[made][live]
        state[live] = _pick(rng, np.column_stack([onward, exits(made)[live, here]]))

    # Those without a deadline have now entered, and go on freely.
    starts = np.eye(d + 1, d)[state]
    rest = draw_visits(rng, starts, subjects.transition, subjects.exit, subjects.horizon - bound)
    return Walks(visits + rest.visits, rest.ended, np.where(state < d, rest.last, last))


def _pick(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    return (log_weights + rng.gumbel(size=log_weights.shape)).argmax(1)

"""Draws of a chain's visits in NumPy, which are done long before JAX's would have compiled.

They take the steps of `core.sample_visits`. Subjects may be drawn on the condition that each ends
after its entry and by its deadline. Most of those are found by trying again. The rest are steered
visit by visit, by Doob's h-transform, which is exact however rare the condition is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from rrdph_jax import core
from rrdph_jax.core import choose
from rrdph_jax.distributions.moves import Moves, Stays
from rrdph_jax.fast import MAX_TIME, in_callers_shards
from rrdph_jax.support import AnyArray, LimitError, ParameterError, checked_count, program

_TRIES = 20
_CELLS_AT_ONCE = 10_000_000


class Paths(NamedTuple):
    """Subjects' visits to each state, whether each has ended, and the state of its last visit.

    For a subject that is still running, `last` is the state of its next visit.
    """

    visits: Int[np.ndarray, "n d"]
    ended: Bool[np.ndarray, " n"]
    last: Int[np.ndarray, " n"]


def draw_visits(
    rng: np.random.Generator,
    initial: Float[AnyArray, "*subjects d"],
    moves: Moves,
    horizons: np.ndarray,
) -> Paths:
    """Run a subject for each horizon, which is its most visits."""
    n, d, stays = len(horizons), moves.exit.shape[-1], Stays(moves)
    state = (rng.random((n, 1)) >= np.cumsum(np.asarray(initial), axis=-1)).sum(1)
    visits = np.zeros((n, d))
    running = np.flatnonzero(state < d)
    last = state.copy()
    while len(running):
        last[running] = state[running]
        made = visits[running].sum(1)
        left = horizons[running] - made
        run, thresholds = stays.draw(rng, running, state[running], moves.age[running] + made)
        if not np.all(np.minimum(run, left) < 2.0**53):
            raise ParameterError("These parameters give times too long to count.")
        visits[running, state[running]] += np.minimum(run, left)
        watched = run <= left
        running = running[watched]
        state[running] = choose(thresholds[watched], rng.random((len(running), 1)))
        running = running[state[running] < d]
    return Paths(visits.astype(np.int64), state == d, last)


def sample_visits(
    key: PRNGKeyArray,
    initial: Float[Array, " d"],
    transition: Float[Array, "d d"],
    exit: Float[Array, " d"],
    shape: int | Sequence[int] = (),
) -> Int[Array, "*shape d"]:
    """Run chains until they end, and count their visits to each state.

    The largest integer stands for a count too large to hold, and for a chain that never ends.
    """
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    sizes = tuple(checked_count(size, "shape") for size in sizes)
    return in_callers_shards(_sample_visits, key, core.Chain(initial, transition, exit), sizes)


@program()
def total_rewards(
    visits: Int[Array, "*shape d"], rewards: Int[AnyArray, "d *k"]
) -> Int[Array, "..."]:
    """`visits @ rewards`, with the largest integer in place of an overflow."""
    largest = jnp.iinfo(visits.dtype).max
    return jnp.where(visits.astype(float) @ rewards < float(largest), visits @ rewards, largest)


_sample_visits = program("shape")(core.sample_visits)


class Subjects(NamedTuple):
    """Each one's chain and bounds. Its horizon, the most visits seen, must exceed its entry."""

    initial: np.ndarray
    moves: Moves
    horizon: np.ndarray
    entry: np.ndarray
    deadline: np.ndarray

    def take(self, chosen: np.ndarray) -> "Subjects":
        """Those at these positions."""
        parts: list[Any] = [x[chosen] for x in self]
        return Subjects(*parts)


def draw_within(rng: np.random.Generator, subjects: Subjects) -> Paths:
    """A path for each subject."""
    n, d = subjects.initial.shape
    found = Paths(np.zeros((n, d), np.int64), np.zeros(n, bool), np.zeros(n, int))

    def keep(places: np.ndarray, paths: Paths) -> None:
        for whole, part in zip(found, paths, strict=True):
            whole[places] = part

    todo = np.arange(n)
    for _ in range(_TRIES):
        own = subjects.take(todo)
        horizon = np.minimum(own.horizon, own.deadline)
        paths = draw_visits(rng, own.initial, own.moves, horizon)
        keep(todo, paths)
        too_soon = (paths.visits.sum(1) <= own.entry) & (own.entry > 0)
        todo = todo[too_soon | (~paths.ended & np.isfinite(own.deadline))]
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


def _steered(rng: np.random.Generator, subjects: Subjects) -> Paths:
    n, d = subjects.initial.shape
    bound = _last_bound(subjects)

    def log_moves(made: int) -> tuple[np.ndarray, np.ndarray]:
        transition, exit = subjects.moves.after(made)
        return np.log(transition), np.log(exit * (made > subjects.entry)[:, None])

    # chances[k]: the log-probability of meeting the condition, from each state after k visits.
    past_the_bound = np.log(np.isinf(subjects.deadline) * 1.0)[:, None] + np.zeros(d)
    chances = [past_the_bound]
    for made in range(bound.max(), 0, -1):
        moves, exits = log_moves(made)
        onward = np.logaddexp(np.logaddexp.reduce(moves + chances[-1][:, None], axis=2), exits)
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
        moves, exits = log_moves(made)
        onward = moves[live, here] + chances[made][live]
        state[live] = _pick(rng, np.column_stack([onward, exits[live, here]]))

    # Those without a deadline have now entered, and go on freely.
    starts = np.eye(d + 1, d)[state]
    rest = draw_visits(rng, starts, subjects.moves.at_age(bound), subjects.horizon - bound)
    return Paths(visits + rest.visits, rest.ended, np.where(state < d, rest.last, last))


def _pick(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    return (log_weights + rng.gumbel(size=log_weights.shape)).argmax(1)


def key_from_seed(seed: int) -> PRNGKeyArray:
    """The key of any non-negative integer, however large."""
    return jax.random.key(
        np.random.SeedSequence(checked_count(seed, "seed")).generate_state(1, np.uint64)[0]
    )

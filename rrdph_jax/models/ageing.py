"""Moves that change with age: the chains that a link needs under `step()`.

Such a link has a chain for each visit of each kind of subject. Those of one kind lie in a *run*, in
the order of the visits, so that a recursion finds the next visit's moves in the table's next row.
A stretch's own chain has the moves that follow its last visit.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from rrdph_jax.data import Observations
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import Layout
from rrdph_jax.support import (
    AnyArray,
    LimitError,
    ParameterError,
    Runs,
    first_of_each,
    label,
    setting,
)

_MOST_CHAINS = 5_000_000


class Ages(NamedTuple):
    """For each row of covariates, the visits after `begin` and up to `end` are its own.

    Its moves are also needed up to the visit `until`. If that is -1, they are only read off its
    run, so that its own chain may be that of a subject who has just begun.
    """

    begin: np.ndarray
    end: np.ndarray
    until: np.ndarray

    @classmethod
    def of(cls, rows: Observations, until: np.ndarray | int) -> "Ages":
        """Those of the stretches. A subject's last is needed up to `until`."""
        runs, time = rows.runs, np.asarray(rows.stretches.time)
        begin = runs.before(time)
        needed = np.broadcast_to(until, len(runs))[runs.owner] * runs.is_last
        return cls(begin, begin + time, needed)

    @classmethod
    def from_start(cls, count: int, end: int, until: int) -> "Ages":
        """Those of so many subjects who are alike in this."""
        return cls(*np.tile([[0], [end], [until]], count))


class Lives(eqx.Module):
    """What each chain of a link stands for.

    Attributes:
        source: A row of covariates that has it.
        step: The visit that it follows, or 0 for a subject who has just begun.
        first: Where visit 1 is in its run, or would be.
    """

    source: Int[AnyArray, "*datasets chains"]
    step: Int[AnyArray, "*datasets chains"]
    first: Int[AnyArray, "*datasets chains"]

    @classmethod
    def of(
        cls, kind: np.ndarray, ages: Ages, same_moves: np.ndarray | None
    ) -> tuple["Lives", np.ndarray]:
        """The chains, and each row's own. Rows of one `kind` have the same covariates.

        Rows with the `same_moves` may share a run. Their own chains then come before the runs.
        """
        run = kind if same_moves is None else same_moves
        low, high = np.full(run.max() + 1, np.iinfo(int).max), np.ones(run.max() + 1, int)
        np.minimum.at(low, run, ages.begin)
        np.maximum.at(high, run, np.maximum(ages.end, ages.until))
        if (count := (high - low).sum()) > _MOST_CHAINS:
            raise LimitError(
                f"With step(), these rows have {count:,} distinct moves, and the limit is "
                f"{_MOST_CHAINS:,}. Round the covariates, or count time in longer steps."
            )
        apart = np.flatnonzero((ages.end == 0) | (same_moves is not None))
        step = ages.end * (ages.until >= 0)
        place = label(kind[apart], step[apart])
        own, runs = apart[first_of_each(place)], Runs(high - low)
        first = len(own) + runs.firsts - low
        chain = first[run] + ages.end - 1
        chain[apart] = place
        lives = cls(
            source=np.append(own, first_of_each(run)[runs.owner]),
            step=np.append(step[own], low[runs.owner] + runs.place + 1),
            first=np.append(first[run[own]], first[runs.owner]),
        )
        return lives, chain

    def exposure(self, chain: np.ndarray, ages: Ages, weights: np.ndarray) -> np.ndarray:
        """Each chain's weight of visits, for stretches that have these chains."""
        size, first = len(self.first) + 1, np.asarray(self.first)[chain]

        def covering(x: np.ndarray) -> np.ndarray:
            opened, closed = (np.bincount(first + age, x, size) for age in (ages.begin, ages.end))
            return np.cumsum(opened - closed)[:-1]

        return np.where(covering(1.0 * (weights > 0)) > 0, covering(weights).clip(1e-300), 0)

    def moves(self, transition: np.ndarray, exit: np.ndarray, last_step: int) -> Moves:
        """What lies ahead of each chain, given them all. They may come again for each side."""
        shifts = np.arange(0, len(exit), len(self.first))
        age = np.tile(np.asarray(self.step), len(shifts))
        first = np.add.outer(shifts, self.first).ravel()
        return Moves(transition, exit, first, age, np.maximum(age, last_step))


def check_takes_totals(layout: Layout, which: str) -> None:
    """Refuse work on totals over several visits that takes a grid with constant moves."""
    if layout.by_age and layout.axes:
        raise ParameterError(
            f"With step(), {which} needs additive or constant means, as under "
            f"{setting('law', 'negative_binomial')}, poisson or gamma, or "
            f"{setting('reward_model', 'constant')} under geometric or bernoulli. With a reading "
            "at each step, any law and any means will do."
        )

"""The moves of many chains in NumPy, which may change from one visit to the next."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from rrdph_jax.core import Chain, Jumps
from rrdph_jax.support import first_of_each, label

# A stay whose chance is under exp(-this) is never drawn.
_SUREST = 50.0


@dataclasses.dataclass(frozen=True, eq=False)
class Moves:
    """A table of moves, and each chain's place in it. Indexing gives those of some chains.

    After its visit s, a chain moves by the row `first + s - 1`, until its moves have *settled*.

    Attributes:
        transition: T, for each row.
        exit: t, for each row.
        first: For each chain, the row of its first visit.
        age: How many visits each has made.
        last: The visit whose moves it keeps from then on.
    """

    transition: Float[np.ndarray, "rows d d"]
    exit: Float[np.ndarray, "rows d"]
    first: Any
    age: Any
    last: Any

    @classmethod
    def of(cls, chains: Chain) -> "Moves":
        """Those of chains along a first axis."""
        return chains.ages or cls.constant(chains.transition, chains.exit, len(chains.exit))

    @classmethod
    def constant(cls, transition: Any, exit: Any, count: int) -> "Moves":
        """For so many chains that never change. One matrix may serve them all."""
        d = np.shape(exit)[-1]
        transition, exit = np.reshape(np.asarray(transition), (-1, d, d)), np.asarray(exit)
        first = np.arange(count) % len(transition)
        return cls(transition, exit.reshape(-1, d), first, 0 * first, 0 * first + 1)

    @classmethod
    def joined(cls, parts: Sequence["Moves"]) -> "Moves":
        """The chains of each in turn."""
        starts = np.cumsum([0, *(len(x.exit) for x in parts)])
        moved = (vars(x) | {"first": x.first + k} for x, k in zip(parts, starts, strict=False))
        return cls(*map(np.concatenate, zip(*(x.values() for x in moved), strict=True)))

    def __getitem__(self, chosen: Any) -> "Moves":
        own = (x[chosen] for x in (self.first, self.age, self.last))
        return Moves(self.transition, self.exit, *own)

    def at_age(self, age: np.ndarray | int) -> "Moves":
        """The same chains, once they have made so many visits."""
        return dataclasses.replace(self, age=0 * self.age + age)

    @property
    def unsettled(self) -> np.ndarray:
        """How many of each chain's coming visits have other moves than the settled ones."""
        return np.maximum(self.last - self.age - 1, 0)

    def row(self, visit: Any) -> np.ndarray:
        """The table's row for the visit that is so many from now. The next one is 1."""
        row = self.first + np.minimum(self.age + visit, self.last) - 1
        return row.clip(0, len(self.exit) - 1)

    def after(self, visit: Any) -> tuple[np.ndarray, np.ndarray]:
        """T and t after that visit."""
        row = self.row(visit)
        return self.transition[row], self.exit[row]

    def settled(self) -> tuple[np.ndarray, np.ndarray]:
        """T and t once they change no more."""
        return self.after(self.last)

    def distinct(self) -> tuple["Moves", np.ndarray]:
        """The chains whose coming moves differ, and each chain's place among them."""
        place = label(self.first, np.minimum(self.age, self.last - 1), self.last)
        return self[first_of_each(place)], place


class Stays:
    """Draws of how long chains stay in a state. However their moves change, a stay is one draw.

    A chain leaves once the rates of its visits add up to a standard exponential draw.
    """

    def __init__(self, moves: Moves) -> None:
        self._moves = moves
        with np.errstate(divide="ignore"):
            thresholds, rates = Jumps.of(moves.transition, moves.exit)
        self._jumps = Jumps(np.vstack(list(thresholds.swapaxes(0, 1))), rates.T.ravel())
        self._sums = np.append(0, np.cumsum(np.fmin(self._jumps.rate, _SUREST)))
        self._may_change = bool(np.any(moves.last > 1))

    def draw(
        self, rng: np.random.Generator, chain: np.ndarray, state: np.ndarray, age: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The visits in a row that follow this age, and `Jumps.thresholds` after the last."""
        moves, size = self._moves, len(self._sums) - 1
        left = rng.exponential(size=len(chain))
        settled = now = leaves = state * len(moves.exit) + moves.first[chain]
        if self._may_change:
            last = moves.last[chain] - 1
            now = settled + np.minimum(age, last).astype(int)
            settled, reached = np.minimum(settled + last, size - 1), self._sums[now] + left
            leaves = np.minimum(np.searchsorted(self._sums, reached, "right") - 1, settled)
            left = np.where(leaves > now, reached - self._sums[leaves], left)
        there = self._jumps.at(leaves)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            run = leaves - now + np.where(leaves < settled, 1, there.run_length(left))
        return run, np.asarray(there.thresholds)

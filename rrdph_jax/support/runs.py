"""Items that lie end to end in runs, such as the readings of one subject after another."""

import dataclasses
from functools import cached_property

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """Runs of so many items each. None is empty.

    >>> runs = Runs(np.array([2, 3]))
    >>> runs.owner.tolist(), runs.place.tolist(), runs.sum(np.arange(5)).tolist()
    ([0, 0, 1, 1, 1], [0, 1, 0, 1, 2], [1, 9])
    """

    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def lasts(self) -> np.ndarray:
        """The position of each run's last item."""
        return np.cumsum(self.counts) - 1

    @property
    def firsts(self) -> np.ndarray:
        """The position of each run's first item."""
        return self.lasts + 1 - self.counts

    @cached_property
    def owner(self) -> np.ndarray:
        """Each item's run."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def place(self) -> np.ndarray:
        """Each item's position within its run, from 0."""
        return np.arange(len(self.owner)) - self.firsts[self.owner]

    @property
    def is_first(self) -> np.ndarray:
        """Whether each item begins its run."""
        return self.place == 0

    @property
    def is_last(self) -> np.ndarray:
        """Whether each item ends its run."""
        return np.roll(self.is_first, -1)

    def take(self, chosen: np.ndarray) -> tuple["Runs", np.ndarray]:
        """The runs at these positions or under this mask, and the positions of their items."""
        runs = Runs(self.counts[chosen])
        return runs, self.firsts[chosen][runs.owner] + runs.place

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Each run's sum of a value for each item."""
        return np.add.reduceat(values, self.firsts)

    def max(self, values: np.ndarray) -> np.ndarray:
        """Each run's largest value, or NaN if it has no other."""
        return np.fmax.reduceat(values, self.firsts)

    def has_uneven_gaps(self, seen: np.ndarray) -> np.ndarray:
        """For each run: whether an entry has one of the run's columns and lacks another."""
        lacks = ~seen & self.any(seen)[self.owner]
        return self.any(lacks.any(1) & seen.any(1))

    def any(self, flags: np.ndarray) -> np.ndarray:
        """Whether each run has an item with the flag."""
        return np.logical_or.reduceat(flags, self.firsts)

    def before(self, values: np.ndarray) -> np.ndarray:
        """For each item, the sum of the values of those before it in its run."""
        sums, place, reach = np.where(self.is_first, 0, np.roll(values, 1)), self.place, 1
        # By doubling, since in one sum over all runs a huge value would swamp the later ones.
        while reach < self.counts.max(initial=0):
            sums, reach = sums + np.where(place >= reach, np.roll(sums, reach), 0), 2 * reach
        return sums

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """The values of each run."""
        return np.split(values, self.firsts[1:]) if len(self) else []

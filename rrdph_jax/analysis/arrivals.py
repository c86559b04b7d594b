"""What a row's time and total say of its hidden path, under a summed law. This is NumPy."""

import abc
import dataclasses
from typing import NamedTuple, Self

import numpy as np

from rrdph_jax.analysis.chains import Chains
from rrdph_jax.analysis.reward_tails import Tail
from rrdph_jax.fast.layout import Layout
from rrdph_jax.laws.summed import SummedLaw


class LastVisit(NamedTuple):
    """Each row's probability of each last state, and that times its frailty's mean factor."""

    shares: np.ndarray
    learnt: np.ndarray


@dataclasses.dataclass(frozen=True)
class Arrivals(abc.ABC):
    """Rows with a time of at least 1. `chains.exit` is the chance of what followed the last visit.

    Results are NaN for a row that is impossible. Where `seen` is false, only the time counts.
    """

    layout: Layout
    chains: Chains
    time: np.ndarray

    @classmethod
    def of(cls, layout: Layout, chains: Chains, time: np.ndarray, event: np.ndarray) -> Self:
        """Condition a chain for each row on that row's time and event."""
        last = np.where(event[:, None], chains.exit, chains.transition.sum(-1))
        return cls(layout, chains._replace(exit=last), time)

    @property
    def law(self) -> SummedLaw:
        """Each row's law."""
        assert isinstance(self.chains.law, SummedLaw)
        return self.chains.law

    def take(self, chosen: np.ndarray) -> Self:
        """The rows at these positions."""
        return type(self)(self.layout, self.chains.take(chosen), self.time[chosen])

    def usual_total(self) -> np.ndarray:
        """Roughly how much each row pays, to put rows in order."""
        return self.time * np.asarray(self.law.means).mean(1)

    def tail(self, reward: np.ndarray, share: np.ndarray) -> Tail:
        """P(R < reward) + share P(R = reward) for each row, or 1 less that."""
        above, too_little = self._above_the_least(reward)
        upper, value, error = self._tail(above, share)
        return Tail(upper & ~too_little, np.where(too_little, -np.inf, value), error)

    def last_visit(self, reward: np.ndarray, seen: np.ndarray) -> LastVisit:
        """Where each row was at its last visit."""
        above, too_little = self._above_the_least(reward)
        impossible = (too_little & seen)[:, None]
        return LastVisit(*(np.where(impossible, np.nan, x) for x in self._last_visit(above, seen)))

    def paths(self, reward: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
        """For each row, the probability of each state at each step."""
        above, too_little = self._above_the_least(reward)
        pairs = zip(self._paths(above, seen), too_little & seen, strict=True)
        return [path * np.nan if impossible else path for path, impossible in pairs]

    def _above_the_least(self, reward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the law itself paid, and the rows that paid less than their visits must."""
        above = reward - self.layout.least * self.time
        return np.maximum(above, 0), above < 0

    @abc.abstractmethod
    def _tail(self, reward: np.ndarray, share: np.ndarray) -> Tail: ...

    @abc.abstractmethod
    def _last_visit(self, reward: np.ndarray, seen: np.ndarray) -> LastVisit: ...

    @abc.abstractmethod
    def _paths(self, reward: np.ndarray, seen: np.ndarray) -> list[np.ndarray]: ...


def tail_of(below: np.ndarray, at: np.ndarray, above: np.ndarray, share: np.ndarray) -> Tail:
    """From the logs of P(R <= r), P(R = r) and P(R > r)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rest = at + np.log1p(-share)
        upper = np.logaddexp(above, rest)
        # The difference cannot be less than the share of the last value, whatever rounding does.
        lower = np.fmax(below + np.log1p(-np.exp(rest - below)), at + np.log(share))
    value = np.minimum(lower, upper) + 0 * np.minimum(np.exp(below), 1)
    return Tail(upper < lower, value, np.full(len(value), -np.inf))

"""Poisson rewards, and with frailty negative binomial totals."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax.core import poisson
from rrdph_jax.laws.densities import log, log_gamma_density
from rrdph_jax.laws.negative_binomial import log_negative_binomial
from rrdph_jax.laws.parameter import MeanCount
from rrdph_jax.laws.summed import Frailty, SummedLaw, WithFrailty, countable, draw_counts
from rrdph_jax.laws.tails import LogTails, beta_tails, gamma_at_score, gamma_tails
from rrdph_jax.support import AnyArray


class Poisson(SummedLaw):
    """P(k) = exp(-mean) mean^k / k!, with a mean for each state.

    Args:
        mean: The mean of a visit to each state, shaped (d,).

    Raises:
        ParameterError: A mean is negative or not finite.

    Example:
        >>> rr.Poisson([0.5, 3.0]).variance().tolist()
        [0.5, 3.0]
    """

    name: ClassVar[str] = "poisson"
    estimated: ClassVar = (MeanCount("means"),)
    takes_least_reward: ClassVar[bool] = True

    def __init__(self, mean: ArrayLike) -> None:
        self._set_fields(mean=mean)

    @classmethod
    def with_frailty(cls) -> type[SummedLaw]:
        return FrailPoisson

    def log_paid(self, reward: AnyArray) -> AnyArray:
        return log_gamma_density(reward + 1, self.means) - log(self.means)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.means

    def log_pgf(self, zeta: AnyArray) -> AnyArray:
        return self.means * zeta

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Int[Array, "..."]:
        return poisson(key, countable(visits * self.means))

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        return draw_counts(rng, visits * np.asarray(self.means))

    def log_tails(self, reward: np.ndarray) -> LogTails:
        return gamma_tails(reward + 1.0, np.asarray(self.means)).swapped()


class FrailPoisson(WithFrailty):
    """Poisson rewards whose means are multiplied by the subject's frailty."""

    frailty: Float[AnyArray, "..."]

    name: ClassVar[str] = "poisson with frailty"
    estimated: ClassVar = (
        MeanCount("means"),
        Frailty("frailty", symbol="1/h", label="shape of the frailty"),
    )

    def log_paid(self, reward: AnyArray) -> AnyArray:
        return log_negative_binomial(reward, self.index, self.means / self.index)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.means

    def shared_variance(self) -> Float[AnyArray, "..."]:
        return self.frailty

    def _for_subjects(self, gamma: Callable[[AnyArray], AnyArray]) -> Poisson:
        index = self.index[..., :1]
        return Poisson.of(self.means * gamma(index) / index)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        index = np.asarray(self.index)
        return beta_tails(reward + 1.0, index, np.log(self.means / index)).swapped()

    def learnt_factor(self, reward: AnyArray) -> AnyArray:
        return (self.index + reward) / (self.index + self.means)

    def draw_factors(
        self, rng: np.random.Generator, expected: np.ndarray, paid: np.ndarray
    ) -> np.ndarray:
        return rng.gamma(self.index + paid) / np.asarray(self.index + expected)

    def after(self, expected: np.ndarray, paid: np.ndarray) -> "FrailPoisson":
        index = self.index + paid
        return self.of(self.means * index / (self.index + expected), 1 / index)

    def with_factors(self, factors: np.ndarray) -> Poisson:
        return Poisson.of(self.means * factors)

    def at_frailty(self, score: np.ndarray) -> Poisson:
        index = np.asarray(self.index)[..., :1]
        return Poisson.of(self.means * gamma_at_score(index, score) / index)

"""Poisson rewards, and with frailty negative binomial totals."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax.arrays import AnyArray
from rrdph_jax.laws.densities import log, log_gamma_density
from rrdph_jax.laws.negative_binomial import log_negative_binomial
from rrdph_jax.laws.poisson_draws import poisson
from rrdph_jax.laws.summed import SummedLaw, WithFrailty, countable, draw_counts, one_a_subject
from rrdph_jax.laws.tails import LogTails, beta_tails, gamma_at_score, gamma_tails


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

    def __init__(self, mean: ArrayLike) -> None:
        self._set_parameters(mean=mean)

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

    def log_paid(self, reward: AnyArray) -> AnyArray:
        return log_negative_binomial(reward, self.index, self.means / self.index)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.means

    def shared_variance(self) -> Float[AnyArray, "..."]:
        return self.frailty

    def for_subject(self, key: PRNGKeyArray) -> Poisson:
        return self._for_subjects(key, self.shape)

    def _for_subjects(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Poisson:
        index = jnp.asarray(self.index[..., :1])
        return Poisson.of(self.means * jax.random.gamma(key, index, one_a_subject(shape)) / index)

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Int[Array, "..."]:
        frailty_key, reward_key = jax.random.split(key)
        return self._for_subjects(frailty_key, visits.shape).sample_totals(reward_key, visits)

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        index = np.asarray(self.index)[..., :1]
        frailty = rng.gamma(index, 1 / index, one_a_subject(visits.shape))
        return Poisson.of(np.asarray(self.means) * frailty).draw_totals(rng, visits)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        index = np.asarray(self.index)
        return beta_tails(reward + 1.0, index, np.log(self.means / index)).swapped()

    def learnt_factor(self, reward: np.ndarray) -> np.ndarray:
        return np.asarray((self.index + reward) / (self.index + self.means))

    def at_frailty(self, score: np.ndarray) -> Poisson:
        index = np.asarray(self.index)[..., :1]
        return Poisson.of(self.means * gamma_at_score(index, score) / index)

"""Zero-inflated Poisson rewards: a visit pays nothing with a probability of its own."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray

from rrdph_jax import core
from rrdph_jax.laws.base import NamedLaw
from rrdph_jax.laws.densities import log1p
from rrdph_jax.laws.parameter import MeanCount, Parameter
from rrdph_jax.laws.poisson import Poisson
from rrdph_jax.laws.tails import LogTails
from rrdph_jax.support import AnyArray


class ZeroInflatedPoisson(NamedLaw):
    """P(k) = zero [k = 0] + (1 - zero) exp(-rate) rate^k / k!.

    Args:
        rate: The Poisson mean in each state, shaped (d,).
        zero: The chance that a visit pays nothing, whatever the rate: a number, or shaped (d,).

    Raises:
        ParameterError: A rate is negative or not finite, or `zero` is no probability.

    Example:
        >>> rr.ZeroInflatedPoisson([2.0, 8.0], 0.25).mean().tolist()
        [1.5, 6.0]
    """

    rate: Float[AnyArray, "..."]
    zero: Float[AnyArray, "..."]

    name: ClassVar[str] = "zero_inflated_poisson"
    estimated: ClassVar = MeanCount("rate"), Parameter("zero", "logit", label="chance of no pay")
    reduces_to: ClassVar = "poisson"

    def __init__(self, rate: ArrayLike, zero: ArrayLike) -> None:
        self._set_fields(rate=rate, zero=zero)

    def log_pmf(self, reward: AnyArray) -> AnyArray:
        idle, active = core.log_pair(self.zero, 1 - self.zero, core.LOG_ZERO)
        drawn = active + jnp.maximum(Poisson.of(self.rate).log_pmf(reward), core.LOG_ZERO)
        return core.or_impossible(jnp.where(reward == 0, core.log_add(idle, drawn), drawn))

    def log_tails(self, reward: np.ndarray) -> LogTails:
        below, above = np.log1p(-self.zero) + np.array(Poisson.of(self.rate).log_tails(reward))
        return LogTails(np.logaddexp(np.log(self.zero), below), above)

    def mean(self) -> Float[AnyArray, "..."]:
        return (1 - self.zero) * self.rate

    def variance(self) -> Float[AnyArray, "..."]:
        return self.mean() * (1 + self.zero * self.rate)

    def pgf(self, z: ArrayLike) -> Inexact[AnyArray, "..."]:
        return self.zero + (1 - self.zero) * Poisson.of(self.rate).pgf(z)

    def log_transform(self, log_z: np.ndarray) -> np.ndarray:
        return np.asarray(log1p((1 - self.zero) * np.expm1(self.rate * np.expm1(log_z))))

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Int[Array, "..."]:
        active_key, reward_key = jax.random.split(key)
        active = jax.random.binomial(active_key, visits.astype(float), 1 - self.zero)
        return Poisson.of(self.rate).sample_totals(reward_key, active.astype(int))

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        active = rng.binomial(visits, 1 - np.asarray(self.zero))
        return Poisson.of(self.rate).draw_totals(rng, active)

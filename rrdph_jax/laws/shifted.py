"""A law of counts whose every visit also pays a fixed amount."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray, Real

from rrdph_jax.laws.base import RewardLaw
from rrdph_jax.support import AnyArray, LimitError


class Shifted(RewardLaw):
    """A visit pays `least`, which no frailty multiplies, and a draw from `law` on top."""

    law: RewardLaw
    least: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape

    def log_pmf(self, reward: AnyArray) -> AnyArray:
        above = self.law.log_pmf(jnp.maximum(reward - self.least, 0))
        return jnp.where(reward < self.least, -jnp.inf, above)

    def mean(self) -> Float[AnyArray, "..."]:
        return self.least + self.law.mean()

    def variance(self) -> Float[AnyArray, "..."]:
        return self.law.variance()

    def pgf(self, z: ArrayLike) -> Inexact[AnyArray, "..."]:
        return jnp.asarray(z) ** self.least * self.law.pgf(z)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Real[Array, "..."]:
        return self.least + self.law.sample(key, shape)

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Real[Array, "..."]:
        return self.least * visits + self.law.sample_totals(key, visits)

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        if self.least * int(visits.max(initial=0)) >= 2**62:
            raise LimitError("A total is too large to count. Count rewards in a coarser unit.")
        return self.least * visits + self.law.draw_totals(rng, visits)

    def for_subject(self, key: PRNGKeyArray) -> RewardLaw:
        return Shifted(self.law.for_subject(key), self.least)

    def without_least(self) -> tuple[RewardLaw, int]:
        return self.law, self.least

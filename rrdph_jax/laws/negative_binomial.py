"""Negative binomial rewards, and with frailty beta-negative-binomial totals."""

from collections.abc import Callable, Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax.core import poisson
from rrdph_jax.laws.densities import log, log1p, log_beta_density, log_beta_overlap
from rrdph_jax.laws.parameter import MeanCount
from rrdph_jax.laws.summed import (
    LEAST,
    Dispersion,
    Frailty,
    SummedLaw,
    WithPowerTail,
    countable,
    draw_counts,
    over_what_is_left,
)
from rrdph_jax.laws.tails import LogTails, beta_odds_at_score, beta_tails, contest_tails
from rrdph_jax.support import AnyArray, namespace


def log_negative_binomial(count: AnyArray, size: AnyArray, odds: AnyArray) -> AnyArray:
    """The log-probability of a count whose mean is size times odds."""
    return log_beta_density(count + 1, size, odds) - log((count + size) * (odds / (1 + odds)))


class _Dispersed(SummedLaw):
    """What the law has in common with and without frailty."""

    dispersion: Float[AnyArray, "..."]

    @property
    def odds(self) -> AnyArray:
        return namespace(self.dispersion).maximum(self.dispersion, LEAST)

    @property
    def size(self) -> AnyArray:
        return self.means / self.odds


class NegativeBinomial(_Dispersed):
    """Counts whose variance is mean (1 + dispersion): of size mean / dispersion.

    `dispersion` is one number, or one for each state. At 0 the law is Poisson's.

    Args:
        mean: The mean of a visit to each state, shaped (d,).
        dispersion: A number, or shaped (d,).

    Raises:
        ParameterError: A value is negative or not finite.

    Example:
        >>> rr.NegativeBinomial([0.5, 3.0], 2.0).variance().tolist()
        [1.5, 9.0]
    """

    name: ClassVar[str] = "negative_binomial"
    estimated: ClassVar = MeanCount("means"), Dispersion("dispersion", scales=True, symbol="phi")
    takes_least_reward: ClassVar[bool] = True
    reduces_to: ClassVar = "poisson"

    def __init__(self, mean: ArrayLike, dispersion: ArrayLike) -> None:
        self._set_fields(mean=mean, dispersion=dispersion)

    @classmethod
    def with_frailty(cls) -> type[SummedLaw]:
        return FrailNegativeBinomial

    def log_paid(self, reward: AnyArray) -> AnyArray:
        return log_negative_binomial(reward, self.size, self.odds)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.means * (1 + self.dispersion)

    def log_pgf(self, zeta: AnyArray) -> AnyArray:
        xp = namespace(self.means, zeta)
        converges = self.odds * (xp.abs(1 + zeta) - 1) < 1
        value = -self.size * log1p(xp.where(converges, -self.odds * zeta, 0.0))
        return xp.where(converges, value, xp.nan)

    def log_transform(self, log_z: np.ndarray) -> np.ndarray:
        return -np.asarray(self.size) * log1p(-self.odds * np.expm1(log_z))

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Int[Array, "..."]:
        gamma_key, poisson_key = jax.random.split(key)
        size = visits * self.size
        rate = jax.random.gamma(gamma_key, jnp.where(size > 0, size, 1.0)) * self.odds
        return poisson(poisson_key, countable(jnp.where(size > 0, rate, 0.0)))

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        return draw_counts(rng, rng.gamma(visits * np.asarray(self.size)) * np.asarray(self.odds))

    def log_tails(self, reward: np.ndarray) -> LogTails:
        return beta_tails(reward + 1.0, np.asarray(self.size), np.log(self.odds)).swapped()


class FrailNegativeBinomial(_Dispersed, WithPowerTail):
    """Negative binomial rewards whose odds are the subject's own: BetaPrime(h dispersion, h)."""

    frailty: Float[AnyArray, "..."]

    name: ClassVar[str] = "negative_binomial with frailty"
    estimated: ClassVar = (
        *NegativeBinomial.estimated,
        Frailty("frailty", symbol="1/h", label="tail index"),
    )

    def log_paid(self, reward: AnyArray) -> AnyArray:
        size, index = self.size, self.index
        shape = index * self.odds
        rest = (reward + size + shape + index) / (reward + shape) / (reward + size)
        return log_beta_overlap(reward + 1, size, shape, index) + log(rest)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.mean() * (1 + self.odds * self.prior_factor() * (1 + self.shared_variance()))

    def shared_variance(self) -> Float[AnyArray, "..."]:
        spread = self.frailty * (1 + (1 - self.frailty) / self.odds)
        return over_what_is_left(spread, 1 - 2 * self.frailty)

    def _with_odds(self, odds: AnyArray) -> NegativeBinomial:
        odds = namespace(odds).clip(odds, LEAST, 1 / LEAST)
        return NegativeBinomial.of(self.size * odds, odds)

    def _for_subjects(self, gamma: Callable[[AnyArray], AnyArray]) -> NegativeBinomial:
        index = self.index[..., :1]
        top = gamma(index * self.odds[..., :1])
        return self._with_odds(top / gamma(index).clip(LEAST))

    def _frailty_keys(self, key: PRNGKeyArray) -> Iterable[PRNGKeyArray]:
        return jax.random.split(key)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        """The total is at most y if a Beta(y + 1, size) exceeds the subject's Beta(h φ, h)."""
        index = np.asarray(self.index)
        return contest_tails(reward + 1.0, np.asarray(self.size), index * self.odds, index)

    def learnt_factor(self, reward: AnyArray) -> AnyArray:
        paid = self.index + reward / self.odds
        return over_what_is_left(paid, self.index + self.size - 1)

    def draw_factors(
        self, rng: np.random.Generator, expected: np.ndarray, paid: np.ndarray
    ) -> np.ndarray:
        index, odds = np.asarray(self.index), np.asarray(self.odds)
        return (
            rng.gamma(index * odds + paid) / rng.gamma(index + expected / odds).clip(LEAST) / odds
        )

    def after(self, expected: np.ndarray, paid: np.ndarray) -> "FrailNegativeBinomial":
        index = self.index + expected / self.odds
        odds = (self.index * self.odds + paid) / index
        return self.of(self.size * odds, odds, 1 / index)

    def with_factors(self, factors: np.ndarray) -> NegativeBinomial:
        return self._with_odds(self.odds * factors)

    def at_frailty(self, score: np.ndarray) -> NegativeBinomial:
        index = np.asarray(self.index)[..., :1]
        return self._with_odds(beta_odds_at_score(index * self.odds[..., :1], index, score))

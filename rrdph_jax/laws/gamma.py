"""Gamma rewards, and with frailty beta-prime totals."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax.laws.densities import log, log1p, log_beta_density, log_gamma_density
from rrdph_jax.laws.parameter import MODERATE, Limits, Parameter, RewardScale
from rrdph_jax.laws.summed import (
    LEAST,
    Dispersion,
    Frailty,
    SummedLaw,
    WithPowerTail,
    over_what_is_left,
)
from rrdph_jax.laws.tails import LogTails, beta_tails, gamma_at_score, gamma_tails
from rrdph_jax.support import AnyArray, namespace

# A draw of a tiny shape may underflow, and a total of 0 is not one that this law can give.
_LEAST_DRAW = 1e-200


class _Mean(Parameter):
    """The mean of a real amount, which has no natural unit."""

    def for_mean(self, mean: np.ndarray | float) -> np.ndarray:
        return np.log(mean)

    def limits(self, seen: RewardScale) -> Limits:
        usual = np.log(seen.usual)
        return Limits((usual - 2, np.inf), (usual - MODERATE - seen.rarest, np.inf))


class _Scale(Dispersion):
    """φ, the variance over the mean. Real totals show it however small it is."""

    def in_words(self, shown: float) -> str:
        return ""

    def _least_start(self, mean: float) -> float:
        return 1e-3 * mean

    def limits(self, seen: RewardScale) -> Limits:
        return Limits((-np.inf, np.inf), (-np.inf, np.inf))


class _ScaleBesideFrailty(_Scale):
    """With frailty, φ is as good as 0 once it is lost beside that."""

    relative_to = "frailty"

    def limits(self, seen: RewardScale) -> Limits:
        usual = np.log(seen.usual)
        return Limits((usual - MODERATE, np.inf), (usual - seen.rarest, np.inf))


class _Frailty(Frailty):
    """The size of a real total says nothing of how small a frailty it can show."""

    def limits(self, seen: RewardScale) -> Limits:
        return super().limits(seen._replace(largest=1.0))


class _Scaled(SummedLaw):
    """What the law has in common with and without frailty."""

    dispersion: Float[AnyArray, "..."]

    is_discrete: ClassVar[bool] = False
    reward_models: ClassVar[tuple[str, ...]] = "additive", "constant"

    @property
    def size(self) -> AnyArray:
        return self.means / self.dispersion


class Gamma(_Scaled):
    """Positive real rewards of shape mean / dispersion and scale `dispersion`.

    The variance is mean times dispersion. `RRDPH.log_prob` is then a density in the reward, and
    needs one dispersion for all the states.

    Args:
        mean: The mean of a visit to each state, shaped (d,).
        dispersion: A number, or shaped (d,).

    Raises:
        ParameterError: A value is not above 0, or not finite.

    Example:
        >>> rr.Gamma([0.5, 3.0], 2.0).variance().tolist()
        [1.0, 6.0]
    """

    name: ClassVar[str] = "gamma"
    estimated: ClassVar = _Mean("means"), _Scale("dispersion", scales=True, symbol="phi")

    def __init__(self, mean: ArrayLike, dispersion: ArrayLike) -> None:
        self._set_fields(mean=mean, dispersion=dispersion)

    @classmethod
    def with_frailty(cls) -> type[SummedLaw]:
        return FrailGamma

    def log_paid(self, reward: AnyArray) -> AnyArray:
        return log_gamma_density(self.size, reward / self.dispersion) - log(1.0 * reward)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.means * self.dispersion

    def log_pgf(self, zeta: AnyArray) -> AnyArray:
        xp = namespace(self.means, zeta)
        exponent = self.dispersion * log1p(zeta)
        converges = exponent.real < 1
        return xp.where(converges, -self.size * log1p(xp.where(converges, -exponent, 0.0)), xp.nan)

    def log_transform(self, log_z: np.ndarray) -> np.ndarray:
        return -np.asarray(self.size) * log1p(-self.dispersion * log_z)

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Float[Array, "..."]:
        draws = jax.random.gamma(key, jnp.maximum(visits, 1) * self.size)
        return jnp.where(visits > 0, jnp.maximum(draws, _LEAST_DRAW) * self.dispersion, 0.0)

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        draws = np.maximum(rng.gamma(visits * np.asarray(self.size)), _LEAST_DRAW)
        return np.where(visits > 0, draws * np.asarray(self.dispersion), 0.0)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        return gamma_tails(np.asarray(self.size), reward / np.asarray(self.dispersion))


class FrailGamma(_Scaled, WithPowerTail):
    """Gamma rewards whose scale is divided by the subject's frailty."""

    frailty: Float[AnyArray, "..."]

    name: ClassVar[str] = "gamma with frailty"
    estimated: ClassVar = (
        _Mean("means"),
        _ScaleBesideFrailty("dispersion", scales=True, symbol="phi"),
        _Frailty("frailty", symbol="1/h", label="tail index"),
    )

    def log_paid(self, reward: AnyArray) -> AnyArray:
        odds = reward / self.dispersion / self.index
        return log_beta_density(self.size, self.index, odds) - log(1.0 * reward)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.mean() * self.dispersion * self.prior_factor() * (1 + self.shared_variance())

    def shared_variance(self) -> Float[AnyArray, "..."]:
        return over_what_is_left(self.frailty, 1 - 2 * self.frailty)

    def _divided_by(self, frailty: AnyArray) -> Gamma:
        frailty = namespace(frailty).maximum(frailty, LEAST)
        return Gamma.of(self.means / frailty, self.dispersion / frailty)

    def _for_subjects(self, gamma: Callable[[AnyArray], AnyArray]) -> Gamma:
        index = self.index[..., :1]
        return self._divided_by(gamma(index) / index)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        index = np.asarray(self.index)
        return beta_tails(np.asarray(self.size), index, np.log(reward / self.dispersion / index))

    def learnt_factor(self, reward: AnyArray) -> AnyArray:
        paid = self.index + reward / self.dispersion
        return over_what_is_left(paid, self.index + self.size - 1)

    def draw_factors(
        self, rng: np.random.Generator, expected: np.ndarray, paid: np.ndarray
    ) -> np.ndarray:
        index, scale = np.asarray(self.index), np.asarray(self.dispersion)
        return (index + paid / scale) / rng.gamma(index + expected / scale).clip(LEAST)

    def after(self, expected: np.ndarray, paid: np.ndarray) -> "FrailGamma":
        index = self.index + expected / self.dispersion
        scale = (self.index * self.dispersion + paid) / index
        return self.of(self.size * scale, scale, 1 / index)

    def with_factors(self, factors: np.ndarray) -> Gamma:
        return self._divided_by(1 / factors)

    def at_frailty(self, score: np.ndarray) -> Gamma:
        index = np.asarray(self.index)[..., :1]
        return self._divided_by(gamma_at_score(index, score) / index)

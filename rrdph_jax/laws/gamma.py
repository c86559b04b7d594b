"""Gamma rewards, and with frailty beta-prime totals."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax.arrays import AnyArray
from rrdph_jax.laws.densities import log, log1p, log_beta_density, log_gamma_density, namespace
from rrdph_jax.laws.summed import LEAST, SummedLaw, WithFrailty, one_a_subject, over_what_is_left
from rrdph_jax.laws.tails import LogTails, beta_tails, gamma_at_score, gamma_tails

# A draw of a tiny shape may underflow, and a total of 0 is not one that this law can give.
_LEAST_DRAW = 1e-200


class _Scaled(SummedLaw):
    """What the law has in common with and without frailty."""

    dispersion: Float[AnyArray, "..."]

    is_discrete: ClassVar[bool] = False
    reward_models: ClassVar[tuple[str, ...]] = "additive", "constant"

    @property
    def size(self) -> AnyArray:
        return self.means / self.dispersion

    @staticmethod
    def predictor_of_mean(mean: np.ndarray) -> np.ndarray:
        return np.log(mean)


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

    def __init__(self, mean: ArrayLike, dispersion: ArrayLike) -> None:
        self._set_parameters(mean=mean, dispersion=dispersion)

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


class FrailGamma(_Scaled, WithFrailty):
    """Gamma rewards whose scale is divided by the subject's frailty."""

    frailty: Float[AnyArray, "..."]

    name: ClassVar[str] = "gamma with frailty"

    def log_paid(self, reward: AnyArray) -> AnyArray:
        odds = reward / self.dispersion / self.index
        return log_beta_density(self.size, self.index, odds) - log(1.0 * reward)

    def prior_factor(self) -> AnyArray:
        return over_what_is_left(1.0, 1 - self.frailty)

    def variance(self) -> Float[AnyArray, "..."]:
        return self.mean() * self.dispersion * self.prior_factor() * (1 + self.shared_variance())

    def shared_variance(self) -> Float[AnyArray, "..."]:
        return over_what_is_left(self.frailty, 1 - 2 * self.frailty)

    def _divided_by(self, frailty: AnyArray) -> Gamma:
        frailty = namespace(frailty).maximum(frailty, LEAST)
        return Gamma.of(self.means / frailty, self.dispersion / frailty)

    def for_subject(self, key: PRNGKeyArray) -> Gamma:
        return self._for_subjects(key, self.shape)

    def _for_subjects(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Gamma:
        index = self.index[..., :1]
        return self._divided_by(jax.random.gamma(key, index, one_a_subject(shape)) / index)

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Float[Array, "..."]:
        frailty_key, reward_key = jax.random.split(key)
        return self._for_subjects(frailty_key, visits.shape).sample_totals(reward_key, visits)

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        law = jax.tree.map(np.asarray, self)
        index = law.index[..., :1]
        frailty = rng.gamma(index, 1 / index, one_a_subject(visits.shape))
        return law._divided_by(frailty).draw_totals(rng, visits)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        index = np.asarray(self.index)
        return beta_tails(np.asarray(self.size), index, np.log(reward / self.dispersion / index))

    def learnt_factor(self, reward: np.ndarray) -> np.ndarray:
        paid = self.index + reward / self.dispersion
        return np.asarray(over_what_is_left(paid, self.index + self.size - 1))

    def at_frailty(self, score: np.ndarray) -> Gamma:
        index = np.asarray(self.index)[..., :1]
        return self._divided_by(gamma_at_score(index, score) / index)

"""Geometric rewards: a visit pays one unit after another, until a step that does not."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax import core
from rrdph_jax.core import log_pair, poisson
from rrdph_jax.laws.negative_binomial import log_negative_binomial
from rrdph_jax.laws.parameter import Limits, Parameter, RewardScale
from rrdph_jax.laws.stepwise import Counts, StepLaw
from rrdph_jax.laws.summed import LEAST
from rrdph_jax.laws.tails import LogTails
from rrdph_jax.support import AnyArray, ParameterError

# Stands for the log of the pole of a state that pays nothing, which has none.
_FARTHEST_POLE = 690.0


class _Stopping(Parameter):
    """q. The mean is (1 - q) / q, so it is minus the logit that reward effects add to."""

    sign = -1

    def for_mean(self, mean: np.ndarray | float) -> np.ndarray:
        return -np.log(np.maximum(mean, 1e-4))

    def limits(self, seen: RewardScale) -> Limits:
        """A very negative logit only means large rewards."""
        return Limits(*((-np.inf, high) for _, high in super().limits(seen)))


class Geometric(StepLaw):
    """P(k) = q (1 - q)^k for k >= 0, so that a state with q = 1 emits nothing.

    Args:
        q: A probability above 0 for each state, shaped (d,).
        logits: Their logits instead, which keep the digits of a probability near 1.

    Raises:
        ParameterError: A value is out of range, or both or neither were given.

    Example:
        >>> rr.Geometric([0.5, 0.2]).mean().tolist()
        [1.0, 4.0]
    """

    name: ClassVar[str] = "geometric"
    size_advice: ClassVar[str] = "Use the engine 'auto', or coarser rewards through {reward_unit}."
    is_unbounded: ClassVar[bool] = True
    silent_prob: ClassVar[float] = 1.0
    estimated: ClassVar = (_Stopping("prob", "logit"),)

    _public = "q logits"

    def __init__(self, q: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> None:
        self.prob, self.complement = self._checked("q", q, logits)

    @staticmethod
    def _check_range(prob: np.ndarray) -> None:
        if not np.all((prob > 0) & (prob <= 1)):
            raise ParameterError(f"Geometric expected q in (0, 1], got {prob}.")

    @property
    def q(self) -> Float[AnyArray, "..."]:
        """The probability that ends a visit's reward."""
        return self.prob

    def steps(self) -> tuple[AnyArray, AnyArray]:
        return self.prob, self.complement

    def log_pmf(self, reward: AnyArray) -> AnyArray:
        log_ending, log_paying = log_pair(self.prob, self.complement)
        return log_ending + reward * jnp.where(reward > 0, log_paying, 0.0)

    def _log_of_visits(self, time: Array, reward: Array) -> Array:
        odds = jnp.clip(self.mean(), LEAST, 1 / LEAST)
        return jnp.asarray(log_negative_binomial(reward, time, odds))

    def log_tails(self, reward: np.ndarray) -> LogTails:
        return LogTails.of_one((reward + 1) * self.log_steps()[1], np.array(False))

    def mean(self) -> Float[AnyArray, "..."]:
        return self.complement / self.prob

    def variance(self) -> Float[AnyArray, "..."]:
        return self.complement / self.prob**2

    def pgf(self, z: ArrayLike) -> Array:
        converges = self.complement * (jnp.abs(z) - 1) < self.prob
        gap = jnp.where(converges, self.prob + self.complement * (1 - z), 1.0)
        return jnp.where(converges, self.prob / gap, jnp.nan)

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Int[Array, "..."]:
        gamma_key, poisson_key = jax.random.split(key)
        rate = jax.random.gamma(gamma_key, jnp.maximum(visits, 1).astype(float)) * self.mean()
        return poisson(poisson_key, jnp.where(visits > 0, rate, 0.0))

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        rate = rng.gamma(visits) * np.asarray(self.complement) / np.asarray(self.prob)
        if not np.all(rate < 2.0**53):
            raise ParameterError("These parameters give rewards too large to count.")
        return rng.poisson(rate)

    def expand(self, initial: Array, transition: Array, exit: Array) -> tuple[Array, Array, Array]:
        half = jnp.hstack([self.prob[:, None] * transition, jnp.diag(self.complement)])
        start = jnp.concatenate([initial, jnp.zeros_like(initial)])
        return start, jnp.vstack([half, half]), jnp.tile(self.prob * exit, 2)

    def grid(self, start: Array, transition: Array, max_time: int, max_total: int) -> Array:
        pair = jnp.stack([self.prob, self.complement])
        return core.geometric_grid(start, transition, pair, max_time, max_total)

    # The grid and the exact route.

    @staticmethod
    def count_steps(time: Counts, reward: Counts) -> Counts:
        return time + reward

    @staticmethod
    def split_paid(paid: Array) -> tuple[Array | float, Array | float]:
        return 0.0, paid

    # The contour.

    def tilted_pgf(self, log_radius: Array, zeta: Any) -> Any:
        radius, fixed = jnp.exp(log_radius), lax.stop_gradient(self)
        # 1 - complement * radius, to full precision and with its derivative.
        gap = -jnp.expm1(log_pair(fixed.prob, fixed.complement)[1] + log_radius)
        gap -= (self.complement - fixed.complement) * radius
        return jnp.asarray(self.prob) / (gap - radius * self.complement * zeta)

    def saddle_range(self, time: Array, reward: Array) -> tuple[Array, Array]:
        """The coordinate is log g, where g is the distance in log z to the first pole."""
        reward = jnp.maximum(reward, 1.0)
        nearest = jnp.minimum(2 / (reward + 1), jnp.log1p(2 / reward))
        return jnp.log(nearest), jnp.log(jnp.log1p((time + 2) / reward))

    def log_radius(self, coordinate: Array, reward: Array) -> Array:
        pole = -log_pair(self.prob, self.complement, -300.0)[1].max(0)
        # P(reward = 0) is G(0), and a radius of exp(-60) is as good as 0.
        return jnp.where(reward > 0, pole - jnp.exp(coordinate), -60.0)

    # Residuals and the hidden path.

    def _log_poles(self) -> np.ndarray:
        return np.minimum(-self.log_steps()[1], _FARTHEST_POLE)

    def _first_pole(self) -> np.ndarray:
        return np.minimum(self._log_poles().min(1), 40.0)

    def pgf_of_log(self, log_z: np.ndarray) -> np.ndarray:
        return self.prob[:, None] / -np.expm1(log_z[..., None] - self._log_poles()[:, None])

    def tilted_mean(self, log_z: np.ndarray) -> np.ndarray:
        beyond_pole = log_z[..., None] - self._log_poles()[:, None]
        return np.exp(beyond_pole) / -np.expm1(beyond_pole)

    def tilt_range(self, reward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinate is minus the log of the distance to the first pole."""
        return -np.log(self._first_pole() + 60), np.log(2 * (reward + 1.0))

    def tilt_at(self, coordinate: np.ndarray) -> np.ndarray:
        return self._first_pole() - np.exp(-coordinate)

    @staticmethod
    def circle_nodes(time: np.ndarray, reward: np.ndarray) -> np.ndarray:
        # Totals spread by at least 1 / sqrt(time) of their mean, so few nodes do.
        return np.minimum(reward + 2, 32 + 3 * np.sqrt(time))

    @staticmethod
    def highest_probability(time: np.ndarray, reward: np.ndarray) -> np.ndarray:
        return np.minimum(np.sqrt(time) / (reward + 1), 1)

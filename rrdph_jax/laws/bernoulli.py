"""Bernoulli rewards: a visit is one step, which pays a unit or does not."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax import core
from rrdph_jax.core import log_pair
from rrdph_jax.laws.parameter import Parameter
from rrdph_jax.laws.stepwise import Counts, StepLaw
from rrdph_jax.laws.tails import LogTails
from rrdph_jax.support import AnyArray, ParameterError


class Bernoulli(StepLaw):
    """A reward of 1 with probability p, and of 0 otherwise.

    Args:
        p: A probability for each state, shaped (d,).
        logits: Their logits instead, which keep the digits of a probability near 1.

    Raises:
        ParameterError: A value is out of range, or both or neither were given.

    Example:
        >>> rr.Bernoulli([0.5, 0.25]).variance().tolist()
        [0.25, 0.1875]
    """

    name: ClassVar[str] = "bernoulli"
    is_unbounded: ClassVar[bool] = False
    silent_prob: ClassVar[float] = 0.0
    estimated: ClassVar = (Parameter("prob", "logit"),)

    _public = "p logits"

    def __init__(self, p: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> None:
        self.prob, self.complement = self._checked("p", p, logits)

    @staticmethod
    def _check_range(prob: np.ndarray) -> None:
        if not np.all((prob >= 0) & (prob <= 1)):
            raise ParameterError(f"Bernoulli expected p in [0, 1], got {prob}.")

    @property
    def p(self) -> Float[AnyArray, "..."]:
        """The probability that a visit pays."""
        return self.prob

    def steps(self) -> tuple[AnyArray, AnyArray]:
        return self.complement, self.prob

    def log_pmf(self, reward: AnyArray) -> AnyArray:
        log_paid, log_unpaid = log_pair(self.prob, self.complement)
        return jnp.select([reward == 0, reward == 1], [log_unpaid, log_paid], -jnp.inf)

    def _log_of_visits(self, time: Array, reward: Array) -> Array:
        log_paid, log_unpaid = log_pair(self.prob, self.complement, core.LOG_ZERO)
        ways = gammaln(time + 1.0) - gammaln(reward + 1.0) - gammaln(time - reward + 1.0)
        logs = ways + reward * log_paid + (time - reward) * log_unpaid
        return jnp.where(reward > time, core.LOG_ZERO, logs)

    def log_tails(self, reward: np.ndarray) -> LogTails:
        unpaid, paid = self.log_steps()
        return LogTails(np.where(reward < 1, unpaid, 0.0), np.where(reward < 1, paid, -np.inf))

    def mean(self) -> Float[AnyArray, "..."]:
        return self.prob

    def variance(self) -> Float[AnyArray, "..."]:
        return self.prob * self.complement

    def pgf(self, z: ArrayLike) -> AnyArray:
        return self.complement + self.prob * z

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Int[Array, "..."]:
        return jax.random.binomial(key, visits.astype(float), self.prob).astype(int)

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        return rng.binomial(visits, np.asarray(self.prob))

    def expand(self, initial: Array, transition: Array, exit: Array) -> tuple[Array, Array, Array]:
        outcome = jnp.concatenate([self.complement, self.prob])
        return (
            jnp.tile(initial, 2) * outcome,
            jnp.tile(transition, (2, 2)) * outcome,
            jnp.tile(exit, 2),
        )

    @staticmethod
    def largest_total(time: ArrayLike) -> ArrayLike:
        return time

    def grid(self, start: Array, transition: Array, max_time: int, max_total: int) -> Array:
        pair = jnp.stack([self.prob, self.complement])
        return core.bernoulli_grid(start, transition, pair, max_time, max_total)

    # The grid and the exact route.

    @staticmethod
    def count_steps(time: Counts, reward: Counts) -> Counts:
        return time

    @staticmethod
    def split_paid(paid: Array) -> tuple[Array | float, Array | float]:
        return paid, 0.0

    # The contour.

    def tilted_pgf(self, log_radius: Array, zeta: Any) -> Any:
        z = (1 + zeta) * jnp.exp(log_radius)
        return z * self.prob + self.complement

    def saddle_range(self, time: Array, reward: Array) -> tuple[Array, Array]:
        """The coordinate is log r, which the tilt adds to every logit."""
        target = jnp.log((reward + 0.5) / (jnp.maximum(time - reward, 0) + 0.5))
        logits = jnp.clip(self.logits, -50, 50)
        return target - logits.max(0) - 1, target - logits.min(0) + 1

    def log_radius(self, coordinate: Array, reward: Array) -> Array:
        return coordinate

    # Residuals and the hidden path.

    def pgf_of_log(self, log_z: np.ndarray) -> np.ndarray:
        return self.complement[:, None] + self.prob[:, None] * np.exp(log_z[..., None])

    def tilted_mean(self, log_z: np.ndarray) -> np.ndarray:
        return self.prob[:, None] * np.exp(log_z[..., None]) / self.pgf_of_log(log_z)

    def tilt_range(self, reward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinate is the tilt itself."""
        return np.full(len(reward), -60.0), np.full(len(reward), 60.0)

    def tilt_at(self, coordinate: np.ndarray) -> np.ndarray:
        return coordinate

    @staticmethod
    def circle_nodes(time: np.ndarray, reward: np.ndarray) -> np.ndarray:
        # Totals need not be smooth, so they get the whole circle.
        return np.minimum(reward, time + 1) + 2

    @staticmethod
    def highest_probability(time: np.ndarray, reward: np.ndarray) -> float:
        return 1.0

"""Reward laws. All that is particular to a law is in its class."""

import abc
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rrdph_jax.arguments import is_concrete
from rrdph_jax.errors import ParameterError
from rrdph_jax.laws.poisson_draws import poisson
from rrdph_jax.recursions.chain import Nodes, log_pair


class RewardLaw(eqx.Module):
    """The law of one visit's reward, with a probability for each state.

    The complement is stored too, since 1 - prob loses it where prob is nearly 1. The methods that
    the recursions call are described in `rrdph_jax.recursions.chain.Law`.
    """

    prob: Float[Array, "..."]
    complement: Float[Array, "..."]

    repeats: eqx.AbstractClassVar[bool]
    silent_prob: eqx.AbstractClassVar[float]

    def _checked(
        self, symbol: str, prob: ArrayLike | None, logits: ArrayLike | None
    ) -> tuple[Array, Array]:
        name = type(self).__name__
        if (prob is None) == (logits is None):
            raise ParameterError(f"{name} takes either {symbol} or logits, and not both.")
        try:
            given = jnp.atleast_1d(jnp.asarray(logits if prob is None else prob, float))
        except (TypeError, ValueError) as error:
            raise ParameterError(f"{name} expected numbers, one for each state: {error}") from None
        pair = (
            (jax.nn.sigmoid(given), jax.nn.sigmoid(-given)) if prob is None else (given, 1 - given)
        )
        if is_concrete(pair[0]):
            values = np.asarray(pair[0])
            if not np.all((values > 0 if self.repeats else values >= 0) & (values <= 1)):
                interval = "(0, 1]" if self.repeats else "[0, 1]"
                raise ParameterError(f"{name} expected {symbol} in {interval}, got {values}.")
        return pair

    def __hash__(self) -> int:
        # jax.jit(law.mean) hashes the module, and Equinox's own hash fails on arrays.
        return id(self)

    @classmethod
    def of(cls, prob: Array, complement: Array) -> Self:
        """The law with these probabilities and complements, unchecked."""
        law = object.__new__(cls)
        vars(law).update(prob=prob, complement=complement)
        return law

    @property
    def logits(self) -> Float[Array, "..."]:
        """log(prob / (1 - prob))."""
        return jnp.subtract(*log_pair(self.prob, self.complement))

    def silenced(self, where: Array | bool = True) -> Self:
        """The law with no reward in the given states."""
        return self.of(
            jnp.where(where, self.silent_prob, self.prob),
            jnp.where(where, 1 - self.silent_prob, self.complement),
        )

    @abc.abstractmethod
    def steps(self) -> tuple[Array, Array]:
        """The probabilities of a step that pays no reward unit, and of one that does."""

    @abc.abstractmethod
    def mean(self) -> Float[Array, "..."]:
        """The mean reward of a visit to each state."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, "..."]:
        """The variance of the reward of a visit to each state."""

    @abc.abstractmethod
    def pgf(self, z: ArrayLike) -> Array:
        """E[z^reward] for a visit to each state; NaN where the series diverges."""

    @abc.abstractmethod
    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Int[Array, "..."]:
        """The summed reward of so many visits to each state."""

    @abc.abstractmethod
    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        """The same in NumPy, which needs no compiling."""

    @abc.abstractmethod
    def expand(self, initial: Array, transition: Array, exit: Array) -> tuple[Array, Array, Array]:
        """The paper's chain on 2d states, of which the last d pay a unit."""

    @staticmethod
    @abc.abstractmethod
    def logit_of_mean(mean: np.ndarray) -> np.ndarray:
        """The logit at which a visit has about this mean reward; always finite."""


class Geometric(RewardLaw):
    """P(k) = q (1 - q)^k for k >= 0, so that a state with q = 1 emits nothing."""

    repeats: ClassVar[bool] = True
    silent_prob: ClassVar[float] = 1.0

    def __init__(self, q: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> None:
        self.prob, self.complement = self._checked("q", q, logits)

    @property
    def q(self) -> Float[Array, "..."]:
        """The probability that ends a visit's reward."""
        return self.prob

    def steps(self) -> tuple[Array, Array]:
        return self.prob, self.complement

    def mean(self) -> Float[Array, "..."]:
        return self.complement / self.prob

    def variance(self) -> Float[Array, "..."]:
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

    @staticmethod
    def logit_of_mean(mean: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum(mean, 1e-4))

    def tilted_pgf(self, log_radius: Array, zeta: Array | float) -> Array:
        radius, fixed = jnp.exp(log_radius), lax.stop_gradient(self)
        # 1 - complement * radius, to full precision and with its derivative.
        gap = -jnp.expm1(log_pair(fixed.prob, fixed.complement)[1] + log_radius)
        gap -= (self.complement - fixed.complement) * radius
        return self.prob / (gap - self.complement * radius * zeta)

    def saddle_range(self, time: Array, reward: Array) -> tuple[Array, Array]:
        """The coordinate is log g, where g is the distance in log z to the first pole."""
        reward = jnp.maximum(reward, 1.0)
        nearest = jnp.minimum(2 / (reward + 1), jnp.log1p(2 / reward))
        return jnp.log(nearest), jnp.log(jnp.log1p((time + 2) / reward))

    def log_radius(self, coordinate: Array, reward: Array) -> Array:
        pole = -log_pair(self.prob, self.complement, -300.0)[1].max(0)
        # P(reward = 0) is G(0), and a radius of exp(-60) is as good as 0.
        return jnp.where(reward > 0, pole - jnp.exp(coordinate), -60.0)

    def nodes(
        self,
        coordinate: Array,
        curvature: Array,
        *,
        time: Array,
        reward: Array,
        least_reward: Array,
        count: int,
        careful: bool,
    ) -> Nodes:
        """The trapezoid rule on the upper half of a hyperbola that opens around the poles."""
        gap, zero = jnp.exp(coordinate), (reward == 0)[:, None]
        deviation = jnp.sqrt(jnp.maximum(curvature / gap**2, reward * (1 + reward / time)))
        # These constants left the fewest rows failing their check, over random chains and data.
        angle = 0.2 + 0.29 / (1 + time / 200) + 0.5 / time
        # A long path's integrand swells near the other states' poles, so steeper is safer.
        angle = 0.25 / jnp.sqrt(1 + time / 150) if careful else angle
        scale = jnp.minimum(5 / deviation, 1.6 * jnp.expm1(gap))
        decayed = jnp.expm1(30 / jnp.maximum(least_reward, 1)) / (scale * jnp.sin(angle))
        spacing = (jnp.arcsinh(jnp.maximum(6, decayed)) / (count - 1))[:, None]
        grow = jnp.exp(spacing * jnp.arange(count))
        cosh, sinh = (grow + 1 / grow) / 2, (grow - 1 / grow) / 2
        across, up = (scale * jnp.sin(angle))[:, None], (scale * jnp.cos(angle))[:, None]
        real, imag = (jnp.where(zero, 0.0, x) for x in (across * (cosh - 1), up * sinh))
        log = lax.complex(jnp.log1p(real * (2 + real) + imag**2) / 2, jnp.arctan2(imag, 1 + real))
        zeta = lax.complex(real, imag)
        weight = lax.complex(up * cosh, -across * sinh) / (1 + zeta) * (spacing / math.pi)
        weight *= np.where(np.arange(count) == 0, 0.5, 1.0)
        return Nodes(zeta, log, jnp.where(zero, 1 / count, weight), zero[:, 0])

    @staticmethod
    def careful_nodes(max_time: int) -> int:
        # A steeper hyperbola needs more, until their history would take gigabytes.
        return 256 if max_time <= 768 or max_time > 24_576 else 512 if max_time <= 3072 else 1024


class Bernoulli(RewardLaw):
    """A reward of 1 with probability p, and of 0 otherwise."""

    repeats: ClassVar[bool] = False
    silent_prob: ClassVar[float] = 0.0

    def __init__(self, p: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> None:
        self.prob, self.complement = self._checked("p", p, logits)

    @property
    def p(self) -> Float[Array, "..."]:
        """The probability that a visit pays."""
        return self.prob

    def steps(self) -> tuple[Array, Array]:
        return self.complement, self.prob

    def mean(self) -> Float[Array, "..."]:
        return self.prob

    def variance(self) -> Float[Array, "..."]:
        return self.prob * self.complement

    def pgf(self, z: ArrayLike) -> Array:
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
    def logit_of_mean(mean: np.ndarray) -> np.ndarray:
        mean = np.clip(mean, 1e-4, 1 - 1e-4)
        return np.log(mean / (1 - mean))

    def tilted_pgf(self, log_radius: Array, zeta: Array | float) -> Array:
        return self.pgf(jnp.exp(log_radius) * (1 + zeta))

    def saddle_range(self, time: Array, reward: Array) -> tuple[Array, Array]:
        """The coordinate is log r, which the tilt adds to every logit."""
        target = jnp.log((reward + 0.5) / (jnp.maximum(time - reward, 0) + 0.5))
        logits = jnp.clip(self.logits, -50, 50)
        return target - logits.max(0) - 1, target - logits.min(0) + 1

    def log_radius(self, coordinate: Array, reward: Array) -> Array:
        return coordinate

    def nodes(
        self,
        coordinate: Array,
        curvature: Array,
        *,
        time: Array,
        reward: Array,
        least_reward: Array,
        count: int,
        careful: bool,
    ) -> Nodes:
        """The upper half of a circle. G is a polynomial, so enough nodes make the rule exact."""
        angle = np.broadcast_to(np.linspace(0, math.pi, count), (len(time), count))
        weight = np.where((angle == 0) | (angle == math.pi), 0.5, 1.0) / (count - 1)
        parts = np.expm1(1j * angle), 1j * angle, weight + 0j
        zeta, log, weights = map(jnp.asarray, parts)
        return Nodes(zeta, log, weights, jnp.maximum(time, reward) < 2 * (count - 1))

    @staticmethod
    def careful_nodes(max_time: int) -> int:
        return max_time // 2 + 2


LAWS: dict[str, type[RewardLaw]] = {"geometric": Geometric, "bernoulli": Bernoulli}

"""Laws under which the total of several visits has the same law, at the sum of their means."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray, Real

from rrdph_jax.laws.base import NamedLaw, Recursion
from rrdph_jax.laws.parameter import MODERATE, Limits, Parameter, RewardScale
from rrdph_jax.laws.tails import LogTails
from rrdph_jax.support import AnyArray, FitWarning, ParameterError, is_concrete, namespace, warn

# A dispersion or a frailty below this is 0 to every digit, and its inverse is still safe to use.
LEAST = 1e-100
# The most that a simulated subject can pay in one state, so that 64 of them add up exactly.
MOST_DRAWN = 2.0**47


class Frailty(Parameter):
    """1 / h, where a subject's frailty is a gamma variable of shape h and mean 1."""

    shown_power = -1
    prior_shift = -1.0

    def in_words(self, shown: float) -> str:
        return "no frailty" if shown > 1e3 else ""

    def start(self, mean: float, spread: float, score: float | None) -> float:
        return -1.5 if score is None else score - 2

    def limits(self, seen: RewardScale) -> Limits:
        """Counts tell a frailty down to 1 / the total."""
        precision = max(np.log(seen.largest), MODERATE)
        return Limits((-MODERATE, np.inf), (-precision - seen.rarest, np.inf))


class Dispersion(Parameter):
    """φ, by which the variance of a count exceeds Poisson's: mean (1 + φ)."""

    def in_words(self, shown: float) -> str:
        return "as Poisson's" if shown < 1e-4 else ""

    def start(self, mean: float, spread: float, score: float | None) -> float:
        share = 0.0 if score is None else 0.7 * score - 0.5
        return share + float(np.log(max(spread, self._least_start(mean))))

    def _least_start(self, mean: float) -> float:
        return 0.2

    def limits(self, seen: RewardScale) -> Limits:
        return Limits((-2, np.inf), (-seen.rarest, np.inf))


class SummedLaw(NamedLaw):
    """A law whose first parameter is a visit's mean.

    `log_tails` serves predictions, and works in NumPy.
    """

    means: Float[AnyArray, "..."]

    reward_models: ClassVar[tuple[str, ...]] = "additive", "free", "linear", "constant"
    size_advice: ClassVar[str] = (
        'Use reward_model="additive", which takes totals of any size, or coarser rewards through '
        "{reward_unit}."
    )

    @classmethod
    def recursion(cls, on_a_line: bool) -> Recursion:
        return Recursion.LADDER if on_a_line and not cls.is_altered() else Recursion.CONVOLUTION

    @classmethod
    def has_closed_total(cls, on_a_line: bool) -> bool:
        return cls.recursion(on_a_line) is Recursion.LADDER

    def log_total(
        self, span: int, top: AnyArray, time: AnyArray, sums: AnyArray, reward: AnyArray
    ) -> AnyArray:
        return self.with_means(summed_means(span, self.means, top, time, sums)).log_paid(reward)

    def adds_up(self) -> bool:
        """The states must share the other parameters. Traced ones must, if nothing else serves."""
        _, *others = jax.tree.leaves(self)
        if self.is_altered():
            return False
        if not is_concrete(others):
            return self.has_frailty or not self.is_discrete
        return all(np.ptp(np.asarray(values), axis=-1).max() == 0 for values in others)

    @classmethod
    def log_mean(cls, *predictors: np.ndarray) -> np.ndarray:
        return predictors[0]

    def with_means(self, means: AnyArray) -> Self:
        """The law with other means. At the sum of a path's means, it is the law of its total."""
        _, *others = jax.tree.leaves(self)
        return self.of(means, *others)

    def log_pmf(self, reward: AnyArray) -> AnyArray:
        xp = namespace(self.means, reward)
        silent = self.means == 0
        paying = self.with_means(xp.where(silent, 1.0, self.means))
        return xp.where(silent, xp.where(reward == 0, 0.0, -xp.inf), paying.log_paid(reward))

    @abc.abstractmethod
    def log_paid(self, reward: AnyArray) -> AnyArray:
        """`log_pmf`, where the means are known to be above 0."""

    def mean(self) -> Float[AnyArray, "..."]:
        return self.means

    def nominal_mean(self) -> Float[AnyArray, "..."]:
        return self.means

    def pgf(self, z: ArrayLike) -> Inexact[AnyArray, "..."]:
        return jnp.exp(self.log_pgf(jnp.asarray(z) - 1.0))

    @abc.abstractmethod
    def log_pgf(self, zeta: AnyArray) -> AnyArray:
        """log E[(1 + zeta)^reward]; NaN where that diverges."""

    @abc.abstractmethod
    def log_tails(self, reward: np.ndarray) -> LogTails:
        """These have a closed form."""

    def log_transform(self, log_z: np.ndarray) -> np.ndarray:
        return np.asarray(self.log_pgf(np.expm1(log_z)))

    def lump_noise(self) -> Float[AnyArray, "..."]:
        return self.variance() / np.maximum(self.means, 1e-300)


class WithFrailty(SummedLaw):
    """A law whose subjects each keep one frailty G ~ Gamma(shape h, mean 1) for all their visits.

    A subclass has the last field `frailty`, which is 1 / h. Its `variance` is that of a visit given
    G, averaged over the subjects.
    """

    has_frailty: ClassVar[bool] = True
    reward_models: ClassVar[tuple[str, ...]] = "additive", "constant"

    @property
    def index(self) -> AnyArray:
        """h."""
        frailty = jax.tree.leaves(self)[-1]
        return 1 / namespace(frailty).maximum(frailty, LEAST)

    def mean(self) -> Float[AnyArray, "..."]:
        return self.means * self.prior_factor()

    def log_pgf(self, zeta: AnyArray) -> AnyArray:
        raise ParameterError("With frailty a subject's visits are dependent, so it has no pgf.")

    def frailty_spread(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.index) ** -0.5, self.shape)

    @abc.abstractmethod
    def _for_subjects(self, gamma: Callable[[AnyArray], AnyArray]) -> SummedLaw:
        """Each subject's own law. `gamma` draws a gamma variable of a given shape for each."""

    def _drawn_in_jax(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> SummedLaw:
        keys = iter(self._frailty_keys(key))
        return self._for_subjects(lambda x: jax.random.gamma(next(keys), x, (*shape[:-1], 1)))

    def _frailty_keys(self, key: PRNGKeyArray) -> Iterable[PRNGKeyArray]:
        return [key]

    def for_subject(self, key: PRNGKeyArray) -> SummedLaw:
        return self._drawn_in_jax(key, self.shape)

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Real[Array, "..."]:
        frailty_key, reward_key = jax.random.split(key)
        return self._drawn_in_jax(frailty_key, visits.shape).sample_totals(reward_key, visits)

    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        law, shape = jax.tree.map(np.asarray, self), (*visits.shape[:-1], 1)
        return law._for_subjects(lambda x: rng.gamma(x, size=shape)).draw_totals(rng, visits)


class WithPowerTail(WithFrailty):
    """A law whose scale φ is divided by the frailty, which gives totals a power tail of index h."""

    def prior_factor(self) -> AnyArray:
        return over_what_is_left(1.0, 1 - jax.tree.leaves(self)[-1])

    def tail_after(self, expected: np.ndarray) -> np.ndarray:
        return np.asarray(self.index + expected / jax.tree.leaves(self)[1])

    @classmethod
    def log_mean(cls, *predictors: np.ndarray) -> np.ndarray:
        log_mean, _, log_frailty = predictors
        finite = log_frailty.real < 0
        raised = log_mean - np.log(1 - np.exp(np.where(finite, log_frailty, -1)))
        return np.where(finite, raised, np.inf)

    @classmethod
    def tail_index(cls, params: Mapping[str, np.ndarray]) -> float:
        return float(np.exp(-params["frailty"][0]))


def summed_means(
    span: int, bottom: AnyArray, top: AnyArray, time: AnyArray, sums: AnyArray
) -> AnyArray:
    """The sum of a path's means, from its time and its sum of rungs. `span` is the top rung.

    A sum of rungs too high for the time counts as the highest.
    """
    if not span:
        return time * bottom + 0 * sums
    sums = sums.clip(max=span * time)
    # Both terms are positive, so a mean that is far the smaller keeps its digits.
    return (span * time - sums) * (bottom / span) + sums * (top / span)


def over_what_is_left(value: ArrayLike, left: AnyArray) -> AnyArray:
    """value / left, for a moment that is infinite once nothing is left."""
    xp = namespace(value, left)
    return xp.where(left > 0, value / xp.where(left > 0, left, 1.0), xp.inf)


def draw_counts(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """Poisson draws. A power tail now and then gives a rate that is too large to count."""
    if np.any(too_large := ~(rate <= MOST_DRAWN)):
        message = f"{too_large.any(-1).sum():,} simulated totals were too large to count exactly, "
        message += f"and were cut to about {MOST_DRAWN:.1e}."
        warn(message, FitWarning)
    return rng.poisson(np.fmin(rate, MOST_DRAWN))


def countable(rate: Array) -> Array:
    """The rates, cut to what integers can hold."""
    return jnp.minimum(rate, min(MOST_DRAWN, jnp.iinfo(jnp.result_type(int)).max / 64))

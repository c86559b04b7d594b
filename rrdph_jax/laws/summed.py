"""Laws under which the total of several visits has the same law, at the sum of their means."""

import abc
import warnings
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from rrdph_jax.arguments import is_concrete
from rrdph_jax.arrays import AnyArray
from rrdph_jax.errors import FitWarning, ParameterError
from rrdph_jax.laws.base import NamedLaw
from rrdph_jax.laws.densities import namespace
from rrdph_jax.laws.tails import LogTails

# A dispersion or a frailty below this is 0 to every digit, and its inverse is still safe to use.
LEAST = 1e-100
# The most that a simulated subject can pay in one state, so that 64 of them add up exactly.
MOST_DRAWN = 2.0**47


class SummedLaw(NamedLaw):
    """A law whose predictor is the log of a visit's mean.

    The methods from `log_tails` on serve predictions, and work in NumPy.
    """

    means: Float[AnyArray, "..."]

    reward_models: ClassVar[tuple[str, ...]] = "additive", "free", "linear", "constant"
    size_advice: ClassVar[str] = (
        'Use reward_model="additive", which takes totals of any size, or coarser rewards through '
        "{reward_unit}."
    )

    def _set_parameters(self, **given: ArrayLike) -> None:
        """Check the constructor's arguments, and give every state a value of each."""
        arrays = [self._numbers(values) for values in given.values()]
        try:
            arrays = jnp.broadcast_arrays(*arrays)
        except ValueError:
            shapes = " and ".join(str(array.shape) for array in arrays)
            message = f"{type(self).__name__} expected one value, or one for each state: {shapes}"
            raise ParameterError(message) from None
        for name, values in zip(given, arrays, strict=True):
            if is_concrete(values):
                self._check_range(name, np.asarray(values))
        vars(self).update(zip(self.parameter_names(), arrays, strict=True))

    def _check_range(self, name: str, values: np.ndarray) -> None:
        allowed = values >= 0 if self.is_discrete else values > 0
        if not np.all(allowed & np.isfinite(values)):
            least = "of at least 0" if self.is_discrete else "above 0"
            message = f"{type(self).__name__} expected a finite {name} {least}, got {values}."
            raise ParameterError(message)

    def with_means(self, means: AnyArray) -> Self:
        """The law with other means. At the sum of a path's means, it is the law of its total."""
        _, *others = self.parameters.values()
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

    @staticmethod
    def predictor_of_mean(mean: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(mean, 1e-4))

    @abc.abstractmethod
    def log_tails(self, reward: np.ndarray) -> LogTails:
        """The logs of P(R <= reward) and P(R > reward)."""

    def log_transform(self, log_z: np.ndarray) -> np.ndarray:
        """log E[z^reward], at a complex log z whose real part is negative."""
        return np.asarray(self.log_pgf(np.expm1(log_z)))

    def learnt_factor(self, reward: np.ndarray) -> np.ndarray:
        """By how much the mean of later visits exceeds `means`, once a path has paid this."""
        return np.ones(())

    def at_frailty(self, score: np.ndarray) -> "SummedLaw":
        """The law for the subjects whose frailty has this normal score."""
        return self

    def frailty_spread(self) -> np.ndarray:
        """At most the standard deviation of the log of a subject's frailty."""
        return np.zeros(self.shape)


class WithFrailty(SummedLaw):
    """A law whose subjects each keep one frailty G ~ Gamma(shape h, mean 1) for all their visits.

    A subclass has the field `frailty`, which is 1 / h. Its `variance` is that of a visit given G,
    averaged over the subjects.
    """

    reward_models: ClassVar[tuple[str, ...]] = "additive", "constant"

    @property
    def index(self) -> AnyArray:
        """h."""
        frailty = self.parameters["frailty"]
        return 1 / namespace(frailty).maximum(frailty, LEAST)

    def mean(self) -> Float[AnyArray, "..."]:
        return self.means * self.prior_factor()

    def log_pgf(self, zeta: AnyArray) -> AnyArray:
        raise ParameterError("With frailty a subject's visits are dependent, so it has no pgf.")

    def frailty_spread(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.index) ** -0.5, self.shape)


def over_what_is_left(value: ArrayLike, left: AnyArray) -> AnyArray:
    """value / left, for a moment that is infinite once nothing is left."""
    xp = namespace(value, left)
    return xp.where(left > 0, value / xp.where(left > 0, left, 1.0), xp.inf)


def one_a_subject(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of draws that all the states share."""
    return (*shape[:-1], 1)


def draw_counts(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """Poisson draws. A power tail now and then gives a rate that is too large to count."""
    if np.any(too_large := ~(rate <= MOST_DRAWN)):
        message = f"{too_large.any(-1).sum():,} simulated totals were too large to count exactly, "
        message += f"and were cut to about {MOST_DRAWN:.1e}."
        warnings.warn(message, FitWarning, stacklevel=2)
    return rng.poisson(np.fmin(rate, MOST_DRAWN))


def countable(rate: Array) -> Array:
    """The rates, cut to what integers can hold."""
    return jnp.minimum(rate, min(MOST_DRAWN, jnp.iinfo(jnp.result_type(int)).max / 64))

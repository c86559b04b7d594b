"""What every reward law provides, a user's own included."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray, Real

from rrdph_jax.arrays import AnyArray
from rrdph_jax.errors import ParameterError


class RewardLaw(eqx.Module):
    """The law of one visit's reward in each state. Subclass it for whole numbers of your own.

    A subclass is an Equinox module: its fields are its parameters, and JAX can differentiate with
    respect to them. It gives `log_pmf`, `mean`, `variance` and `sample`, written with `jax.numpy`
    and with the states on the last axis. It then works in `RRDPH` and `iem_distribution`.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> class Pairs(rr.RewardLaw):
        ...     "Pays 2 with probability p, and otherwise nothing."
        ...     p: jax.Array
        ...     def log_pmf(self, reward):
        ...         odd = jnp.where(reward == 0, jnp.log1p(-self.p), -jnp.inf)
        ...         return jnp.where(reward == 2, jnp.log(self.p), odd)
        ...     def mean(self):
        ...         return 2 * self.p
        ...     def variance(self):
        ...         return 4 * self.p * (1 - self.p)
        ...     def sample(self, key, shape):
        ...         return 2 * jax.random.bernoulli(key, self.p, shape)
        >>> dist = rr.RRDPH([1.0], [[0.5]], Pairs(jnp.array([0.25])))
        >>> round(float(dist.prob(2, 2)), 6)
        0.09375
    """

    # Whether rewards are whole numbers. If not, `log_pmf` is a density.
    is_discrete: ClassVar[bool] = True

    def __hash__(self) -> int:
        # jax.jit(law.mean) hashes the module, and Equinox's own hash fails on arrays.
        return id(self)

    @abc.abstractmethod
    def log_pmf(self, reward: AnyArray) -> AnyArray:
        """log P(a visit pays this), or -inf. `reward` broadcasts against the states' axis."""

    @abc.abstractmethod
    def mean(self) -> Float[AnyArray, "..."]:
        """The mean reward of a visit to each state."""

    @abc.abstractmethod
    def variance(self) -> Float[AnyArray, "..."]:
        """The variance of the reward of a visit to each state."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Real[Array, "..."]:
        """Independent rewards of single visits, of this shape. Its last axis is the states'."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the means: (states,), unless this is a batch of laws."""
        return np.shape(self.mean())

    def pgf(self, z: ArrayLike) -> Inexact[AnyArray, "..."]:
        """E[z^reward] for a visit to each state; NaN where that diverges."""
        raise ParameterError(f"{type(self).__name__} has no generating function: define its pgf.")

    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Real[Array, "..."]:
        """The summed reward of so many visits to each state."""

        def add_visit(number: Array, totals: Array) -> Array:
            rewards = self.sample(jax.random.fold_in(key, number), visits.shape)
            return totals + jnp.where(number < visits, rewards, 0).astype(int)

        # The largest integer stands for a chain that never ends.
        endless = visits == jnp.iinfo(visits.dtype).max
        most = jnp.where(endless, 0, visits).max(initial=0)
        return jax.lax.fori_loop(0, most, add_visit, jnp.zeros_like(visits)) | (endless * visits)

    def for_subject(self, key: PRNGKeyArray) -> "RewardLaw":
        """The law of one subject's visits, once what they have in common has been drawn."""
        return self

    def shared_variance(self) -> Float[AnyArray, "..."]:
        """The variance of the factor, of mean 1, that all of a subject's visits have in common."""
        return np.zeros(self.shape)

    def expand(self, initial: Array, transition: Array, exit: Array) -> tuple[Array, Array, Array]:
        """The paper's chain on 2d states, of which the last d pay a unit."""
        raise ParameterError(
            f"{type(self).__name__} rewards have no finite phase-type form. Geometric and "
            "Bernoulli ones do; for the others use log_prob, mean, covariance or sample."
        )

    @staticmethod
    def largest_total(time: ArrayLike) -> ArrayLike:
        """The most that so many visits can pay, for a time of at least 1."""
        return np.inf


class NamedLaw(RewardLaw):
    """A law whose every field is a parameter with a value for each state.

    A model reaches a law through its *predictor*, one real number a state that formulas and the
    optimiser may move freely: a logit, or the log of a mean.
    """

    # How the law is known to `IEM`, to the command line and in saved files.
    name: eqx.AbstractClassVar[str]
    # The ways in which an IEM's rewards may depend on the level. The first is the default.
    reward_models: eqx.AbstractClassVar[tuple[str, ...]]
    # What to do when outcomes are too large to compute.
    size_advice: ClassVar[str] = "Count time in longer steps, and rewards through {reward_unit}."

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        """The fields, in the order in which `of` takes them."""
        return tuple(field.name for field in dataclasses.fields(cls))

    @classmethod
    def of(cls, *parameters: ArrayLike) -> Self:
        """The law with these values of its fields, unchecked. They may be traced or in NumPy."""
        law = object.__new__(cls)
        vars(law).update(zip(cls.parameter_names(), parameters, strict=True))
        return law

    @classmethod
    def restored(cls, parameters: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `parameters`, bit for bit. Invalid values raise a ParameterError."""
        return cls(*(parameters[name] for name in cls.parameter_names()))

    @classmethod
    def with_frailty(cls) -> "type[NamedLaw] | None":
        """The law of subjects who differ by a frailty, if there is one."""
        return None

    @classmethod
    def is_altered(cls) -> bool:
        """Whether this is a user's subclass with probabilities of its own."""
        return not cls.log_pmf.__module__.startswith("rrdph_jax.")

    @property
    def parameters(self) -> dict[str, Float[AnyArray, "..."]]:
        """Each field by its name."""
        return {name: getattr(self, name) for name in self.parameter_names()}

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(getattr(self, self.parameter_names()[0]))

    def nominal_mean(self) -> Float[AnyArray, "..."]:
        """The mean reward of a visit, before any frailty multiplies it."""
        return self.mean()

    def prior_factor(self) -> AnyArray:
        """The mean of what multiplies that, over subjects of whom nothing is known."""
        return np.ones(())

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Real[Array, "..."]:
        return self.sample_totals(key, jnp.ones(shape, int))

    @abc.abstractmethod
    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        """`sample_totals` from a NumPy generator, which needs no compiling."""

    @classmethod
    def capped(cls, time: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """The totals, with impossible ones cut to the least such, so that none widens a grid."""
        least_impossible = np.add(cls.largest_total(time), 1)
        return np.where(reward > least_impossible, least_impossible, reward).astype(reward.dtype)

    @staticmethod
    @abc.abstractmethod
    def predictor_of_mean(mean: np.ndarray) -> np.ndarray:
        """The predictor at which a visit has about this mean reward; always finite."""

    @classmethod
    def _numbers(cls, given: ArrayLike) -> Array:
        """A constructor's argument, as floats with at least one axis."""
        try:
            return jnp.atleast_1d(jnp.asarray(given, float))
        except (TypeError, ValueError) as error:
            message = f"{cls.__name__} expected numbers, one for each state: {error}"
            raise ParameterError(message) from None

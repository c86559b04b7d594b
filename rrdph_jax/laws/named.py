"""The library's own laws, which a model can fit and a file can name."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real

from rrdph_jax.arrays import AnyArray
from rrdph_jax.errors import ParameterError
from rrdph_jax.laws.base import RewardLaw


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

"""What every reward law provides, whatever its parameters and whether or not it is discrete."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray, Real

from rrdph_jax.arrays import AnyArray
from rrdph_jax.errors import ParameterError


class RewardLaw(eqx.Module):
    """The law of one visit's reward. Each field is a parameter, with a value for each state.

    A model reaches a law through its *predictor*, one real number a state that formulas and the
    optimiser may move freely: a logit, or the log of a mean.
    """

    # How the law is known to `IEM`, to the command line and in saved files.
    name: eqx.AbstractClassVar[str]
    # What to do when outcomes are too large to compute.
    size_advice: ClassVar[str] = "Count time in longer steps, and rewards through {reward_unit}."

    def __hash__(self) -> int:
        # jax.jit(law.mean) hashes the module, and Equinox's own hash fails on arrays.
        return id(self)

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
    @abc.abstractmethod
    def restored(cls, parameters: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `parameters`, bit for bit. Invalid values raise a ParameterError."""

    @property
    def parameters(self) -> dict[str, Float[AnyArray, "..."]]:
        """Each field by its name."""
        return {name: getattr(self, name) for name in self.parameter_names()}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each parameter."""
        return np.shape(getattr(self, self.parameter_names()[0]))

    @abc.abstractmethod
    def mean(self) -> Float[AnyArray, "..."]:
        """The mean reward of a visit to each state."""

    @abc.abstractmethod
    def variance(self) -> Float[AnyArray, "..."]:
        """The variance of the reward of a visit to each state."""

    @abc.abstractmethod
    def pgf(self, z: ArrayLike) -> Inexact[AnyArray, "..."]:
        """E[z^reward] for a visit to each state; NaN where that diverges."""

    @abc.abstractmethod
    def sample_totals(self, key: PRNGKeyArray, visits: Int[Array, "..."]) -> Real[Array, "..."]:
        """The summed reward of so many visits to each state."""

    @abc.abstractmethod
    def draw_totals(self, rng: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        """The same from a NumPy generator, which needs no compiling."""

    def expand(self, initial: Array, transition: Array, exit: Array) -> tuple[Array, Array, Array]:
        """The paper's chain on 2d states, of which the last d pay a unit."""
        raise ParameterError(f"{type(self).__name__} rewards have no finite phase-type form.")

    @staticmethod
    def largest_total(time: ArrayLike) -> ArrayLike:
        """The most that so many visits can pay, for a time of at least 1."""
        return np.inf

    @classmethod
    def capped(cls, time: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """The totals, with impossible ones cut to the least such, so that none widens a grid."""
        least_impossible = np.add(cls.largest_total(time), 1)
        return np.where(reward > least_impossible, least_impossible, reward).astype(reward.dtype)

    @classmethod
    @abc.abstractmethod
    def at_predictor(cls, predictor: np.ndarray) -> Self:
        """The law with this predictor in each state, in NumPy and unchecked."""

    @staticmethod
    @abc.abstractmethod
    def predictor_of_mean(mean: np.ndarray) -> np.ndarray:
        """The predictor at which a visit has about this mean reward; always finite."""

    @staticmethod
    @abc.abstractmethod
    def interior(limit: float) -> tuple[float, float]:
        """The predictors that are not on the boundary, if events rarer than exp(-limit) are."""

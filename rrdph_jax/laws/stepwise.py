"""Laws under which a visit is a run of steps that each pay one reward unit or none."""

import abc
from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import expit

from rrdph_jax.arguments import is_concrete
from rrdph_jax.arrays import AnyArray
from rrdph_jax.errors import ParameterError
from rrdph_jax.fast.layout import Route, log_pair
from rrdph_jax.laws.base import NamedLaw


class StepLaw(NamedLaw):
    """A law with one probability for each state. Its predictor is that probability's logit.

    The complement is stored too, since 1 - prob loses it where prob is nearly 1. A subclass also
    has the methods of `rrdph_jax.fast.layout.Law`, through which the likelihood uses it.

    The methods from `log_steps` on serve residuals and the hidden path. They work in NumPy, on a
    law whose arrays are shaped (rows, states).
    """

    prob: Float[AnyArray, "..."]
    complement: Float[AnyArray, "..."]

    reward_models: ClassVar[tuple[str, ...]] = "free", "linear", "constant"
    # How the logit moves as the log of a covariate's multiplier rises.
    effect_sign: eqx.AbstractClassVar[int]
    routes: eqx.AbstractClassVar[tuple[Route, ...]]
    # The probability at which a visit pays nothing.
    silent_prob: eqx.AbstractClassVar[float]

    @classmethod
    def _checked(
        cls, symbol: str, prob: ArrayLike | None, logits: ArrayLike | None
    ) -> tuple[Array, Array]:
        if (prob is None) == (logits is None):
            raise ParameterError(f"{cls.__name__} takes either {symbol} or logits, and not both.")
        given = cls._numbers(logits if prob is None else prob)  # type: ignore[arg-type]
        if prob is None:
            pair = jax.nn.sigmoid(given), jax.nn.sigmoid(-given)
        else:
            pair = given, 1 - given
        if is_concrete(pair):
            cls._check_range(np.asarray(pair[0]))
        return pair

    @staticmethod
    @abc.abstractmethod
    def _check_range(prob: np.ndarray) -> None:
        """Raise a ParameterError unless these are valid probabilities for this law."""

    @classmethod
    def restored(cls, parameters: Mapping[str, np.ndarray]) -> Self:
        prob = parameters["prob"]
        complement = parameters["complement"]
        cls._check_range(prob)
        if np.any(complement < 0) or not np.allclose(prob + complement, 1, rtol=0, atol=1e-10):
            raise ParameterError("'complement' should be 1 less the reward probabilities")
        return cls.of(jnp.asarray(prob), jnp.asarray(complement))

    @classmethod
    def at_predictor(cls, predictor: np.ndarray) -> Self:
        """The law with this logit in each state, in NumPy and unchecked."""
        return cls.of(expit(predictor), expit(-predictor))

    @staticmethod
    @abc.abstractmethod
    def interior(limit: float) -> tuple[float, float]:
        """The logits that are not on the boundary, if events rarer than exp(-limit) are."""

    @property
    def logits(self) -> Float[Array, "..."]:
        """log(prob / (1 - prob))."""
        return jnp.subtract(*log_pair(self.prob, self.complement))

    def silenced(self, where: ArrayLike = True) -> Self:
        """The law with no reward in the given states. NumPy arrays stay in NumPy."""
        on_host = isinstance(self.prob, np.ndarray) and not isinstance(where, jax.Array)
        select = np.where if on_host else jnp.where
        return self.of(
            select(where, self.silent_prob, self.prob),
            select(where, 1 - self.silent_prob, self.complement),
        )

    @abc.abstractmethod
    def steps(self) -> tuple[AnyArray, AnyArray]:
        """The probabilities of a step that pays no reward unit, and of one that does."""

    def log_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The logs of `steps`, accurate also where a probability is nearly 1."""
        plain, paying = self.steps()

        def log(prob: ArrayLike, rest: ArrayLike) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return np.where(np.less(rest, 0.5), np.log1p(-np.minimum(rest, 0.5)), np.log(prob))

        return log(plain, paying), log(paying, plain)

    @abc.abstractmethod
    def pgf_of_log(self, log_z: np.ndarray) -> np.ndarray:
        """E[z^reward], shaped (rows, nodes, states), for log z of shape (rows, nodes)."""

    @abc.abstractmethod
    def tilt_range(self, reward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An interval of the law's own coordinate in which some tilt gives this mean total."""

    @abc.abstractmethod
    def tilt_at(self, coordinate: np.ndarray) -> np.ndarray:
        """The tilt, a real log z, at that coordinate. It rises with the coordinate."""

    @staticmethod
    @abc.abstractmethod
    def circle_nodes(time: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """How many nodes of a circle are likely to settle the total's distribution function."""

    @staticmethod
    @abc.abstractmethod
    def highest_probability(time: np.ndarray, reward: np.ndarray) -> ArrayLike:
        """About the most probability that a tilted total of this size has on any one value."""

    @abc.abstractmethod
    def add_visit(self, log_totals: np.ndarray) -> np.ndarray:
        """Add a visit's reward to totals, whose log-probabilities are shaped (states, totals)."""

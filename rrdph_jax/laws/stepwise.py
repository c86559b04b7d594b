"""Laws under which a visit is a run of steps that each pay one reward unit or none."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import expit

from rrdph_jax.core import log, log_pair
from rrdph_jax.laws.base import NamedLaw, Recursion
from rrdph_jax.support import AnyArray, ParameterError, is_concrete

Counts = TypeVar("Counts", int, Array, np.ndarray)


class StepLaw(NamedLaw):
    """A law with one probability for each state. Its predictor is that probability's logit.

    The complement is stored too, since 1 - prob loses it where prob is nearly 1. A step that does
    not pay ends the visit.

    The methods from `count_steps` on serve `rrdph_jax.fast`, whose arrays have the states on their
    first axis. Those from `log_steps` on serve residuals and the hidden path, and work in NumPy on
    arrays shaped (rows, states).
    """

    prob: Float[AnyArray, "..."]
    complement: Float[AnyArray, "..."]

    reward_models: ClassVar[tuple[str, ...]] = "free", "linear", "constant"
    # Whether a visit can pay any amount. Its generating function then has a pole.
    is_unbounded: eqx.AbstractClassVar[bool]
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
    def restored(cls, fields: Mapping[str, np.ndarray]) -> Self:
        prob, complement = fields["prob"], fields["complement"]
        cls._check_range(prob)
        if np.any(complement < 0) or not np.allclose(prob + complement, 1, rtol=0, atol=1e-10):
            raise ParameterError("'complement' should be 1 less the reward probabilities")
        return cls.of(jnp.asarray(prob), jnp.asarray(complement))

    @classmethod
    def at_predictors(cls, *predictors: Any) -> Self:
        (logits,) = predictors
        return cls.of(expit(logits), expit(-logits))

    @classmethod
    def recursion(cls, on_a_line: bool) -> Recursion:
        return Recursion.CONVOLUTION if cls.is_altered() else Recursion.GRID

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

    def log_visit(self, reward: AnyArray) -> AnyArray:
        """`log_pmf` may take the log of a probability from its complement, which miscounts both."""
        return self._counted(self.log_pmf(reward), jnp.ones_like(reward), jnp.asarray(reward))

    @classmethod
    def has_closed_total(cls, on_a_line: bool) -> bool:
        """These laws lie on a line only if every level has the same one."""
        return on_a_line and not cls.is_altered()

    def log_total(
        self, span: int, top: AnyArray, time: AnyArray, sums: AnyArray, reward: AnyArray
    ) -> AnyArray:
        outcome = jnp.asarray(time), jnp.asarray(reward)
        return self._counted(self._log_of_visits(*outcome), *outcome) + 0 * sums

    @abc.abstractmethod
    def _log_of_visits(self, time: Array, reward: Array) -> Array:
        """log P(so many visits pay this)."""

    def _counted(self, value: AnyArray, time: Array, reward: Array) -> AnyArray:
        """The value, with the derivatives that count each kind of step."""
        plain, paying = map(log, self.steps())
        counted = (self.count_steps(time, reward) - reward) * plain + reward * paying
        return jax.lax.stop_gradient(value) + (counted - jax.lax.stop_gradient(counted))

    @abc.abstractmethod
    def steps(self) -> tuple[AnyArray, AnyArray]:
        """The probabilities of a step that pays no reward unit, and of one that does."""

    @staticmethod
    @abc.abstractmethod
    def count_steps(time: Counts, reward: Counts) -> Counts:
        """The number of steps that lead to an outcome."""

    @staticmethod
    @abc.abstractmethod
    def split_paid(paid: Array) -> tuple[Array | float, Array | float]:
        """Of the probability of a step that paid, what ends its visit and what stays in it."""

    @abc.abstractmethod
    def tilted_pgf(self, log_radius: Array, zeta: Any) -> Any:
        """Each state's generating function at exp(log_radius) (1 + zeta), for a complex zeta."""

    @abc.abstractmethod
    def saddle_range(self, time: Array, reward: Array) -> tuple[Array, Array]:
        """An interval of the law's own coordinate that holds the saddle point."""

    @abc.abstractmethod
    def log_radius(self, coordinate: Array, reward: Array) -> Array:
        """The log of the radius at that coordinate."""

    def log_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The logs of `steps`, accurate also where a probability is nearly 1."""
        plain, paying = self.steps()

        def log_of(prob: ArrayLike, rest: ArrayLike) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return np.where(np.less(rest, 0.5), np.log1p(-np.minimum(rest, 0.5)), np.log(prob))

        return log_of(plain, paying), log_of(paying, plain)

    @abc.abstractmethod
    def pgf_of_log(self, log_z: np.ndarray) -> np.ndarray:
        """E[z^reward], shaped (rows, nodes, states), for log z of shape (rows, nodes)."""

    @abc.abstractmethod
    def tilted_mean(self, log_z: np.ndarray) -> np.ndarray:
        """E[reward z^reward] / E[z^reward], shaped as `pgf_of_log` is."""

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

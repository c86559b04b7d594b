"""What every reward law provides, a user's own included."""

import abc
from typing import ClassVar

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

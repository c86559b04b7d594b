"""The distributions as sites of a NumPyro model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from rrdph_jax.arguments import is_concrete

_COUNT_VECTORS = constraints.independent(constraints.nonnegative_integer, 1)


class _Site(Distribution):
    pytree_data_fields: tuple[str, ...] = ("law",)
    law: Any

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, sample_shape)

    @property
    def mean(self) -> Array:
        return self.law.mean()

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self.law.covariance(), axis1=-2, axis2=-1)


class DPHSite(_Site):
    """A `DPH` over times."""

    support = constraints.nonnegative_integer
    pytree_aux_fields = ("max_time",)

    def __init__(self, law: Any, max_time: int | None = None) -> None:
        self.law, self.max_time = law, max_time
        super().__init__()

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.law.log_prob(value, max_time=self.max_time)

    @property
    def variance(self) -> Array:
        return self.law.variance()


class MDPHSite(_Site):
    """An `MDPH` over vectors of totals."""

    support = _COUNT_VECTORS
    pytree_aux_fields = ("max_reward",)

    def __init__(self, law: Any, max_reward: Any = None) -> None:
        self.law = law
        self.max_reward = tuple(max_reward) if np.ndim(max_reward) else max_reward
        super().__init__(event_shape=(law.n_rewards,))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.law.log_prob(value, max_reward=self.max_reward)


class RRDPHSite(_Site):
    """An `RRDPH` over (time, reward) pairs. `event` censors observations, but never draws."""

    support = _COUNT_VECTORS
    pytree_data_fields = ("law", "event")
    pytree_aux_fields = ("max_time", "max_reward")

    def __init__(
        self,
        law: Any,
        event: Any = True,
        max_time: int | None = None,
        max_reward: int | None = None,
    ) -> None:
        self.law, self.event, self.max_time, self.max_reward = law, event, max_time, max_reward
        super().__init__(batch_shape=law.batch_shape, event_shape=(2,))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.stack(self.law.sample(key, sample_shape), axis=-1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        # Indexing a JAX array under jit would trace it, and lose the sizes that it tells.
        pairs = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        bounds = {"max_time": self.max_time, "max_reward": self.max_reward}
        return self.law.log_prob(pairs[..., 0], pairs[..., 1], self.event, **bounds)

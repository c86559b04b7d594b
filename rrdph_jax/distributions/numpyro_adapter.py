"""The distributions as sites of a NumPyro model."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    MaskedDistribution,
    constraints,
)

from rrdph_jax.support import ParameterError, is_concrete, real_array

_COUNT_VECTORS = constraints.independent(constraints.nonnegative_integer, 1)


class _Site(Distribution):
    pytree_data_fields: tuple[str, ...] = ("law",)
    # A DPH, an MDPH or an RRDPH. Their files import this one, so it cannot name them.
    law: Any

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, sample_shape)

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        shape = tuple(batch_shape)
        return self if shape == self.batch_shape else _Expanded(self, shape)

    def mask(self, mask: ArrayLike) -> Distribution:
        return self if mask is True else _Masked(self, mask)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.law.mean(), self.shape())

    @property
    def variance(self) -> Array:
        variances = jnp.diagonal(self.law.covariance(), axis1=-2, axis2=-1)
        return jnp.broadcast_to(variances, self.shape())


class _Expanded(ExpandedDistribution):
    """A site in a plate, which is masked as the site itself is."""

    def mask(self, mask: ArrayLike) -> Distribution:
        return self if mask is True else _Masked(self, mask)


class _Masked(MaskedDistribution):
    """NumPyro's own masking traces the outcomes under jit, and loses the sizes that they tell."""

    def __init__(self, site: Distribution, mask: ArrayLike) -> None:
        with jax.ensure_compile_time_eval():
            super().__init__(site, mask)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> ArrayLike:
        if self._mask is False or not is_concrete(value):
            return super().log_prob(value)
        if is_concrete(self._mask):
            kept = np.asarray(self._mask).reshape(self.batch_shape + (1,) * self.event_dim)
            value = np.where(kept, value, 0)
        return jnp.where(self._mask, self.base_dist.log_prob(value), 0.0)


class DPHSite(_Site):
    """A `DPH` over times."""

    support = constraints.nonnegative_integer
    pytree_aux_fields = ("max_time",)

    def __init__(self, law: Any, max_time: int | None = None) -> None:
        self.law = law
        self.max_time = max_time
        super().__init__()

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return self.law.log_prob(value, max_time=self.max_time)

    @property
    def variance(self) -> Array:
        return self.law.variance()


class MDPHSite(_Site):
    """An `MDPH` over vectors of totals."""

    support = _COUNT_VECTORS
    pytree_aux_fields = ("max_reward",)

    def __init__(self, law: Any, max_reward: int | Sequence[int] | None = None) -> None:
        self.law = law
        # JAX hashes what is static.
        several = max_reward is not None and np.ndim(max_reward) > 0
        self.max_reward = tuple(np.asarray(max_reward).tolist()) if several else max_reward
        super().__init__(event_shape=(law.n_rewards,))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return self.law.log_prob(value, max_reward=self.max_reward)


class RRDPHSite(_Site):
    """An `RRDPH` over (time, reward) pairs. `event` censors observations, but never draws.

    Its batch is that of the law, broadcast with `event`.
    """

    pytree_data_fields = ("law", "event")
    pytree_aux_fields = ("max_time", "max_reward")

    def __init__(
        self,
        law: Any,
        event: ArrayLike = True,
        max_time: int | None = None,
        max_reward: int | None = None,
    ) -> None:
        self.law = law
        self.event = real_array(event, "event")
        self.max_time = max_time
        self.max_reward = max_reward
        try:
            batch_shape = np.broadcast_shapes(law.batch_shape, self.event.shape)
        except ValueError:
            raise ParameterError(
                f"event: shape {self.event.shape} does not broadcast with the batch of "
                f"distributions, of shape {law.batch_shape}"
            ) from None
        super().__init__(batch_shape=batch_shape, event_shape=(2,))

    @property
    def support(self) -> constraints.Constraint:
        is_discrete = self.law.reward_law.is_discrete
        return (
            _COUNT_VECTORS if is_discrete else constraints.independent(constraints.nonnegative, 1)
        )

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        # The axes that only `event` has are more draws. Where the law has length 1, it is repeated.
        rank = len(self.law.batch_shape)
        split = len(self.batch_shape) - rank
        more_draws = self.batch_shape[:split]
        law_batch = self.batch_shape[split:]
        laws = jax.tree.map(lambda x: jnp.broadcast_to(x, law_batch + x.shape[rank:]), self.law)
        return jnp.stack(laws.sample(key, (*sample_shape, *more_draws)), axis=-1)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        # Indexing a JAX array under jit would trace it, and lose the sizes that it tells.
        pairs = real_array(value, "value")
        if pairs.shape[-1:] != (2,):
            raise ParameterError(
                f"value: expected (time, reward) on the last axis, got shape {pairs.shape}"
            )
        bounds = {"max_time": self.max_time, "max_reward": self.max_reward}
        return self.law.log_prob(pairs[..., 0], pairs[..., 1], self.event, **bounds)

"""The priors of an IEM as NumPyro sites.

Each block of `params` is a site, whose value is the coefficients themselves. NumPyro moves a site
on a scale that it finds from the support, so the support frees it from the covariates' units.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, Normal, biject_to, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from rrdph_jax.inference.bayes.priors import BlockPrior, SamplerScale, make_priors
from rrdph_jax.models import SPREADS, Key, Params, Setup

# NumPyro's form for a pytree: the values, and then their names and the static attributes.
_Flattened = tuple[tuple[SamplerScale], tuple[tuple[str], dict[str, object]]]


def prior_sites(
    setup: Setup, priors: Mapping[Key, Distribution] | None, renamed: Mapping[str, str]
) -> Callable[[], Params]:
    """The part of a model that declares a site for each block, and gives `params`.

    A site has its block's name, unless that is among the `renamed`.
    """
    # The reward effects come first, since the rewards' priors hold at the covariates' means.
    blocks = sorted(
        make_priors(setup, priors).blocks, key=lambda block: block.name != block.effects
    )
    by_term = {key[0] for key in priors or {} if not isinstance(key, str)}

    def sample_params() -> Params:
        params: dict[str, jax.Array] = {}
        for block in blocks:
            site = BlockSite(block, params.get(block.effects))
            params[block.name] = jnp.asarray(
                numpyro.sample(renamed.get(block.name, block.name), site)
            )
            if block.name in by_term:
                for term, value in zip(block.terms, params[block.name], strict=True):
                    numpyro.deterministic(f"{renamed.get(block.name, block.name)}[{term}]", value)
        for k, name in enumerate(setup.family.group_blocks[1:]):
            normal = Normal(0, params[SPREADS][k]).expand(setup.family.shape(name))
            params[name] = jnp.asarray(numpyro.sample(name, normal.to_event(1)))
        return params

    return sample_params


class _Support(Constraint):
    event_dim = 1

    def __init__(self, scale: SamplerScale) -> None:
        self.scale = scale

    def __call__(self, x: Array) -> Array:
        return self.scale.contains(x)

    def feasible_like(self, prototype: Array) -> Array:
        return self.scale.coefficients(jnp.zeros_like(prototype))

    def tree_flatten(self) -> _Flattened:
        return (self.scale,), (("scale",), {})


class _IntoSupport(Transform):
    domain = constraints.real_vector

    def __init__(self, support: _Support) -> None:
        self.scale = support.scale

    @property
    def codomain(self) -> Constraint:
        return _Support(self.scale)

    def __call__(self, x: Array) -> Array:
        return self.scale.coefficients(x)

    def _inverse(self, y: Array) -> Array:
        return self.scale.point(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return self.scale.log_jacobian(x)

    def tree_flatten(self) -> _Flattened:
        return (self.scale,), (("scale",), {})


biject_to.register(_Support, _IntoSupport)


class BlockSite(Distribution):
    """The distribution of a block's coefficients."""

    pytree_data_fields = ("prior", "offset")

    def __init__(self, prior: BlockPrior, effects: Array | None = None) -> None:
        """`effects` are the reward effects, on which the prior may lean."""
        self.prior = prior
        self.offset = np.zeros(len(prior.terms)) if effects is None else prior.lean @ effects
        super().__init__(event_shape=(len(prior.terms),))

    @property
    def support(self) -> Constraint:
        return _Support(self.prior.scale)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        return self.prior.sample(key, sample_shape) - self.offset

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return self.prior.log_prob(jnp.asarray(value) + self.offset)

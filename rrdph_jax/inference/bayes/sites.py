"""A block's prior as a site of a NumPyro model.

The site's value is the coefficients themselves. NumPyro finds the scale on which it moves a site
from the site's support, so it is the support that frees a sampler from the covariates' units.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, ImproperUniform, biject_to, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from rrdph_jax.inference.bayes.priors import BlockPrior
from rrdph_jax.inference.bayes.scales import SamplerScale

# Samplers adapt to coefficients whose units and origins are within this factor of the standard.
_MILD = 100.0

# NumPyro's form for a pytree: the values, and then their names and the static attributes.
_Flattened = tuple[tuple[SamplerScale], tuple[tuple[str], dict[str, object]]]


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


class _NoValueError(ValueError):
    """A site was given neither a value nor a key to draw one with."""


class BlockSite(Distribution):
    """The distribution of a block's coefficients."""

    pytree_data_fields = ("prior", "scale", "offset")

    def __init__(self, prior: BlockPrior, effects: Array | None = None) -> None:
        """`effects` are the reward effects, on which the prior may lean."""
        self.prior = prior
        self.offset = np.zeros(len(prior.terms)) if effects is None else prior.lean @ effects
        # Where no more is needed, a sampler's own points (`init_params`) are the coefficients.
        self.scale = prior.scale.with_units() if _is_mild(prior) else prior.scale
        super().__init__(event_shape=(len(prior.terms),))

    @property
    def support(self) -> Constraint:
        return _Support(self.scale)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        if key is None:
            raise _NoValueError(f"The site {self.prior.name!r} needs a value, or a seed handler.")
        return self.prior.sample(key, sample_shape) - self.offset

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return self.prior.log_prob(jnp.asarray(value) + self.offset)


def sample_block(site: BlockSite, by_term: bool) -> Array:
    """Declare a block's site. With `by_term`, each coefficient is also recorded by its own name."""
    name = site.prior.name
    if not by_term:
        return jnp.asarray(numpyro.sample(name, site))
    term_names = [f"{name}[{term}]" for term in site.prior.terms]
    try:
        coefficients = jnp.asarray(numpyro.sample(name, site))
    except _NoValueError:
        return _given_by_term(site, term_names)
    for j, term_name in enumerate(term_names):
        numpyro.deterministic(term_name, coefficients[j])
    return coefficients


def _given_by_term(site: BlockSite, term_names: list[str]) -> Array:
    """The block, where a caller such as `log_density` has a value for each term in its place."""
    flat = ImproperUniform(constraints.real, (), ())
    coefficients = jnp.stack([numpyro.sample(name, flat) for name in term_names])
    with numpyro.handlers.substitute(data={site.prior.name: coefficients}):
        return jnp.asarray(numpyro.sample(site.prior.name, site))


def _is_mild(prior: BlockPrior) -> bool:
    columns = prior.columns
    inverse = columns.unshift(np.zeros(len(prior.terms), bool)) / columns.spread
    return max(np.abs(columns.matrix).max(), np.abs(inverse).max()) <= _MILD

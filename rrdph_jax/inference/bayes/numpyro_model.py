"""The IEM as a NumPyro model, on the same likelihood as the fits.

Each block of `params` is a site, whose value is the coefficients themselves. NumPyro moves a site
on a scale that it finds from the support, so the support frees it from the covariates' units.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import Distribution, ImproperUniform, biject_to, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from rrdph_jax.data.messages import warn
from rrdph_jax.inference.bayes.priors import BlockPrior, SamplerScale, make_priors
from rrdph_jax.inference.likelihood import Likelihood
from rrdph_jax.models.family import Key
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.iem_family import EFFECTS
from rrdph_jax.models.setup import set_up

# The log-likelihoods of this many subjects already take 16 GB over 2,000 draws.
_MAX_ADDED_TERMS = 1_000_000
# Samplers adapt to coefficients whose units and origins are within this factor of the standard.
_MILD = 100.0

# NumPyro's form for a pytree: the values, and then their names and the static attributes.
_Flattened = tuple[tuple[SamplerScale], tuple[tuple[str], dict[str, object]]]


def numpyro_model(
    model: IEM,
    data: Any,
    priors: Mapping[Key, Distribution] | None = None,
    *,
    pointwise: bool = False,
) -> Callable[[], None]:
    """A plain NumPyro model of no arguments, with a site for each block of `params`.

    Args:
        model: The IEM.
        data: Observations, or any source with the columns "time" and "reward".
        priors: NumPyro distributions, keyed by a block or by (block, term), in place of the
            defaults.
        pointwise: Whether the factor "outcomes" has a term for each subject, as
            `numpyro.infer.log_likelihood` needs for LOO. A row of weight 2.5 gives two whole terms
            and half of one. One summed term has a quicker gradient.

    Raises:
        ParameterError: A prior names no parameter, or does not suit it.
        DataError: The rows cannot be read.

    Example:
        >>> from numpyro.infer import MCMC, NUTS
        >>> own = rr.numpyro_model(rr.IEM(2), {"time": [2, 5], "reward": [3, 9]})
        >>> sampler = MCMC(NUTS(own), num_warmup=200, num_samples=500)
        >>> sampler.sampler.model is own
        True
    """
    setup = set_up(model, data)
    # The reward effects come first, since the rewards' priors hold at the covariates' means.
    blocks = sorted(make_priors(setup, priors), key=lambda block: block.name != EFFECTS)
    by_term = {key[0] for key in priors or {} if not isinstance(key, str)}
    # The devices are the caller's to use, as for parallel chains, so the rows are not split.
    likelihood = Likelihood(setup, devices=jax.local_devices()[:1])
    terms = _subject_terms(setup.data.weights) if pointwise else None

    def iem() -> None:
        params: dict[str, jax.Array] = {}
        for block in blocks:
            site = BlockSite(block, params.get(EFFECTS))
            params[block.name] = sample_block(site, block.name in by_term)
        if terms is None:
            numpyro.factor("outcomes", likelihood(params))
            return
        rows, weights = terms
        with numpyro.plate("row", len(rows)):
            numpyro.factor("outcomes", likelihood.pointwise(params)[rows] * weights)

    return iem


def _subject_terms(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the weight of each term: one for a whole subject, and one for any fraction."""
    counted = np.flatnonzero(weights)
    counts = np.ceil(weights)
    if counts.sum() > len(counted) + _MAX_ADDED_TERMS:
        warn(
            f"The weights stand for {weights.sum():,.0f} subjects, too many for a term each. Each "
            "row has one term, times its weight, so LOO would leave out a whole row at once."
        )
        return counted, weights[counted]
    rows = np.repeat(np.arange(len(weights)), counts.astype(int))
    first_of_row = np.searchsorted(rows, rows)
    subjects_before = np.arange(len(rows)) - first_of_row
    return rows, np.minimum(weights[rows] - subjects_before, 1.0)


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
        # A caller such as `log_density` may have a value for each term in the block's place.
        flat = ImproperUniform(constraints.real, (), ())
        coefficients = jnp.stack([numpyro.sample(term_name, flat) for term_name in term_names])
        with numpyro.handlers.substitute(data={name: coefficients}):
            return jnp.asarray(numpyro.sample(name, site))
    for j, term_name in enumerate(term_names):
        numpyro.deterministic(term_name, coefficients[j])
    return coefficients


def _is_mild(prior: BlockPrior) -> bool:
    columns = prior.columns
    inverse = columns.unshift(np.zeros(len(prior.terms), bool)) / columns.spread
    return max(np.abs(columns.matrix).max(), np.abs(inverse).max()) <= _MILD

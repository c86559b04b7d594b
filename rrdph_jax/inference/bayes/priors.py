"""Priors on an IEM's coefficients.

By default every logit has a standard deviation of 2.5: the logit at the covariates' means, and the
change in it over one standard deviation of each covariate. Inertia and escalation are centred on 0,
and rewards on the logit of the data's mean reward a visit.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, MultivariateNormal, Normal

from rrdph_jax.errors import ParameterError
from rrdph_jax.models.family import Key, Theta
from rrdph_jax.models.iem import IEMLink
from rrdph_jax.models.setup import Setup

SCALE = 2.5


class BlockPrior(eqx.Module):
    """The prior of one block. By default b + shift @ b has independent normal entries."""

    loc: Float[Any, " k"]
    scale: Float[Any, " k"]
    shift: Float[Any, "k k"]  # only the intercept's row is not zero
    whole: Distribution | None
    single: dict[str, Distribution]
    name: str = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)

    def sample(self) -> Array:
        """Declare the block's sites. It is one site, unless single terms have their own priors."""
        if self.whole is not None and not self.single:
            return numpyro.sample(self.name, self.whole)
        if not self.single:
            root = (jnp.eye(len(self.terms)) - self.shift) * self.scale
            return numpyro.sample(self.name, MultivariateNormal(self.loc, root @ root.T))
        values = jnp.zeros(len(self.terms))
        # The intercept comes first and depends on the others.
        for j, term in reversed(list(enumerate(self.terms))):
            usual = Normal(self.loc[j] - self.shift[j] @ values, self.scale[j])
            value = numpyro.sample(f"{self.name}[{term}]", self.single.get(term, usual))
            values = values.at[j].set(value)
        return numpyro.deterministic(self.name, values)

    def sites(self, values: Theta) -> dict[str, Any]:
        """The sites' values for these coefficients."""
        if not self.single:
            return {self.name: values}
        return {f"{self.name}[{term}]": x for term, x in zip(self.terms, values, strict=True)}

    def describe(self) -> dict[str, str]:
        """Each term's prior in words."""
        texts = {}
        for j, term in enumerate(self.terms):
            given = self.single.get(term, self.whole)
            usual = f"Normal({self.loc[j]:.3g}, {self.scale[j]:.3g})"
            usual += " at the covariates' means" * bool(self.shift[j].any())
            name = type(getattr(given, "base_dist", given)).__name__
            texts[f"{self.name} [{term}]"] = usual if given is None else f"{name}, as given"
        return texts


Priors = tuple[BlockPrior, ...]


def sample_theta(priors: Priors) -> Theta:
    """Declare all the sites, and join their values."""
    return jnp.concatenate([block.sample() for block in priors])


def make_priors(setup: Setup, given: Mapping[Key, Any] | None) -> Priors:
    """The default priors for these data, with those that the user gave in their place."""
    link, data, given = setup.link, setup.data, {} if given is None else given
    if not isinstance(link, IEMLink):
        raise ParameterError("The Bayesian model is for an IEM. For other chains, see to_numpyro.")
    if not isinstance(given, Mapping):
        raise ParameterError("priors: expected a dict keyed by a block or by (block, term).")
    for key, prior in given.items():
        size = len(setup.family.locate(key, "priors"))
        shapes = [(), (size,)] if isinstance(key, str) else [()]
        if not isinstance(prior, Distribution) or prior.shape() not in shapes:
            raise ParameterError(
                f"priors: expected a NumPyro distribution of shape {shapes[-1]} for {key!r}."
            )
        if prior.is_discrete or type(prior).__name__ == "Delta":
            raise ParameterError(f"priors: the prior of {key!r} must be continuous.")
    seen = data.weights * data.has_reward
    rate = seen @ np.asarray(data.reward) / (seen @ np.asarray(data.time)) if seen.any() else 0.5
    shares = np.bincount(setup.chain, data.weights)
    centres = 0.0, 0.0, float(link.layout.law.predictor_of_mean(np.array(rate)))
    blocks = setup.family.terms.items(), link.designs, (shares, shares, None), centres
    return tuple(_block(*block, given) for block in zip(*blocks, strict=True))


def _block(
    named: tuple[str, tuple[str, ...]],
    design: np.ndarray,
    shares: np.ndarray | None,
    centre: float,
    given: Mapping[Key, Any],
) -> BlockPrior:
    name, terms = named
    k = len(terms)
    mean = np.average(design, 0, shares)
    loc, shift = np.full(k, centre), np.zeros((k, k))
    if terms[0] == "Intercept":
        spread = np.sqrt(np.average((design - mean) ** 2, 0, shares))
        spread[spread <= 1e-10 * np.abs(mean)] = 0
        loc[1:], shift[0, 1:] = 0, mean[1:]
    else:
        spread = np.abs(design).max(0)
    single = {key[1]: prior for key, prior in given.items() if key[:1] == (name,)}
    whole = given.get(name)
    if whole is not None and single:
        if whole.shape():
            raise ParameterError(f"priors: {name!r} has both a vector prior and one for a term.")
        whole, single = None, {term: single.get(term, whole) for term in terms}
    elif whole is not None and not whole.event_shape:
        whole = whole.expand((k,)).to_event(1)
    return BlockPrior(
        loc, SCALE / np.where(spread > 0, spread, 1), shift, whole, single, name, terms
    )

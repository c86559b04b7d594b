"""Priors on an IEM's coefficients.

By default every logit has a standard deviation of 2.5: the logit at the covariates' means, and the
change in it over one standard deviation of each covariate. Inertia and escalation are centred on 0,
and rewards on the logit of the data's mean reward a visit. The logs of means and of the dispersion
are centred on the log of the median reward a visit, and log(1 / h) on -1.
"""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import (
    Delta,
    Distribution,
    ExpandedDistribution,
    Independent,
    Normal,
    constraints,
)

from rrdph_jax.errors import ParameterError
from rrdph_jax.inference.bayes.scales import SamplerScale, sampler_scale
from rrdph_jax.models.centres import Centred, centred_blocks
from rrdph_jax.models.family import Key
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.setup import Setup
from rrdph_jax.models.standardised import Standardised

SCALE = 2.5
_USUAL_FRAILTY = -1.0


class BlockPrior(eqx.Module):
    """The prior of one block. Its methods take coefficients on the last axis of an array.

    They are the block's values at the covariates' means: its own, plus `lean` times the reward
    effects. A user's prior is on the coefficients themselves, so it has no lean.
    """

    name: str = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    columns: Standardised
    scale: SamplerScale
    lean: np.ndarray

    @abc.abstractmethod
    def log_prob(self, coefficients: Array) -> Array:
        """The log density."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Draws of the coefficients."""

    @abc.abstractmethod
    def describe(self) -> list[str]:
        """Each term's prior in words."""


class JointPrior(BlockPrior):
    """A user's distribution over the whole block."""

    given: Distribution

    def log_prob(self, coefficients: Array) -> Array:
        return jnp.asarray(self.given.log_prob(coefficients))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.asarray(self.given.sample(key, shape))

    def describe(self) -> list[str]:
        return [_as_given(self.given)] * len(self.terms)


class TermPriors(BlockPrior):
    """Independent normals on the entries of `b + shift @ b`, but for the terms with their own.

    Attributes:
        loc: The normals' means.
        own: The user's priors, by the term's position. Each is on the coefficient itself.
        unshift: Takes the independent values to the coefficients.
    """

    loc: np.ndarray
    own: dict[int, Distribution]
    unshift: np.ndarray

    def log_prob(self, coefficients: Array) -> Array:
        shifted = coefficients + coefficients @ self.columns.shift.T
        densities = jnp.asarray(self._normals.log_prob(shifted))
        for j, prior in self.own.items():
            densities = densities.at[..., j].set(prior.log_prob(coefficients[..., j]))
        return densities.sum(-1)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        values = jnp.asarray(self._normals.sample(key, shape))
        for j, prior in self.own.items():
            values = values.at[..., j].set(prior.sample(jax.random.fold_in(key, j), shape))
        return values @ self.unshift.T

    def describe(self) -> list[str]:
        return [self._describe(j) for j in range(len(self.terms))]

    @property
    def _normals(self) -> Normal:
        return Normal(self.loc, SCALE / self.columns.spread)

    def _describe(self, j: int) -> str:
        if j in self.own:
            return _as_given(self.own[j])
        normal = f"Normal({self.loc[j]:.3g}, {SCALE / self.columns.spread[j]:.3g})"
        is_moved = self.columns.shift[j].any() or self.lean[j].any()
        return f"{normal} at the covariates' means" if is_moved else normal


Priors = tuple[BlockPrior, ...]


def describe_priors(priors: Priors) -> dict[str, str]:
    """Each coefficient's prior in words."""
    return {
        f"{block.name} [{term}]": text
        for block in priors
        for term, text in zip(block.terms, block.describe(), strict=True)
    }


def make_priors(setup: Setup, given: Mapping[Key, Distribution] | None) -> Priors:
    """The default priors for these data, with those that the user gave in their place."""
    family = setup.family
    if not isinstance(family, IEMFamily):
        raise ParameterError("The Bayesian model is for an IEM. For other chains, see to_numpyro.")
    given = {} if given is None else given
    _check_given(family, given)
    blocks = centred_blocks(family, setup.data)
    if "frailty" in blocks:
        blocks["frailty"] = blocks["frailty"]._replace(centre=_USUAL_FRAILTY)
    return tuple(_block_prior(name, family, block, given) for name, block in blocks.items())


def _check_given(family: IEMFamily, given: Mapping[Key, Distribution]) -> None:
    if not isinstance(given, Mapping):
        raise ParameterError("priors: expected a dict keyed by a block or by (block, term).")
    for key, prior in given.items():
        size = len(family.locate(key, "priors"))
        shapes = [(), (size,)] if isinstance(key, str) else [()]
        if not isinstance(prior, Distribution) or prior.shape() not in shapes:
            raise ParameterError(
                f"priors: expected a NumPyro distribution of shape {shapes[-1]} for {key!r}."
            )
        if prior.is_discrete or isinstance(_innermost(prior), Delta):
            raise ParameterError(f"priors: the prior of {key!r} must be continuous.")


def _block_prior(
    name: str, family: IEMFamily, block: Centred, given: Mapping[Key, Distribution]
) -> BlockPrior:
    columns = block.columns
    terms = family.terms[name]
    own = {j: given[name, term] for j, term in enumerate(terms) if (name, term) in given}
    whole = given.get(name)
    if whole is not None and not own:
        joint = whole if whole.event_shape else whole.expand((len(terms),)).to_event(1)
        scale = sampler_scale(columns, joint.support)
        return JointPrior(name, terms, columns, scale, 0 * block.lean, joint)
    if whole is not None:
        if whole.shape():
            raise ParameterError(f"priors: {name!r} has both a vector prior and one for a term.")
        own = {j: own.get(j, whole) for j in range(len(terms))}
    supports = [own[j].support if j in own else constraints.real for j in range(len(terms))]
    has_own = np.isin(range(len(terms)), list(own))
    return TermPriors(
        name,
        terms,
        columns,
        sampler_scale(columns, supports),
        lean=block.lean * ~has_own[:, None],
        loc=np.where(columns.constant, block.centre, 0.0),
        own=own,
        unshift=columns.unshift(has_own),
    )


def _innermost(prior: Distribution) -> Distribution:
    """The distribution inside those that only change its shape."""
    while isinstance(prior, Independent | ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _as_given(prior: Distribution) -> str:
    return f"{type(_innermost(prior)).__name__}, as given"

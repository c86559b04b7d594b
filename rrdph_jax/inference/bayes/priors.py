"""Priors on an IEM's coefficients, and the unbounded scale on which a sampler moves them.

By default every logit has a standard deviation of 2.5: the logit at the covariates' means, and the
change in it over one standard deviation of each covariate. Inertia and escalation are centred on 0,
and rewards on the logit of the data's mean reward a visit. The logs of means and of the dispersion
are centred on the log of the median reward a visit, and log(1 / h) on -1. The spread of
group effects is exponential, with a mean of 1.
"""

import abc
import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import (
    Delta,
    Distribution,
    ExpandedDistribution,
    Exponential,
    Independent,
    Normal,
    biject_to,
    constraints,
)
from numpyro.distributions.constraints import Constraint

from rrdph_jax.inference.groups import GroupScores
from rrdph_jax.models import (
    SPREADS,
    Centred,
    IEMFamily,
    Key,
    Penalty,
    Setup,
    Standardised,
    centred_blocks,
    make_penalty,
)
from rrdph_jax.support import ParameterError

SCALE = 2.5
_HALF_LINES = constraints.greater_than, constraints.less_than


class SamplerScale(eqx.Module):
    """The coefficients at a point z are `stretch @ into_supports(z + offset)`.

    Attributes:
        supports: The supports that have bounds, each of one term or of the whole block.
        places: Where each of them applies, as a start and a stop.
        offset: On a half-line z is a logarithm, so this is what takes the units out of it.
        stretch: Takes the units and origins out of the unbounded terms, and leaves the others.
        squeeze: Its inverse.
        log_stretch: The logarithm of its determinant.
    """

    supports: tuple[Constraint, ...]
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)
    offset: np.ndarray
    stretch: np.ndarray
    squeeze: np.ndarray
    log_stretch: np.ndarray

    def coefficients(self, z: Array) -> Array:
        """The coefficients at a point."""
        values = jnp.asarray(z + self.offset)
        for support, place in self._bounded:
            values = values.at[..., place].set(biject_to(support)(values[..., place]))
        return values @ self.stretch.T

    def point(self, coefficients: Array) -> Array:
        """The inverse of `coefficients`. A term outside its support gives NaN."""
        values = jnp.asarray(coefficients @ self.squeeze.T)
        for support, place in self._bounded:
            values = values.at[..., place].set(biject_to(support).inv(values[..., place]))
        return values - self.offset

    def log_jacobian(self, z: Array) -> Array:
        """The logarithm of the Jacobian determinant of `coefficients`."""
        total = jnp.broadcast_to(self.log_stretch, z.shape[:-1])
        for support, place in self._bounded:
            into_support = biject_to(support)
            free = (z + self.offset)[..., place]
            total += into_support.log_abs_det_jacobian(free, into_support(free))
        return total

    def contains(self, coefficients: Array) -> Array:
        """Whether the coefficients lie in the supports."""
        inside = jnp.isfinite(coefficients).all(-1)
        for support, place in self._bounded:
            inside &= support(coefficients[..., place])
        return inside

    @property
    def _bounded(self) -> list[tuple[Constraint, slice]]:
        pairs = zip(self.supports, self.places, strict=True)
        return [(support, slice(*place)) for support, place in pairs]


def sampler_scale(
    columns: Standardised, support: Constraint | Sequence[Constraint]
) -> SamplerScale:
    """The scale for a block with one support for the whole vector, or with one for each term."""
    size = len(columns.spread)
    if isinstance(support, Constraint):
        supports = {(0, size): support}
    else:
        supports = {(j, j + 1): constraints.independent(one, 1) for j, one in enumerate(support)}
    real = type(constraints.real)
    supports = {at: one for at, one in supports.items() if not isinstance(_of_one_entry(one), real)}
    bounded = np.zeros(size, bool)
    half_line = np.zeros(size, bool)
    for (start, stop), one in supports.items():
        bounded[start:stop] = True
        half_line[start:stop] = isinstance(_of_one_entry(one), _HALF_LINES)
    spread = np.where(bounded, 1.0, columns.spread)
    return SamplerScale(
        supports=tuple(supports.values()),
        places=tuple(supports),
        offset=np.where(half_line, -np.log(columns.spread), 0.0),
        stretch=columns.unshift(bounded) / spread,
        squeeze=np.where(bounded[:, None], np.eye(size), columns.matrix),
        log_stretch=np.asarray(-np.log(spread).sum()),
    )


def _of_one_entry(support: Constraint) -> Constraint:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


class BlockPrior(eqx.Module):
    """The prior of one block. Its methods take coefficients on the last axis of an array.

    They are the block's values at the covariates' means: its own, plus `lean` times the block
    `effects`. A user's prior is on the coefficients themselves, so it has no lean.
    """

    name: str = eqx.field(static=True)
    terms: tuple[str, ...] = eqx.field(static=True)
    columns: Standardised
    scale: SamplerScale
    lean: np.ndarray
    effects: str = eqx.field(static=True)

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


class Priors(NamedTuple):
    """The blocks up to the group effects, and the scale on which a sampler moves those."""

    blocks: tuple[BlockPrior, ...]
    groups: GroupScores | None = None


class _UsualSpread(Exponential):
    """The default prior of a spread."""


def describe_priors(priors: Priors) -> dict[str, str]:
    """Each coefficient's prior in words."""
    return {
        f"{block.name} [{term}]": text
        for block in priors.blocks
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
    if size := len(family.groups):
        own = Standardised(
            np.zeros(size, bool), np.zeros((size, size)), np.ones(size), np.eye(size)
        )
        blocks[SPREADS] = Centred(own, 0.0, np.zeros((size, 0)), "", 0.0)
        given = {SPREADS: _UsualSpread(1.0), **given}
    return Priors(tuple(_block_prior(name, family, x, given) for name, x in blocks.items()))


def like_priors(setup: Setup, given: Mapping[Key, Distribution] | None) -> Penalty:
    """A normal penalty near the priors, under which a search finds the posterior's modes.

    A prior that has no mean and variance is stood in for by the default.
    """
    assert isinstance(setup.family, IEMFamily)
    matrix, centre = map(np.array, make_penalty(setup.family, setup.data, SCALE))
    # Single terms come last, so that they overrule their block.
    for key, prior in sorted((given or {}).items(), key=lambda x: isinstance(x[0], tuple)):
        with contextlib.suppress(NotImplementedError):
            moments = np.broadcast_arrays(setup.family.locate(key, ""), prior.mean, prior.variance)
            for place, mean, variance in zip(*moments, strict=True):
                if np.isfinite(mean + variance) and place < len(centre):
                    matrix[place] = (np.arange(matrix.shape[1]) == place) / np.sqrt(variance)
                    centre[place] = mean / np.sqrt(variance)
    return Penalty(matrix, centre)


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
        block = key if isinstance(key, str) else key[0]
        if block in family.group_blocks[1:]:
            raise ParameterError(f"priors: group effects are normal. Give one for {SPREADS!r}.")
        if block == SPREADS and np.any(prior.support(np.full(prior.shape(), -1e-9))):
            raise ParameterError(f"priors: the prior of {key!r} must not allow negative values.")
        if prior.is_discrete or isinstance(_innermost(prior), Delta):
            raise ParameterError(f"priors: the prior of {key!r} must be continuous.")
        if biject_to(prior.support).inverse_shape(prior.shape()) != prior.shape():
            raise ParameterError(
                f"priors: the prior of {key!r} ties its terms to a fixed sum, and each must be "
                "free. For effects that sum to 0, write C(x, contr.sum) in the formula."
            )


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
        return JointPrior(name, terms, columns, scale, 0 * block.lean, block.effects, joint)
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
        effects=block.effects,
        loc=np.where(columns.constant, block.centre + block.prior_shift, 0.0),
        own=own,
        unshift=columns.unshift(has_own),
    )


def _innermost(prior: Distribution) -> Distribution:
    """The distribution inside those that only change its shape."""
    while isinstance(prior, Independent | ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _as_given(prior: Distribution) -> str:
    if isinstance(_innermost(prior), _UsualSpread):
        return "Exponential(1)"
    return f"{type(_innermost(prior)).__name__}, as given"

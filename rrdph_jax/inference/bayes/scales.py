"""The scale on which a sampler moves a block: with no bounds, no units and no origin."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint

from rrdph_jax.models.standardised import Standardised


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

    def with_units(self) -> "SamplerScale":
        """The scale that only removes the bounds, as NumPyro's own would."""
        identity = np.eye(len(self.offset))
        return dataclasses.replace(
            self,
            offset=np.zeros(len(identity)),
            stretch=identity,
            squeeze=identity,
            log_stretch=np.zeros(()),
        )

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
    supports = {place: one for place, one in supports.items() if not _is_unbounded(one)}
    bounded = np.zeros(size, bool)
    half_line = np.zeros(size, bool)
    for (start, stop), one in supports.items():
        bounded[start:stop] = True
        half_line[start:stop] = _is_half_line(one)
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


def _is_unbounded(support: Constraint) -> bool:
    return isinstance(_of_one_entry(support), type(constraints.real))


def _is_half_line(support: Constraint) -> bool:
    return isinstance(_of_one_entry(support), constraints.greater_than | constraints.less_than)

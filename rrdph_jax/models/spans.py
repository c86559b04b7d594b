"""The logits that a block of coefficients can reach, in a form that needs no rows to compare.

Over the subjects, those logits are an affine set: an offset from the fixed coefficients, plus the
span of the free ones' columns. It is described by orthonormal directions and by the part of the
offset that is orthogonal to them, so neither a covariate's origin nor its unit plays a part.

Each of these columns is then multiplied by a *mixer*, a matrix with a few orthonormal rows. Linear
relations between columns survive that, and the columns' known lengths show whether a relation that
holds between the mixtures holds between the columns too.
"""

import hashlib
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rrdph_jax.models.directions import UNMOVED, null_space, rounding, weigh, whitening

_MOST_MIXTURES = 64
# Each mixture pools at least four subjects, so that it shows none of them.
_LEAST_POOL = 3.9
# Logits this close are the same. It is above the rounding of a covariate that is kept in float32.
_SAME = 1e-6


class Span(NamedTuple):
    """One block's logits, mixed. Lengths are root mean squares over the subjects."""

    directions: np.ndarray  # a column for each direction in which the logits are free
    offset: np.ndarray
    offset_length: float  # before mixing
    fitted: np.ndarray  # the logits at the estimates
    error: float  # a bound on the rounding in all of these

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        shares: np.ndarray,
        held: np.ndarray,
        estimates: np.ndarray,
        mixer: scipy.sparse.sparray,
    ) -> "Span":
        """The span of a design, whose rows have these shares. `held` is NaN where it is free."""
        basis = whitening(design, shares, np.isnan(held))
        slopes = weigh(design @ basis, shares)
        directions = slopes @ null_space(null_space(slopes, UNMOVED).T)
        coefficients = np.column_stack([np.nan_to_num(held), estimates])
        offset, fitted = weigh(design @ coefficients, shares).T
        # The second round takes out the rounding of the first, which is large for a timestamp.
        for _ in range(2):
            offset = offset - directions @ (directions.T @ offset)
        error = rounding(design, np.hstack([basis, coefficients]))
        length = float(np.linalg.norm(offset))
        return cls(mixer @ directions, mixer @ offset, length, mixer @ fitted, error)

    def contains(self, other: "Span") -> bool | None:
        """Whether this block can reach all the other's logits; None if the mixtures cannot tell."""
        if len(self.offset) != len(other.offset) or not len(self.offset):
            return None
        tolerance = _SAME + self.error + other.error
        scale = max(self.offset_length, other.offset_length, 1)
        wanted = np.column_stack([other.directions, (other.offset - self.offset) / scale])
        axes, strengths, _ = np.linalg.svd(self.directions, full_matrices=False)
        axes = axes[:, strengths > tolerance]
        strengths = strengths[strengths > tolerance]
        along = axes.T @ wanted
        if np.linalg.norm(wanted - axes @ along, axis=0).max() > 2 * tolerance:
            return False

        # The mixtures fit. If the columns do too, Pythagoras gives their coefficients' lengths.
        expected = np.ones(wanted.shape[1])
        expected[-1] = (other.offset_length**2 - self.offset_length**2) / scale**2
        found = np.sum((along / strengths[:, None]) ** 2, axis=0)
        mismatch = np.abs(found - expected).max()
        if mismatch < 10 * tolerance:
            return True
        is_unique = len(strengths) == self.directions.shape[1]
        if is_unique and mismatch > 10 * tolerance / strengths.min(initial=1):
            return False
        return None

    def differs_from(self, other: "Span") -> bool:
        """Whether one model's two spans show that they were made from different covariates."""
        if len(self.fitted) != len(other.fitted):
            return False
        moved = np.linalg.norm(self.fitted - other.fitted) > _SAME + self.error + other.error
        return bool(moved) or self.contains(other) is False or other.contains(self) is False


def no_mixing(n_rows: int) -> scipy.sparse.sparray:
    """The mixer that keeps every row, with which any two spans can be compared."""
    return scipy.sparse.csr_array(scipy.sparse.identity(n_rows))


def outcome_mixer(outcome: np.ndarray, weights: np.ndarray) -> scipy.sparse.sparray:
    """A mixer that depends on a row only through the rank of its outcome among the distinct ones.

    Outcomes are all that two fits are known to share. So the mixtures are the same for any order of
    the rows, and for weight 2 as for two rows. Saved files hold them: this must never change.
    """
    totals = np.bincount(outcome, weights)
    ranks = np.arange(len(totals))
    for n_mixtures in range(min(_MOST_MIXTURES, len(totals)), 0, -1):
        pool = ranks % n_mixtures
        if np.bincount(pool, totals).min() > _LEAST_POOL:
            break
    else:
        return scipy.sparse.csr_array((0, len(outcome)))
    # Unlike NumPy's random numbers, a hash is the same in every version.
    noise = np.frombuffer(hashlib.shake_128(b"rrdph-jax").digest(len(totals)), np.uint8) - 127.5
    factors = np.sign(noise) + noise / 128
    factors /= np.sqrt(np.bincount(pool, factors**2))[pool]
    entries = factors[outcome] * np.sqrt(weights / totals[outcome])
    places = pool[outcome], np.arange(len(outcome))
    return scipy.sparse.csr_array((entries, places), shape=(n_mixtures, len(outcome)))

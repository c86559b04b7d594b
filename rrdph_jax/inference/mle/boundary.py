"""Finish the way to an optimum on the boundary.

A logit on its way to infinity gains ever less, so an optimiser stops while it still looks finite.
"""

import numpy as np

from rrdph_jax.models.directions import null_space, rounding
from rrdph_jax.models.family import chain_shares, negligible
from rrdph_jax.models.iem import IEMLink
from rrdph_jax.models.setup import Setup

# A logit beyond this may be on that way.
MODERATE = 4.0
_MOST_CANDIDATES = 8


def outward(setup: Setup, theta: np.ndarray) -> list[np.ndarray]:
    """Points that each take a large logit to the boundary, and leave all moderate ones alone."""
    link = setup.link
    if not isinstance(link, IEMLink):
        return []
    limit = -np.log(negligible(setup.data))
    blocks = link.cells(chain_shares(setup.chain, setup.data))
    points = []
    for cells, (low, high) in zip(blocks, link.interiors(MODERATE), strict=True):
        logits = cells.of(theta)
        outer = (logits < low) | (logits > high)
        pending = np.flatnonzero(outer & (np.abs(logits) < limit))[:_MOST_CANDIDATES]
        if not len(pending):
            continue
        slopes = cells.of(setup.basis)
        error = rounding(cells.design, setup.basis[cells.places])
        harmless = null_space(np.unique(slopes[~outer], axis=0), error)
        for cell in pending:
            along = harmless.T @ slopes[cell]
            if np.linalg.norm(along) > max(1e-6, 100 * error):
                change = np.sign(logits[cell]) * (limit + 5) - logits[cell]
                points.append(theta + setup.basis @ harmless @ along * (change / (along @ along)))
    return points

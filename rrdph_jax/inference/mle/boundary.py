"""Finish the way to an optimum on the boundary.

A logit on its way to infinity gains ever less, so an optimiser stops while it still looks finite.
"""

import numpy as np

from rrdph_jax.models.family import negligible, null_space
from rrdph_jax.models.iem import IEMLink
from rrdph_jax.models.setup import Setup

# A logit beyond this may be on that way.
_OUTER = 4.0
_MOST_CANDIDATES = 8


def outward(setup: Setup, theta: np.ndarray) -> list[np.ndarray]:
    """Points that each take a large logit to the boundary, and leave all moderate ones alone."""
    link, limit = setup.link, -np.log(negligible(setup.data))
    if not isinstance(link, IEMLink):
        return []
    places, found = link.split(np.arange(len(theta))), []
    blocks = zip(link.designs, places, link.interiors(_OUTER), strict=True)
    for design, at, (low, high) in blocks:
        logits, slopes = design @ theta[at], design @ setup.basis[at]
        outer = (logits < low) | (logits > high)
        pending = np.flatnonzero(outer & (np.abs(logits) < limit))[:_MOST_CANDIDATES]
        if not len(pending):
            continue
        free = null_space(np.unique(slopes[~outer], axis=0))
        for cell in pending:
            along = free.T @ slopes[cell]
            if along @ along > 1e-12:
                change = np.sign(logits[cell]) * (limit + 5) - logits[cell]
                found.append(theta + setup.basis @ free @ along * (change / (along @ along)))
    return found

"""Finish the way to an optimum on the boundary.

A logit on its way to infinity gains ever less, so an optimiser stops while it still looks finite.
"""

import numpy as np

from rrdph_jax.models.directions import null_space, rounding
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.setup import Setup

_MOST_CANDIDATES = 8
# How far past the boundary a value is taken, in logits.
_MARGIN = 5.0


def outward(setup: Setup, theta: np.ndarray) -> list[np.ndarray]:
    """Points that each take a large logit to the boundary, and leave all moderate ones alone."""
    link = setup.link
    if not isinstance(link, IEMLink):
        return []
    points = []
    for cells in link.informed_cells(setup.chain, setup.data).values():
        side = np.sign(cells.beyond(theta, cells.moderate))
        inside = cells.beyond(theta, cells.interior) == 0
        pending = np.flatnonzero((side != 0) & inside)[:_MOST_CANDIDATES]
        if not len(pending):
            continue
        low, high = cells.interior
        way = np.where(side > 0, high + _MARGIN, low - _MARGIN) - cells.judged_at(theta)
        slopes = cells.slopes(setup.basis)
        error = rounding(cells.design, setup.basis[cells.places])
        harmless = null_space(np.unique(slopes[side == 0], axis=0), error)
        for cell in pending:
            along = harmless.T @ setup.basis[cells.places].T @ cells.judged[cell]
            if np.linalg.norm(along) > max(1e-6, 100 * error):
                points.append(
                    theta + setup.basis @ harmless @ along * (way[cell] / (along @ along))
                )
    return list({point.tobytes(): point for point in points}.values())

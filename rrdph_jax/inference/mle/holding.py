"""Put the fixed values into a start, without losing what the start knew.

Writing 0 over the slope of a calendar year moves every logit by hundreds, onto a plateau that no
optimiser leaves. So the free coefficients make up for the change, as far as they can.
"""

from collections.abc import Mapping

import numpy as np

from rrdph_jax.models.directions import closest_change
from rrdph_jax.models.family import chain_shares
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.predictors import Cells
from rrdph_jax.models.setup import Setup

# A logit on the boundary keeps this much of its weight, which settles what no other logit does.
_LEAST_WEIGHT = 1e-6


def holding(setup: Setup, theta: np.ndarray) -> np.ndarray:
    """The point with the setup's fixed values whose logits are nearest to those at theta.

    A block that has those values already comes back as it is, and so does a free-form theta, in
    which they have no place.
    """
    link = setup.link
    if not isinstance(link, IEMLink):
        return theta
    result = setup.family.values(theta, setup.held)
    if np.array_equal(result, theta):
        return result
    for cells in link.cells(setup.chain, setup.data).values():
        if np.array_equal(result[cells.places], theta[cells.places]):
            continue
        logits = cells.of(theta)
        # The likelihood hardly feels a logit near the boundary, so it must not drag the others.
        weights = cells.shares * np.maximum(np.exp(-_excess(cells, theta)), _LEAST_WEIGHT)
        directions = setup.basis[cells.places]
        # The second round takes out the rounding of the first, which is large for a timestamp.
        for _ in range(2):
            lost = logits - cells.of(result)
            result[cells.places] += closest_change(cells.design, weights, directions, lost)
    return result


def reconciled(setup: Setup, init: np.ndarray) -> np.ndarray:
    """The start of an IEM, for a user's coefficients that may differ from the fixed values.

    They are usually another fit's, whose logits should be kept. But they may have been written for
    the fixed values, with anything in their places; their own logits are then extreme.
    """
    link = setup.link
    assert isinstance(link, IEMLink)
    overwritten = setup.family.theta(init, setup.held)
    start = holding(setup, init)
    for cells in link.cells(setup.chain, setup.data).values():
        excess = _excess(cells, start) - _excess(cells, overwritten)
        if cells.shares @ excess > 1:
            start[cells.places] = overwritten[cells.places]
    return start


def _excess(cells: Cells, theta: np.ndarray) -> np.ndarray:
    """How far each cell lies outside its moderate values."""
    return np.abs(cells.beyond(theta, cells.moderate))


def nearest(setup: Setup, theta: np.ndarray, wanted: Mapping[str, np.ndarray]) -> np.ndarray:
    """From theta, the point whose predictors come nearest to these, over chains and columns."""
    link = setup.link
    assert isinstance(link, IEMLink)
    shares = chain_shares(setup.chain, setup.data)
    result = theta.copy()
    for name, values in wanted.items():
        predictor = link.predictors[name]
        cells = predictor.cells(shares, setup.data)
        target = predictor.as_cells(np.broadcast_to(values, predictor.design.shape[:2]), shares)
        directions = setup.basis[cells.places]
        lost = target - cells.of(result)
        result[cells.places] += closest_change(cells.design, cells.shares, directions, lost)
    return result

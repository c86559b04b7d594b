"""Move an IEM's coefficients by way of its logits: to fixed values, the boundary or its mirror.

Writing 0 over the slope of a calendar year moves every logit by hundreds, onto a plateau that no
optimiser leaves. So the free coefficients make up for each change, as far as they can.
"""

from collections.abc import Mapping

import numpy as np

from rrdph_jax.models.directions import closest_change, null_space, rounding
from rrdph_jax.models.family import chain_shares
from rrdph_jax.models.iem_link import IEMLink
from rrdph_jax.models.predictors import Cells
from rrdph_jax.models.setup import Setup

# A logit on the boundary keeps this much of its weight, which settles what no other logit does.
_LEAST_WEIGHT = 1e-6
_MOST_CANDIDATES = 8
# How far past the boundary a value is taken, in logits.
_MARGIN = 5.0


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
        cells = predictor.cells(shares, link.seen_by(name, setup.data))
        target = predictor.as_cells(np.broadcast_to(values, predictor.design.shape[:2]), shares)
        directions = setup.basis[cells.places]
        lost = target - cells.of(result)
        result[cells.places] += closest_change(cells.design, cells.shares, directions, lost)
    return result


def outward(setup: Setup, theta: np.ndarray) -> list[np.ndarray]:
    """Points that each take a large logit to the boundary, and leave all moderate ones alone.

    A logit on its way to infinity gains ever less, so an optimiser stops while it looks finite.
    """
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
                length = way[cell] / (along @ along)
                points.append(theta + setup.basis @ harmless @ along * length)
    return list({point.tobytes(): point for point in points}.values())


def upright(setup: Setup, theta: np.ndarray) -> np.ndarray:
    """The mirror image of theta if its bottom level pays more than its top, and else theta itself.

    The first reward that differs between the two decides.
    Known exits, uneven rungs, fixed values or a formula without an intercept may leave it no image.
    """
    link = setup.link
    if not isinstance(link, IEMLink) or link.initial is None or not np.isfinite(theta).all():
        return theta
    steps = np.diff(link.layout.line)
    if setup.data.sides.any() or not np.array_equal(steps, steps[::-1]):
        return theta
    linear = {name: np.asarray(own.linear(theta)) for name, own in link.predictors.items()}
    image = {
        "inertia": linear["inertia"][:, ::-1],
        "escalation": -linear["escalation"][:, ::-1],
        "initial": linear["initial"][:, ::-1] - linear["initial"][:, -1:],
    }
    rises = []
    for key, own, part in zip(link.reward_keys, link.rewards, link.layout.parts, strict=True):
        means, others = np.hsplit(linear[key], [own.n_levels])
        image[key] = np.hstack([means[:, ::-1], others])
        rises.append(part.law.estimated[0].sign * (means[0, -1] - means[0, 0]))
    if next(filter(None, rises), 0) >= 0:
        return theta
    turned = nearest(setup, theta, image)
    shares = chain_shares(setup.chain, setup.data)
    misses = [
        own.as_cells(own.linear(turned) - image[x], shares) for x, own in link.predictors.items()
    ]
    return turned if np.abs(np.concatenate(misses)).max() < 1e-6 else theta

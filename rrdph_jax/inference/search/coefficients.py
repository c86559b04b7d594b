"""Move an IEM's coefficients by way of its logits: to fixed values, the boundary or its mirror.

Writing 0 over the slope of a calendar year moves every logit by hundreds, onto a plateau that no
optimiser leaves. So the free coefficients make up for each change, as far as they can.
"""

from collections.abc import Mapping

import numpy as np

from rrdph_jax.laws import MODERATE
from rrdph_jax.models import (
    Cells,
    IEMLink,
    Setup,
    closest_change,
    null_space,
    rounding,
)

# A logit on the boundary keeps this much of its weight, which settles what no other logit does.
_LEAST_WEIGHT = 1e-6
_MOST_CANDIDATES = 8
# How far past the boundary a value is taken, in logits.
_MARGIN = 5.0
# Of the way from the boundary to the moderate values.
_SHARES_OF_THE_WAY = [0.6, 0.7, 0.8, 0.9, 0.99]
_SAME_PLACE = 0.25  # in logits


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
    result = theta.copy()
    for name, values in wanted.items():
        predictor, shares = link.predictors[name], link.shares(name, setup.chain, setup.data)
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


def inward(setup: Setup, theta: np.ndarray) -> list[np.ndarray]:
    """Points that bring all that has gone far towards the boundary ever nearer to moderate values.

    A long step can pass an optimum and land on the plateau beyond it, where there is no gradient.
    Values may also run out together, along a ridge on which only their difference counts. So the
    first points move them all equally far, and the last ones move each as far as it needs.
    """
    link = setup.link
    assert isinstance(link, IEMLink)
    blocks = link.informed_cells(setup.chain, setup.data).values()

    def brought_back(share: float, equally: bool) -> np.ndarray:
        point = theta.copy()
        # One size may be judged beside another, and so be far out once that has come back.
        for cells in [*blocks] * 2:
            moderate, interior = np.array(cells.moderate), np.array(cells.interior)
            is_far = cells.beyond(point, tuple((moderate + interior) / 2)) != 0
            if not is_far.any():
                continue
            way = -cells.beyond(point, tuple(share * moderate + (1 - share) * interior)) * is_far
            if equally:
                way = np.sign(way) * np.abs(way[is_far]).min()
            directions = setup.basis[cells.places]
            point[cells.places] += closest_change(cells.design, cells.shares, directions, way)
        return point

    points = [brought_back(x, equally) for equally in (True, False) for x in _SHARES_OF_THE_WAY]
    return list({x.tobytes(): x for x in points if not np.array_equal(x, theta)}.values())


def are_at_one_place(
    setup: Setup, a: np.ndarray, b: np.ndarray, *, within: float = _SAME_PLACE
) -> bool:
    """Whether two points give about the same chains, however far out an extreme value lies."""
    link = setup.link
    assert isinstance(link, IEMLink)
    for cells in link.informed_cells(setup.chain, setup.data).values():
        first, second = (np.clip(cells.judged_at(x), *cells.moderate) for x in (a, b))
        if np.abs(first - second).max() > within:
            return False
    return True


def with_rewards_reversed(setup: Setup, theta: np.ndarray) -> list[np.ndarray]:
    """Points at which the levels pay in the opposite order: for each reward, and for all at once.

    With high escalation a path runs straight through the levels, and totals hardly show the order.
    The last point also has the opposite escalation, so that the same rewards stay the rare ones.
    """
    link = setup.link
    assert isinstance(link, IEMLink)
    turned = _reversed_rewards(link, theta)
    choices = [{key: x} for key, x in turned.items()] + [turned] * (len(turned) > 1)
    points = [nearest(setup, theta, wanted) for wanted in choices]
    # Steady totals can tell apart levels that pay very nearly alike.
    if all(are_at_one_place(setup, x, theta, within=1e-6) for x in points):
        return []
    opposite = -np.clip(link.escalation.linear(theta), -MODERATE, MODERATE)
    return [*points, nearest(setup, theta, turned | {"escalation": opposite})]


def _reversed_rewards(link: IEMLink, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Each reward's predictor, with the columns of its levels in the opposite order."""
    turned = {}
    for key, own in zip(link.reward_keys, link.rewards, strict=True):
        means, others = np.hsplit(np.asarray(own.linear(theta)), [own.n_levels])
        turned[key] = np.hstack([means[:, ::-1], others])
    return turned


def upright(setup: Setup, theta: np.ndarray) -> np.ndarray:
    """The mirror image of theta if its bottom level pays more than its top, and else theta itself.

    The first reward that differs between the two decides.
    """
    link = setup.link
    if not isinstance(link, IEMLink):
        return theta
    for own, part in zip(link.rewards, link.layout.parts, strict=True):
        means = np.asarray(own.linear(theta))[0, : own.n_levels]
        if rise := part.law.estimated[0].sign * (means[-1] - means[0]):
            return mirrored(setup, theta) if rise < 0 else theta
    return theta


def mirrored(setup: Setup, theta: np.ndarray) -> np.ndarray:
    """The same distribution with its levels numbered from the top; theta itself if there is none.

    That takes a free start. Known exits, uneven rungs, fixed values or a formula without an
    intercept may still leave it no image.
    """
    link = setup.link
    assert isinstance(link, IEMLink)
    if link.initial is None or not np.isfinite(theta).all():
        return theta
    steps = np.diff(link.layout.line)
    if setup.data.sides.any() or not np.array_equal(steps, steps[::-1]):
        return theta
    linear = {name: np.asarray(own.linear(theta)) for name, own in link.predictors.items()}
    image = {
        "inertia": linear["inertia"][:, ::-1],
        "escalation": -linear["escalation"][:, ::-1],
        "initial": linear["initial"][:, ::-1] - linear["initial"][:, -1:],
        **_reversed_rewards(link, theta),
    }
    turned = nearest(setup, theta, image)
    for term in (x for x in setup.family.groups if x.block == "escalation"):
        turned[setup.family.locate(term.name, "")] *= -1
    misses = [
        own.as_cells(own.linear(turned) - image[x], link.shares(x, setup.chain, setup.data))
        for x, own in link.predictors.items()
    ]
    return turned if np.abs(np.concatenate(misses)).max() < 1e-6 else theta

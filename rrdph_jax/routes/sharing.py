"""Group the rows of a chain whose saddle points lie close enough to share a contour."""

import numpy as np

from rrdph_jax.recursions.chain import Rows

# Times within this ratio share a contour. Up to 4 they stay apart: which states a path can visit,
# and so where the first pole is, changes with every step.
TIME_RATIO = 1.6
# The width of a group in the reward per visit, in standard deviations of the least variable reward
# with that mean. A row z deviations from its contour's saddle loses a factor exp(z^2 / 2).
WIDTH = 5.0
# Short paths are far from normal, so they are grouped as tightly as if they were this much longer.
EXTRA_VISITS = 12


def share_contours(rows: Rows, share: bool) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Each contour's central outcome and least reward, longest first, and each row's contour."""
    if not share or not len(rows.time):
        order = np.argsort(-rows.time, kind="stable")
        return Rows(*(x[order] for x in rows)), rows.reward[order], np.argsort(order)
    band = np.where(rows.time <= 4, -rows.time, np.log(rows.time / 4) // np.log(TIME_RATIO))
    family = label(rows.chain, rows.event, band)
    # This transform gives a sum of geometric rewards a constant variance.
    level = 2 * np.arcsinh(np.sqrt(rows.reward / rows.time))
    low, high = _extremes(level, family)
    span = (high - low) * np.sqrt(_extremes(rows.time, family)[1] + EXTRA_VISITS)
    share_of_span = (level - low[family]) / (high - low + 1e-9)[family]
    owner = label(family, np.floor(share_of_span * np.ceil(span / WIDTH)[family]))

    time = _extremes(rows.time, owner)[1]
    reward = np.rint(time * np.sinh(sum(_extremes(level, owner)) / 4) ** 2).astype(np.int64)
    first = np.unique(owner, return_index=True)[1]
    order = np.argsort(-time, kind="stable")
    top = Rows(*(x[order] for x in (rows.chain[first], time, reward, rows.event[first])))
    return top, _extremes(rows.reward, owner)[0][order], np.argsort(order)[owner]


def label(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of the columns, in sorted order."""
    order = np.lexsort(columns[::-1])
    new = np.any([column[order][1:] != column[order][:-1] for column in columns], axis=0)
    labels = np.zeros(len(order), np.int64)
    labels[order[1:]] = np.cumsum(new)
    return labels


def merge(rows: Rows) -> tuple[Rows, np.ndarray]:
    """The distinct rows, and for each given row its place among them."""
    place = label(*rows)
    first = np.unique(place, return_index=True)[1]
    return Rows(*(x[first] for x in rows)), place


def _extremes(values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value for each label."""
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
    return np.minimum.reduceat(values[order], starts), np.maximum.reduceat(values[order], starts)

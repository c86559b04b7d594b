"""Group the rows of a chain whose saddle points lie close enough to share a contour."""

import numpy as np

from rrdph_jax.arrays import AnyArray, first_of_each, label
from rrdph_jax.fast.contour import Targets
from rrdph_jax.fast.layout import Rows
from rrdph_jax.fast.schedules import Reach

# Times within this ratio share a contour. Up to 4 they stay apart: which states a path can visit,
# and so where the first pole is, changes with every step.
TIME_RATIO = 1.6
# The width of a group in the reward per visit, in standard deviations of the least variable reward
# with that mean. A row z deviations from its contour's saddle loses a factor exp(z^2 / 2).
WIDTH = 5.0
# Short paths are far from normal, so they are grouped as tightly as if they were this much longer.
EXTRA_VISITS = 12


def own_targets(rows: Rows, reach: int) -> Targets:
    """A contour for each row."""
    return Targets(rows, rows.reward, _skip(rows.time, rows.time, reach))


def share_contours(rows: Rows, reach: Reach, share: bool) -> tuple[Targets, np.ndarray]:
    """The contours, longest first, and each row's contour."""
    if not share or not len(rows.time):
        order = np.argsort(-rows.time, kind="stable")
        return own_targets(rows.take(order), reach.longest), np.argsort(order)
    band = np.searchsorted(_last_times(reach, rows.time.max()), rows.time)
    family = label(rows.chain, rows.event, band)
    # This transform gives a sum of geometric rewards a constant variance.
    level = 2 * np.arcsinh(np.sqrt(rows.reward / rows.time))
    low, high = _extremes(level, family)
    span = (high - low) * np.sqrt(_extremes(rows.time, family)[1] + EXTRA_VISITS)
    share_of_span = (level - low[family]) / (high - low + 1e-9)[family]
    owner = label(family, np.floor(share_of_span * np.ceil(span / WIDTH)[family]))

    first_time, last_time = _extremes(rows.time, owner)
    middle_level = sum(_extremes(level, owner)) / 2
    reward = np.rint(last_time * np.sinh(middle_level / 2) ** 2).astype(np.int64)
    first = first_of_each(owner)
    top = Rows(rows.chain[first], last_time, reward, rows.event[first])
    least_reward = _extremes(rows.reward, owner)[0]
    skip = _skip(first_time, last_time, reach.longest)
    order = np.argsort(-last_time, kind="stable")
    return Targets(top, least_reward, skip).take(order), np.argsort(order)[owner]


def _last_times(reach: Reach, longest: int) -> list[int]:
    """The last time of each band."""
    times = [1, 2, 3, 4]
    while (last := times[-1]) < longest:
        limit = reach.longest if last < reach.longest else last + reach.window
        times.append(min(round(last * TIME_RATIO), limit))
    return times


def _skip(first_time: AnyArray, last_time: AnyArray, reach: int) -> AnyArray:
    return (last_time > reach) * (first_time - 1)


def _extremes(values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value for each label."""
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
    return np.minimum.reduceat(values[order], starts), np.maximum.reduceat(values[order], starts)

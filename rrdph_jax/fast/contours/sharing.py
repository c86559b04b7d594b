"""Group the rows of a chain whose saddle points lie close enough to share a contour."""

from typing import Any

import numpy as np
from jax import ops

from rrdph_jax.fast.contours.integration import Targets
from rrdph_jax.fast.layout import Rows
from rrdph_jax.fast.schedules import Reach
from rrdph_jax.support import AnyArray, first_of_each, label, namespace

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
    targets, owner = shared_targets(rows, reach, rows.time.max())
    targets = targets.take(first_of_each(owner))
    order = np.argsort(-targets.top.time, kind="stable")
    return targets.take(order), np.argsort(order)[owner]


def shared_targets(rows: Rows, reach: Reach, max_time: int) -> tuple[Targets, Any]:
    """For each row, the contour that it shares and that contour's number. Rows may be traced."""
    xp = namespace(*rows)
    band = xp.searchsorted(np.array(_last_times(reach, max_time)), rows.time)
    family = label(-band, rows.chain, rows.event)
    # This transform gives a sum of geometric rewards a constant variance.
    level = 2 * xp.arcsinh(xp.sqrt(rows.reward / rows.time))
    low, high = _extremes(level, family)
    span = (high - low) * xp.sqrt(_extremes(rows.time, family)[1] + EXTRA_VISITS)
    owner = label(family, xp.floor((level - low) / (high - low + 1e-9) * xp.ceil(span / WIDTH)))

    first_time, last_time = _extremes(rows.time, owner)
    middle_level = sum(_extremes(level, owner)) / 2
    reward = xp.rint(last_time * xp.sinh(middle_level / 2) ** 2).astype(np.int64)
    top, least_reward = (
        rows._replace(time=last_time, reward=reward),
        _extremes(rows.reward, owner)[0],
    )
    return Targets(top, least_reward, _skip(first_time, last_time, reach.longest)), owner


def _last_times(reach: Reach, longest: int) -> list[int]:
    """The last time of each band."""
    times = [1, 2, 3, 4]
    while (last := times[-1]) < longest:
        limit = reach.longest if last < reach.longest else last + reach.window
        times.append(min(round(last * TIME_RATIO), limit))
    return times


def _skip(first_time: AnyArray, last_time: AnyArray, reach: int) -> AnyArray:
    return (last_time > reach) * (first_time - 1)


def _extremes(values: Any, labels: Any) -> tuple[Any, Any]:
    """For each row, the least and the greatest value among those with its label."""
    if namespace(values, labels) is not np:
        least, most = (x(values, labels, len(labels)) for x in (ops.segment_min, ops.segment_max))
        return least[labels], most[labels]
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
    low, high = (x.reduceat(values[order], starts) for x in (np.minimum, np.maximum))
    return low[labels], high[labels]

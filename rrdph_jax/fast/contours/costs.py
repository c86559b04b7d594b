"""What contours cost, in nanoseconds of a value and gradient on one CPU core."""

from collections.abc import Sequence

import numpy as np

from rrdph_jax.fast.contours.integration import Targets
from rrdph_jax.fast.layout import Layout

SINGLE_NODES = 48
SHARED_NODES = 64

_NODE_VISIT = 5.0  # one state at one node for one visit
_NODE_PRODUCT = 2.0  # one product of a squaring at one node
_NODE_ROW = 14.0  # one node for one row
_NODE = 200.0  # setting up one node


def single_cost(layout: Layout, time: float) -> float:
    """The cost of a row that has a contour of its own."""
    return SINGLE_NODES * (time * layout.n_states * _NODE_VISIT + _NODE)


def node_cost(layout: Layout, target: Targets) -> np.ndarray:
    """The cost of one node of each contour."""
    d = layout.n_states
    visits = (target.top.time - target.skip) * d * _NODE_VISIT
    squarings = np.log2(np.maximum(target.skip, 1)) * d**3 * _NODE_PRODUCT
    return _NODE + visits + squarings


def rows_cost(n_rows: int) -> float:
    """The cost of summing up so many rows, for one node."""
    return n_rows * _NODE_ROW


def sharing_pays(layout: Layout, alone: Sequence[Targets], shared: Sequence[Targets]) -> bool:
    """Whether shared contours, which need more nodes, beat one contour for each row."""
    cost_alone, cost_shared = (
        sum(node_cost(layout, x).sum() for x in xs) for xs in (alone, shared)
    )
    return bool(cost_shared * SHARED_NODES < 0.8 * cost_alone * SINGLE_NODES)

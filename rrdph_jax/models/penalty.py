"""A weak normal prior on the standardised coefficients, which keeps a fit off its boundaries."""

import numbers
import sys
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.support import AnyArray, ParameterError, option

USUAL_SCALE = 3.0


class Penalty(NamedTuple):
    """The entries of matrix @ theta - centre are standard normal."""

    matrix: Float[AnyArray, "*datasets k p"]
    centre: Float[AnyArray, "*datasets k"]

    def at(self, theta: AnyArray) -> Array | np.floating:
        """What the prior takes off the log-likelihood."""
        scores = self.matrix @ theta - self.centre
        return scores @ scores / 2


def checked_scale(penalty: object) -> float | None:
    """The prior's standard deviation, from a `penalty` argument; None if there is no prior."""
    if penalty is None or isinstance(penalty, bool | np.bool_):
        return USUAL_SCALE if penalty else None
    if not isinstance(penalty, numbers.Real) or penalty < 0 or not penalty <= sys.float_info.max:
        raise ParameterError(
            f"{option('penalty')}: expected True, or the prior's standard deviation, such as "
            f"{USUAL_SCALE:g}; got {penalty!r}."
        )
    return float(penalty) or None

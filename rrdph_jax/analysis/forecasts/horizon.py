"""How far ahead a forecast looks, and what each step from now counts for."""

import dataclasses
import math
import numbers

import numpy as np
from jaxtyping import Float

from rrdph_jax.analysis.estimates import expectations
from rrdph_jax.core import Chain
from rrdph_jax.support import ParameterError, checked_count, option


@dataclasses.dataclass(frozen=True)
class Horizon:
    """The next `steps` steps, or all for None. The k-th counts v^k, with v = 1 / (1 + discount)."""

    steps: int | None
    discount: float = 0.0

    @classmethod
    def checked(cls, steps: int | None, discount: float) -> "Horizon":
        """From a user's arguments."""
        if not isinstance(discount, numbers.Real) or not -1 < discount < math.inf:
            raise ParameterError(
                f"{option('discount')}: expected a rate a step above -1, such as 0.008; "
                f"got {discount!r}."
            )
        count = None if steps is None else checked_count(steps, option("horizon"), least=1)
        return cls(count, float(discount))

    @property
    def end(self) -> float:
        """The last step that counts."""
        return math.inf if self.steps is None else self.steps

    @property
    def force(self) -> float:
        """-log v, which actuaries call the force of interest."""
        return math.log1p(self.discount)

    def between(self, after: int, until: float) -> "Horizon":
        """Its steps from after the first of these up to the second, counted from there."""
        count = max(min(self.end, until) - after, 0)
        return Horizon(None if math.isinf(count) else int(count), self.discount)

    def annuity(self, after: np.ndarray, count: np.ndarray) -> np.ndarray:
        """What `count` steps in a row count for together, once `after` steps have passed."""
        if not self.discount:
            return count
        return np.exp(-self.force * after) * -np.expm1(-self.force * count) / self.discount

    def worth(
        self, chains: Chain, earnings: Float[np.ndarray, "chains d k"]
    ) -> Float[np.ndarray, "chains d k"]:
        """The discounted earnings that lie ahead of a next visit to each state.

        It is infinite where that sum does not converge.
        """
        found = expectations.totals(chains, earnings, self.steps, self.discount)
        return np.where(np.isnan(found), np.where(earnings.any(1, keepdims=True), np.inf, 0), found)

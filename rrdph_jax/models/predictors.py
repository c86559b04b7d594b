"""The parts of an IEM that are linear in theta: the moves' logits, the start's, and the rewards'.

A predictor has a value for each chain and *column*, which is a level or a parameter of the law.
An axis along which nothing varies has length 1.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.arrays import AnyArray
from rrdph_jax.data.observations import Observations
from rrdph_jax.models.family import Theta, negligible
from rrdph_jax.models.m_step import closed_form, newton
from rrdph_jax.models.penalty import Penalty

# A logit beyond this may be on its way to the boundary.
MODERATE = 4.0

Range = tuple[np.ndarray | float, np.ndarray | float]


class Cells(NamedTuple):
    """The values of a predictor through which the subjects tell of its coefficients."""

    design: np.ndarray
    offset: np.ndarray
    shares: np.ndarray  # each cell's weight, which is above 0
    places: np.ndarray  # the coefficients' positions in theta
    # The design by which a cell is judged to be in the two ranges below, or not.
    judged: np.ndarray
    judged_offset: np.ndarray
    moderate: Range
    interior: Range  # outside this it is on the boundary

    def of(self, theta: np.ndarray) -> np.ndarray:
        """The cells' values."""
        return self.slopes(theta) + self.offset

    def slopes(self, basis: np.ndarray) -> np.ndarray:
        """The slopes of the cells' values along each column of a basis."""
        return self.design @ basis[self.places]

    def judged_at(self, theta: np.ndarray) -> np.ndarray:
        """The values that are held against the ranges."""
        return self.judged @ theta[self.places] + self.judged_offset

    def beyond(self, theta: np.ndarray, limits: Range) -> np.ndarray:
        """How far each cell lies above a range, or minus how far below it."""
        values = self.judged_at(theta)
        return values - np.clip(values, *limits)


class Predictor(eqx.Module):
    """A design, the coefficients that it takes, and an offset that is added to their product."""

    design: Float[AnyArray, "*datasets chains columns k"]
    offset: Float[AnyArray, "*datasets chains columns"]
    places: tuple[int, ...] = eqx.field(static=True)
    per_chain: bool = eqx.field(static=True)
    column_shares: tuple[float, ...] = eqx.field(static=True)

    # Whether its values are probabilities, whose expected counts the E-step gives.
    is_counted: ClassVar[bool] = True

    def own(self, theta: AnyArray) -> AnyArray:
        """The rows of theta, or of a basis, that belong to this predictor."""
        return theta[np.array(self.places)]

    def linear(self, theta: AnyArray) -> AnyArray:
        """The logits or the logs, over chains and columns."""
        return self.slopes(theta) + self.offset

    def slopes(self, basis: AnyArray) -> AnyArray:
        """The slopes of `linear` along each column of a basis."""
        return self.design @ self.own(basis)

    @abc.abstractmethod
    def log_values(self, theta: Theta) -> Array:
        """The logs of `values`."""

    def values(self, theta: Theta) -> Array:
        """What the chains are made of."""
        return jnp.exp(self.log_values(theta))

    @abc.abstractmethod
    def ranges(self, data: Observations) -> tuple[Range, Range]:
        """The moderate values of each column, and those that are not on the boundary."""

    def as_cells(self, array: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """An array over chains and columns, with a row for each cell. Unused chains have none."""
        used = array[shares > 0] if self.per_chain else array
        return used.reshape(-1, *array.shape[2:])

    def cells(self, shares: np.ndarray, data: Observations) -> Cells:
        """The cells, given the chains' shares of these subjects."""
        design = np.asarray(self.design)

        def spread(values: np.ndarray | float) -> np.ndarray:
            return self.as_cells(np.broadcast_to(values, design.shape[:2]), shares)

        weights = np.outer(shares if self.per_chain else 1.0, self.column_shares)
        moderate, interior = ((spread(low), spread(high)) for low, high in self.ranges(data))
        rows = self.as_cells(design, shares)
        offset = spread(np.asarray(self.offset))
        places = np.array(self.places)
        return Cells(rows, offset, spread(weights), places, rows, offset, moderate, interior)

    def maximised(
        self, theta: Theta, counts: Array, basis: Array, penalty: Penalty | None
    ) -> Float[Array, " k"]:
        """The M-step: this predictor's best coefficients for the expected counts."""

        def objective(own: Array) -> Array:
            whole = theta.at[np.array(self.places)].set(own)
            value = jnp.sum(jnp.maximum(counts, 0.0) * self.log_values(whole))
            return value if penalty is None else value - penalty.at(whole)

        return newton(objective, jnp.asarray(self.own(theta)), jnp.asarray(self.own(basis)))

    def padded(self, n_chains: int) -> Self:
        """With more chains, which no row uses."""
        if not self.per_chain:
            return self
        more = ((0, n_chains - len(self.design)), (0, 0), (0, 0))
        # Copies of a real chain are safe to compute at any theta at which that is.
        design, offset = np.pad(self.design, more, "edge"), np.pad(self.offset, more[:2], "edge")
        return dataclasses.replace(self, design=design, offset=offset)


class Logits(Predictor):
    """Choices between two things. The values are the probabilities and then their complements."""

    # Each coefficient has its own cells, so the M-step has a closed form.
    separate: bool = eqx.field(static=True)
    # The logits that are not on the boundary, for a limit of 1.
    unit_interior: tuple[float, float] = eqx.field(static=True, default=(-1.0, 1.0))

    def log_values(self, theta: Theta) -> Array:
        logits = self.linear(theta)
        return jax.nn.log_sigmoid(jnp.stack([logits, -logits]))

    def values(self, theta: Theta) -> Array:
        logits = self.linear(theta)
        return jax.nn.sigmoid(jnp.stack([logits, -logits]))

    def ranges(self, data: Observations) -> tuple[Range, Range]:
        low, high = self.unit_interior
        limit = -np.log(negligible(data))
        return (low * MODERATE, high * MODERATE), (low * limit, high * limit)

    def maximised(
        self, theta: Theta, counts: Array, basis: Array, penalty: Penalty | None
    ) -> Float[Array, " k"]:
        if penalty is not None or not self.separate:
            return super().maximised(theta, counts, basis, penalty)
        design = jnp.reshape(self.design, (-1, len(self.places)))
        start, directions = map(jnp.asarray, (self.own(theta), self.own(basis)))
        return closed_form(design, counts.reshape(2, -1), start, directions)


class Shares(Predictor):
    """A choice of one level. Its cells are the log odds of each pair of levels."""

    def log_values(self, theta: Theta) -> Array:
        return jax.nn.log_softmax(jnp.asarray(self.linear(theta)))

    def ranges(self, data: Observations) -> tuple[Range, Range]:
        limit = -np.log(negligible(data))
        return (-MODERATE, MODERATE), (-limit, limit)

    def as_cells(self, array: np.ndarray, shares: np.ndarray) -> np.ndarray:
        lower, higher = np.triu_indices(array.shape[1], 1)
        return array[0, higher] - array[0, lower]

    def cells(self, shares: np.ndarray, data: Observations) -> Cells:
        pairs = self.as_cells(np.asarray(self.design), shares)
        weights = np.full(len(pairs), 1 / len(self.places))
        zero = np.zeros(len(pairs))
        return Cells(pairs, zero, weights, np.array(self.places), pairs, zero, *self.ranges(data))


class Sizes(Predictor):
    """The parameters of a summed law, in logs: some means, then any dispersion and frailty."""

    kinds: tuple[str, ...] = eqx.field(static=True)  # for each column, the law's field
    is_discrete: bool = eqx.field(static=True)

    is_counted: ClassVar[bool] = False

    def log_values(self, theta: Theta) -> Array:
        return jnp.asarray(self.linear(theta))

    def ranges(self, data: Observations) -> tuple[Range, Range]:
        """Each can only vanish. A size is as good as 0 once no subject's total would show it."""
        limit = -np.log(negligible(data))
        usual = np.log(usual_reward(data))
        # Counts tell a mean down to a fraction of a unit, and a frailty down to 1 / the total.
        finest = min(usual, 0) if self.is_discrete else usual - MODERATE
        precision = max(np.log(_largest_reward(data)) * self.is_discrete, MODERATE)
        # Real totals show any dispersion, unless it is lost beside the frailty.
        of_reals = (usual - MODERATE, usual - limit) if self._is_relative else (-np.inf, -np.inf)
        lowest = {
            "means": (usual - 2, finest - limit),
            "dispersion": (-2, -limit) if self.is_discrete else of_reals,
            "frailty": (-MODERATE, -precision - limit),
        }
        moderate, interior = np.transpose([lowest[kind] for kind in self.kinds])
        return (moderate, np.inf), (interior, np.inf)

    def cells(self, shares: np.ndarray, data: Observations) -> Cells:
        """A covariate scales all of a chain's sizes alike, so they are judged at its mean."""

        def judged(array: AnyArray) -> np.ndarray:
            average = np.tensordot(shares, array, 1) if self.per_chain else np.array(array[0])
            if self._is_relative:
                average[self.kinds.index("dispersion")] -= average[self.kinds.index("frailty")]
            return self.as_cells(np.broadcast_to(average, array.shape), shares)

        cells = super().cells(shares, data)
        return cells._replace(judged=judged(self.design), judged_offset=judged(self.offset))

    @property
    def _is_relative(self) -> bool:
        """Whether the dispersion is judged by its ratio to the frailty."""
        return not self.is_discrete and "frailty" in self.kinds

    def maximised(
        self, theta: Theta, counts: Array, basis: Array, penalty: Penalty | None
    ) -> Float[Array, " k"]:
        """No counts tell of these, so EM moves them by a step of its own."""
        return jnp.asarray(self.own(theta))


def usual_reward(data: Observations) -> float:
    """The median reward of a visit, among the subjects who earned something."""
    paid = (data.weights > 0) & data.has_reward & (np.asarray(data.reward, float) > 0)
    if not paid.any():
        return 1.0
    rates = np.asarray(data.reward)[paid] / np.asarray(data.time)[paid]
    return float(np.quantile(rates, 0.5, weights=data.weights[paid], method="inverted_cdf"))


def _largest_reward(data: Observations) -> float:
    return 1.0 if data.reward is None else float(data.reward[data.weights > 0].max(initial=1))

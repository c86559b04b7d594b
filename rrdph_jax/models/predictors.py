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
from jaxtyping import Array, Float, Int

from rrdph_jax import core
from rrdph_jax.data import Observations
from rrdph_jax.laws import Limits, Parameter, RewardScale
from rrdph_jax.models.family import Theta, negligible
from rrdph_jax.models.penalty import Penalty
from rrdph_jax.support import AnyArray, namespace

# A logit that a count of exactly 0 would send to infinity stops here, where p rounds to 1.
_EDGE = 40.0
_ANY_CHOICE = Parameter("choice", "logit")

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

    design: Float[AnyArray, "*datasets #chains columns k"]
    offset: Float[AnyArray, "*datasets chains columns"]
    places: tuple[int, ...] = eqx.field(static=True)
    per_chain: bool = eqx.field(static=True)
    column_shares: tuple[float, ...] = eqx.field(static=True)
    # What a logit is of, which decides where its boundary lies.
    choice: Parameter = eqx.field(static=True, default=_ANY_CHOICE, kw_only=True)

    # How each column moves with a number that is added to the formula's linear predictor.
    signs: tuple[float, ...] = eqx.field(static=True, default=(1.0,), kw_only=True)

    # The places in theta of each chain's group effects. Those past its end count as 0.
    members: Int[AnyArray, "*datasets chains terms"] | None = eqx.field(default=None, kw_only=True)

    # Whether its values are probabilities, whose expected counts the E-step gives.
    is_counted: ClassVar[bool] = True

    @property
    def n_levels(self) -> int:
        """How many of the columns are for the levels. They come first."""
        return self.design.shape[-2]

    def own(self, theta: AnyArray) -> AnyArray:
        """The rows of theta, or of a basis, that belong to this predictor."""
        return theta[np.array(self.places)]

    def linear(self, theta: AnyArray) -> AnyArray:
        """The logits or the logs without any group effects, over chains and columns."""
        return self.slopes(theta) + self.offset

    def with_groups(self, theta: AnyArray) -> AnyArray:
        """`linear` with the group effects. theta may have a column for each of several points."""
        for_points = (..., *[None] * (theta.ndim - 1))
        values = self.slopes(theta) + self.offset[for_points]
        if self.members is None:
            return values
        xp = namespace(theta, self.members)
        effects = xp.concatenate([theta, 0 * theta[:1]])[xp.minimum(self.members, len(theta))]
        return values + effects.sum(1)[:, None] * np.array(self.signs)[for_points]

    def slopes(self, basis: AnyArray) -> AnyArray:
        """The slopes of `linear` along each column of a basis."""
        return self.design @ self.own(basis)

    @abc.abstractmethod
    def log_values(self, theta: Theta) -> Array:
        """The logs of `values`."""

    def values(self, theta: Theta) -> Array:
        """What the chains are made of."""
        return jnp.exp(self.log_values(theta))

    def limits(self, data: Observations) -> Limits | tuple[Range, Range]:
        """The moderate values of each column, and those that are not on the boundary."""
        return self.choice.limits(RewardScale(-np.log(negligible(data))))

    def as_cells(self, array: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """An array over chains and columns, with a row for each cell. Unused chains have none."""
        used = array[shares > 0] if self.per_chain else array
        return used.reshape(-1, *array.shape[2:])

    def weighted_design(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's row of the design and its weight, given the chains' shares of subjects."""
        weights = np.outer(shares if self.per_chain else 1.0, self.column_shares)
        return self.as_cells(np.asarray(self.design), shares), self.as_cells(weights, shares)

    def cells(self, shares: np.ndarray, data: Observations) -> Cells:
        """The cells, given the chains' shares of these subjects."""

        def spread(values: np.ndarray | float) -> np.ndarray:
            return self.as_cells(np.broadcast_to(values, self.design.shape[:2]), shares)

        moderate, interior = ((spread(low), spread(high)) for low, high in self.limits(data))
        rows, weights = self.weighted_design(shares)
        offset = spread(np.asarray(self.offset))
        places = np.array(self.places)
        return Cells(rows, offset, weights, places, rows, offset, moderate, interior)

    def maximised(
        self, theta: Theta, counts: Array, basis: Array, penalty: Penalty | None
    ) -> Float[Array, " k"]:
        """The M-step: this predictor's best coefficients for the expected counts."""

        def objective(own: Array) -> Array:
            whole = theta.at[np.array(self.places)].set(own)
            value = jnp.sum(jnp.maximum(counts, 0.0) * self.log_values(whole))
            return value if penalty is None else value - penalty.at(whole)

        return core.newton(objective, jnp.asarray(self.own(theta)), jnp.asarray(self.own(basis)))

    def for_rows(self, chain: AnyArray) -> Self:
        """With a chain for each row, which is the one at that row's place in `chain`."""
        if not self.per_chain:
            return self
        return jax.tree.map(lambda x: namespace(chain).asarray(x)[chain], self)

    def with_offset(self, values: AnyArray) -> Self:
        """With a number for each chain added to the formula's linear predictor."""
        offset = self.offset + values[:, None] * np.array(self.signs)
        return dataclasses.replace(self, offset=offset)

    def padded(self, n_chains: int) -> Self:
        """With more chains, which no row uses."""
        if not self.per_chain:
            return self
        # Copies of a real chain are safe to compute at any theta at which that is.
        return self.for_rows(np.arange(n_chains).clip(max=len(self.design) - 1))


class Logits(Predictor):
    """Choices between two things. The values are the probabilities and then their complements."""

    # Each coefficient has its own cells, so the M-step has a closed form.
    separate: bool = eqx.field(static=True)

    def log_values(self, theta: Theta) -> Array:
        logits = self.with_groups(theta)
        return jax.nn.log_sigmoid(jnp.stack([logits, -logits]))

    def values(self, theta: Theta) -> Array:
        logits = self.with_groups(theta)
        return jax.nn.sigmoid(jnp.stack([logits, -logits]))

    def maximised(
        self, theta: Theta, counts: Array, basis: Array, penalty: Penalty | None
    ) -> Float[Array, " k"]:
        if penalty is not None or not self.separate:
            return super().maximised(theta, counts, basis, penalty)
        design = jnp.reshape(self.design, (-1, len(self.places)))
        shares = core.share_of_counts(jnp.maximum(counts.reshape(2, -1) @ design, 0.0))
        best = jnp.clip(jnp.log(shares[0]) - jnp.log(shares[1]), -_EDGE, _EDGE)
        # A coefficient that is fixed, or has no counts, stays where it is.
        return jnp.where((self.own(basis) != 0).any(1) & ~jnp.isnan(best), best, self.own(theta))

    def law_fields(self, values: AnyArray) -> list[AnyArray]:
        """As the rewards' predictor: each field of the law, over chains and levels."""
        return list(values)

    def of_levels(self, logits: np.ndarray) -> np.ndarray:
        """As the rewards' predictor: each level's logit, from the columns' on a last axis."""
        return logits


class Shares(Predictor):
    """A choice of one level. Its cells are the log odds of each pair of levels."""

    def log_values(self, theta: Theta) -> Array:
        return jax.nn.log_softmax(jnp.asarray(self.linear(theta)))

    def as_cells(self, array: np.ndarray, shares: np.ndarray) -> np.ndarray:
        lower, higher = np.triu_indices(array.shape[1], 1)
        return array[0, higher] - array[0, lower]

    def weighted_design(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = self.as_cells(np.asarray(self.design), shares)
        return pairs, np.full(len(pairs), 1 / len(self.places))

    def cells(self, shares: np.ndarray, data: Observations) -> Cells:
        pairs, weights = self.weighted_design(shares)
        zero = np.zeros(len(pairs))
        return Cells(pairs, zero, weights, np.array(self.places), pairs, zero, *self.limits(data))


class Sizes(Predictor):
    """The parameters of a law that has no M-step. The values are the exponentials of `linear`.

    Attributes:
        columns: The law's first parameter for each level, and then the ones that they share.
        rungs: If given, only the bottom and the top have a column, and the others lie between.
    """

    columns: tuple[Parameter, ...] = eqx.field(static=True)
    rungs: tuple[int, ...] | None = eqx.field(static=True)

    is_counted: ClassVar[bool] = False

    @property
    def n_levels(self) -> int:
        return self.columns.count(self.columns[0])

    def log_values(self, theta: Theta) -> Array:
        return jnp.asarray(self.with_groups(theta))

    def limits(self, data: Observations) -> tuple[Range, Range]:
        totals = reward_scale(data)
        ends = np.array([x.limits(totals) for x in self.columns])
        return (ends[:, 0, 0], ends[:, 0, 1]), (ends[:, 1, 0], ends[:, 1, 1])

    def cells(self, shares: np.ndarray, data: Observations) -> Cells:
        """A covariate scales all of a chain's sizes alike, so they are judged at its mean."""
        relative = np.array([[x.relative_to == y.name for y in self.columns] for x in self.columns])

        def judged(array: AnyArray) -> np.ndarray:
            average = np.tensordot(shares, array, 1) if self.per_chain else np.asarray(array[0])
            return self.as_cells(np.broadcast_to(average - relative @ average, array.shape), shares)

        cells = super().cells(shares, data)
        return cells._replace(judged=judged(self.design), judged_offset=judged(self.offset))

    def maximised(
        self, theta: Theta, counts: Array, basis: Array, penalty: Penalty | None
    ) -> Float[Array, " k"]:
        """No counts tell of these, so EM moves them by a step of its own."""
        return jnp.asarray(self.own(theta))

    def law_fields(self, values: AnyArray) -> list[AnyArray]:
        """Each field of the law, over chains and levels."""
        n = self.n_levels
        shared = (x.of_size(values[:, k, None]) for k, x in enumerate(self.columns[n:], start=n))
        return [self.columns[0].of_size(self._on_the_line(values[:, :n])), *shared]

    def of_levels(self, logs: np.ndarray) -> np.ndarray:
        """Each level's predictor, from the columns' on a last axis. They may be complex."""
        logs = logs[..., : self.n_levels]
        # Far from the data, a baseline may be too large or small for exp.
        top = logs.real.max(-1, keepdims=True)
        return np.log(self._on_the_line(np.exp(logs - top))) + top

    def _on_the_line(self, ends: AnyArray) -> AnyArray:
        if self.rungs is None or not max(self.rungs):
            return ends
        height = np.array(self.rungs) / max(self.rungs)
        return ends @ np.array([1 - height, height])


def reward_scale(data: Observations) -> RewardScale:
    """What the rows that count show of the rewards."""
    data = data.stretches
    rarest, weights = -np.log(negligible(data)), data.weights * data.has_reward
    if not weights.any():
        return RewardScale(rarest)
    reward, time = np.asarray(data.totals), np.asarray(data.time)
    usual = 1.0
    if (paid := (weights > 0) & (reward > 0)).any():
        rates = reward[paid] / time[paid]
        usual = np.quantile(rates, 0.5, weights=weights[paid], method="inverted_cdf")
    mean = (weights @ reward) / (weights @ time)
    return RewardScale(rarest, float(usual), float(mean), float(reward[weights > 0].max(initial=1)))

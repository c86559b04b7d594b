"""A fitted model as plain data, which is all that predictions, diagnostics and reports take.

`Fit` and `Posterior` are such records, with methods that call those layers.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rrdph_jax.data import Calendar, Observations, listing, show
from rrdph_jax.models import SPREADS, Family, IEMLink, Link, Model, Span
from rrdph_jax.support import ParameterError


class Rival(NamedTuple):
    """Another optimum, mode or model, for the same rows.

    `gap` is by how much its log-likelihood is lower, each further parameter costing 1 as in AIC.
    """

    fit: "FittedModel"
    gap: float


def place_of_reward(names: Sequence[Any], reward: str | None) -> int:
    """The position of a user's `reward` among the names; by default 0."""
    if reward is not None and reward not in names:
        raise ParameterError(
            f"reward: expected one of {listing(map(show, names))}; got {show(reward)}."
        )
    return 0 if reward is None else list(names).index(reward)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class FittedModel(abc.ABC):
    """A model with estimated parameters.

    Attributes:
        family: The model with its trained formulas.
        held: The fixed values among the flattened parameters, and NaN elsewhere.
        theta: The point estimate, on the optimiser's scale.
        n_obs: The sum of the rows' weights.
        reward_unit: The size of one reward count, in the data's own unit. For a model with
            `rewards`, it is a dict by their names.
        columns: The data's columns for "time", "reward", "event" and "weights".
        data: The rows that were used; None after loading.
        fingerprint: Tells whether two results were made on the same outcomes.
        saved_sketch: What a saved file knows of each formula's columns, in place of `data`.
        saved_longest_time: The longest time in those rows, if the file has it.
        saved_misfits: What the check of those rows found.
        cumulative: Whether the data's rewards were running totals.
        declined: See `Observations`.
        decimal_comma: Likewise.
        calendar: Likewise.
        whole: For one of the `focuses`, the estimate that it is of.
    """

    family: Family
    held: np.ndarray
    theta: np.ndarray
    n_obs: float
    reward_unit: Any
    columns: dict[str, Any]
    data: Observations | None
    fingerprint: str
    saved_sketch: dict[str, Span] | None = None
    saved_longest_time: int | None = None
    saved_misfits: tuple[str, ...] = ()
    cumulative: bool = False
    declined: tuple[str, ...] = ()
    decimal_comma: str | None = None
    calendar: Calendar | None = None
    whole: "FittedModel | None" = None

    # Whether `theta_draws` come from the rivals too.
    draws_cover_rivals: ClassVar[bool] = False

    @property
    def focuses(self) -> "list[Self]":
        """The estimate from the side of each reward. See `Family.focuses`."""
        if self.family.focuses[0] is self.family:
            return [self]
        found = []
        for k, family in enumerate(self.family.focuses):
            focus, name = self._copy(family=family, whole=self), family.reward_names[0]
            focus.reward_unit, focus.columns = (
                self.reward_unit[name],
                self.columns | {"reward": name},
            )
            focus.data = None if self.data is None else self.data.of_reward(k)
            found.append(focus)
        return found

    def _copy(self, **changes: Any) -> Self:
        # `copy` would compute the information, as pickling does.
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def with_new_groups(self, link: Link) -> Self:
        """With an effect for each of a link's groups that is new: 0, give or take its spread."""
        n_new = (link.places.max() + 1 if isinstance(link, IEMLink) else 0) - len(self.theta)
        if n_new <= 0:
            return self
        held = np.append(self.held, np.full(n_new, np.nan))
        wider = self._copy(theta=np.pad(self.theta, (0, n_new)), held=held)
        vars(wider).update(self._of_new_effects(np.resize(self.family.locate(SPREADS, ""), n_new)))
        return wider

    @abc.abstractmethod
    def _of_new_effects(self, spreads: np.ndarray) -> dict[str, Any]:
        """What else changes with new effects, whose spreads have these places in theta."""

    def focus(self, reward: str | None = None) -> Self:
        """The focus on the reward of this name, or by default on the first."""
        return self.focuses[place_of_reward(self.reward_columns, reward)]

    @property
    def reward_columns(self) -> Sequence[Any]:
        """The data's column for each reward."""
        return self.family.reward_names or [self.columns["reward"]]

    @property
    def model(self) -> Model:
        """The model that was given."""
        return self.family.model

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates: the coefficients of an IEM, or a free-form fit's probabilities."""
        return self.family.unflatten(self.family.values(self.theta, self.held))

    @property
    def time_columns(self) -> list[Any]:
        """The columns of its source that the times came from."""
        return [self.columns["time"]] if self.calendar is None else self.calendar.columns

    @property
    def has_subjects(self) -> bool:
        """Whether its rows were read with a subject column."""
        return "subject" in self.columns

    @property
    def has_random_rewards(self) -> bool:
        """Whether each visit pays a random reward, as in an IEM or an RRDPH."""
        return self.family.has_rewards

    @property
    def tail_index(self) -> float:
        """The power h at which the chance of a large total falls; infinite without such a tail."""
        return min(x.family.layout.law.tail_index(x.params) for x in self.focuses)

    @property
    def longest_time(self) -> int | None:
        """The longest time in the rows that were fitted, beyond which all is extrapolation."""
        if self.data is None or self.data.time is None:
            return self.saved_longest_time
        return int(self.data.time[self.data.weights > 0].max())

    @property
    @abc.abstractmethod
    def rivals(self) -> list[Rival]:
        """The other optima and models that are known to fit about as well."""

    @property
    def mode_means(self) -> list[tuple[float, Self]]:
        """Shares, and estimates at one point each, whose answers are to be averaged."""
        return [(1.0, self)]

    @property
    def is_lone_optimum(self) -> bool:
        """Whether the starts ended at several optima, and only one of them here."""
        return False

    @property
    @abc.abstractmethod
    def hidden_directions(self) -> np.ndarray:
        """Columns along which theta leaves the likelihood of its own rows as it is."""

    def averaged_over(self, n: int) -> np.ndarray:
        """The rows of theta over which an expectation is a mean: up to n draws of a posterior."""
        return self.theta[None]

    @abc.abstractmethod
    def theta_draws(self, n: int, seed: int = 0) -> np.ndarray:
        """Up to n rows of theta that show its uncertainty."""

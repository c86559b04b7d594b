"""What inference needs from a model, and the bookkeeping of named parameters."""

import abc
import difflib
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.data import Observations
from rrdph_jax.distributions import Moves
from rrdph_jax.fast import Layout, Table
from rrdph_jax.models.ageing import Ages
from rrdph_jax.models.penalty import Penalty
from rrdph_jax.support import ParameterError, is_concrete, real_array

NO_SIDES = "Only an IEM has a bottom and a top to leave at."
# The block with the standard deviation of each `(1 | column)`.
SPREADS = "spreads"
_FIRST_SPREAD = 0.5

Params = Mapping[str, Any]
Key = str | tuple[str, str]
Theta = Float[Any, " p"]  # a JAX array in compiled code, and a NumPy one on the host


class ChainTable(NamedTuple):
    """A data set's distinct chains, and the probabilities that one starts and that it does not."""

    table: Table
    start: Float[Array, " 2"]


class Link(Protocol):
    """The arrays that turn unconstrained numbers, theta, into the chains of one data set."""

    def probabilities(self, theta: Theta) -> Any:
        """A tree of probabilities, each complement an entry of its own, and of any sizes."""

    def rounding(self, theta: Theta) -> Float[Array, ""] | float:
        """About how much of a logit is lost where the terms of a formula cancel."""

    def given(self, values: Float[Array, " values"]) -> Any:
        """The tree of probabilities, from the flattened `params`."""

    def chains(self, probabilities: Any) -> ChainTable:
        """The chains that these probabilities make."""

    def chains_by_side(self, probabilities: Any) -> ChainTable:
        """The table once for each `Side`, if the model has sides."""

    @property
    def n_chains(self) -> int:
        """How many chains it gives."""

    def padded(self, n_chains: int) -> "Link":
        """This link with at least so many chains, to share a shape with others."""

    def m_step(
        self, theta: Theta, counts: Any, basis: Float[Array, "p r"], penalty: Penalty | None
    ) -> Theta:
        """The best theta + basis u for the expected counts, a tree like the probabilities."""

    @property
    def uncounted(self) -> tuple[int, ...]:
        """The places in theta of sizes, such as means, which the M-step leaves as they are."""

    def counted(self, probabilities: Any) -> Any:
        """The tree without those sizes."""

    def transition_groups(self) -> np.ndarray:
        """For each chain, the first that moves as it does."""

    def grid_groups(self) -> np.ndarray:
        """For each chain, the first that also has its laws for the rewards that need a grid."""


class Geometry(NamedTuple):
    """Directions, in the basis's coordinates, along which the likelihood has no curvature."""

    n_params: int  # how many directions the data can tell at a typical point
    hidden: np.ndarray  # those that leave the distribution as it is
    edge: np.ndarray  # those that move only probabilities as good as 0 or 1


class GroupTerm(NamedTuple):
    """A `(1 | column)` in the formula of this block."""

    block: str
    column: str

    @property
    def name(self) -> str:
        """The block of its effects, and its term among the spreads."""
        return f"{self.block}|{self.column}"


class Family(abc.ABC):
    """A model whose parameters have names and sizes: it has seen its data's columns."""

    model: Any
    layout: Layout
    terms: dict[str, tuple[str, ...]]
    variables: tuple[str, ...] = ()
    # The visit from which on the moves stay as they are.
    last_step = 1
    # The columns of a model with `rewards`, and the ending of each reward's blocks.
    reward_names: tuple[str, ...] = ()
    endings: tuple[str, ...] = ("",)
    # Their spreads and then their effects come last among the parameters.
    groups: tuple[GroupTerm, ...] = ()

    @property
    def group_blocks(self) -> tuple[str, ...]:
        """The blocks of those."""
        return (SPREADS, *(x.name for x in self.groups)) if self.groups else ()

    @property
    def common_blocks(self) -> list[str]:
        """The blocks that come before them, and are common to all groups."""
        return [block for block in self.terms if block not in self.group_blocks]

    @property
    def n_common(self) -> int:
        """How many parameters the common blocks have."""
        return sum(len(self.terms[block]) for block in self.common_blocks)

    def is_category(self, column: Hashable) -> bool:
        """Whether a formula takes this column's values as categories, even if they are numbers."""
        return False

    def refuse_groups(self, what: str, instead: str) -> None:
        """Raise an error if there are group effects."""
        if self.groups:
            raise ParameterError(
                f"{what} takes no group effects, such as (1 | {self.groups[0].column}). {instead}"
            )

    def with_group_defaults(self, params: Any) -> Any:
        """`params` with a first guess at any spreads and effects that it lacks."""
        if not (self.groups and isinstance(params, Mapping)):
            return params
        effects = {term.name: np.zeros(self.shape(term.name)) for term in self.groups}
        return effects | dict(params) | {SPREADS: self._spreads(params)}

    def with_drawn_effects(self, params: Any, rng: np.random.Generator) -> Any:
        """`params`, with the effects that it lacks drawn by its spreads."""
        if not isinstance(params, Mapping) or all(term.name in params for term in self.groups):
            return self.with_group_defaults(params)
        if SPREADS not in params:
            raise ParameterError(
                f"Expected {SPREADS!r} among the parameters, with a standard deviation for "
                f"{', '.join(self.terms[SPREADS])}; or else the effects themselves."
            )
        each = zip(self.groups, self._spreads(params), strict=True)
        drawn = {term.name: rng.normal(0, spread, self.shape(term.name)) for term, spread in each}
        return drawn | dict(params)

    def _spreads(self, params: Params) -> np.ndarray:
        given = params.get(SPREADS, [_FIRST_SPREAD] * len(self.groups))
        return _checked_spreads(self._block(SPREADS, given))

    @property
    def drawn_names(self) -> tuple[str, ...]:
        """What each reward is called among simulated outcomes."""
        return self.reward_names or ("reward",)

    def naming(self, phrase: str) -> str:
        """A phrase such as " of {}" with the first reward's name in it, or "" if it has none."""
        return phrase.format(self.reward_names[0]) if self.reward_names else ""

    @property
    def focuses(self) -> Sequence["Family"]:
        """The family from the side of each reward, with the same theta.

        In a *focus*, one reward comes first and its blocks have no ending. So all that is written
        for one reward serves it, while the likelihood still takes in the others.
        """
        return (self,)

    @property
    def has_rewards(self) -> bool:
        """Whether each visit pays a random reward, as in an IEM or an RRDPH."""
        return "reward" + self.endings[0] in self.terms

    def distributions(self, theta: Any, held: np.ndarray, rows: Any) -> list[Any]:
        """`distribution` for each reward."""
        return [focus.distribution(theta, held, rows) for focus in self.focuses]

    @property
    def labels(self) -> list[tuple[str, str]]:
        """(block, term) for each of the flattened parameters."""
        return [(block, term) for block, terms in self.terms.items() for term in terms]

    @property
    def names(self) -> list[str]:
        """The labels as text."""
        return [f"{block} [{term}]" for block, term in self.labels]

    def shape(self, block: str) -> tuple[int, ...]:
        """The shape of a block of `params`."""
        return (len(self.terms[block]),)

    def flatten(self, params: Params | None) -> Any:
        """Check `params`, and join its blocks into one vector."""
        if not isinstance(params, Mapping) or set(params) != set(self.terms):
            got = list(params) if isinstance(params, Mapping) else type(params).__name__
            raise ParameterError(f"Expected parameters for {list(self.terms)}, got {got}.")
        blocks = [self._block(block, params[block]) for block in self.terms]
        return (np if is_concrete(blocks) else jnp).concatenate(blocks).astype(float)

    def unflatten(self, values: Any) -> dict[str, Any]:
        """Split the last axis into the blocks of `params`."""
        blocks = {}
        start = 0
        for block, terms in self.terms.items():
            stop = start + len(terms)
            blocks[block] = values[..., start:stop].reshape(values.shape[:-1] + self.shape(block))
            start = stop
        return blocks

    def locate(self, key: Key, option: str) -> np.ndarray:
        """The places in the flattened parameters that a block or a (block, term) names."""
        places = [i for i, label in enumerate(self.labels) if key in (label, label[0])]
        if not places:
            known = [repr(name) for name in (*self.terms, *self.labels)]
            nearest = difflib.get_close_matches(repr(key), known, n=3, cutoff=0)
            raise ParameterError(
                f"{option}: there is no parameter {key!r}. The nearest are {', '.join(nearest)}."
            )
        return np.array(places)

    def held(self, fixed: Mapping[Key, Any] | None) -> np.ndarray:
        """The flattened values of `fixed`, with NaN for the parameters that it leaves free."""
        values = np.full(len(self.labels), np.nan)
        if not isinstance(fixed, Mapping | None):
            raise ParameterError("fixed: expected a dict keyed by a block or by (block, term).")
        fixed = fixed or {}
        # Single terms come last, so that they overrule their block.
        for key in sorted(fixed, key=lambda key: isinstance(key, tuple)):
            places = self.locate(key, "fixed")
            given = real_array(fixed[key], "fixed")
            if given.size != len(places) or not np.isfinite(given).all():
                raise ParameterError(
                    f"fixed: expected {len(places)} finite value(s) for {key!r}, got {given}."
                )
            values[places] = given.ravel()
        spreads, effects = np.split(values[self.n_common :], [len(self.groups)])
        _checked_spreads(spreads)
        if not np.isnan(effects).all():
            raise ParameterError(f"fixed: hold the {SPREADS!r} of group effects, and not those.")
        return values

    def _block(self, block: str, given: Any) -> Any:
        values = real_array(given, block)
        shape = self.shape(block)
        if values.shape != shape and not (values.size == math.prod(shape) == 1):
            terms = f" for {', '.join(self.terms[block])}" if len(shape) == 1 else ""
            raise ParameterError(f"{block}: expected shape {shape}{terms}, got {values.shape}.")
        return values.ravel()

    @abc.abstractmethod
    def link(self, frame: Any, held: np.ndarray) -> tuple[Link, np.ndarray]:
        """The link with a chain for each distinct row of covariates, and each row's chain."""

    def joint_link(
        self, frames: Sequence[Any], held: np.ndarray, ages: Ages | None = None, share: bool = True
    ) -> tuple[Link, np.ndarray]:
        """`link` for the rows of several tables in turn, each read in its own way.

        Under `step()` they have these ages, or else have just begun. With `share`, rows that move
        alike share their earlier visits' chains, whatever they pay.
        """
        return self.link(range(sum(map(len, frames))), held)

    def changing_moves(self, theta: Any, rows: Any, ages: Ages | None = None) -> Moves | None:
        """The moves of a subject for each row of covariates, if they change with age."""
        return None

    @abc.abstractmethod
    def bind(self, data: Observations, held: np.ndarray) -> tuple[Link, np.ndarray, np.ndarray]:
        """The link for these rows, each stretch's chain, and the directions for theta to move in.

        A unit along each direction is about a unit of logit.
        """

    @abc.abstractmethod
    def theta(self, values: Any, held: np.ndarray) -> np.ndarray:
        """The theta of the flattened `params`, after those that are held take their values.

        A free-form family takes None for its own start.
        """

    @abc.abstractmethod
    def values(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The flattened `params` at theta."""

    @abc.abstractmethod
    def jacobian(self, theta: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The derivatives of `values` with respect to theta."""

    @abc.abstractmethod
    def distribution(self, theta: Any, held: np.ndarray, rows: Any) -> Any:
        """The distribution at theta: a batch, one for each of `rows`, if there are covariates."""

    @abc.abstractmethod
    def geometry(
        self, link: Any, chain: np.ndarray, data: Observations, theta: np.ndarray, basis: np.ndarray
    ) -> Geometry:
        """What data of this kind can and cannot tell, at theta."""


def _checked_spreads(spreads: np.ndarray) -> np.ndarray:
    if np.any(spreads < 0):
        raise ParameterError(f"{SPREADS}: expected standard deviations, got {spreads}.")
    return spreads


def negligible(data: Observations) -> float:
    """The probability below which an event is not expected at any visit in the data."""
    # An MDPH's data have no times, but its totals are of their order.
    visits = data.time if data.time is not None else np.asarray(data.totals).sum(1)
    return min(1e-4, 0.1 / max(float(data.weights @ visits), 1.0))

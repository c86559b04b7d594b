"""From an IEM's coefficients to the chains of one data set."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax import core
from rrdph_jax.data import Observations, Side
from rrdph_jax.fast import Layout
from rrdph_jax.models.ageing import Ages, Lives
from rrdph_jax.models.directions import whitening
from rrdph_jax.models.family import ChainTable, Family, Theta
from rrdph_jax.models.penalty import Penalty
from rrdph_jax.models.predictors import Cells, Logits, Predictor, Shares, Sizes
from rrdph_jax.support import AnyArray, ParameterError, first_of_each, label, real_array

MOVES = ("inertia", "escalation")
EFFECTS = "reward_effects"

# No usable design loses more of a logit. A larger loss comes from a wild row of weight 0.
_MOST_ROUNDING = 1e-4

Values = dict[str, Array]
Mask = np.ndarray | bool
Offsets = Mapping[str, Any]


class IEMLink(eqx.Module):
    """The predictors of an IEM. Without `initial`, every chain starts at the first level."""

    inertia: Logits
    escalation: Logits
    rewards: tuple[Logits | Sizes, ...]
    initial: Shares | None
    layout: Layout = eqx.field(static=True)
    # Whether offsets that are yet to come give each chain moves of its own.
    has_own_moves: bool = eqx.field(static=True, default=False)
    # How the name of each reward's predictor ends.
    endings: tuple[str, ...] = eqx.field(static=True, default=("",))
    # Under `step()`, what each chain stands for.
    lives: Lives | None = None

    @property
    def n_chains(self) -> int:
        return len(self.inertia.design)

    @property
    def places(self) -> np.ndarray:
        """The places in theta that it reads. Those of new groups lie past the end."""
        predictors = self.predictors.values()
        members = (np.unique(x.members) for x in predictors if x.members is not None)
        return np.concatenate([*(x.places for x in predictors), *members])

    @property
    def reward(self) -> Logits | Sizes:
        """The first reward's predictor."""
        return self.rewards[0]

    @property
    def reward_keys(self) -> tuple[str, ...]:
        """The name of each reward's predictor."""
        return tuple(f"reward{ending}" for ending in self.endings)

    @property
    def predictors(self) -> dict[str, Predictor]:
        """Each predictor by its name."""
        named: dict[str, Predictor] = {"inertia": self.inertia, "escalation": self.escalation}
        named |= dict(zip(self.reward_keys, self.rewards, strict=True))
        return named if self.initial is None else named | {"initial": self.initial}

    def _with(self, changed: Mapping[str, Any], **more: Any) -> "IEMLink":
        """With these predictors in place of those of their names."""
        named = {**self.predictors, **changed}
        rewards = tuple(named.pop(key) for key in self.reward_keys)
        return dataclasses.replace(self, rewards=rewards, **named, **more)

    @property
    def uncounted(self) -> tuple[int, ...]:
        return tuple(place for x in self.rewards if not x.is_counted for place in x.places)

    def seen_by(self, name: str, data: Observations) -> Observations:
        """The rows as a predictor sees them: with its own reward, if it has one."""
        return data.of_reward(self.reward_keys.index(name)) if name in self.reward_keys else data

    def counted(self, probabilities: Values) -> Values:
        return {name: x for name, x in probabilities.items() if self.predictors[name].is_counted}

    def shares(
        self, name: str, chain: np.ndarray, data: Observations, among: Mask = True
    ) -> np.ndarray:
        """Each chain's share in what stretches that follow these chains tell of a predictor."""
        own = data.stretches.weights * among
        weights = np.bincount(chain, own, self.n_chains)
        if self.lives is not None and name in MOVES:
            weights = self.lives.exposure(chain, Ages.of(data, 0), own)
        return weights / weights.sum()

    def cells(self, chain: np.ndarray, data: Observations) -> dict[str, Cells]:
        """Each predictor's cells, for rows that follow these chains."""
        return {name: self.cells_of(name, chain, data) for name in self.predictors}

    def cells_of(self, name: str, chain: np.ndarray, data: Observations) -> Cells:
        """One predictor's."""
        return self.predictors[name].cells(self.shares(name, chain, data), self.seen_by(name, data))

    def basis(self, shares: Callable[[str], np.ndarray], free: np.ndarray) -> np.ndarray:
        """Directions of the `free` coefficients that each move a predictor by about 1."""
        blocks = []
        for name, own in self.predictors.items():
            directions = whitening(*own.weighted_design(shares(name)), free[list(own.places)])
            blocks.append(np.eye(len(free))[:, own.places] @ directions)
        return np.hstack(blocks)

    def matters(self, rewards: Mask, sides: Mask) -> dict[str, Mask]:
        """Whether each predictor bears on outcomes that have a total, or a known side, or not.

        `rewards` may have a column for each reward.
        """
        each = np.transpose(rewards) if np.ndim(rewards) == 2 else [rewards] * len(self.rewards)
        some = dict(zip(self.reward_keys, each, strict=True))
        # With one level, both moves end the chain, so only the side tells them apart.
        some["escalation"] = sides | (self.layout.n_states > 1)
        return {name: some.get(name, True) for name in self.predictors}

    def informed_cells(self, chain: np.ndarray, data: Observations) -> dict[str, Cells]:
        """`cells` for the rows that tell of each predictor. One that none tells of is left out."""
        rows = data.stretches
        return {
            name: self.predictors[name].cells(
                self.shares(name, chain, data, among), self.seen_by(name, rows)
            )
            for name, among in self.matters(rows.seen, rows.sides != Side.UNKNOWN).items()
            if np.any(rows.weights * among)
        }

    def transition_groups(self) -> np.ndarray:
        """For each chain, one that moves as it does at the first visit, and so on from there."""
        return self._alike([])

    def grid_groups(self) -> np.ndarray:
        return self._alike([self.rewards[k] for k in self.layout.axes if self.rewards[k].per_chain])

    def _alike(self, rewards: list[Logits | Sizes]) -> np.ndarray:
        if self.lives is not None:
            return np.asarray(self.lives.first)
        if self.has_own_moves:
            return np.arange(self.n_chains)
        predictors = self.inertia, self.escalation, *rewards
        columns = [np.asarray(x)[:, 0] for own in predictors for x in (own.design, own.offset)]
        members = [own.members for own in predictors if own.members is not None]
        group = label(*np.column_stack(columns + members).T)
        return first_of_each(group)[group]

    def probabilities(self, theta: Theta) -> Values:
        return {name: own.values(theta) for name, own in self.predictors.items()}

    def rounding(self, theta: Theta) -> Float[Array, ""]:
        predictors = self.predictors.values()
        sizes = [(jnp.abs(own.design) @ jnp.abs(own.own(theta))).max() for own in predictors]
        return jnp.minimum(jnp.finfo(float).eps * jnp.stack(sizes).max(), _MOST_ROUNDING)

    def given(self, values: Theta) -> Values:
        return self.probabilities(values)

    def chains(self, probabilities: Values) -> ChainTable:
        # The chains lie along the last axis.
        one_chain = functools.partial(core.iem_chain, n_levels=self.layout.n_states)
        chain = jax.vmap(one_chain, 1, -1)(probabilities["inertia"], probabilities["escalation"])
        shape = chain.initial.shape
        if self.initial is not None:
            chain = chain._replace(initial=jnp.broadcast_to(probabilities["initial"].T, shape))
        law, *others = (
            part.law.of(*(jnp.broadcast_to(x.T, shape) for x in own.law_fields(probabilities[key])))
            for key, own, part in zip(
                self.reward_keys, self.rewards, self.layout.parts, strict=True
            )
        )
        table = self.layout.pack(chain._replace(law=law, others=tuple(others)))
        always_starts = jnp.array([1.0, 0.0])
        return ChainTable(table, always_starts)

    def chains_by_side(self, probabilities: Values) -> ChainTable:
        """The table three times, in the order of `Side`: with both exits, then each alone."""
        table, start = self.chains(probabilities)
        chain = self.layout.unpack(table)
        move = probabilities["inertia"][1]
        up, down = probabilities["escalation"]
        bottom, top = np.eye(self.layout.n_states)[[0, -1], :, None]
        exits = chain.exit, bottom * move[:, 0] * down[:, 0], top * move[:, -1] * up[:, -1]
        tables = [self.layout.pack(chain._replace(exit=exit)) for exit in exits]
        return ChainTable(jnp.concatenate(tables), start)

    def m_step(self, theta: Theta, counts: Values, basis: Array, penalty: Penalty | None) -> Theta:
        best = theta
        for name, own in self.predictors.items():
            coefficients = own.maximised(theta, counts[name], basis, penalty)
            best = best.at[np.array(own.places)].set(coefficients)
        return best

    def for_rows(self, chain: AnyArray, blocks: Collection[str]) -> "IEMLink":
        """With the chain at each row's place in `chain`, ready for offsets in these formulas."""
        rows = {name: own.for_rows(chain) for name, own in self.predictors.items()}
        of_grids = "inertia", "escalation", *(self.reward_keys[k] for k in self.layout.axes)
        has_own_moves = any(_predictor_of(x) in of_grids for x in blocks)
        return self._with(rows, has_own_moves=has_own_moves, lives=None)

    def with_offsets(self, offsets: Offsets) -> "IEMLink":
        """With a number for each chain added to the linear predictors of these formulas."""
        named = {_predictor_of(block): values for block, values in offsets.items()}
        return self._with({name: self.predictors[name].with_offset(x) for name, x in named.items()})

    def padded(self, n_chains: int) -> "IEMLink":
        """With more chains, which no row uses."""
        padded = {name: own.padded(n_chains) for name, own in self.predictors.items()}
        lives = jax.tree.map(lambda x: np.pad(x, (0, n_chains - len(x)), "edge"), self.lives)
        return self._with(padded, lives=lives)


def _predictor_of(block: str) -> str:
    """The predictor to which a formula's offsets are added."""
    return block.replace("reward_effects", "reward", 1)


def linear_blocks(family: Family) -> tuple[str, ...]:
    """The linear predictors of a chain, each of which may have an offset."""
    return *MOVES, *(EFFECTS + ending for ending in family.endings)


def checked_offsets(
    family: Family, offsets: Offsets | None, n_rows: int, n_steps: int | None = None
) -> dict[str, AnyArray]:
    """A user's `offsets`, as an array of floats for each formula that has any.

    With `n_steps`, an array may have a column for each step.
    """
    offsets = {} if offsets is None else offsets
    known = linear_blocks(family)
    if not isinstance(offsets, Mapping) or not set(offsets) <= set(known):
        got = list(offsets) if isinstance(offsets, Mapping) else type(offsets).__name__
        raise ParameterError(
            f"offsets: expected a dict with keys among {', '.join(known)}; got {got}."
        )
    arrays = {block: real_array(x, f"offsets[{block!r}]") for block, x in offsets.items()}
    for block, values in arrays.items():
        if values.shape not in ((n_rows,), (n_rows, n_steps)):
            raise ParameterError(
                f"offsets[{block!r}]: expected shape ({n_rows},), a number for each row, "
                f"{f'or ({n_rows}, {n_steps}) for each step, ' if n_steps else ''}"
                f"got {values.shape}."
            )
    return {block: values.astype(float) for block, values in arrays.items()}

"""How chains and rows are stored: the chains as a table, and the rows as columns of outcomes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from rrdph_jax.core import Chain
from rrdph_jax.laws import Recursion
from rrdph_jax.support import first_of_each, label, namespace, program

# Every grid cell is a probability, so underflow cannot matter to a result above 1e-280.
# Second derivatives form 1 / P^2, hence the square root.
FLOOR = 1e-140
# In a ladder's plan or a history, a total that was not seen.
NO_TOTAL = -1


class Rows(NamedTuple):
    """Outcomes, each with the index of its chain. Padding has time 0.

    With several rewards, `reward` has a last axis of them.
    """

    chain: Int[Any, "..."]
    time: Int[Any, "..."]
    reward: Real[Any, "..."]
    event: Bool[Any, "..."]

    @property
    def totals(self) -> tuple[Any, ...]:
        """An array for each reward."""
        if self.reward.ndim == self.time.ndim:
            return (self.reward,)
        return tuple(self.reward[..., k] for k in range(self.reward.shape[-1]))

    @classmethod
    def of(cls, chain: Any, time: Any, totals: Sequence[Any], event: Any) -> "Rows":
        """The rows with these `totals`."""
        reward = namespace(*totals).stack(totals, axis=-1) if len(totals) > 1 else totals[0]
        return cls(chain, time, reward, event)

    def take(self, chosen: ArrayLike) -> "Rows":
        """The rows at these positions, or under this mask."""
        return Rows(*(x[chosen] for x in self))

    def changes(self, slopes: Array, tangent: Array) -> Array:
        """How each row's value moves with the table, given its slopes in its chain's numbers."""
        return jnp.einsum("n...k,nk->n...", slopes, tangent[self.chain])

    def distinct(self) -> tuple["Rows", np.ndarray]:
        """The distinct rows, and for each given row its place among them."""
        place = label(self.chain, self.time, *self.totals, self.event)
        return self.take(first_of_each(place)), place


Table = Float[Array, "chains numbers"]


@dataclasses.dataclass(frozen=True)
class Layout:
    """How chains are stored as the rows of a table, so that one gather fetches a whole chain.

    `offsets` lists the diagonals of the transition matrix that may be non-zero. Where there are
    `rungs`, each state's mean reward lies so many equal steps along the line from the first
    state's to the last's, and a path matters to its total only through the sum of its rungs.
    Every visit pays `least` beside what its law gives; plans see totals without that.

    Those three are of the first reward. `others` has a layout for each further one.

    Under `by_age` the moves change from visit to visit, and a chain's next visit is the next row.
    """

    n_states: int
    law: Any
    offsets: tuple[int, ...]
    rungs: tuple[int, ...] | None = None
    least: int = 0
    others: tuple["Layout", ...] = ()
    by_age: bool = False

    @classmethod
    def dense(cls, n_states: int, law: Any) -> "Layout":
        """The layout of a chain in which every move may occur."""
        return cls(n_states, law, tuple(range(1 - n_states, n_states)))

    @classmethod
    def joint(cls, parts: Sequence["Layout"]) -> "Layout":
        """The layout of these rewards on one chain."""
        return dataclasses.replace(parts[0], others=tuple(parts[1:]))

    @property
    def parts(self) -> tuple["Layout", ...]:
        """For each reward, the layout that it would have alone."""
        return dataclasses.replace(self, others=()), *self.others

    @property
    def axes(self) -> tuple[int, ...]:
        """The rewards whose totals have no closed form, and so need an axis of a grid."""
        closed = (x.law.has_closed_total(on_a_line=x.rungs is not None) for x in self.parts)
        return tuple(k for k, is_closed in enumerate(closed) if not is_closed)

    @property
    def carried(self) -> tuple[int, ...]:
        """The rewards through whose frailty a history must carry its sum of rungs."""
        return tuple(k for k, x in enumerate(self.parts) if x.law.has_frailty and x.span)

    @property
    def recursion(self) -> Recursion:
        """The recursion that the laws take for these chains."""
        if self.others or self.by_age:
            return Recursion.JOINT if self.axes else Recursion.LADDER
        return self.own_recursion

    @property
    def own_recursion(self) -> Recursion:
        """The recursion that the first law would take alone, under constant moves."""
        return self.law.recursion(on_a_line=self.rungs is not None)

    @property
    def line(self) -> tuple[int, ...]:
        """The rungs that the rewards with additive means share; all 0 if there are none."""
        return max(x.rungs or (0,) * self.n_states for x in self.parts)

    @property
    def span(self) -> int:
        """The highest rung."""
        return max(self.line)

    def pack(self, chain: Chain) -> Float[Array, "... numbers"]:
        """The table row of a chain, or the rows of chains along one trailing axis."""
        flat = chain.transition.reshape(-1, *chain.initial.shape[1:])
        return jnp.concatenate([chain.initial, flat, chain.exit, *jax.tree.leaves(chain.laws)]).T

    def unpack(self, rows: Float[Array, "... numbers"]) -> Chain:
        """The inverse of `pack`."""
        d = self.n_states
        blocks = rows.T.reshape(-1, d, *rows.shape[:-1])
        fields = iter(blocks[d + 2 :])
        law, *others = (x.law.of(*(next(fields) for _ in x.law.field_names())) for x in self.parts)
        return Chain(blocks[0], blocks[1 : d + 1], blocks[d + 1], law, tuple(others))

    def bands(self, transition: Float[Array, "d d ..."]) -> Float[Array, "offsets d ..."]:
        """bands[k, j] = transition[j - offsets[k], j], and 0 outside the matrix."""
        target = jnp.arange(self.n_states)
        source = target - jnp.array(self.offsets)[:, None]
        return transition.at[source, target].get(
            mode="fill", fill_value=0.0, wrap_negative_indices=False
        )

    @property
    def diagonals(self) -> list[tuple[slice, slice]]:
        """The rows and the columns through which each offset's diagonal runs."""
        d = self.n_states
        return [
            (slice(max(-k, 0), d - max(k, 0)), slice(max(k, 0), d + min(k, 0)))
            for k in self.offsets
        ]

    def from_diagonals(self, diagonals: list[Array]) -> Float[Array, "d d chains"]:
        """The matrices with these diagonals, and 0 elsewhere."""
        d = self.n_states
        places = [np.arange(d * d).reshape(d, d)[part].diagonal() for part in self.diagonals]
        entries = jnp.concatenate(diagonals)
        matrices = jnp.zeros((d * d, entries.shape[1]))
        return (
            matrices.at[np.concatenate(places)].set(entries, unique_indices=True).reshape(d, d, -1)
        )

    def advance(self, x: Array, bands: Array) -> Array:
        """The product x T, with the states on the first axis of x."""
        reach = max(map(abs, self.offsets))
        padded = jnp.pad(x, [(reach, reach)] + [(0, 0)] * (x.ndim - 1))
        shifted = [padded[reach - k :][: self.n_states] for k in self.offsets]
        first, *rest = (states * band for states, band in zip(shifted, bands, strict=True))
        return sum(rest, first)

    def transposed(self) -> "Layout":
        """The layout of the transposed transition matrix."""
        return dataclasses.replace(self, offsets=tuple(-k for k in self.offsets))


def table_of(layout: Layout, chains: Chain) -> Table:
    """The table of chains that lie along a first axis."""
    return _table_of(layout, chains._replace(ages=None))


@program("layout")
def _table_of(layout: Layout, chains: Chain) -> Table:
    return jax.vmap(layout.pack)(chains)


class Subset(NamedTuple):
    """Some of a data set's rows, and their places in it."""

    rows: Rows
    places: np.ndarray

    def take(self, chosen: np.ndarray) -> "Subset":
        """The rows at these positions, or under this mask."""
        return Subset(self.rows.take(chosen), self.places[chosen])

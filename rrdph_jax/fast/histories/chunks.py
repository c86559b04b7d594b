"""How subjects' stretches are stored for `histories`: in chunks, which fill a table of slots."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from rrdph_jax.fast.layout import NO_TOTAL, Layout
from rrdph_jax.support import AnyArray, namespace


class Pay(NamedTuple):
    """What stretches paid of one reward.

    Attributes:
        reward: What the law itself paid, or `NO_TOTAL`.
        known_time: With frailty, how many of the subject's visits have a pay that was seen.
        known_reward: What the law paid in those.
    """

    reward: Float[AnyArray, "..."]
    known_time: Float[AnyArray, "..."]
    known_reward: Float[AnyArray, "..."]

    @property
    def is_seen(self) -> Bool[AnyArray, "..."]:
        """Whether each stretch has a total."""
        return self.reward != NO_TOTAL

    def tilt(self, means: Float[AnyArray, "d stretches"]) -> Float[AnyArray, " stretches"]:
        """A factor c on the levels' means that suits each one's subject."""
        usual = means.mean(0).clip(1e-300)
        return (self.known_reward + usual) / ((self.known_time + 1) * usual)


class Stretches(NamedTuple):
    """Stretches in a chunk, or its subjects' last ones.

    Attributes:
        chain: A place among the chunk's chains.
        time: The number of visits.
        pay: One for each reward.
    """

    chain: Int[AnyArray, "..."]
    time: Int[AnyArray, "..."]
    pay: tuple[Pay, ...]

    def take(self, chosen: AnyArray) -> "Stretches":
        """The stretches at these positions."""
        return jax.tree.map(lambda x: x[chosen], self)

    def climb(self, layout: Layout) -> Bool[AnyArray, "..."]:
        """Whether each one's rungs count towards the sum K that the cells carry."""
        seen = (self.pay[k].is_seen for k in layout.carried)
        return functools.reduce(operator.or_, seen, self.time < 0)

    def most_sum(self, layout: Layout) -> Int[AnyArray, "..."]:
        """The largest K that each one's subject can reach."""
        known = (self.pay[k].known_time for k in layout.carried)
        longest = functools.reduce(namespace(self.time).maximum, known, 0 * self.time)
        return layout.span * longest.astype(int)


class Chunk(NamedTuple):
    """Some subjects, whose stretches fill the *slots* of a table of steps and lanes.

    Attributes:
        chains: Rows of the table of chains.
        visits: The stretches of one visit. A longer one has one too, with no total.
        longer: The longer stretches.
        grid: For each of those, a place in `grids`.
        grids: The chains whose grids they are read off.
        visit_at: For each slot, a place in `visits`.
        moves_at: For each slot, the place among `chains` of the move that follows it.
        longer_at: For each slot, a place in `longer`, or -1.
        is_first: For each slot, whether a subject begins there.
        lasts: Each subject's last stretch.
        last_slot: Its position among the flattened slots.
        event: Whether the subject ended.
        totals: With frailty, each distinct `lasts` once for each sum K, which is its `time` here.
        first_total: For each subject, the place in `totals` of its sum 0.
    """

    chains: Int[AnyArray, "..."]
    visits: Stretches
    longer: Stretches
    grid: Int[AnyArray, "..."]
    grids: Int[AnyArray, "..."]
    visit_at: Int[AnyArray, "..."]
    moves_at: Int[AnyArray, "..."]
    longer_at: Int[AnyArray, "..."]
    is_first: Bool[AnyArray, "..."]
    lasts: Stretches
    last_slot: Int[AnyArray, "..."]
    event: Bool[AnyArray, "..."]
    totals: Stretches
    first_total: Int[AnyArray, "..."]


class Weights(NamedTuple):
    """The logs of what a chunk's stretches weigh: f_j(y) for a visit, and S for a longer one."""

    visits: Float[AnyArray, "d visits"]
    longer: Float[AnyArray, "starts d k longer"] | None


class Sizes(NamedTuple):
    """What a group of subjects needs room for. While groups are formed, each subject has its own.

    Attributes:
        sums: The sums K that the cells carry.
        stretch: The visits of its longest stretch whose pay was seen.
        totals: For each reward with an axis, the totals that a longer stretch's grid holds.
        is_whole: Whether each subject is one longer stretch. Its grid then starts from π alone.
    """

    sums: Any
    stretch: Any
    totals: tuple[Any, ...] = ()
    is_whole: Any = False

    @property
    def is_plain(self) -> Any:
        """Whether the gradient is first tried in plain floats."""
        return (self.sums > 1) & (self.stretch == 1) & np.logical_not(self.is_whole)

    @property
    def has_longer(self) -> Any:
        """Whether some stretch is read off a grid."""
        return (self.stretch > 1) | self.is_whole

    @property
    def has_plain_grids(self) -> Any:
        """Whether the grids are most of the work, and so are first tried in plain floats."""
        return bool(self.totals) | self.is_whole

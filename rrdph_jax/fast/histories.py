"""The route for subjects with several readings: `core.history`, a chunk of subjects at a time.

A chunk is a small problem of its own. What each of its distinct stretches weighs is worked out
once, and its subjects lie end to end in lanes, so that little is padding. All is in logs, but for
the gradient under frailty with a reading at each step. That has many cells, and is four times as
quick in plain floats, with the logs as its fallback.

Given a path and its total Y, how Y is split between the stretches does not depend on the frailty.
So with p the law of a total and p_c that of a subject whose frailty multiplies its means by c,

    P(y_1, ..., y_R | path) = Π_r p_c(y_r) p(Y) / p_c(Y)

for any c. One that suits the subject keeps the terms small, so that they lose no digits.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax import core
from rrdph_jax.arrays import AnyArray
from rrdph_jax.core import LOG_ZERO, Chain
from rrdph_jax.fast.layout import NO_TOTAL, Layout, Table
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.plan import Fallback, Plan, Results
from rrdph_jax.fast.visits import LOG_FLOOR, floored_log, in_logs_if_needed, is_doubtful, log_paid
from rrdph_jax.laws.base import Recursion
from rrdph_jax.laws.densities import log
from rrdph_jax.laws.summed import summed_means


class Stretches(NamedTuple):
    """Stretches in a chunk, or its subjects' last ones.

    Attributes:
        chain: A place among the chunk's chains.
        time: The number of visits.
        reward: What the law itself paid, or `NO_TOTAL`.
        known_time: With frailty, how many of the subject's visits have a pay that was seen.
        known_reward: What the law paid in those.
    """

    chain: Int[AnyArray, "..."]
    time: Int[AnyArray, "..."]
    reward: Float[AnyArray, "..."]
    known_time: Float[AnyArray, "..."]
    known_reward: Float[AnyArray, "..."]

    def tilt(self, means: Float[AnyArray, "d stretches"]) -> Float[AnyArray, " stretches"]:
        """A factor c on the levels' means that suits each one's subject."""
        usual = means.mean(0).clip(1e-300)
        return (self.known_reward + usual) / ((self.known_time + 1) * usual)


class Chunk(NamedTuple):
    """Some subjects, whose stretches fill the *slots* of a table of steps and lanes.

    Attributes:
        chains: Rows of the table of chains.
        visits: The stretches of one visit. A longer one has one too, with no total, for its moves.
        longer: The longer stretches.
        grid: For each of those, a place in `grids`.
        grids: The chains whose grids they are read off.
        visit_at: For each slot, a place in `visits`.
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
    longer: Float[AnyArray, "d d k longer"] | None


class Sizes(NamedTuple):
    """What a group of subjects needs room for. While groups are formed, each subject has its own.

    Attributes:
        sums: The sums K that the cells carry.
        stretch: The visits of its longest stretch whose pay was seen.
        totals: The columns of a longer stretch's grid: its totals, or on a ladder its sums k.
    """

    sums: Any
    stretch: Any
    totals: Any

    @property
    def is_plain(self) -> Any:
        """Whether the gradient is first tried in plain floats."""
        return (self.sums > 1) & (self.stretch == 1)


def total_of(ways: Sequence[Array]) -> Array:
    """`core.total_of`, with a logarithm that XLA vectorises."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, ways))
    return top + log(functools.reduce(jnp.add, (core.exp_below(x, top) for x in ways)))


class Pass:
    """The recursion over one chunk, given its rows of the table."""

    def __init__(self, layout: Layout, sizes: Sizes, chunk: Chunk, numbers: Table) -> None:
        self.layout, self.sizes, self.chunk = layout, sizes, jax.tree.map(jnp.asarray, chunk)
        self.chains: Chain = layout.unpack(numbers)
        self.moves = core.log(layout.bands(self.chains.transition))

    def log_probs(self) -> Float[Array, " subjects"]:
        """Each subject's log-probability."""
        closed = self.closed(self.cells(self.weights())[1])
        return core.or_impossible(core.log_sum(closed, axis=(0, 1)))

    def plain_log_probs(self) -> tuple[Array, Bool[Array, " subjects"]]:
        """`log_probs` for single visits under frailty, and whether each may have underflowed."""
        chunk, layout, visits = self.chunk, self.layout, jnp.asarray(self.weights().visits)
        top = lax.stop_gradient(visits.max(0))
        bands = layout.bands(self.chains.transition)
        slots = (
            chunk.is_first,
            (chunk.visits.reward != NO_TOTAL)[chunk.visit_at],
            top[chunk.visit_at],
            _in_slots(core.exp_below(visits, top), chunk.visit_at),
            _in_slots(bands, chunk.visits.chain[chunk.visit_at]),
        )
        cells, scale = _plain_history(layout, self.chains.initial[:, 0], slots, self.sizes.sums)
        last = jnp.divmod(chunk.last_slot, scale.shape[-1])
        paths = sum(x[last] * y[:, None] for x, y in zip(cells, self._closing(), strict=True))
        logs = floored_log(jnp.asarray(paths)).T
        terms = logs + self._log_frailty_at_last()
        values = core.log_sum(terms, axis=0)
        doubts = jnp.where(logs <= LOG_FLOOR, terms, LOG_ZERO).max(0)
        doubtful = is_doubtful(values, doubts) & (chunk.lasts.time > 0)
        return core.or_impossible(values + scale[last]), doubtful

    def weights(self) -> Weights:
        """What each distinct stretch weighs."""
        visits = self.chunk.visits
        is_seen = visits.reward != NO_TOTAL
        # Every law can give a reward of 1.
        logs = self._tilted_law(visits).log_visit(jnp.where(is_seen, visits.reward, 1.0))
        of_visits = jnp.where(is_seen, jnp.maximum(logs, LOG_ZERO), 0.0)
        return Weights(of_visits, self._matrices() if self.sizes.stretch > 1 else None)

    def cells(self, weights: Weights, gather: core.Gather = total_of) -> tuple[Array, Array]:
        """`core.history` for the chunk's slots."""
        chunk, d = self.chunk, self.layout.n_states
        matrix = None
        if (longer := weights.longer) is not None:
            if self.sizes.sums == 1:
                longer = core.log_sum(jnp.asarray(longer), axis=2)[:, :, None]
            identity = jnp.eye(d, dtype=bool)[..., None] & (jnp.arange(longer.shape[2]) == 0)
            spare = jnp.where(identity, 0.0, LOG_ZERO)[..., None]
            matrix = _in_slots(jnp.concatenate([longer, spare], axis=-1), chunk.longer_at)
        stretches = core.Stretch(
            is_first=jnp.asarray(chunk.is_first),
            visit=_in_slots(weights.visits, chunk.visit_at),
            climbs=jnp.asarray(chunk.visits.reward != NO_TOTAL)[chunk.visit_at],
            matrix=matrix,
            moves=_in_slots(self.moves, chunk.visits.chain[chunk.visit_at]),
        )
        rungs = self.layout.rungs if self.sizes.sums > 1 else None
        start = core.log(self.chains.initial[:, :1])
        offsets = self.layout.offsets
        return core.history(start, stretches, offsets, rungs or (), self.sizes.sums, gather)

    def closed(self, cells: Array) -> Float[Array, "d sums subjects"]:
        """The probability of each subject's history, last level and sum K, in logs."""
        step, lane = jnp.divmod(self.chunk.last_slot, cells.shape[-1])
        at_last = jnp.moveaxis(cells[step, :, :, lane], 0, -1) + core.log(self._closing())[:, None]
        return at_last + self._log_frailty_at_last()

    def _closing(self) -> Float[Array, "d subjects"]:
        own = jax.tree.map(lambda x: x[..., self.chunk.lasts.chain], self.chains._replace(law=None))
        return own.closing(self.chunk.event)

    def _log_frailty_at_last(self) -> Array:
        if not self.layout.law.has_frailty:
            return jnp.zeros((1, 1))
        chunk, totals = self.chunk, self.chunk.totals
        logs = self.log_frailty(totals, totals.known_time, totals.known_reward, 1.0 * totals.time)
        sums = jnp.minimum(up_to(self.sizes.sums), self.layout.span * chunk.lasts.known_time)
        return logs[chunk.first_total + sums.astype(int)]

    def log_frailty(self, of: Stretches, time: AnyArray, reward: AnyArray, sums: AnyArray) -> Array:
        """log p(Y) / p_c(Y) at these sums K, for subjects whose seen visits have paid so much."""
        if not self.layout.law.has_frailty:
            return jnp.zeros((1, 1))
        laws = self._law(of), self._tilted_law(of)
        frail, tilted = (self._log_total(law, time, reward, sums) for law in laws)
        return frail - tilted

    def learnt(self) -> tuple[Float[Array, "sums subjects"], Float[Array, "sums subjects"]]:
        """At each sum K, the nominal mean of what was seen, and the frailty's mean factor."""
        lasts = self.chunk.lasts
        if not self.layout.law.has_frailty:
            return jnp.zeros((1, len(lasts.time))), jnp.ones((1, len(lasts.time)))
        means = self.summed_means(lasts, lasts.known_time, self.sizes.sums)
        of_total = jax.tree.map(lambda x: x[0], self._law(lasts)).with_means(means)
        return means, of_total.learnt_factor(lasts.known_reward)

    def summed_means(self, of: Stretches, time: AnyArray, width: int) -> Array:
        """On a ladder, the nominal mean of so many visits at each sum of their rungs."""
        means, sums = self._law(of).means, up_to(width)
        return jnp.asarray(summed_means(self.layout.span, means[0], means[-1], time, sums))

    def paths(self, marks: Array | None = None) -> Float[Array, "d d k longer"]:
        """On a ladder, S without the pay: `core.ladder` from each start, at the last visit.

        `marks[visit, level, grid]` is added to the logs, for the derivatives in it.
        """
        chunk, layout, (_, n_visits, width) = self.chunk, self.layout, self.sizes
        d, n_grids = layout.n_states, len(chunk.grids)
        marks = jnp.zeros((n_visits, d, n_grids)) if marks is None else marks
        moves = jnp.tile(self.moves[..., chunk.grids], d)
        moves = jnp.broadcast_to(moves, (n_visits, *moves.shape))
        never = jnp.zeros((n_visits, d * n_grids), bool)
        visits = core.Stretch(never, jnp.tile(marks, d), ~never, None, moves)
        starts = _from_each_level(d).repeat(n_grids, axis=1)
        _, cells = core.history(starts, visits, layout.offsets, layout.rungs or (), width, total_of)
        cells = cells.reshape(n_visits, d, width, d, n_grids)
        return cells[chunk.longer.time - 1, :, :, :, chunk.grid].transpose(3, 1, 2, 0)

    def _law(self, of: Stretches) -> Any:
        return jax.tree.map(lambda x: x[:, of.chain], self.chains.law)

    def _tilted_law(self, of: Stretches) -> Any:
        law = self._law(of)
        if not law.has_frailty:
            return law
        return law.with_factors(lax.stop_gradient(of.tilt(law.nominal_mean())))

    def _log_total(self, law: Any, time: AnyArray, reward: AnyArray, sums: AnyArray) -> Array:
        """On a ladder, the log-probability of what so many visits paid, at these sums of rungs."""
        bottom = jax.tree.map(lambda x: x[0], law)
        outcome = jnp.asarray(time, float), jnp.asarray(reward)
        return log_paid(self.layout.span, bottom, law.means[-1], *outcome, jnp.asarray(sums))

    def _matrices(self) -> Float[Array, "d d k longer"]:
        """S for each longer stretch, from its chain's grid for each start."""
        chunk, layout, (_, n_visits, width) = self.chunk, self.layout, self.sizes
        longer = chunk.longer
        if layout.recursion is Recursion.LADDER:
            return self.paths() + self._log_total(
                self._tilted_law(longer), longer.time, longer.reward, up_to(width)
            )

        def grids(chain: Chain) -> Array:
            def from_start(start: Array) -> Array:
                return chain.law.grid(start, chain.transition, n_visits, width - 1)

            return jax.vmap(from_start)(_from_each_level(layout.n_states))

        cells = jax.vmap(grids, -1)(jax.tree.map(lambda x: x[..., chunk.grids], self.chains))
        paid = jnp.maximum(longer.reward, 0).astype(int)
        return jnp.moveaxis(cells[chunk.grid, :, longer.time - 1, :, paid], 0, -1)[:, :, None]


def up_to(width: int) -> Float[Array, "sums 1"]:
    """The sums of rungs below `width`, as a column."""
    return jnp.arange(float(width))[:, None]


def _in_slots(values: AnyArray, at: AnyArray) -> Array:
    """values[..., at], with the steps first. A gather is quickest for numbers side by side."""
    return jnp.moveaxis(jnp.moveaxis(values, -1, 0)[at], 1, -1)


def _plain_history(
    layout: Layout, start: Array, slots: tuple[AnyArray, ...], width: int
) -> tuple[list[Array], Array]:
    """`core.history` for single visits: each level's cells (step, lane, K), and a log scale."""
    d, n_lanes = layout.n_states, slots[0].shape[-1]
    begun = start[:, None] * (jnp.arange(width) == 0)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: tuple[list[Array], Array], slot: tuple[Array, ...]) -> tuple[Any, Any]:
        is_first, climbs, top, visit, moves = (x[..., None] for x in slot)
        # An array for each level makes each a simple shift, which XLA vectorises.
        cells = []
        for level, (arriving, rung) in enumerate(zip(state[0], layout.rungs or (), strict=True)):
            arriving = jnp.where(is_first, begun[level], arriving)
            climbed = lax.pad(arriving, 0.0, [(0, 0, 0), (rung, -rung, 0)])
            cells.append(jnp.where(climbs, climbed, arriving) * visit[level])
        ways = list(zip(layout.offsets, moves, strict=True))
        moved = [sum(cells[j - k] * x[j] for k, x in ways if 0 <= j - k < d) for j in range(d)]
        scale = jnp.where(is_first, 0.0, state[1]) + top
        return (moved, scale), (cells, scale[:, 0])

    first = [jnp.zeros((n_lanes, width))] * d, jnp.zeros((n_lanes, 1))
    return lax.scan(step, first, slots)[1]


def _from_each_level(d: int) -> Float[Array, "d d"]:
    return jnp.where(jnp.eye(d, dtype=bool), 0.0, LOG_ZERO)


class HistoryPlan(Plan):
    """A group of subjects in chunks of one shape. Its `rows` are those of the chunks in turn."""

    chunks: Chunk
    sizes: Sizes = eqx.field(static=True)
    chunk_seconds: float = eqx.field(static=True)
    chunk_bytes: float = eqx.field(static=True)

    def log_probs(self, table: Table) -> Array:
        of_chunks = jax.checkpoint(lambda x: self._log_probs(*x))
        found = lax.map(of_chunks, (self.chunks, table[self.chunks.chains])).ravel()
        return jnp.where(self.rows.time > 0, found, 0.0)

    def evaluate(self, table: Table, weights: AnyArray | None, fallback: Fallback) -> Results:
        if weights is None:
            return Results(self.log_probs(table), None)

        def add_chunk(gradient: Array, part: tuple[Chunk, Array]) -> tuple[Array, Array]:
            chunk, own_weights = part
            own = functools.partial(self._quick_log_probs, chunk, fallback)
            found, pull_back = jax.vjp(own, table[chunk.chains])
            return gradient.at[chunk.chains].add(pull_back(own_weights)[0]), found

        parts = self.chunks, jnp.reshape(weights, self.chunks.event.shape)
        gradient, found = lax.scan(add_chunk, jnp.zeros_like(table), parts)
        return Results(jnp.where(self.rows.time > 0, found.ravel(), 0.0), gradient)

    def _log_probs(self, chunk: Chunk, numbers: Table) -> Array:
        return Pass(self.layout, self.sizes, chunk, numbers).log_probs()

    def _quick_log_probs(self, chunk: Chunk, fallback: Fallback, numbers: Table) -> Array:
        def compute(loop: Loop | None) -> tuple[Array, Any]:
            own = Pass(self.layout, self.sizes, chunk, numbers)
            return (own.log_probs(), None) if loop is None else own.plain_log_probs()

        if not self.sizes.is_plain:
            return self._log_probs(chunk, numbers)
        return in_logs_if_needed(compute, self.schedule.loop, fallback)

    def seconds(self) -> float:
        return self.chunk_seconds * self.chunks.event.shape[-2]

    def working_bytes(self) -> float:
        return self.chunk_bytes

    def fallback_bytes(self) -> float:
        return self.chunk_bytes * self.sizes.is_plain

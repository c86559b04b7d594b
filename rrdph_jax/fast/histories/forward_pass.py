"""The route for subjects with several readings: `core.history`, a chunk of subjects at a time.

A chunk is a small problem of its own. What each of its distinct stretches weighs is worked out
once, and its subjects lie end to end in lanes, so that little is padding. All is in logs, but for
large grids and the gradient under frailty with a reading at each step. Those have many cells, and
are several times as quick in plain floats, with the logs as their fallback.

Given the path, rewards are independent, so a stretch's weight is a product over them. Totals of
several rewards that no ladder can take come here too, each subject as one stretch.

Given a path and its total Y, how Y is split between the stretches does not depend on the frailty.
So with p the law of a total and p_c that of a subject whose frailty multiplies its means by c,

    P(y_1, ..., y_R | path) = Π_r p_c(y_r) p(Y) / p_c(Y)

for any c. One that suits the subject keeps the terms small, so that they lose no digits.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rrdph_jax import core
from rrdph_jax.core import LOG_ZERO, Chain
from rrdph_jax.fast.derivatives import in_any_member
from rrdph_jax.fast.histories.chunks import Chunk, Pay, Sizes, Stretches, Weights
from rrdph_jax.fast.histories.joint_grid import Marks, joint_grid
from rrdph_jax.fast.ladders import (
    IN_LOGS,
    LOG_FLOOR,
    PLAIN,
    Arithmetic,
    Ends,
    floored_log,
    in_logs_if_needed,
    is_doubtful,
)
from rrdph_jax.fast.layout import NO_TOTAL, Layout, Table
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.plan import FALLBACK, Fallback, Plan, Results
from rrdph_jax.laws import log, summed_means
from rrdph_jax.support import AnyArray


def total_of(ways: Sequence[Array]) -> Array:
    """`core.total_of`, with a logarithm that XLA vectorises."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, ways))
    return top + log(functools.reduce(jnp.add, (core.exp_below(x, top) for x in ways)))


class Pass:
    """The recursion over one chunk, given its rows of the table."""

    def __init__(
        self,
        layout: Layout,
        sizes: Sizes,
        chunk: Chunk,
        numbers: Table,
        fallback: Fallback = FALLBACK,
    ) -> None:
        self.layout, self.sizes, self.chunk = layout, sizes, jax.tree.map(jnp.asarray, chunk)
        self.numbers, self.fallback = numbers, fallback
        self.chains: Chain = layout.unpack(numbers)
        self.moves = core.log(layout.bands(self.chains.transition))

    def log_probs(self, weights: Weights | None = None) -> Float[Array, " subjects"]:
        """Each subject's log-probability."""
        closed = self.closed(self.cells(weights or self.weights())[1])
        return core.or_impossible(core.log_sum(closed, axis=(0, 1)))

    def plain_log_probs(self) -> tuple[Array, Bool[Array, " subjects"]]:
        """`log_probs` for single visits under frailty, and whether each may have underflowed."""
        chunk, layout, visits = self.chunk, self.layout, jnp.asarray(self.weights().visits)
        top = lax.stop_gradient(visits.max(0))
        bands = layout.bands(self.chains.transition)
        slots = (
            chunk.is_first,
            chunk.visits.climb(layout)[chunk.visit_at],
            top[chunk.visit_at],
            _in_slots(core.exp_below(visits, top), chunk.visit_at),
            _in_slots(bands, chunk.moves_at),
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

    def weights(self, paths: Array | None = None) -> Weights:
        """What each distinct stretch weighs. `paths` stands in for the method of that name."""
        visits, longer, layout = self.chunk.visits, self.chunk.longer, self.layout
        of_visits = jnp.zeros((layout.n_states, len(visits.time)))
        for k, pay in enumerate(() if self.sizes.is_whole else visits.pay):
            # Every law can give a reward of 1.
            logs = self._tilted_law(visits, k).log_visit(jnp.where(pay.is_seen, pay.reward, 1.0))
            of_visits += jnp.where(pay.is_seen, jnp.maximum(logs, LOG_ZERO), 0.0)
        if not self.sizes.has_longer:
            return Weights(of_visits, None)
        matrices = self.paths() if paths is None else paths
        for k, (part, pay) in enumerate(zip(layout.parts, longer.pay, strict=True)):
            if k not in layout.axes:
                # A whole subject has no other stretch to share its frailty with.
                law = self._law(longer, k) if self.sizes.is_whole else self._tilted_law(longer, k)
                outcome = 1.0 * longer.time, jnp.asarray(pay.reward), up_to(matrices.shape[2])
                matrices += Ends.of(law).log_total(part.span, *outcome)
        return Weights(of_visits, matrices)

    def cells(self, weights: Weights, gather: core.Gather = total_of) -> tuple[Array, Array]:
        """`core.history` for the chunk's slots."""
        chunk, layout, matrix = self.chunk, self.layout, None
        if weights.longer is not None:
            longer = self._by_carried_sum(jnp.asarray(weights.longer))
            if self.sizes.is_whole:
                cells = _in_slots(longer[0], chunk.longer_at)
                return cells, cells
            identity = np.eye(len(longer), dtype=bool)[..., None] & (up_to(longer.shape[2]).T == 0)
            spare = jnp.where(identity, 0.0, LOG_ZERO)[..., None]
            matrix = _in_slots(jnp.concatenate([longer, spare], axis=-1), chunk.longer_at)
        stretches = core.Stretch(
            is_first=jnp.asarray(chunk.is_first),
            visit=_in_slots(weights.visits, chunk.visit_at),
            climbs=jnp.asarray(chunk.visits.climb(layout))[chunk.visit_at],
            matrix=matrix,
            moves=_in_slots(self.moves, chunk.moves_at),
        )
        rungs = layout.line if self.sizes.sums > 1 else ()
        start = core.log(self.chains.initial[:, :1])
        return core.history(start, stretches, layout.offsets, rungs, self.sizes.sums, gather)

    def _by_carried_sum(self, longer: Array) -> Array:
        """The matrices, with all of a stretch's weight at k = 0 unless it climbs."""
        if self.sizes.sums > 1 and len(self.layout.parts) == 1:
            return longer
        summed = core.log_sum(longer, axis=2)[:, :, None]
        if self.sizes.sums == 1:
            return summed
        at_zero = jnp.where(up_to(longer.shape[2]) == 0, summed, LOG_ZERO)
        return jnp.where(self.chunk.longer.climb(self.layout), longer, at_zero)

    def closed(self, cells: Array) -> Float[Array, "d sums subjects"]:
        """The probability of each subject's history, last level and sum K, in logs."""
        step, lane = jnp.divmod(self.chunk.last_slot, cells.shape[-1])
        at_last = jnp.moveaxis(cells[step, :, :, lane], 0, -1) + core.log(self._closing())[:, None]
        return at_last + self._log_frailty_at_last()

    def _closing(self) -> Float[Array, "d subjects"]:
        own = jax.tree.map(lambda x: x[..., self.chunk.lasts.chain], Chain(*self.chains[:3]))
        return own.closing(self.chunk.event)

    def _log_frailty_at_last(self) -> Array:
        chunk = self.chunk
        if self.sizes.is_whole or not any(law.has_frailty for law in self.chains.laws):
            return jnp.zeros((1, 1))
        logs = self.log_frailty(chunk.totals, chunk.totals.pay, 1.0 * chunk.totals.time)
        sums = jnp.minimum(up_to(self.sizes.sums).astype(int), chunk.lasts.most_sum(self.layout))
        return logs[chunk.first_total + sums]

    def log_frailty(self, of: Stretches, so_far: Sequence[Pay], sums: Array) -> Array:
        """log p(Y) / p_c(Y) at these sums K, for subjects whose seen visits have paid so much."""
        logs = jnp.zeros(())
        for k, (part, (_, time, reward)) in enumerate(zip(self.layout.parts, so_far, strict=True)):
            if part.law.has_frailty:
                outcome = part.span, jnp.asarray(time), jnp.asarray(reward), sums
                laws = self._law(of, k), self._tilted_law(of, k)
                frail, tilted = (Ends.of(law).log_total(*outcome) for law in laws)
                logs += frail - tilted
        return logs

    def learnt(self) -> tuple[Float[Array, "sums subjects"], Float[Array, "sums subjects"]]:
        """At each K, the nominal mean of the first reward seen, and its frailty's mean factor."""
        lasts, pay = self.chunk.lasts, self.chunk.lasts.pay[0]
        if not self.layout.law.has_frailty:
            nothing = jnp.zeros((self.sizes.sums, len(lasts.time)))
            return nothing, nothing + 1
        means = self.summed_means(lasts, pay.known_time, self.sizes.sums)
        of_total = Ends.of(self._law(lasts, 0)).bottom.with_means(means)
        return means, of_total.learnt_factor(pay.known_reward)

    def summed_means(self, of: Stretches, time: AnyArray, width: int) -> Array:
        """The first reward's nominal mean over so many visits, at each sum of their rungs."""
        means, span = self._law(of, 0).nominal_mean(), self.layout.parts[0].span
        return jnp.asarray(summed_means(span, means[0], means[-1], time, up_to(width)))

    def paths(self, marks: Marks | None = None) -> Float[Array, "starts d k longer"]:
        """S, but for the pay of the rewards that have a closed form.

        Plain floats serve if it makes no difference to any subject whether the cells that may have
        underflowed count as 0 or as the most that they can be.
        """

        def in_logs() -> Array:
            return self._off_grids(IN_LOGS, marks)

        if not self.sizes.has_plain_grids:
            return in_logs()
        most = floored_log(self._off_grids(PLAIN, marks))
        least = jnp.where(most <= LOG_FLOOR, LOG_ZERO, most)
        fixed = Pass(self.layout, self.sizes, self.chunk, lax.stop_gradient(self.numbers))
        bounds = lax.stop_gradient(jnp.stack([least, most]))
        low, high = jax.vmap(lambda x: fixed.log_probs(fixed.weights(x)))(bounds)
        doubtful = jnp.any((high > low + 1e-13) & (self.chunk.lasts.time > 0))
        if not self.fallback.is_on:
            return jnp.where(doubtful, jnp.nan, least)
        return lax.cond(in_any_member(doubtful), jax.checkpoint(in_logs), lambda: least)

    def _off_grids(self, held: Arithmetic, marks: Marks | None) -> Array:
        chunk, layout, sizes = self.chunk, self.layout, self.sizes
        chains = jax.tree.map(lambda x: x[..., chunk.grids], self.chains)
        if layout.by_age:
            visits = chunk.grids + np.arange(sizes.stretch)[:, None]
            chains = chains._replace(transition=_in_slots(self.chains.transition, visits))
        starts = chains.initial[..., None] if sizes.is_whole else jnp.eye(layout.n_states)[:, None]
        cells = joint_grid(held, layout, chains, starts, sizes.stretch, sizes.totals, marks)
        paid = (chunk.longer.pay[k].reward.astype(int) - NO_TOTAL for k in layout.axes)
        return cells[chunk.longer.time - 1, :, chunk.grid, :, :, *paid].transpose(2, 1, 3, 0)

    def _law(self, of: Stretches, reward: int) -> Any:
        return jax.tree.map(lambda x: x[:, of.chain], self.chains.laws[reward])

    def _tilted_law(self, of: Stretches, reward: int) -> Any:
        law = self._law(of, reward)
        if not law.has_frailty:
            return law
        return law.with_factors(lax.stop_gradient(of.pay[reward].tilt(law.nominal_mean())))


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
        for level, (arriving, rung) in enumerate(zip(state[0], layout.line, strict=True)):
            arriving = jnp.where(is_first, begun[level], arriving)
            climbed = lax.pad(arriving, 0.0, [(0, 0, 0), (rung, -rung, 0)])
            cells.append(jnp.where(climbs, climbed, arriving) * visit[level])
        ways = list(zip(layout.offsets, moves, strict=True))
        moved = [sum(cells[j - k] * x[j] for k, x in ways if 0 <= j - k < d) for j in range(d)]
        scale = jnp.where(is_first, 0.0, state[1]) + top
        return (moved, scale), (cells, scale[:, 0])

    first = [jnp.zeros((n_lanes, width))] * d, jnp.zeros((n_lanes, 1))
    return lax.scan(step, first, slots)[1]


class HistoryPlan(Plan):
    """A group of subjects in chunks of one shape. Its `rows` are those of the chunks in turn."""

    chunks: Chunk
    sizes: Sizes = eqx.field(static=True)
    chunk_seconds: float = eqx.field(static=True)
    chunk_bytes: float = eqx.field(static=True)

    def log_probs(self, table: Table, fallback: Fallback = FALLBACK) -> Array:
        of_chunks = jax.checkpoint(lambda x: self._log_probs(x[0], fallback, x[1]))
        found = lax.map(of_chunks, (self.chunks, table[self.chunks.chains])).ravel()
        return jnp.where(self.rows.time > 0, found, 0.0)

    def evaluate(self, table: Table, weights: AnyArray | None, fallback: Fallback) -> Results:
        if weights is None:
            return Results(self.log_probs(table, fallback), None)

        def add_chunk(gradient: Array, part: tuple[Chunk, Array]) -> tuple[Array, Array]:
            chunk, own_weights = part
            own = functools.partial(self._quick_log_probs, chunk, fallback)
            found, pull_back = jax.vjp(own, table[chunk.chains])
            return gradient.at[chunk.chains].add(pull_back(own_weights)[0]), found

        parts = self.chunks, jnp.reshape(weights, self.chunks.event.shape)
        gradient, found = lax.scan(add_chunk, jnp.zeros_like(table), parts)
        return Results(jnp.where(self.rows.time > 0, found.ravel(), 0.0), gradient)

    def _log_probs(self, chunk: Chunk, fallback: Fallback, numbers: Table) -> Array:
        return Pass(self.layout, self.sizes, chunk, numbers, fallback).log_probs()

    def _quick_log_probs(self, chunk: Chunk, fallback: Fallback, numbers: Table) -> Array:
        def compute(loop: Loop | None) -> tuple[Array, Any]:
            own = Pass(self.layout, self.sizes, chunk, numbers)
            return (own.log_probs(), None) if loop is None else own.plain_log_probs()

        if not self.sizes.is_plain:
            return self._log_probs(chunk, fallback, numbers)
        return in_logs_if_needed(compute, self.schedule.loop, fallback)

    def seconds(self) -> float:
        return self.chunk_seconds * self.chunks.event.shape[-2]

    def working_bytes(self) -> float:
        return self.chunk_bytes

    def fallback_bytes(self) -> float:
        return self.chunk_bytes * bool(self.sizes.is_plain or self.sizes.has_plain_grids)

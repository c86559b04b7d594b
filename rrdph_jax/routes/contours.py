"""Run contours chunk by chunk, and give each row its result."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rrdph_jax.arrays import AnyArray
from rrdph_jax.recursions.chain import Layout, Rows, Table
from rrdph_jax.recursions.contour import (
    Members,
    Path,
    Shape,
    Tapes,
    Target,
    choose_path,
    generate,
    sum_up,
)
from rrdph_jax.recursions.loops import window, write
from rrdph_jax.recursions.pairs import Pair
from rrdph_jax.recursions.saddle import Saddle, find_saddle


class Contours(eqx.Module):
    """Contours, longest first, and the rows that each serves, in the same order.

    There is a whole number of chunks, and of blocks of saddle points. Unless one block holds all
    the members, a spare block follows them.
    """

    target: Target
    first_row: Int[AnyArray, "*datasets contours"]  # a row that it serves
    member: Int[AnyArray, "*datasets members"]  # an index of the rows
    owner: Int[AnyArray, "*datasets members"]
    bounds: Int[AnyArray, "*datasets chunks"]  # where each chunk's members begin
    count: Int[AnyArray, "*datasets"]  # how many of the contours are in use
    shape: Shape = eqx.field(static=True)


class Results(NamedTuple):
    """Log-probabilities, NaN until a route has vouched for them, and summed gradients."""

    log_prob: Float[Array, " rows"]
    gradient: Float[Array, "slots numbers"] | None


class Task(NamedTuple):
    """The rows to compute under some chains, and where each adds its weighted gradient."""

    table: Table
    rows: Rows
    weights: Float[Array, " rows"]
    slots: Int[Array, " rows"]
    tolerance: ArrayLike


class _Found(NamedTuple):
    """What the blocks of one chunk have given."""

    values: Float[Array, " members"]
    sources: Pair | None
    used: Bool[Array, " chunk"]


def integrate(layout: Layout, contours: Contours, task: Task, results: Results) -> Results:
    """Fill in the rows that pass the check, and add their weighted gradients."""
    shape, member = contours.shape, contours.member
    wanted = results.gradient is not None
    # XLA spreads any gather from a large array over threads, so the loops only take slices.
    numbers = task.table[contours.target.top.chain]
    saddles = _saddles(layout, contours, lax.stop_gradient(numbers))
    rows = task.rows.take(member)
    members = Members(contours.owner, rows.time, rows.reward, task.weights[member])

    def chunk(index: Array, carry: tuple[Array, Array, Tapes]) -> tuple[Array, Array, Tapes]:
        values, slopes, tapes = carry
        first = index * shape.chunk
        own, target, saddle = window((numbers, contours.target, saddles), first, shape.chunk)
        path = choose_path(shape.rule, layout.unpack(lax.stop_gradient(own)), target, saddle)
        tapes, pull_back = generate(layout, shape, own, target.top, path, tapes)

        series = tapes.walked.series
        sources = series.map(jnp.zeros_like) if wanted else None
        found = _Found(values, sources, jnp.zeros(shape.chunk, bool))
        bounds = window(contours.bounds, index, 2)
        found = _read_rows(shape, path, series, members, first, bounds, task.tolerance, found)
        if found.sources is not None:
            # A contour that overflowed has no row that passed, and must not spoil the others.
            slope = jnp.where(found.used[:, None], pull_back(found.sources), 0.0)
            slopes = write(slopes, first, slope)
        return found.values, slopes, tapes

    start = jnp.zeros(len(member)), jnp.zeros_like(numbers), Tapes.blank(layout, shape, wanted)
    n_chunks = -(-contours.count // shape.chunk)
    values, slopes, _ = shape.loop.repeat(chunk, start, n_chunks, len(numbers) // shape.chunk)

    served = jnp.where(jnp.arange(len(member)) < contours.bounds[-1], member, len(task.weights))
    log_prob = results.log_prob.at[served].set(values, mode="drop")
    if results.gradient is None:
        return Results(log_prob, None)
    return Results(log_prob, results.gradient.at[task.slots[contours.first_row]].add(slopes))


def _saddles(layout: Layout, contours: Contours, numbers: Table) -> Saddle:
    """Each contour's saddle point. They take few lanes each, so more go together than a chunk."""
    shape = contours.shape

    def block(index: Array, saddles: Saddle) -> Saddle:
        first = index * shape.saddles
        own, top = window((numbers, contours.target.top), first, shape.saddles)
        found = find_saddle(shape.loop, layout.unpack(own), top, shape.max_time, shape.rounds)
        return jax.tree.map(lambda old, new: write(old, first, new), saddles, found)

    blank = Saddle.blank(len(numbers), layout.n_states)
    n_blocks = -(-contours.count // shape.saddles)
    return shape.loop.repeat(block, blank, n_blocks, len(numbers) // shape.saddles)


def _read_rows(
    shape: Shape,
    path: Path,
    series: Pair,
    members: Members,
    first_contour: Array,
    bounds: Int[AnyArray, " 2"],
    tolerance: ArrayLike,
    found: _Found,
) -> _Found:
    """Sum up the members between the bounds, which are those of one chunk."""
    start, stop = bounds

    def block(index: Array, found: _Found) -> _Found:
        at = start + index * shape.block
        rows = window(members, at, shape.block)
        # The last block runs on into rows of the next chunk, which will overwrite them.
        rows = rows._replace(
            owner=jnp.clip(rows.owner - first_contour, 0, shape.chunk - 1),
            weight=jnp.where(at + jnp.arange(shape.block) < stop, rows.weight, 0.0),
        )
        value, source = sum_up(shape.rule, path, series, rows, tolerance)
        values = write(found.values, at, value)
        if found.sources is None:
            return found._replace(values=values)
        places = rows.places(path)
        sources = jax.tree.map(lambda x, new: x.at[places].add(new), found.sources, source)
        counts = (rows.weight != 0) & ~jnp.isnan(value)
        return _Found(values, sources, found.used.at[rows.owner].max(counts))

    return shape.loop.repeat(block, found, -((start - stop) // shape.block), 1)


def gather_contours(
    shape: Shape, targets: Target, group: Int[Array, " rows"], todo: Bool[Array, " rows"]
) -> Contours:
    """Contours for the rows to do, found on the device. Each row has its target and its group.

    Groups go in rising order, and must be less than the number of rows.
    """
    n, n_members = len(todo), todo.sum()
    group, order = lax.sort_key_val(jnp.where(todo, group, n), jnp.arange(n))
    owner = jnp.cumsum(jnp.diff(group, prepend=group[0]) != 0)
    size = -(-n // shape.saddles) * shape.saddles
    starts = jnp.full(size + 1, n_members).at[owner].min(jnp.arange(n))
    first_row = order[jnp.minimum(starts[:-1], n_members - 1)]
    count = jnp.where(n_members > 0, owner[n_members - 1] + 1, 0)
    member, owner = (jnp.pad(x, (0, shape.block)) for x in (order, owner))
    bounds = starts[:: shape.chunk]
    return Contours(targets.take(first_row), first_row, member, owner, bounds, count, shape)


def longest_first(rows: Rows) -> Int[Array, " rows"]:
    """A group for each row alone."""
    n = len(rows.time)
    return -rows.time * n - jnp.arange(n)

"""Probabilities by inverting the generating function, at a cost that is free of the reward.

With D(z) the diagonal matrix of the states' reward generating functions,

    G(z) = initial D (T D)^(time-1) end         P(time, reward) = 1/(2 pi i) oint G z^(-reward-1) dz

A contour skips its first visits by `matrix_power`, and takes the rest by `pgf_recursion`. That
gives G at each of its times, so rows of one chain whose saddle points lie close together share a
contour. The nodes are constants for differentiation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rrdph_jax.core import Chain
from rrdph_jax.fast import matrix_power, pairs
from rrdph_jax.fast.contours import pgf_recursion
from rrdph_jax.fast.contours.pgf_recursion import Inputs
from rrdph_jax.fast.contours.quadrature import Aim, Nodes, Rule
from rrdph_jax.fast.contours.saddle import Saddle, find_saddle
from rrdph_jax.fast.layout import FLOOR, Layout, Rows, Table
from rrdph_jax.fast.loops import Loop, window, write
from rrdph_jax.fast.matrix_power import Squaring
from rrdph_jax.fast.pairs import Pair
from rrdph_jax.fast.plan import Results
from rrdph_jax.support import AnyArray

# What a unit of cancellation, sum |terms| / |sum terms|, adds to a row's estimated error. It
# doubles by a time of 1,000, since the rounding in G grows with the number of visits.
_ROUNDING = 1e-11


@dataclasses.dataclass(frozen=True)
class Shape:
    """The sizes for which contours are compiled."""

    rule: Rule
    loop: Loop
    max_time: int
    steps: int  # the most visits that the recursion takes
    n_squarings: int  # of the highest matrix power
    chunk: int = 1  # contours at once
    block: int = 1  # rows at once
    saddles: int = 1  # saddle points at once
    rounds: int = 2  # of the search for a short path's saddle point

    def bytes_a_contour(self, n_states: int) -> float:
        """About how much memory a contour holds during its reverse pass."""
        onward = self.steps * (2 * n_states + 4) + 24 * n_states
        squaring = 2 * (self.n_squarings + 4) * n_states * (n_states + 1) if self.n_squarings else 0
        return 8.0 * self.rule.count * (onward + squaring)

    def bytes_a_row(self) -> float:
        """About how much memory a row holds while it is summed up."""
        return 8.0 * self.rule.count * 8

    def working_bytes(self, n_states: int) -> float:
        """About how much memory a chunk of contours needs."""
        return self.chunk * self.bytes_a_contour(n_states) + self.block * self.bytes_a_row()


class Targets(NamedTuple):
    """For each contour: the outcome through whose saddle point it runs, and what else it serves."""

    top: Rows  # its time is the longest that the contour serves
    least_reward: Int[AnyArray, " contours"]
    skip: Int[AnyArray, " contours"]  # a number of visits, fewer than any row has

    def take(self, chosen: ArrayLike) -> "Targets":
        """The contours at these positions."""
        return jax.tree.map(lambda x: x[chosen], self)


class Path(NamedTuple):
    """Contours. G is divided by exp(log_growth) at each visit, to keep it in range."""

    nodes: Nodes
    log_radius: Float[Array, " contours"]
    log_growth: Float[Array, " contours"]
    active: Bool[Array, "d contours"]
    skip: Int[Array, " contours"]


class Tapes(NamedTuple):
    """What the forward pass writes. Their memory serves one chunk of contours after another."""

    recursion: pgf_recursion.Tape
    powered: Squaring | None

    @classmethod
    def blank(cls, layout: Layout, shape: Shape, reverse: bool) -> "Tapes":
        """Room for one chunk."""
        batch = shape.chunk, shape.rule.count
        has_power = reverse and shape.n_squarings
        powered = (
            matrix_power.blank_tape(layout.n_states, shape.n_squarings, batch)
            if has_power
            else None
        )
        return cls(pgf_recursion.blank_tape(layout, shape.steps, batch, reverse), powered)


def choose_path(rule: Rule, chain: Chain, target: Targets, saddle: Saddle) -> Path:
    """The nodes of each contour."""
    time = jnp.maximum(target.top.time, 1)
    reward = target.top.reward.astype(float)
    aim = Aim(time, reward, target.least_reward, saddle.coordinate, saddle.curvature)
    active = saddle.active.T
    log_radius = chain.law.silenced(~active).log_radius(saddle.coordinate, reward)
    return Path(
        rule.nodes(aim), log_radius, saddle.log_pgf / time, active, jnp.asarray(target.skip)
    )


def generate(
    layout: Layout, shape: Shape, numbers: Table, top: Rows, path: Path, tapes: Tapes
) -> tuple[Tapes, Callable[[Pair], Table]]:
    """Write G on the tapes. The function gives the gradient of Re sum(sources G) in `numbers`."""
    start, start_pull_back = jax.vjp(lambda x: _start(layout, x, top.event, path), numbers)
    lengths = top.time - path.skip
    onward = start
    powered = None
    if shape.n_squarings:
        step = start.factor[:, None] * start.transition[..., None]
        before = Squaring(start.arriving[None], step)
        powered = matrix_power.forward(
            shape.loop, before, path.skip, shape.n_squarings, tapes.powered
        )
        onward = start._replace(arriving=powered.vector[0])
    recursion = pgf_recursion.forward(layout, shape.loop, onward, lengths, tapes.recursion)

    def pull_back(sources: Pair) -> Table:
        assert recursion.visits is not None
        slopes = pgf_recursion.backward(
            layout, shape.loop, onward, lengths, recursion.visits, sources
        )
        if powered is not None:
            in_power = matrix_power.backward(shape.loop, powered, path.skip, slopes.arriving[None])
            slopes = _with_power(layout, start, slopes, in_power)
        # JAX takes the parts of a pair for separate real numbers.
        real = slopes._replace(
            arriving=slopes.arriving.conjugate(), factor=slopes.factor.conjugate()
        )
        return start_pull_back(real)[0]

    return Tapes(recursion, powered and powered.tape), pull_back


def _start(layout: Layout, numbers: Table, event: Array, path: Path) -> Inputs:
    """The recursion from the first visit. The nodes' weights ride along with the initial vector."""
    chain = layout.unpack(numbers)
    law = jax.tree.map(lambda x: x[..., None], chain.law.silenced(~path.active))
    scale = jnp.where(path.active, jnp.exp(-path.log_growth), 0.0)[..., None]
    factor = law.tilted_pgf(path.log_radius[:, None], path.nodes.zeta) * scale
    arriving = path.nodes.weight * chain.initial[..., None]
    return Inputs(arriving, chain.transition, chain.closing(event), factor)


def _with_power(layout: Layout, start: Inputs, slopes: Inputs, in_power: Squaring) -> Inputs:
    """Add the derivatives through the power of D T to those through the recursion."""
    d = layout.n_states
    in_factor = slopes.factor
    in_diagonals = []
    for rows, columns in layout.diagonals:
        entries = np.arange(d)[rows], np.arange(d)[columns]
        in_step = in_power.power[entries]
        moves = start.transition[entries]
        in_diagonals.append(in_step.dot(start.factor[rows]).sum(-1))
        around = (rows.start, d - rows.stop), (0, 0), (0, 0)
        in_factor += (in_step * moves[..., None]).map(functools.partial(jnp.pad, pad_width=around))
    in_transition = slopes.transition + layout.from_diagonals(in_diagonals)
    return Inputs(in_power.vector[0], in_transition, slopes.end, in_factor)


class Members(NamedTuple):
    """Rows, each with its contour."""

    owner: Int[AnyArray, " rows"]
    time: Int[Array, " rows"]
    reward: Int[Array, " rows"]
    weight: Float[Array, " rows"]

    def places(self, path: Path) -> tuple[Array, AnyArray]:
        """Where each row's G is on the recursion's tape."""
        return jnp.maximum(self.time - 1 - path.skip[self.owner], 0), self.owner


def sum_up(
    rule: Rule, path: Path, series: Pair, rows: Members, tolerance: ArrayLike
) -> tuple[Float[Array, " rows"], Pair]:
    """The rows' log-probabilities, NaN where the check fails, and their weighted slopes in G."""
    nodes = path.nodes
    kernel = pairs.exp(nodes.log[rows.owner] * -rows.reward[:, None].astype(float))
    terms = series[rows.places(path)].dot(kernel)

    sums = np.vstack([np.ones(rule.count), rule.checks()]) @ terms.T
    total = sums[0]
    rounding = _ROUNDING * (1 + rows.time / 1000) * (jnp.abs(terms) @ np.ones(rule.count))
    error = nodes.doubt[rows.owner] * jnp.abs(sums[1:]).sum(0) + nodes.aliasing[rows.owner]
    passed = (error + rounding < tolerance * total) & (total > FLOOR) & (total < 1 / FLOOR)

    total = jnp.where(passed, total, 1.0)
    log_scale = rows.time * path.log_growth[rows.owner] - rows.reward * path.log_radius[rows.owner]
    slope = jnp.where(passed, rows.weight / total, 0.0)[:, None]
    sources = pairs.where(slope != 0, kernel * slope)
    return jnp.where(passed, jnp.log(total) + log_scale, jnp.nan), sources


class Contours(eqx.Module):
    """Contours, longest first, and the rows that each serves, in the same order.

    There is a whole number of chunks, and of blocks of saddle points. Unless one block holds all
    the members, a spare block follows them.
    """

    target: Targets
    first_row: Int[AnyArray, "*datasets contours"]  # a row that it serves
    member: Int[AnyArray, "*datasets members"]  # an index of the rows
    owner: Int[AnyArray, "*datasets members"]
    bounds: Int[AnyArray, "*datasets chunks"]  # where each chunk's members begin
    count: Int[AnyArray, "*datasets"]  # how many of the contours are in use
    shape: Shape = eqx.field(static=True)


class Task(NamedTuple):
    """The rows to compute under some chains, and where each adds its weighted gradient."""

    table: Table
    rows: Rows
    weights: Float[Array, " rows"]
    indices: Int[Array, " rows"]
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

        series = tapes.recursion.series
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
    return Results(log_prob, results.gradient.at[task.indices[contours.first_row]].add(slopes))


def _saddles(layout: Layout, contours: Contours, numbers: Table) -> Saddle:
    """Each contour's saddle point. Each is little work, so more go together than a chunk."""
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
    shape: Shape, targets: Targets, group: Int[Array, " rows"], todo: Bool[Array, " rows"]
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

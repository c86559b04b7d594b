"""Probabilities by inverting the generating function, at a cost that is free of the reward.

With D(z) the diagonal matrix of the states' reward generating functions,

    G(z) = initial D (T D)^(time-1) end         P(time, reward) = 1/(2 pi i) oint G z^(-reward-1) dz

A contour leaps over its first visits and walks through the rest. The walk gives G at each of its
times, so rows of one chain whose saddle points lie close together share a contour. The nodes are
constants for differentiation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rrdph_jax.arrays import AnyArray
from rrdph_jax.recursions import leap, pairs, walk
from rrdph_jax.recursions.chain import FLOOR, Chain, Layout, Rows, Table
from rrdph_jax.recursions.leap import Leap
from rrdph_jax.recursions.loops import Loop
from rrdph_jax.recursions.pairs import Pair
from rrdph_jax.recursions.rules import Aim, Nodes, Rule
from rrdph_jax.recursions.saddle import Saddle
from rrdph_jax.recursions.walk import Walk

# The limit on a row's estimated relative error. The estimate is that of the rule with half the
# nodes, so the error of a row that passes is far smaller.
TOLERANCE = 1e-6
# What a unit of cancellation, sum |terms| / |sum terms|, adds to that estimate. It doubles by a
# time of 1,000, since the rounding in G grows with the number of visits.
_ROUNDING = 1e-11


@dataclasses.dataclass(frozen=True)
class Shape:
    """The sizes for which contours are compiled."""

    rule: Rule
    loop: Loop
    max_time: int
    steps: int  # the longest walk
    levels: int  # the squarings of the longest leap
    chunk: int = 1  # contours at once
    block: int = 1  # rows at once
    saddles: int = 1  # saddle points at once
    rounds: int = 2  # of the search for a short path's saddle point

    def bytes_a_contour(self, n_states: int) -> float:
        """About how much memory a contour holds during its reverse pass."""
        walking = self.steps * (2 * n_states + 4) + 24 * n_states
        leaping = 2 * (self.levels + 4) * n_states * (n_states + 1) if self.levels else 0
        return 8.0 * self.rule.count * (walking + leaping)

    def bytes_a_row(self) -> float:
        """The same for a row that is being summed up."""
        return 8.0 * self.rule.count * 8

    def working_bytes(self, n_states: int) -> float:
        """The same for a chunk."""
        return self.chunk * self.bytes_a_contour(n_states) + self.block * self.bytes_a_row()


class Target(NamedTuple):
    """For each contour: the outcome through whose saddle point it runs, and what else it serves."""

    top: Rows  # its time is the longest that the contour serves
    least_reward: Int[AnyArray, " contours"]
    skip: Int[AnyArray, " contours"]  # a number of visits, fewer than any row has

    def take(self, chosen: ArrayLike) -> "Target":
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

    walked: walk.Tape
    leapt: Leap | None

    @classmethod
    def blank(cls, layout: Layout, shape: Shape, reverse: bool) -> "Tapes":
        """Room for one chunk."""
        lanes = shape.chunk, shape.rule.count
        leaps = reverse and shape.levels
        leapt = leap.blank_tape(layout.n_states, shape.levels, lanes) if leaps else None
        return cls(walk.blank_tape(layout, shape.steps, lanes, reverse), leapt)


def choose_path(rule: Rule, chain: Chain, target: Target, saddle: Saddle) -> Path:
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
    walking = start
    leapt = None
    if shape.levels:
        step = start.factor[:, None] * start.transition[..., None]
        before = Leap(start.arriving[None], step)
        leapt = leap.forward(shape.loop, before, path.skip, shape.levels, tapes.leapt)
        walking = start._replace(arriving=leapt.vector[0])
    walked = walk.forward(layout, shape.loop, walking, lengths, tapes.walked)

    def pull_back(sources: Pair) -> Table:
        assert walked.visits is not None
        slopes = walk.backward(layout, shape.loop, walking, lengths, walked.visits, sources)
        if leapt is not None:
            in_leap = leap.backward(shape.loop, leapt, path.skip, slopes.arriving[None])
            slopes = _with_leap(layout, start, slopes, in_leap)
        # JAX takes the parts of a pair for separate real numbers.
        real = slopes._replace(
            arriving=slopes.arriving.conjugate(), factor=slopes.factor.conjugate()
        )
        return start_pull_back(real)[0]

    return Tapes(walked, leapt and leapt.tape), pull_back


def _start(layout: Layout, numbers: Table, event: Array, path: Path) -> Walk:
    """The walk from the first visit. The nodes' weights ride along with the initial vector."""
    chain = layout.unpack(numbers)
    law = jax.tree.map(lambda x: x[..., None], chain.law.silenced(~path.active))
    scale = jnp.where(path.active, jnp.exp(-path.log_growth), 0.0)[..., None]
    factor = law.tilted_pgf(path.log_radius[:, None], path.nodes.zeta) * scale
    arriving = path.nodes.weight * chain.initial[..., None]
    return Walk(arriving, chain.transition, chain.end(event), factor)


def _with_leap(layout: Layout, start: Walk, slopes: Walk, in_leap: Leap) -> Walk:
    """Add the derivatives through the leap's matrix, D T, to those through the walk."""
    d = layout.n_states
    in_factor = slopes.factor
    in_diagonals = []
    for rows, columns in layout.diagonals:
        entries = np.arange(d)[rows], np.arange(d)[columns]
        in_step = in_leap.power[entries]
        moves = start.transition[entries]
        in_diagonals.append(in_step.dot(start.factor[rows]).sum(-1))
        around = (rows.start, d - rows.stop), (0, 0), (0, 0)
        in_factor += (in_step * moves[..., None]).map(functools.partial(jnp.pad, pad_width=around))
    in_transition = slopes.transition + layout.from_diagonals(in_diagonals)
    return Walk(in_leap.vector[0], in_transition, slopes.end, in_factor)


class Members(NamedTuple):
    """Rows, each with its contour."""

    owner: Int[AnyArray, " rows"]
    time: Int[Array, " rows"]
    reward: Int[Array, " rows"]
    weight: Float[Array, " rows"]

    def places(self, path: Path) -> tuple[Array, AnyArray]:
        """Where each row's G is on the walk's tape."""
        return jnp.maximum(self.time - 1 - path.skip[self.owner], 0), self.owner


def sum_up(
    rule: Rule, path: Path, series: Pair, rows: Members, tolerance: ArrayLike
) -> tuple[Float[Array, " rows"], Pair]:
    """The rows' log-probabilities, NaN where the check fails, and their weighted slopes in G."""
    nodes = path.nodes
    kernel = pairs.exp(nodes.log[rows.owner] * -rows.reward[:, None].astype(float))
    terms = series[rows.places(path)].dot(kernel)

    sums = np.vstack([np.ones(rule.count), rule.probes()]) @ terms.T
    total = sums[0]
    rounding = _ROUNDING * (1 + rows.time / 1000) * (jnp.abs(terms) @ np.ones(rule.count))
    error = nodes.doubt[rows.owner] * jnp.abs(sums[1:]).sum(0) + nodes.aliasing[rows.owner]
    passed = (error + rounding < tolerance * total) & (total > FLOOR) & (total < 1 / FLOOR)

    total = jnp.where(passed, total, 1.0)
    log_scale = rows.time * path.log_growth[rows.owner] - rows.reward * path.log_radius[rows.owner]
    slope = jnp.where(passed, rows.weight / total, 0.0)[:, None]
    sources = pairs.where(slope != 0, kernel * slope)
    return jnp.where(passed, jnp.log(total) + log_scale, jnp.nan), sources

"""Probabilities by inverting the generating function, at a cost that is free of the reward.

With D(z) the diagonal matrix of the states' reward generating functions,

    G(z) = initial D (T D)^(time-1) end         P(time, reward) = 1/(2 pi i) oint G z^(-reward-1) dz

One recursion over time gives G at every time, so rows of one chain whose saddle points lie close
together share a contour. The nodes are constants for differentiation, and the reverse pass is
written out, because its length is known only when it runs. Complex arrays in the loops are stored
as real ones with a second axis of length 2, which XLA vectorises far better.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.recursions.chain import FLOOR, Chain, Layout, Nodes, Rows, Table
from rrdph_jax.recursions.saddle import active_states, find_saddle

# The limit on a row's estimated relative error. The estimate is that of the rule with half the
# nodes, so the error of a row that passes is far smaller.
TOLERANCE = 1e-6
# What a unit of cancellation, sum |terms| / |sum terms|, adds to that estimate.
_ROUNDING = 1e-11


class Contours(NamedTuple):
    """Contours, longest first, and the rows that each serves, in the same order."""

    top: Rows  # for each contour, the outcome whose saddle point it runs through
    least_reward: Int[Any, " contours"]
    slot: Int[Any, " contours"]  # the row of the result to which its gradient is added
    member: Int[Any, " members"]  # an index of the rows
    owner: Int[Any, " rows"]  # each row's contour, or -1
    bounds: Int[Any, " chunks"]  # where each chunk's members begin
    n_chunks: Int[Any, ""]


@dataclasses.dataclass(frozen=True)
class Shape:
    """The sizes for which the contour route is compiled."""

    max_time: int
    nodes: int
    chunk: int  # contours at once
    block: int  # rows at once
    careful: bool = False


class Results(NamedTuple):
    """Log-probabilities, NaN until a route has vouched for them, and summed gradients."""

    log_prob: Float[Array, " rows"]
    gradient: Float[Array, "slots numbers"] | None


class _Path(NamedTuple):
    """A chunk's contours. G is divided by exp(log_growth) at each visit, to keep it in range."""

    nodes: Nodes
    log_radius: Float[Array, " contours"]
    log_growth: Float[Array, " contours"]
    active: Bool[Array, "d contours"]


def integrate(
    layout: Layout,
    shape: Shape,
    table: Table,
    contours: Contours,
    rows: Rows,
    weights: Float[Array, " rows"],
    tolerance: Array | float,
    results: Results,
) -> Results:
    """Fill in the rows that pass the check, and add their weighted gradients."""
    d, lanes = layout.n_states, (2, shape.chunk, shape.nodes)
    wanted = results.gradient is not None

    def chunk(index: Array, carry: tuple[Results, Array, Array]) -> tuple[Results, Array, Array]:
        results, history, series = carry
        first = index * shape.chunk
        top, least, slot = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, first, shape.chunk), contours[:3]
        )
        numbers = table[top.chain]
        path = _choose_path(layout, shape, layout.unpack(lax.stop_gradient(numbers)), top, least)
        inputs, pull_back = jax.vjp(lambda x: _inputs(layout, x, top.event, path), numbers)
        history, series = _forward(layout, inputs, top.time.max(), history, series)

        def block(start: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            log_prob, sources = carry
            at = start * shape.block + contours.bounds[index] + jnp.arange(shape.block)
            member = jnp.where(at < contours.bounds[index + 1], contours.member[at], len(log_prob))
            owner = jnp.clip(contours.owner[member] - first, 0, shape.chunk - 1)
            time, reward = rows.time[member], rows.reward[member]
            value, source = _read(path, series[time - 1, owner], owner, time, reward, tolerance)
            if wanted:
                weight = weights.at[member].get(mode="fill", fill_value=0.0)
                source = jnp.where(weight[:, None, None] != 0, source * weight[:, None, None], 0.0)
                sources = sources.at[time - 1, owner].add(source)
            return log_prob.at[member].set(value, mode="drop"), sources

        n_blocks = -((contours.bounds[index] - contours.bounds[index + 1]) // shape.block)
        sources = jnp.zeros_like(series) if wanted else jnp.zeros(())
        log_prob, sources = lax.fori_loop(0, n_blocks, block, (results.log_prob, sources))
        if results.gradient is None:
            return Results(log_prob, None), history, series
        (slope,) = pull_back(_backward(layout, inputs, top.time.max(), history, sources))
        # A contour that overflowed has no row that passed, and must not spoil the others.
        slope = jnp.where(jnp.any(sources != 0, axis=(0, 2, 3))[:, None], slope, 0.0)
        return Results(log_prob, results.gradient.at[slot].add(slope)), history, series

    history = jnp.zeros((shape.max_time if wanted else 0, d, *lanes))
    series = jnp.zeros((shape.max_time, shape.chunk, 2, shape.nodes))
    return lax.fori_loop(0, contours.n_chunks, chunk, (results, history, series))[0]


def _choose_path(layout: Layout, shape: Shape, chain: Chain, top: Rows, least: Array) -> _Path:
    time, reward = jnp.maximum(top.time, 1), top.reward.astype(float)
    end = chain.end(top.event)
    active = active_states(chain, end, time)
    chain = chain._replace(law=chain.law.silenced(~active))
    # The saddle narrows as 1 / sqrt(time), and each round zooms in by 3.5.
    rounds = 6 if shape.careful else 2 + (time.max() > 150) + (time.max() > 1500)
    saddle = find_saddle(layout, chain, end, active, time, reward, rounds)
    nodes = chain.law.nodes(
        saddle.coordinate,
        saddle.curvature,
        time=time,
        reward=reward,
        least_reward=least,
        count=shape.nodes,
        careful=shape.careful,
    )
    return _Path(nodes, chain.law.log_radius(saddle.coordinate, reward), saddle.log_pgf / time, active)


class _Inputs(NamedTuple):
    initial: Float[Array, "d contours"]
    transition: Float[Array, "d d contours"]
    end: Float[Array, "d contours"]
    factor: Float[Array, "d 2 contours nodes"]


def _inputs(layout: Layout, numbers: Table, event: Array, path: _Path) -> _Inputs:
    chain = layout.unpack(numbers)
    law = jax.tree.map(lambda x: x[..., None], chain.law.silenced(~path.active))
    scale = jnp.where(path.active, jnp.exp(-path.log_growth), 0.0)[..., None]
    factor = law.tilted_pgf(path.log_radius[:, None], path.nodes.zeta)
    factor = jnp.stack([factor.real * scale, factor.imag * scale], axis=1)
    return _Inputs(chain.initial, chain.transition, chain.end(event), factor)


def _times(x: Array, y: Array) -> Array:
    """The product of complex arrays whose second axis holds the real and imaginary parts."""
    sign = np.array([-1.0, 1.0]).reshape(2, 1, 1)
    return x * y[:, :1] + x[:, ::-1] * (sign * y[:, 1:])


def _forward(
    layout: Layout, inputs: _Inputs, n_steps: Array, history: Array, series: Array
) -> tuple[Array, Array]:
    """Write x[s] = initial (D T)^s into `history`, and G at time s + 1 into `series`."""
    bands = layout.bands(inputs.transition)[:, :, None, :, None]
    end = inputs.end[:, None, :, None]

    def visit(s: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, history, series = carry
        a = _times(x, inputs.factor)
        history = history.at[s].set(x) if len(history) else history
        return layout.advance(a, bands), history, series.at[s].set(sum(a * end).swapaxes(0, 1))

    x = jnp.zeros_like(inputs.factor).at[:, 0].set(inputs.initial[..., None])
    return lax.fori_loop(0, n_steps, visit, (x, history, series))[1:]


def _backward(
    layout: Layout, inputs: _Inputs, n_steps: Array, history: Array, sources: Array
) -> _Inputs:
    """The gradient of Re sum(sources G) with respect to the inputs."""
    back = layout.transposed()
    bands = back.bands(inputs.transition.swapaxes(0, 1))[:, :, None, :, None]
    end = inputs.end[:, None, :, None]

    def real_product(x: Array, y: Array) -> Array:
        return x[:, 0] * y[:, 0] - x[:, 1] * y[:, 1]

    def visit(k: Array, carry: tuple[Array, Array, Array, list[Array]]) -> Any:
        y, d_factor, d_end, d_bands = carry
        x, source = history[n_steps - 1 - k], sources[n_steps - 1 - k].swapaxes(0, 1)[None]
        a = _times(x, inputs.factor)
        b = back.advance(y, bands) + end * source
        d_bands = [t + real_product(a, s) for t, s in zip(d_bands, back.shifts(y), strict=True)]
        d_end = d_end + real_product(a, source)
        return _times(b, inputs.factor), d_factor + _times(x, b), d_end, d_bands

    zero = jnp.zeros_like(inputs.factor)
    start = zero, zero, zero[:, 0], [zero[:, 0]] * len(layout.offsets)
    y, d_factor, d_end, d_bands = lax.fori_loop(0, n_steps, visit, start)
    diagonals = np.stack([np.eye(layout.n_states, k=k) for k in layout.offsets])[..., None]
    d_transition = (diagonals * jnp.stack(d_bands).sum(-1)[:, :, None]).sum(0)
    conjugate = d_factor * np.array([1.0, -1.0]).reshape(2, 1, 1)
    return _Inputs(y[:, 0].sum(-1), d_transition, d_end.sum(-1), conjugate)


def _read(
    path: _Path,
    pgf: Float[Array, "rows 2 nodes"],
    owner: Array,
    time: Array,
    reward: Array,
    tolerance: Array | float,
) -> tuple[Float[Array, " rows"], Float[Array, "rows 2 nodes"]]:
    """The rows' log-probabilities, NaN where the check fails, and their derivatives in G."""
    log, weight = path.nodes.log, path.nodes.weight
    size = jnp.exp(-reward[:, None] * log.real[owner])
    cos, sin = _cos_sin(-reward[:, None] * (log.imag / (2 * math.pi))[owner])
    real, imag = weight.real[owner], weight.imag[owner]
    kernel = jnp.stack([size * (real * cos - imag * sin), size * (real * sin + imag * cos)], axis=1)
    terms = pgf[:, 0] * kernel[:, 0] - pgf[:, 1] * kernel[:, 1]

    # Dropping every other node changes the sum by its alternating sum. That can vanish by
    # accident, so a neighbouring frequency is tried too. The last terms show truncation.
    n = np.arange(terms.shape[1])
    last = 1e3 * np.eye(len(n))[-2:]
    probes = np.stack([n >= 0, np.cos(np.pi * n), np.cos(0.96 * np.pi * n), *last])
    total, *errors = (terms @ probes.T).T
    error = jnp.where(path.nodes.exact[owner], 0.0, sum(abs(e) for e in errors))
    error += _ROUNDING * jnp.abs(terms).sum(1)
    passed = (error < tolerance * total) & (total > FLOOR) & (total < 1 / FLOOR)
    total = jnp.where(passed, total, 1.0)
    value = jnp.log(total) + time * path.log_growth[owner] - reward * path.log_radius[owner]
    source = jnp.where(passed[:, None, None], kernel / total[:, None, None], 0.0)
    return jnp.where(passed, value, jnp.nan), source


def _cos_sin(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2 pi turns. XLA's own call the C library once for each element."""
    half = math.pi * (turns - jnp.round(turns))
    square, cos, sin = half * half, 0.0 * half, 0.0 * half
    for k in range(10, -1, -1):
        cos = cos * square + (-1) ** k / math.factorial(2 * k)
        sin = sin * square + (-1) ** k / math.factorial(2 * k + 1)
    sin = sin * half
    return (cos - sin) * (cos + sin), 2 * sin * cos

"""Probabilities by inverting the generating function, at a cost that is free of the reward.

With D(z) the diagonal matrix of the states' reward generating functions,

    G(z) = initial D (T D)^(time-1) end         P(time, reward) = 1/(2 pi i) oint G z^(-reward-1) dz

One recursion over time gives G at every time, so rows of one chain whose saddle points lie close
together share a contour. The nodes are constants for differentiation, and the reverse pass is
written out, because its length is known only when it runs.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from rrdph_jax.recursions.chain import FLOOR, Chain, Layout, Nodes, Rows, Table
from rrdph_jax.recursions.loops import read, window, write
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
    lanes, wanted = (shape.chunk, shape.nodes), results.gradient is not None
    # XLA spreads any gather from a large array over threads, so the loops only take slices.
    per_contour = table[contours.top.chain], contours.top, contours.least_reward
    members = jnp.pad(contours.member, (0, shape.block))
    per_row = [x[members] for x in (contours.owner, rows.time, rows.reward, weights)]

    def chunk(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        values, slopes, history, series, sources = carry
        first, (start, stop) = index * shape.chunk, window(contours.bounds, index, 2)
        numbers, top, least = window(per_contour, first, shape.chunk)
        path = _choose_path(layout, shape, layout.unpack(lax.stop_gradient(numbers)), top, least)
        inputs, pull_back = jax.vjp(lambda x: _inputs(layout, x, top.event, path), numbers)
        history, series = _forward(layout, inputs, top.time.max(), history, series)

        def block(carry: Any) -> Any:
            at, values, sources, used = carry
            owner, time, reward, weight = window(per_row, at, shape.block)
            # The last block runs on into rows of the next chunk, which will overwrite them.
            weight = jnp.where(at + jnp.arange(shape.block) < stop, weight, 0.0)
            owner = jnp.clip(owner - first, 0, shape.chunk - 1)
            value, source = _sum_up(path, series, owner, time, reward, weight, tolerance)
            if wanted:
                sources = sources.at[time - 1, owner].add(source, mode="clip")
                counts = (weight != 0) & ~jnp.isnan(value)
                used = used.at[owner].max(counts, mode="clip")
            return at + shape.block, write(values, at, value), sources, used

        if wanted:
            zero = jnp.zeros(lanes, complex)
            sources = lax.fori_loop(0, top.time.max(), lambda s, x: write(x, s, zero), sources)
        carry = start, values, sources, jnp.zeros(shape.chunk, bool)
        _, values, sources, used = lax.while_loop(lambda carry: carry[0] < stop, block, carry)
        if wanted:
            slope = _backward(layout, inputs, top.time.max(), history, sources)
            # A contour that overflowed has no row that passed, and must not spoil the others.
            slopes = write(slopes, first, jnp.where(used[:, None], pull_back(slope)[0], 0.0))
        return values, slopes, history, series, sources

    stored = shape.max_time if wanted else 0
    carry: tuple[Array, ...] = (
        jnp.zeros(len(members)),
        jnp.zeros((len(contours.slot) * wanted, table.shape[1])),
        jnp.zeros((stored, layout.n_states, *lanes), complex),
        jnp.zeros((shape.max_time, *lanes), complex),
        jnp.zeros((stored, *lanes), complex),
    )
    values, slopes, *_ = lax.fori_loop(0, contours.n_chunks, chunk, carry)
    served = jnp.where(jnp.arange(len(members)) < contours.bounds[-1], members, len(weights))
    return Results(
        results.log_prob.at[served].set(values, mode="drop"),
        None if results.gradient is None else results.gradient.at[contours.slot].add(slopes),
    )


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
    return _Path(
        nodes, chain.law.log_radius(saddle.coordinate, reward), saddle.log_pgf / time, active
    )


class _Inputs(NamedTuple):
    initial: Complex[Array, "d contours nodes"]  # times the nodes' weights
    transition: Float[Array, "d d contours"]
    end: Float[Array, "d contours"]
    factor: Complex[Array, "d contours nodes"]


def _inputs(layout: Layout, numbers: Table, event: Array, path: _Path) -> _Inputs:
    chain = layout.unpack(numbers)
    law = jax.tree.map(lambda x: x[..., None], chain.law.silenced(~path.active))
    scale = jnp.where(path.active, jnp.exp(-path.log_growth), 0.0)[..., None]
    factor = law.tilted_pgf(path.log_radius[:, None], path.nodes.zeta) * scale
    initial = chain.initial[..., None] * path.nodes.weight
    return _Inputs(initial, chain.transition, chain.end(event), factor)


def _by_parts(linear: Callable[[Any], Any], z: Array) -> Array:
    """Apply a real linear map to a complex array, at half the cost of complex products."""
    return lax.complex(linear(z.real), linear(z.imag))


def _forward(
    layout: Layout, inputs: _Inputs, n_steps: Array, history: Array, series: Array
) -> tuple[Array, Array]:
    """Write a[s] = initial D (T D)^s into `history`, and a[s] . end into `series`."""
    bands, end = layout.bands(inputs.transition)[..., None], inputs.end[..., None]

    def visit(s: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, history, series = carry
        history = write(history, s, a) if len(history) else history
        series = write(series, s, _by_parts(lambda x: sum(x * end), a))
        return _by_parts(lambda x: layout.advance(x, bands), a) * inputs.factor, history, series

    first = inputs.initial * inputs.factor
    return lax.fori_loop(0, n_steps, visit, (first, history, series))[1:]


def _backward(
    layout: Layout, inputs: _Inputs, n_steps: Array, history: Array, sources: Array
) -> _Inputs:
    """The gradient of Re sum(sources G) with respect to the inputs.

    b[s] is the derivative in a[s], and y[s] = D b[s] that in a[s-1] T.
    """
    back, end = layout.transposed(), inputs.end[..., None]
    bands = back.bands(inputs.transition.swapaxes(0, 1))[..., None]

    def visit(k: Array, carry: tuple[Array, Array, Array, list[Array]]) -> Any:
        y, visits, d_end, d_bands = carry
        a, source = read(history, n_steps - 1 - k), read(sources, n_steps - 1 - k)
        b = _by_parts(lambda x: back.advance(x, bands), y) + _by_parts(lambda x: end * x, source)
        d_bands = [
            t + (a * shifted).real for t, shifted in zip(d_bands, back.shifts(y), strict=True)
        ]
        y = b * inputs.factor
        return y, visits + a * y, d_end + (a * source).real, d_bands

    zero = jnp.zeros_like(inputs.factor)
    start = zero, zero, zero.real, [zero.real] * len(layout.offsets)
    y, visits, d_end, d_bands = lax.fori_loop(0, n_steps, visit, start)
    diagonals = np.stack([np.eye(layout.n_states, k=k) for k in layout.offsets])[..., None]
    d_transition = (diagonals * jnp.stack(d_bands).sum(-1)[:, :, None]).sum(0)
    inverse = 1 / jnp.where(inputs.factor == 0, 1, inputs.factor)
    d_factor = visits * inverse * inverse
    return _Inputs(y, jnp.asarray(d_transition), d_end.sum(-1), d_factor)


def _sum_up(
    path: _Path,
    series: Complex[Array, "time contours nodes"],
    owner: Int[Array, " rows"],
    time: Int[Array, " rows"],
    reward: Int[Array, " rows"],
    weight: Float[Array, " rows"],
    tolerance: Array | float,
) -> tuple[Float[Array, " rows"], Complex[Array, "rows nodes"]]:
    """The rows' log-probabilities, NaN where the check fails, and their weighted slopes in G."""
    # cos + i sin is (1 + zeta)^-reward at each node.
    real, imag = (reward[:, None] * x[owner] for x in (path.nodes.log.real, path.nodes.log.imag))
    cos, sin = (_cos(imag / (2 * math.pi) + shift) / jnp.exp(real) for shift in (0, 0.25))
    found = series[time - 1, owner]
    terms = found.real * cos - found.imag * sin

    # Dropping every other node changes the sum by its alternating sum. That can vanish by
    # accident, so a neighbouring frequency is tried too. The last terms show truncation.
    n = np.arange(terms.shape[1])
    probes = n >= 0, np.cos(np.pi * n), np.cos(0.96 * np.pi * n), *(1e3 * np.eye(len(n))[-2:])
    total, *errors = np.stack(probes) @ terms.T
    error = jnp.where(path.nodes.exact[owner], 0.0, sum(map(abs, errors)))
    error += jnp.abs(terms) @ np.full(len(n), _ROUNDING)
    passed = (error < tolerance * total) & (total > FLOOR) & (total < 1 / FLOOR)
    total = jnp.where(passed, total, 1.0)
    value = jnp.log(total) + time * path.log_growth[owner] - reward * path.log_radius[owner]
    slope = jnp.where(passed, weight / total, 0.0)[:, None]
    source = lax.complex(*(jnp.where(slope != 0, slope * x, 0.0) for x in (cos, sin)))
    return jnp.where(passed, value, jnp.nan), source


def _cos(turns: Array) -> Array:
    """cos(2 pi turns). XLA's own calls the C library once for each element."""
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.round(turns)))
    square, sin = angle * angle, jnp.zeros_like(angle)
    for k in range(10, -1, -1):
        sin = sin * square + (-1) ** k / math.factorial(2 * k + 1)
    return sin * angle

"""The generating function of the reward, one visit after another.

With D the diagonal matrix of the states' generating functions at a node,

    a[0] = arriving D        a[s + 1] = a[s] T D        G[s] = a[s] . end

A visit costs about 3 d products in a banded chain. The reverse pass is written out, since JAX
cannot reverse a loop whose length is known only when it runs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rrdph_jax.fast import pairs
from rrdph_jax.fast.layout import Layout
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.matrix_power import SMALL
from rrdph_jax.fast.pairs import Pair


class Inputs(NamedTuple):
    """The inputs of the recursion, or the derivatives in them. Pairs are (d, contours, nodes)."""

    arriving: Pair
    transition: Float[Array, "d d contours"]
    end: Float[Array, "d contours"]
    factor: Pair


class Tape(NamedTuple):
    """G at each visit, and a if a reverse pass will follow."""

    series: Pair
    visits: Pair | None


class _Step(NamedTuple):
    """What every visit needs, with an axis for the nodes."""

    bands: Float[Array, "offsets d contours 1"]
    end: Float[Array, "d contours 1"]
    factor: Pair
    length: Int[Array, "contours 1"]

    @classmethod
    def of(cls, layout: Layout, inputs: Inputs, lengths: Int[Array, " contours"]) -> "_Step":
        bands = layout.bands(inputs.transition)
        return cls(bands[..., None], inputs.end[..., None], inputs.factor, lengths[:, None])


def blank_tape(layout: Layout, steps: int, batch: tuple[int, int], reverse: bool) -> Tape:
    """Room for so many visits at (contours, nodes)."""
    visits = Pair.zeros((steps, layout.n_states, *batch)) if reverse else None
    return Tape(Pair.zeros((steps, *batch)), visits)


def forward(
    layout: Layout, loop: Loop, inputs: Inputs, lengths: Int[Array, " contours"], tape: Tape
) -> Tape:
    """Take each contour's number of visits, and write them on the tape."""

    def visit(s: Array, a: Pair, step: _Step) -> tuple[Pair, Tape]:
        bands, end, factor, length = step
        ended = a.map(lambda x: sum(x[1:] * end[1:], x[0] * end[0]))
        onward = a.map(lambda x: _advance(layout, x, bands)) * factor
        # A contour that went on past its own length could overflow.
        onward = pairs.where(s + 1 < length, onward)
        return onward, Tape(ended, None if tape.visits is None else a)

    first = inputs.arriving * inputs.factor
    step = _Step.of(layout, inputs, lengths)
    return loop.record(visit, first, step, lengths, len(tape.series.real), tape)[1]


class _Adjoint(NamedTuple):
    """The derivative in a[s-1] T, and sums over the visits from s on."""

    arriving: Pair
    visits: Pair
    end: Array
    bands: list[Array]


def backward(
    layout: Layout,
    loop: Loop,
    inputs: Inputs,
    lengths: Int[Array, " contours"],
    visits: Pair,
    sources: Pair,
) -> Inputs:
    """The derivatives of Re sum(sources G). A pair c stands for the change Re(c dz)."""
    back = layout.transposed()

    def visit(_: Array, later: _Adjoint, step: _Step, record: tuple[Pair, Pair]) -> _Adjoint:
        bands, end, factor, _ = step
        a, source = record
        moves = [a[rows].dot(later.arriving[columns]) for rows, columns in layout.diagonals]
        in_a = later.arriving.map(lambda x: _advance(back, x, bands)) + source * end
        arriving = in_a * factor
        return _Adjoint(
            arriving=arriving,
            visits=later.visits + a * arriving,
            end=later.end + a.dot(source),
            bands=[band + move for band, move in zip(later.bands, moves, strict=True)],
        )

    zero = jnp.zeros_like(inputs.factor.real)
    no_moves = [zero[rows] for rows, _ in layout.diagonals]
    last = _Adjoint(Pair.of(zero), Pair.of(zero), zero, no_moves)
    step = _Step.of(back, inputs._replace(transition=inputs.transition.swapaxes(0, 1)), lengths)
    total = loop.replay(visit, last, step, lengths, (visits, sources))

    # Each term of `visits` holds the factor twice. A state that no path visits has a factor of 0.
    unvisited = (inputs.factor.real == 0) & (inputs.factor.imag == 0)
    inverse = 1 / pairs.where(~unvisited, inputs.factor, 1.0)
    transition = layout.from_diagonals([band.sum(-1) for band in total.bands])
    return Inputs(total.arriving, transition, total.end.sum(-1), total.visits * inverse * inverse)


def _advance(layout: Layout, x: Array, bands: Array) -> Array:
    """The product x T. For few states it is written out, which spares a CPU the padded copy."""
    d = layout.n_states
    if d > SMALL:
        return layout.advance(x, bands)

    def into(j: int) -> Array:
        offsets = enumerate(layout.offsets)
        terms = [x[j - offset] * bands[k, j] for k, offset in offsets if 0 <= j - offset < d]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(x[0])

    return jnp.stack([into(j) for j in range(d)])

"""The generating function of the reward, one visit after another.

With D the diagonal matrix of the states' generating functions at a node,

    a[0] = arriving D        a[s + 1] = a[s] T D        G[s] = a[s] . end

A visit costs about 3 d products in a banded chain. The reverse pass is written out, since JAX
cannot reverse a loop whose length is known only when it runs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rrdph_jax.recursions import pairs
from rrdph_jax.recursions.chain import Layout
from rrdph_jax.recursions.loops import Loop
from rrdph_jax.recursions.pairs import Pair


class Walk(NamedTuple):
    """The inputs of a walk, or the derivatives in them. Pairs are (d, contours, nodes)."""

    arriving: Pair
    transition: Float[Array, "d d contours"]
    end: Float[Array, "d contours"]
    factor: Pair


class Tape(NamedTuple):
    """G at each visit, and a if a reverse pass will follow."""

    series: Pair
    visits: Pair | None


def blank_tape(layout: Layout, steps: int, lanes: tuple[int, int], reverse: bool) -> Tape:
    """Room for so many visits at (contours, nodes)."""
    visits = Pair.zeros((steps, layout.n_states, *lanes)) if reverse else None
    return Tape(Pair.zeros((steps, *lanes)), visits)


def forward(
    layout: Layout, loop: Loop, walk: Walk, lengths: Int[Array, " contours"], tape: Tape
) -> Tape:
    """Take each contour's number of visits, and write them on the tape."""
    bands = layout.bands(walk.transition)[..., None]
    end = walk.end[..., None]

    def visit(s: Array, a: Pair) -> tuple[Pair, Tape]:
        ended = a.map(lambda x: sum(x[1:] * end[1:], x[0] * end[0]))
        onward = a.map(lambda x: layout.advance(x, bands)) * walk.factor
        # A contour that went on past its own length could overflow.
        onward = pairs.where((s + 1 < lengths)[:, None], onward)
        return onward, Tape(ended, None if tape.visits is None else a)

    first = walk.arriving * walk.factor
    return loop.record(visit, first, lengths.max(), len(tape.series.real), tape)[1]


class _Adjoint(NamedTuple):
    """The derivative in a[s-1] T, and sums over the visits from s on."""

    arriving: Pair
    visits: Pair
    end: Array
    bands: list[Array]


def backward(
    layout: Layout,
    loop: Loop,
    walk: Walk,
    lengths: Int[Array, " contours"],
    visits: Pair,
    sources: Pair,
) -> Walk:
    """The derivatives of Re sum(sources G). A pair c stands for the change Re(c dz)."""
    back = layout.transposed()
    bands = back.bands(walk.transition.swapaxes(0, 1))[..., None]
    end = walk.end[..., None]

    def visit(_: Array, later: _Adjoint, record: tuple[Pair, Pair]) -> _Adjoint:
        a, source = record
        targets = map(Pair, back.shifts(later.arriving.real), back.shifts(later.arriving.imag))
        in_a = later.arriving.map(lambda x: back.advance(x, bands)) + source * end
        arriving = in_a * walk.factor
        return _Adjoint(
            arriving=arriving,
            visits=later.visits + a * arriving,
            end=later.end + a.dot(source),
            bands=[band + a.dot(x) for band, x in zip(later.bands, targets, strict=True)],
        )

    zero = jnp.zeros_like(walk.factor.real)
    last = _Adjoint(Pair.of(zero), Pair.of(zero), zero, [zero] * len(layout.offsets))
    total = loop.replay(visit, last, lengths.max(), (visits, sources))

    # Each term of `visits` holds the factor twice. A state that no path visits has a factor of 0.
    unvisited = (walk.factor.real == 0) & (walk.factor.imag == 0)
    inverse = 1 / pairs.where(~unvisited, walk.factor, 1.0)
    transition = layout.from_diagonals([band.sum(-1) for band in total.bands])
    return Walk(total.arriving, transition, total.end.sum(-1), total.visits * inverse * inverse)

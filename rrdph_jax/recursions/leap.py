"""Many visits at once, by repeated squaring: d^3 log(skip) products in log(skip) steps.

With N = D T, a leap takes the vector that arrives at a visit to `arriving N^skip`. The skip is
even, so every level first squares the power and then applies it, if its bit of the skip is set.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from rrdph_jax.recursions import pairs
from rrdph_jax.recursions.loops import Loop
from rrdph_jax.recursions.pairs import Pair

Matrices = TypeVar("Matrices", Array, Pair)

# Up to this many states a product is quickest as one elementwise sum.
_SMALL = 10


class Leap(NamedTuple):
    """A vector (1, d, contours, nodes) and a matrix (d, d, contours, nodes), or their slopes."""

    vector: Pair
    power: Pair


def blank_tape(n_states: int, levels: int, lanes: tuple[int, int]) -> Leap:
    """Room for the state before each level."""
    vector, power = ((levels, rows, n_states, *lanes) for rows in (1, n_states))
    return Leap(Pair.zeros(vector), Pair.zeros(power))


def count_levels(skip: Int[Array, "..."]) -> Int[Array, ""]:
    """How many squarings the longest of these skips needs."""
    return jnp.iinfo(skip.dtype).bits - lax.clz(skip.max() >> 1)


def product(left: Matrices, right: Matrices) -> Matrices:
    """Matrix products over the first two axes."""
    inner = right.real.shape[0]
    if inner <= _SMALL:
        terms = [left[:, k, None] * right[k] for k in range(inner)]
        return sum(terms[1:], terms[0])
    if isinstance(left, Pair):
        return right.map(lambda x: product(left.real, x)) + Pair(
            -product(left.imag, right.imag), product(left.imag, right.real)
        )
    return jnp.einsum("ik...,kj...->ij...", left, right)


def forward(
    loop: Loop, start: Leap, skip: Int[Array, " contours"], levels: int, tape: Leap | None
) -> tuple[Leap, Leap | None]:
    """The vector after the leap, with the last power. Each level goes on the tape, if given."""

    def level(k: Array, before: Leap) -> tuple[Leap, Leap | None]:
        wanted, applies = _bits(skip, k)
        # A power beyond a contour's own need could overflow.
        power = pairs.where(wanted, product(before.power, before.power))
        vector = pairs.where(applies, product(before.vector, power), before.vector)
        return Leap(vector, power), None if tape is None else before

    return loop.record(level, start, count_levels(skip), levels, tape)


def backward(
    loop: Loop, last_power: Pair, skip: Int[Array, " contours"], tape: Leap, slope: Pair
) -> Leap:
    """The derivatives in the start, from those in the vector after the leap."""

    def level(k: Array, carry: tuple[Leap, Pair], before: Leap) -> tuple[Leap, Pair]:
        slopes, power = carry
        _, applies = _bits(skip, k)
        applied = pairs.where(applies, slopes.vector)
        in_power = slopes.power + product(_transposed(before.vector), applied)
        in_vector = pairs.where(applies, product(applied, _transposed(power)), slopes.vector)
        root = _transposed(before.power)
        in_root = product(in_power, root) + product(root, in_power)
        return Leap(in_vector, in_root), before.power

    last = Leap(slope, last_power.map(jnp.zeros_like))
    return loop.replay(level, (last, last_power), count_levels(skip), tape)[0]


def _bits(skip: Array, level: Array) -> tuple[Array, Array]:
    """Whether the skip reaches this level's power, and whether it holds that power."""
    rest = (skip >> (level + 1))[:, None]
    return rest > 0, (rest & 1) == 1


def _transposed(matrices: Pair) -> Pair:
    return matrices.map(lambda x: x.swapaxes(0, 1))

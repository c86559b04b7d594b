"""Many visits at once, by repeated squaring: d^3 log(skip) products in log(skip) steps.

With N = D T, this takes the vector that arrives at a visit to `arriving N^skip`. Squaring number k
applies N^(2^k) if that bit of the skip is set, and squares it. The highest bit is applied last.

In the reverse pass the derivatives are transposed, so that no product needs a transpose. Each new
value comes straight from old ones, or else XLA would compute a product again for each of its uses.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from rrdph_jax.fast import pairs
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.pairs import Pair

Matrices = TypeVar("Matrices", Array, Pair)

# Up to this many states a product is quickest as one elementwise sum.
SMALL = 10


class Squaring(NamedTuple):
    """A row (1, d, contours, nodes) and a matrix (d, d, contours, nodes), or their slopes."""

    vector: Pair
    power: Pair


class Powered(NamedTuple):
    """The vector times the power, and what its reverse pass needs."""

    vector: Pair
    top: Squaring  # the state before the highest bit
    tape: Squaring | None


def blank_tape(n_states: int, n_squarings: int, batch: tuple[int, int]) -> Squaring:
    """Room for the state before each squaring."""
    vector, power = ((n_squarings, rows, n_states, *batch) for rows in (1, n_states))
    return Squaring(Pair.zeros(vector), Pair.zeros(power))


def count_squarings(skip: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """How many squarings each skip needs."""
    return jnp.iinfo(skip.dtype).bits - lax.clz(skip >> 1)


def product(left: Matrices, right: Matrices) -> Matrices:
    """Matrix products over the first two axes."""
    inner = right.real.shape[0]
    if inner <= SMALL:
        terms = [left[:, k, None] * right[k] for k in range(inner)]
        return sum(terms[1:], terms[0])
    if isinstance(left, Pair):
        return right.map(lambda x: product(left.real, x)) + Pair(
            -product(left.imag, right.imag), product(left.imag, right.real)
        )
    return jnp.einsum("ik...,kj...->ij...", left, right)


def forward(
    loop: Loop,
    start: Squaring,
    skip: Int[Array, " contours"],
    n_squarings: int,
    tape: Squaring | None,
) -> Powered:
    """Multiply by the power. Each squaring goes on the tape, if one is given."""

    def squaring(k: Array, before: Squaring, skip: Array) -> tuple[Squaring, Squaring | None]:
        goes_on, applies = _bits(skip, k)
        # A power beyond a contour's own need could overflow.
        power = pairs.where(goes_on, product(before.power, before.power), before.power)
        vector = pairs.where(applies, product(before.vector, before.power), before.vector)
        return Squaring(vector, power), None if tape is None else before

    top, tape = loop.record(
        squaring, start, skip[:, None], count_squarings(skip), n_squarings, tape
    )
    vector = pairs.where(skip[:, None] > 0, product(top.vector, top.power), top.vector)
    return Powered(vector, top, tape)


def backward(loop: Loop, powered: Powered, skip: Int[Array, " contours"], slope: Pair) -> Squaring:
    """The derivatives in the start, from those in the vector times the power."""

    def squaring(k: Array, later: Squaring, skip: Array, before: Squaring) -> Squaring:
        goes_on, applies = _bits(skip, k)
        column, root = later.vector, before.power
        through_square = product(later.power, root) + product(root, later.power)
        in_root = through_square + pairs.where(applies, column * before.vector)
        return Squaring(
            pairs.where(applies, product(root, column), column),
            pairs.where(goes_on, in_root, later.power),
        )

    assert powered.tape is not None
    skips = skip[:, None] > 0
    column = _transposed(slope)
    last = Squaring(
        pairs.where(skips, product(powered.top.power, column), column),
        pairs.where(skips, column * powered.top.vector),
    )
    first = loop.replay(squaring, last, skip[:, None], count_squarings(skip), powered.tape)
    return Squaring(_transposed(first.vector), _transposed(first.power))


def _bits(skip: Array, squaring: Array) -> tuple[Array, Array]:
    """Whether the skip has a bit above this one, and if so whether it has this one too."""
    rest = skip >> squaring
    goes_on = rest > 1
    return goes_on, goes_on & ((rest & 1) == 1)


def _transposed(matrices: Pair) -> Pair:
    return matrices.map(lambda x: x.swapaxes(0, 1))

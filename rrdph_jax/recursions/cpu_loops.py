"""Loops for a CPU that take one contour at a time, so that it stays in the nearest cache.

Steps that small would cost less than starting their kernels. So the loops are marked, in the way
that XLA marks tiny loops of its own, to be compiled whole as one kernel. A version of XLA that
ignores the mark gives the same numbers, later. A body may hold only elementwise arithmetic and
slices, since nothing within such a kernel can call a library.
"""

import dataclasses
from collections.abc import Callable

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from rrdph_jax.recursions.loops import (
    AsNeeded,
    Carry,
    Constants,
    Record,
    Recording,
    Replaying,
    Tree,
    Turns,
    count_down,
    read,
)


@dataclasses.dataclass(frozen=True)
class OneByOne(AsNeeded):
    """Each contour takes only its own turns."""

    def record(
        self,
        body: Recording[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        most: int,
        tape: Record,
    ) -> tuple[Carry, Record]:
        def one(contour: Array, state: tuple[Carry, Record]) -> tuple[Carry, Record]:
            carries, tape = state
            own, own_constants = _take((carries, constants), contour)

            def turn(index: Array, state: tuple[Carry, Record]) -> tuple[Carry, Record]:
                carry, tape = state
                carry, record = body(index, carry, own_constants)
                return carry, _put(tape, jax.tree.map(lambda x: x[None], record), contour, index)

            own, tape = lax.fori_loop(0, read(needed, contour), turn, (own, tape))
            return _put(carries, own, contour), tape

        return _in_one_kernel(
            lambda state: lax.fori_loop(0, len(needed), one, state), (carry, tape)
        )

    def replay(
        self,
        body: Replaying[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        tape: Record,
    ) -> Carry:
        def one(contour: Array, carries: Carry) -> Carry:
            own, own_constants = _take((carries, constants), contour)

            def turn(index: Array, carry: Carry) -> Carry:
                return body(index, carry, own_constants, _take(read(tape, index), contour))

            return _put(carries, count_down(read(needed, contour), turn, own), contour)

        return _in_one_kernel(lambda state: lax.fori_loop(0, len(needed), one, state), carry)


def _in_one_kernel(function: Callable[[Tree], Tree], state: Tree) -> Tree:
    # A mark on a result goes to the call that made it.
    return set_xla_metadata(jax.jit(function)(state), xla_cpu_small_call="true", inlineable="false")


def _take(arrays: Tree, contour: Array) -> Tree:
    def one(x: Array) -> Array:
        return lax.dynamic_slice_in_dim(x, contour, 1, x.ndim - 2, allow_negative_indices=False)

    return jax.tree.map(one, arrays)


def _put(arrays: Tree, values: Tree, contour: Array, turn: Array | None = None) -> Tree:
    def one(array: Array, value: Array) -> Array:
        corner = [0 * contour] * array.ndim
        corner[-2] = contour
        if turn is not None:
            corner[0] = turn.astype(contour.dtype)
        return lax.dynamic_update_slice(array, value, corner, allow_negative_indices=False)

    return jax.tree.map(one, arrays, values)

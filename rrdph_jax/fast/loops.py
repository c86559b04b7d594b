"""The ways to run a loop: for as long as the data need, or for a length that is static.

Each method takes both counts, `needed` and `most`. A body must do nothing in the turns between.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, ArrayLike, Int

from rrdph_jax.fast.derivatives import most_in_any_member
from rrdph_jax.fast.recurrence import TURNS_AT_ONCE, every_state, unrolled_scan

Carry = TypeVar("Carry")
Constants = TypeVar("Constants")
Record = TypeVar("Record")
Tree = TypeVar("Tree")

Recording = Callable[[Array, Carry, Constants], tuple[Carry, Record]]
Replaying = Callable[[Array, Carry, Constants, Record], Carry]
LinearStep = Callable[[Constants, Carry], tuple[Carry, Record]]
Turns = Int[Array, " contours"]


@dataclasses.dataclass(frozen=True)
class Loop:
    """Loops that stop when the data are done. JAX can neither reverse them nor batch them well.

    A tape is a tree of arrays with a record for each turn. In `record` and `replay`, every array
    has the contours on its last axis but one.
    """

    stops_early: ClassVar[bool] = True

    def repeat(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        """Apply body(turn, carry) again and again."""
        return lax.fori_loop(0, needed, body, carry)

    def recur(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        """`repeat` for the small steps of a recursion, and not for chunks of work."""
        return self.repeat(body, carry, needed, most)

    def record(
        self,
        body: Recording[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        most: int,
        tape: Record,
    ) -> tuple[Carry, Record]:
        """Apply body(turn, carry, constants), and keep its records. The tape is written over."""

        def turn(index: Array, state: tuple[Carry, Record]) -> tuple[Carry, Record]:
            carry, tape = state
            carry, record = body(index, carry, constants)
            return carry, jax.tree.map(lambda old, new: write(old, index, new), tape, record)

        return lax.fori_loop(0, needed.max(), turn, (carry, tape))

    def replay(
        self,
        body: Replaying[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        tape: Record,
    ) -> Carry:
        """Apply body(turn, carry, constants, record) from the last turn to the first."""

        def turn(index: Array, carry: Carry) -> Carry:
            return body(index, carry, constants, read(tape, index))

        return count_down(needed.max(), turn, carry)

    def when(self, needed: Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """One turn, which may be left out unless it is needed."""
        return lax.cond(needed, body, lambda carry: carry, carry)

    def iterate(
        self,
        step: LinearStep[Constants, Carry, Record],
        constants: Constants,
        first: Carry,
        n_steps: int,
        reach: int,
    ) -> tuple[Carry, Record]:
        """Scan step(constants, cells), which is as `recurrence.every_state` describes."""
        return lax.scan(lambda state, _: step(constants, state), first, length=n_steps)


@dataclasses.dataclass(frozen=True)
class Fixed(Loop):
    """Scans of static length, which never wait for the host and stay whole under `vmap`."""

    stops_early: ClassVar[bool] = False
    unroll: ClassVar[int] = TURNS_AT_ONCE

    def repeat(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        if most == 1:
            return body(jnp.zeros((), int), carry)
        return lax.fori_loop(0, most, body, carry)

    def recur(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        return unrolled_scan(
            lambda x, turn: (body(turn, x), None), carry, jnp.arange(most), self.unroll
        )[0]

    def record(
        self,
        body: Recording[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        most: int,
        tape: Record,
    ) -> tuple[Carry, Record]:
        each = jax.vmap(body, (None, 0, 0))
        carry, constants = _contours_first((carry, constants))
        turns = jnp.arange(most)
        carry, tape = unrolled_scan(
            lambda x, index: each(index, x, constants), carry, turns, self.unroll
        )
        return _contours_back(carry), _contours_back(tape, axis=1)

    def replay(
        self,
        body: Replaying[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        tape: Record,
    ) -> Carry:
        each = jax.vmap(body, (None, 0, 0, 0))
        carry, constants = _contours_first((carry, constants))
        tape = _contours_first(tape, axis=1)

        def turn(carry: Carry, entry: tuple[Array, Record]) -> tuple[Carry, None]:
            index, record = entry
            return each(index, carry, constants, record), None

        turns = jnp.arange(len(jax.tree.leaves(tape)[0]))
        return _contours_back(
            unrolled_scan(turn, carry, (turns, tape), self.unroll, reverse=True)[0]
        )

    def when(self, needed: Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        return body(carry)

    def iterate(
        self,
        step: LinearStep[Constants, Carry, Record],
        constants: Constants,
        first: Carry,
        n_steps: int,
        reach: int,
    ) -> tuple[Carry, Record]:
        last, before = every_state(lambda *x: step(*x)[0], constants, first, n_steps, reach)
        return last, jax.vmap(step, (None, 0))(constants, before)[1]


@dataclasses.dataclass(frozen=True)
class FixedWithin(Fixed):
    """Static scans, within as many turns as the data need."""

    stops_early: ClassVar[bool] = True
    unroll: ClassVar[int] = 1  # Most of these seldom run, and must compile quickly.

    def repeat(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        # If the members of a `vmap` stopped apart, each turn would copy the whole carry.
        return lax.fori_loop(0, most_in_any_member(needed), body, carry)

    recur = repeat


def _contours_first(arrays: Tree, axis: int = 0) -> Tree:
    """Each contour's numbers side by side, which keeps a kernel's many reads of them in cache."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, -2, axis)[..., None, :], arrays)


def _contours_back(arrays: Tree, axis: int = 0) -> Tree:
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0, :], axis, -2), arrays)


def count_down(count: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Apply body(turn, carry) for the turns from count - 1 down to 0."""

    def turn(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        index, carry = state
        return index - 1, body(index, carry)

    return lax.while_loop(lambda state: state[0] >= 0, turn, (count - 1, carry))[1]


def read(arrays: Tree, index: ArrayLike) -> Tree:
    """x[index] for each array of a tree, without the test for a negative index."""

    def one(x: Array) -> Array:
        return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(one, arrays)


def window(arrays: Tree, start: ArrayLike, size: int) -> Tree:
    """x[start : start + size] for each array of a tree."""

    def one(x: Array) -> Array:
        if size == len(x):
            return x
        return lax.dynamic_slice_in_dim(x, start, size, allow_negative_indices=False)

    return jax.tree.map(one, arrays)


def write(array: Array, index: ArrayLike, value: Array) -> Array:
    """Overwrite array[index], or with a value of the array's own rank the entries from there on."""
    if value.shape == array.shape:
        return value
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class OneByOne(Loop):
    """Loops for a CPU that take one contour at a time, so that it stays in the nearest cache.

    Steps that small would cost less than starting their kernels. So the loops are marked, in the
    way that XLA marks tiny loops of its own, to be compiled whole as one kernel. A version of XLA
    that ignores the mark gives the same numbers, later. A body may hold only elementwise arithmetic
    and slices, since nothing within such a kernel can call a library.
    """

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

            own, tape = lax.fori_loop(0, read(needed, contour), _whole(turn), (own, tape))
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

            return _put(carries, count_down(read(needed, contour), _whole(turn), own), contour)

        return _in_one_kernel(lambda state: lax.fori_loop(0, len(needed), one, state), carry)


def _in_one_kernel(function: Callable[[Tree], Tree], state: Tree) -> Tree:
    # A mark on a result goes to the call that made it.
    return set_xla_metadata(jax.jit(function)(state), xla_cpu_small_call="true", inlineable="false")


def _whole(turn: Callable[[Array, Tree], Tree]) -> Callable[[Array, Tree], Tree]:
    """A turn as one kernel. From JAX 0.12, XLA ignores the mark on a loop that has several."""
    return lambda index, state: _in_one_kernel(functools.partial(turn, index), state)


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

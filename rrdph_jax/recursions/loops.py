"""The ways to run a loop: for as long as the data need, or for a length that is static.

Each method takes both counts, `needed` and `most`. A body must do nothing in the turns between.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from rrdph_jax.recursions import linear

Carry = TypeVar("Carry")
Constants = TypeVar("Constants")
Record = TypeVar("Record")
Tree = TypeVar("Tree")

Recording = Callable[[Array, Carry, Constants], tuple[Carry, Record]]
Replaying = Callable[[Array, Carry, Constants, Record], Carry]
LinearStep = Callable[[Constants, Carry], tuple[Carry, Record]]
Turns = Int[Array, " contours"]


class Loop(Protocol):
    """How the recursions loop. A tape is a tree of arrays with a record for each turn.

    In `record` and `replay`, every array has the contours on its last axis but one.
    """

    stops_early: ClassVar[bool]

    def repeat(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        """Apply body(turn, carry) again and again."""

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

    def replay(
        self,
        body: Replaying[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        tape: Record,
    ) -> Carry:
        """Apply body(turn, carry, constants, record) from the last turn to the first."""

    def when(self, needed: Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """One turn, which may be left out unless it is needed."""

    def iterate(
        self,
        step: LinearStep[Constants, Carry, Record],
        constants: Constants,
        first: Carry,
        n_steps: int,
    ) -> tuple[Carry, Record]:
        """Scan step(constants, state), which is linear in the state and closes over no array."""


@dataclasses.dataclass(frozen=True)
class AsNeeded:
    """Loops that stop when the data are done. JAX can neither reverse them nor batch them well."""

    stops_early: ClassVar[bool] = True

    def repeat(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        return lax.fori_loop(0, needed, body, carry)

    def record(
        self,
        body: Recording[Carry, Constants, Record],
        carry: Carry,
        constants: Constants,
        needed: Turns,
        most: int,
        tape: Record,
    ) -> tuple[Carry, Record]:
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
        def turn(index: Array, carry: Carry) -> Carry:
            return body(index, carry, constants, read(tape, index))

        return count_down(needed.max(), turn, carry)

    def when(self, needed: Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        return lax.cond(needed, body, lambda carry: carry, carry)

    def iterate(
        self,
        step: LinearStep[Constants, Carry, Record],
        constants: Constants,
        first: Carry,
        n_steps: int,
    ) -> tuple[Carry, Record]:
        return lax.scan(lambda state, _: step(constants, state), first, length=n_steps)


@dataclasses.dataclass(frozen=True)
class Fixed:
    """Scans of static length, which never wait for the host and stay whole under `vmap`."""

    stops_early: ClassVar[bool] = False

    def repeat(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        if most == 1:
            return body(jnp.zeros((), int), carry)
        return lax.fori_loop(0, most, body, carry)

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
        carry, tape = lax.scan(lambda x, index: each(index, x, constants), carry, jnp.arange(most))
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
        return _contours_back(lax.scan(turn, carry, (turns, tape), reverse=True)[0])

    def when(self, needed: Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        return body(carry)

    def iterate(
        self,
        step: LinearStep[Constants, Carry, Record],
        constants: Constants,
        first: Carry,
        n_steps: int,
    ) -> tuple[Carry, Record]:
        last, before = linear.states(lambda *x: step(*x)[0], n_steps, constants, first)
        return last, jax.vmap(step, (None, 0))(constants, before)[1]


@dataclasses.dataclass(frozen=True)
class FixedWithin(Fixed):
    """Static walks and leaps, within as many turns as the data need."""

    stops_early: ClassVar[bool] = True

    def repeat(
        self, body: Callable[[Array, Carry], Carry], carry: Carry, needed: ArrayLike, most: int
    ) -> Carry:
        return lax.fori_loop(0, needed, body, carry)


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

"""Lets a caller's `shard_map` take the library's functions, with its check of types left on.

That check refuses a loop whose carry starts alike on all devices and then differs, as most of ours
do. Our functions never look at another device, so the check has nothing to find in them. They and
their reverse passes therefore run in an inner `shard_map`, which has it off. No number changes.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

Result = TypeVar("Result")


def in_callers_shards(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """function(*arguments), whether or not those differ between the devices of a `shard_map`."""
    traced, known = eqx.partition(arguments, lambda x: isinstance(x, jax.core.Tracer))
    axes = frozenset().union(*map(_differing_axes, jax.tree.leaves(traced)))
    if not axes:
        return function(*arguments)

    def as_differing(x: Array) -> Array:
        return jax.lax.pcast(x, tuple(axes - _differing_axes(x)), to="varying")

    def unchecked(own: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        def unlabelled(*arrays: PyTree) -> PyTree:
            # An argument keeps its label until some operation makes a new array of it.
            return own(*jax.tree.map(lambda x: x[None][0], arrays))

        whole = PartitionSpec()
        inner = jax.shard_map(unlabelled, in_specs=whole, out_specs=whole, check_vma=False)
        return jax.tree.map(as_differing, inner(*arrays))

    def call(floats: PyTree, others: PyTree) -> tuple[PyTree, PyTree]:
        return eqx.partition(function(*eqx.combine(floats, others, known)), eqx.is_inexact_array)

    def pull_back(floats: PyTree, others: PyTree, cotangent: PyTree) -> PyTree:
        return jax.vjp(lambda x: call(x, others)[0], floats)[1](cotangent)[0]

    run = jax.custom_vjp(lambda *given: unchecked(call, *given))
    run.defvjp(
        lambda *given: (unchecked(call, *given), given),
        lambda given, cotangents: (unchecked(pull_back, *given, cotangents[0]), None),
    )
    # The derivative of this cast sums over the devices, as that of a shared argument must.
    given = eqx.partition(jax.tree.map(as_differing, traced), eqx.is_inexact_array)
    return eqx.combine(*run(*given))


def _differing_axes(x: Array) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying

"""Lets the library's functions take arguments whose types say how a caller has sharded them.

JAX checks such types at every operation. Under `shard_map` it refuses a loop whose carry starts
alike on all devices and then differs, as most of ours do. On a mesh with explicit axes it wants to
be told the sharding of each gather. Our functions never look at another device, so the checks have
nothing to find. The arguments therefore lose their labels on the way in. No number changes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

Result = TypeVar("Result")


def in_callers_shards(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """function(*arguments), however those lie on the caller's devices."""
    arrays, known = eqx.partition(arguments, lambda x: isinstance(x, jax.Array))
    types = [jax.typeof(x) for x in jax.tree.leaves(arrays)]
    axes = frozenset().union(*(x.manual_axis_type.varying for x in types))

    def call(*arrays: PyTree) -> Result:
        return function(*eqx.combine(arrays, known))

    if axes:
        # The derivative of this cast sums over the devices, as that of a shared argument must.
        return _unchecked(call, axes, *_as_varying(arrays, axes))
    for mesh in jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in types):
        if mesh.explicit_axes and not mesh.manual_axes:
            # The jit remembers the mesh for a reverse pass, which is traced later.
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.jit(jax.sharding.auto_axes(call, out_sharding=PartitionSpec()))(*arrays)
    return function(*arguments)


def _unchecked(function: Callable[..., PyTree], axes: frozenset[str], *arrays: PyTree) -> PyTree:
    """The function of arrays that vary over these axes, as one step of a program.

    JAX would keep only one device's copy of an array that has no label. So none may outlive the
    step, and each derivative is such a step of its own.
    """

    def call(floats: PyTree, others: PyTree) -> tuple[PyTree, PyTree]:
        return eqx.partition(function(*eqx.combine(floats, others)), eqx.is_inexact_array)

    def pull_back(floats: PyTree, others: PyTree, cotangent: PyTree) -> PyTree:
        return jax.vjp(lambda x: call(x, others)[0], floats)[1](cotangent)[0]

    @jax.custom_vjp
    @jax.jit
    def step(*given: PyTree) -> tuple[PyTree, PyTree]:
        return _as_varying(call(*jax.tree.map(_unlabel.bind, given)), axes)

    step.defvjp(
        lambda *given: (step(*given), given),
        lambda given, cotangents: (_unchecked(pull_back, axes, *given, cotangents[0]), None),
    )
    return eqx.combine(*step(*eqx.partition(arrays, eqx.is_inexact_array)))


def _as_varying(arrays: PyTree, axes: frozenset[str]) -> PyTree:
    def cast(x: Array) -> Array:
        return jax.lax.pcast(x, tuple(axes - jax.typeof(x).manual_axis_type.varying), to="varying")

    return jax.tree.map(cast, arrays)


def _without_label(kind: Any) -> Any:
    return kind.update(manual_axis_type=jax.sharding.ManualAxisType())


# The identity, with a result that is not marked as varying. JAX has no such cast of its own.
_unlabel = Primitive("unlabel")
_unlabel.def_abstract_eval(_without_label)
mlir.register_lowering(_unlabel, lambda _, x: [x])
batching.defvectorized(_unlabel)

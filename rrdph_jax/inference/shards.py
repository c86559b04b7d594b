"""Lets a caller's `shard_map` take the library's functions, with its check of types left on.

That check refuses a loop whose carry starts alike on all devices and then differs, as most of ours
do. Our functions never look at another device, so the check has nothing to find in them. Their
arguments are therefore relabelled as alike, and their results as differing. No number changes.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

Result = TypeVar("Result")


def in_callers_shards(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """function(*arguments), whether or not those differ between the devices of a `shard_map`."""
    axes = frozenset().union(*map(_differing_axes, jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)

    def as_differing(x: Array) -> Array:
        return jax.lax.pcast(x, tuple(axes - _differing_axes(x)), to="varying")

    whole = PartitionSpec()
    as_alike = jax.shard_map(
        lambda x: x, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )
    hide, show = _relabelling(as_alike, as_differing), _relabelling(as_differing, as_alike)

    def hidden(x: Array) -> Array:
        # The derivative of this first cast sums over the devices, as that of a shared input must.
        return hide(as_differing(x)) if isinstance(x, jax.core.Tracer) else x

    return jax.tree.map(show, function(*jax.tree.map(hidden, arguments)))


def _differing_axes(x: Array) -> frozenset[str]:
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, jax.core.Tracer) else frozenset()


def _relabelling(there: Callable[[Array], Array], back: Callable[[Array], Array]) -> Callable:
    """The identity, which relabels a value one way and its cotangent the other."""
    relabel = jax.custom_vjp(lambda x: there(x))
    relabel.defvjp(lambda x: (there(x), None), lambda _, cotangent: (back(cotangent),))
    return lambda x: relabel(x) if jax.numpy.issubdtype(x.dtype, jax.numpy.inexact) else there(x)

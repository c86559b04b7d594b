"""What a caller's `vmap` does to a function: how many of its lanes go side by side."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, PyTree

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Batching:
    """Gives a function that `vmap` runs so many lanes at a time. It must close over no array."""

    lanes: int

    def __call__(self, function: Callable[..., Result]) -> Callable[..., Result]:
        if self.lanes == 1:
            return sequential_vmap(function)
        wrapped = custom_vmap(function)

        @wrapped.def_vmap
        def _(size: int, is_batched: PyTree, *arguments: PyTree) -> tuple[Result, PyTree]:
            leaves, structure = jax.tree.flatten(arguments)
            batched = {k: leaves[k] for k, flag in enumerate(jax.tree.leaves(is_batched)) if flag}

            def lane(own: dict[int, Array]) -> Result:
                merged = [own.get(k, leaf) for k, leaf in enumerate(leaves)]
                return function(*jax.tree.unflatten(structure, merged))

            if size <= self.lanes:
                results = jax.vmap(lane)(batched)
            else:
                n_groups = -(-size // self.lanes)
                results = lax.map(lane, batched, batch_size=-(-size // n_groups))
            return results, jax.tree.map(lambda _: True, results)

        return wrapped


@custom_vmap
def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any lane has it. A `cond` on that stays a real branch."""
    return flag


@in_any_lane.def_vmap
def _over_lanes(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(flags.any()), False

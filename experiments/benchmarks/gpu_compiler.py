"""Compile for an A100 with no card, and read from XLA's output what one call would start.

This needs JAX's CUDA plugin, but no driver. Nothing is run, so it shows no speed and no result.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

MEMORY = 80 * 2**30
# From NVIDIA's specifications of the A100, in the fields of XLA's description of a device.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
}
# These name memory that is there already, and start nothing.
_NO_LAUNCH = re.compile(
    r"parameter|constant|bitcast|tuple|get-tuple-element|opt-barrier|after-all|add-dependency|.*-done"
)


class Instruction(NamedTuple):
    """A line of an optimised program."""

    operation: str
    text: str

    def callee(self, role: str) -> str:
        """The computation that it calls in this role."""
        return re.search(rf"{role}=%([\w.-]+)", self.text)[1]


@dataclasses.dataclass(frozen=True)
class Listing:
    """An optimised program: the instructions of each computation. The entry has the name ""."""

    computations: dict[str, list[Instruction]]

    @classmethod
    def of(cls, text: str) -> "Listing":
        """From XLA's text."""
        computations: dict[str, list[Instruction]] = {}
        own: list[Instruction] = []
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
                own = computations["" if header[1] else header[2]] = []
            elif operation := re.match(r" +(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(", line):
                own.append(Instruction(operation[1], line))
        return cls(computations)

    def launches(self, name: str = "", branch: Callable = min) -> Counter[str]:
        """The launches of one call, by operation.

        A loop counts for all its turns, or for one if the data decide their number. Of the branches
        of a condition, `branch` chooses by their counts.
        """
        total: Counter[str] = Counter()
        for instruction in self.computations[name]:
            total += self._of_one(instruction, branch)
        return total

    def _of_one(self, instruction: Instruction, branch: Callable) -> Counter[str]:
        operation, text = instruction
        if operation == "call":
            return self.launches(instruction.callee("to_apply"), branch)
        if operation == "while":
            known = re.search(r"known_trip_count\D+(\d+)", text)
            body = self.launches(instruction.callee("body"), branch)
            return Counter({x: n * (int(known[1]) if known else 1) for x, n in body.items()})
        if operation == "conditional":
            callees = "".join(re.findall(r"_computations?=(\{.*?\}|\S+)", text))
            counts = [self.launches(x, branch) for x in re.findall(r"%([\w.-]+)", callees)]
            return branch(counts, key=Counter.total)
        return Counter() if _NO_LAUNCH.fullmatch(operation) else Counter([operation])


def compile_for_gpu(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """The function, compiled for arguments of these shapes."""
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = f'gpu_device_info {{{fields}}} platform_name: "CUDA" device_description_str: "A100"'
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    on_card = jax.NamedSharding(jax.sharding.Mesh(card.devices, "card"), jax.P())
    shapes = jax.tree.map(lambda x: x.update(sharding=on_card), jax.eval_shape(lambda: arguments))
    # Autotuning would time kernels on the card.
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})

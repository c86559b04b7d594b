"""Where work runs: its devices, its schedule and the compiler's options for them.

Under `jax.distributed`, all processes do the same.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rrdph_jax.fast import Schedule, choose_schedule, default_device
from rrdph_jax.models import Setup
from rrdph_jax.support import ParameterError, own_settings, refuse_forked_worker

Tree = TypeVar("Tree")

# With fewer distinct chains than this, one pass takes too little time to be worth splitting.
_MANY_CHAINS = 1000

XlaOptions = dict[str, str | int | bool]

_WIDE_VECTORS: XlaOptions = {"xla_cpu_prefer_vector_width": 512}
# The cores work on separate runs, and a kernel takes less time than waking a thread to share it.
_ONE_THREAD: XlaOptions = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Work that takes fewer seconds than this is not worth the best code. These options turn a
# scatter into a loop of kernels, so the parallel schedule goes without.
_SHORT_WORK = 8.0
_QUICK: XlaOptions = {"xla_backend_optimization_level": 2, "xla_cpu_use_fusion_emitters": False}


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices that do some work, and the schedule that it follows on them."""

    devices: tuple[jax.Device, ...]
    schedule: Schedule
    named: bool = False  # whether the caller chose the devices

    @classmethod
    def of(cls, devices: Sequence[jax.Device] | None = None, schedule: str = "auto") -> "Placement":
        """The given devices; or else JAX's default device if one is set, or else all."""
        refuse_forked_worker()
        if devices is None:
            is_set = jax.config.values["jax_default_device"] is not None
            chosen = (default_device(),) if is_set else tuple(jax.devices())
        elif isinstance(devices, Sequence) and all(isinstance(x, jax.Device) for x in devices):
            chosen = tuple(dict.fromkeys(devices))
        else:
            chosen = ()
        if len({device.platform for device in chosen}) != 1:
            raise ParameterError(
                f"devices: expected a list of one kind, such as jax.devices(); got {devices!r}."
            )
        return cls(chosen, choose_schedule(schedule, chosen[0]), devices is not None)

    @property
    def on_cpu(self) -> bool:
        """Whether the devices are CPUs."""
        return self.devices[0].platform == "cpu"

    @property
    def spans_processes(self) -> bool:
        """Whether work here needs other processes to take part."""
        return any(device.process_index != jax.process_index() for device in self.devices)

    @property
    def mesh(self) -> Mesh | None:
        """A mesh of the devices; None if there is only one, and it is this process's."""
        if len(self.devices) == 1 and not self.spans_processes:
            return None
        return Mesh(np.array(self.devices), ("devices",))

    def row_mesh(self, setup: Setup) -> Mesh | None:
        """The mesh over which one data set's rows are split, if they are."""
        return self.mesh if self.named or setup.chain.max() >= _MANY_CHAINS else None

    def alone(self) -> "Placement":
        """One device of this process, for work that the other processes do not ask for."""
        own = [x for x in self.devices if x.process_index == jax.process_index()]
        device = (own or jax.local_devices(backend=self.devices[0].platform))[0]
        return dataclasses.replace(self, devices=(device,))

    def put(self, tree: Tree, mesh: Mesh | None = None, split: bool = False) -> Tree:
        """Put host arrays on a device, or on a mesh: whole on each, or `split` along axis 0."""
        # Even inside a caller's jit, these must be arrays that outlive the trace.
        with jax.ensure_compile_time_eval():
            if mesh is None:
                return jax.device_put(tree, self.alone().devices[0] if self.named else None)
            sharding = NamedSharding(mesh, PartitionSpec(*mesh.axis_names[:split]))

            def place(x: np.ndarray) -> jax.Array:
                return jax.make_array_from_callback(
                    np.shape(x), sharding, np.asarray(x).__getitem__
                )

            return jax.tree.map(place, tree)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """Compute here and in float64, whatever this thread's own settings are."""
        with own_settings(), jax.default_device(self.alone().devices[0]):
            yield

    def compiler_options(self, seconds: float) -> XlaOptions:
        """XLA's options for work that will take about so long here."""
        if not self.on_cpu:
            return {}
        wanted = dict(_WIDE_VECTORS)
        if self.schedule.loop.stops_early:
            wanted |= _ONE_THREAD | (_QUICK if seconds < _SHORT_WORK else {})
        return known_options(wanted)


def count_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def known_options(wanted: XlaOptions) -> XlaOptions:
    """Those that this XLA has. Its options come and go, so no result may rest on one."""
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: str | int | bool) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
        return True
    return False

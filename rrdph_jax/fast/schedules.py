"""The two ways to lay out one computation. Both run on any device, and give the same results."""

import abc
import contextlib
import dataclasses
import os
from pathlib import Path
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from rrdph_jax.fast import matrix_power
from rrdph_jax.fast.layout import Layout
from rrdph_jax.fast.loops import Fixed, FixedWithin, Loop, OneByOne
from rrdph_jax.support import ParameterError, next_multiple

# What is assumed where the system does not say.
_USUAL_BYTES = 8e9
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def device_memory(device: jax.Device) -> float:
    """The bytes that JAX may use on a device. What is free now would make plans vary by run."""
    if device.process_index != jax.process_index():
        device = jax.local_devices(backend=device.platform)[0]
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit)
    if device.platform != "cpu":
        return _USUAL_BYTES
    # Several CPU devices share the host's memory.
    return _host_memory() / jax.local_device_count(device.platform)


def _host_memory() -> float:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return float(min(limits, default=_USUAL_BYTES))


SCHEDULES = ("auto", "serial", "parallel")


class Reach(NamedTuple):
    """How contours get through their visits."""

    longest: int  # the longest time that is taken visit by visit, with no matrix power
    window: int  # the most times that a contour serves after its matrix power
    cuts: tuple[int, ...]  # contours with times on different sides of these are compiled apart


class Schedule(abc.ABC):
    """The sizes and loops that suit a kind of device."""

    name: ClassVar[str]
    loop: ClassVar[Loop]
    # What a step of the grid costs however narrow it is, in the cost model's nanoseconds.
    step_cost: ClassVar[float]

    def contour_loop(self, layout: Layout) -> Loop:
        """The loop for contours."""
        return self.loop

    @abc.abstractmethod
    def stopping_loop(self, layout: Layout) -> Loop:
        """The loop for work whose amount only the device knows, such as the fallback's."""

    @abc.abstractmethod
    def reach(self, layout: Layout, max_time: int) -> Reach:
        """How contours get through their visits."""

    @abc.abstractmethod
    def at_once(self, count: int, bytes_each: float, in_cache: int) -> int:
        """How many of `count` like items to take together, if `in_cache` of them suit a CPU."""

    @abc.abstractmethod
    def rows_at_once(self, count: int, in_cache: int) -> int:
        """How many rows to sum up together, if a chunk of contours has up to `count`."""

    @abc.abstractmethod
    def places(self, count: int) -> int:
        """For how many contours to leave room, so that like data sets share a program."""

    @abc.abstractmethod
    def batch_size(self, bytes_each: float) -> int:
        """How many evaluations of so much memory each may go side by side."""


@dataclasses.dataclass(frozen=True)
class Serial(Schedule):
    """Small chunks that stay in a CPU's cache, in loops that stop as early as they can."""

    on_cpu: bool

    name = "serial"
    loop = Loop()
    step_cost = 0.0

    def contour_loop(self, layout: Layout) -> Loop:
        return OneByOne() if self.on_cpu and layout.n_states <= matrix_power.SMALL else self.loop

    def stopping_loop(self, layout: Layout) -> Loop:
        return self.contour_loop(layout)

    def reach(self, layout: Layout, max_time: int) -> Reach:
        d = layout.n_states
        # A matrix power wins from about here on. Data with only short times need not compile it.
        reach = max(107, 7 * d * (d + 1) // len(layout.offsets))
        return Reach(reach, reach, ())

    def at_once(self, count: int, bytes_each: float, in_cache: int) -> int:
        return min(count, in_cache)

    def rows_at_once(self, count: int, in_cache: int) -> int:
        return in_cache

    def places(self, count: int) -> int:
        # Spare places cost nothing, since the loop stops at the last contour.
        return max(2 ** int(count - 1).bit_length(), 128)

    def batch_size(self, bytes_each: float) -> int:
        # A batched `while_loop` would copy its whole state at every turn.
        return 1


@dataclasses.dataclass(frozen=True)
class Parallel(Schedule):
    """Few, wide kernels in loops of static length. Only the device's memory makes chunks."""

    memory: float  # the bytes that the library's work may take

    name = "parallel"
    loop = Fixed()
    # About 20 kernels, in each of which an accelerator could have done 0.1 ms of a core's work.
    step_cost = 2e6

    def stopping_loop(self, layout: Layout) -> Loop:
        return FixedWithin()

    def reach(self, layout: Layout, max_time: int) -> Reach:
        # A step costs kernels, and a power the work of 50 steps. Long times need many powers.
        return Reach(16, int(np.clip(max_time // 8, 10, 48)), (16,))

    def at_once(self, count: int, bytes_each: float, in_cache: int) -> int:
        n_chunks = np.ceil(count * bytes_each / self.memory)
        return int(np.ceil(count / max(n_chunks, 1)))

    def rows_at_once(self, count: int, in_cache: int) -> int:
        return self.places(count)

    def places(self, count: int) -> int:
        # Spare places are computed too, so there are four sizes in each doubling.
        return next_multiple(count, 2 ** max(int(count).bit_length() - 3, 1))

    def batch_size(self, bytes_each: float) -> int:
        return max(int(self.memory // bytes_each), 1)


def check_schedule(name: str) -> None:
    """Refuse an unknown schedule."""
    if name not in SCHEDULES:
        raise ParameterError(f"schedule must be one of {', '.join(SCHEDULES)}; got {name!r}.")


def choose_schedule(name: str, device: jax.Device) -> Schedule:
    """The schedule of this name on a device. "auto" is serial on a CPU, and parallel elsewhere."""
    check_schedule(name)
    if name == "serial" or (name == "auto" and device.platform == "cpu"):
        return Serial(on_cpu=device.platform == "cpu")
    # The rest is for the compiler's own temporaries, and for the caller.
    return Parallel(device_memory(device) / 2)


def default_schedule() -> Schedule:
    """The schedule that suits the default device."""
    return choose_schedule("auto", default_device())


def default_device() -> jax.Device:
    """The device on which JAX would put a new array in this thread."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]

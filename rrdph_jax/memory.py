"""How much memory a device has."""

import contextlib
import os
from pathlib import Path

import jax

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

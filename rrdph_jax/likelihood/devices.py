"""Which devices do the work. Under `jax.distributed`, every process makes the same calls."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rrdph_jax.errors import ParameterError
from rrdph_jax.models.setup import Setup

# With fewer distinct chains than this, one pass takes too little time to be worth splitting.
_MANY_CHAINS = 1000


def make_mesh(devices: Sequence[Any] | None) -> Mesh | None:
    """A mesh of the given devices, or of all; None stands for the default device alone."""
    chosen = jax.devices() if devices is None else devices
    if not isinstance(chosen, Sequence) or not chosen:
        raise ParameterError(f"devices: expected a list such as jax.devices(), got {devices!r}.")
    return None if list(chosen) == jax.local_devices()[:1] else Mesh(np.array(chosen), ("devices",))


def row_mesh(setup: Setup, devices: Sequence[Any] | None) -> Mesh | None:
    """The mesh over which one data set's rows are split."""
    return None if devices is None and setup.chain.max() < _MANY_CHAINS else make_mesh(devices)


def on_device(tree: Any, mesh: Mesh | None, split: bool = False) -> Any:
    """Put host arrays on the devices: whole on each, or `split` along their first axis."""
    # Even inside a caller's jit, these must be arrays that outlive the trace.
    with jax.ensure_compile_time_eval():
        if mesh is None:
            return jax.device_put(tree)
        sharding = NamedSharding(mesh, PartitionSpec(*mesh.axis_names[:split]))

        def place(x: Any) -> Any:
            return jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__)

        return jax.tree.map(place, tree)

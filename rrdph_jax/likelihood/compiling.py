"""XLA's options for the programs that the library itself compiles."""

import contextlib
import functools
from typing import Any

import jax

# The cores work on separate runs, and a kernel takes less time than waking a thread to share it.
_ALWAYS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def compiler_options(level: int | None = None) -> dict[str, Any]:
    """The options for a CPU. A low optimisation level suits work that takes less than compiling."""
    if jax.default_backend() != "cpu":
        return {}
    quick = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    options = {}
    for name, value in (_ALWAYS if level is None else _ALWAYS | quick).items():
        # XLA's options come and go, and these only save time.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
            options[name] = value
    return options

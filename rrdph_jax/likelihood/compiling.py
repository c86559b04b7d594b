"""XLA's options for the programs that the library itself compiles."""

import contextlib
import functools

import jax

from rrdph_jax.likelihood.placement import Placement

Options = dict[str, str | int | bool]

_WIDE_VECTORS: Options = {"xla_cpu_prefer_vector_width": 512}
# The cores work on separate runs, and a kernel takes less time than waking a thread to share it.
_ONE_THREAD: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Work that takes fewer seconds than this is not worth the best code. These options turn a
# scatter into a loop of kernels, so the parallel schedule goes without.
_SHORT_WORK = 8.0
_QUICK: Options = {"xla_backend_optimization_level": 2, "xla_cpu_use_fusion_emitters": False}


def compiler_options(placement: Placement, seconds: float) -> Options:
    """The options for work that will take about so long."""
    if not placement.on_cpu:
        return {}
    wanted = dict(_WIDE_VECTORS)
    if placement.schedule.loop.stops_early:
        wanted |= _ONE_THREAD | (_QUICK if seconds < _SHORT_WORK else {})
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: str | int | bool) -> bool:
    """XLA's options come and go, and these only save time."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
        return True
    return False

"""Count the kernels that a call runs on the CPU."""

import tempfile
from pathlib import Path

import jax


def count_kernels(function, *arguments):
    # The older emitters, which the tests otherwise use, turn each scatter into a loop of kernels.
    compiled = function.lower(*arguments).compile({"xla_cpu_use_fusion_emitters": True})
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        events = [event for plane in planes for line in plane.lines for event in line.events]
        return sum("hlo_op" in dict(event.stats) for event in events)

"""Count the kernels that a call runs: what can be known of its time on a GPU without one.

The count is taken on the CPU, whose compiler fuses a little differently. That compiler can also
fold a whole small loop into one kernel, which a GPU's would not, so the benchmark turns that off.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

# For XLA_FLAGS.
NO_FOLDED_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"


def count_kernels(function: Callable[..., Any], *arguments: Any) -> int:
    """The kernels of a second call, which has nothing left to compile."""
    import jax  # the benchmark's own process only needs the flag

    jax.block_until_ready(function(*arguments))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(function(*arguments))
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        events = [event for plane in planes for line in plane.lines for event in line.events]
        return sum("hlo_op" in dict(event.stats) for event in events)

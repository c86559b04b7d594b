"""Count the kernels that a call runs on the CPU."""

import tempfile
import warnings
from pathlib import Path

import jax

from rrdph_jax.inference.likelihood.placement import known_options


def count_kernels(function, *arguments):
    # The older emitters, which the tests use if XLA has them, turn a scatter into many kernels.
    options = known_options({"xla_cpu_use_fusion_emitters": True})
    compiled = function.lower(*arguments).compile(options)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        (path,) = Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        events = [event for plane in planes for line in plane.lines for event in line.events]
        # jaxlib makes the type of these on first use, and aborts if Python's warning is an error.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return sum("hlo_op" in dict(event.stats) for event in events)

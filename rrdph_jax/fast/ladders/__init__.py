"""The summed laws: the ladder for means on a line, and the convolution for the rest."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.fast.ladders.arithmetic import IN_LOGS, PLAIN, Arithmetic
    from rrdph_jax.fast.ladders.convolution_plan import (
        check_convolution,
        grid_bytes,
        grid_seconds,
        grid_width,
        plan_convolution,
    )
    from rrdph_jax.fast.ladders.interpolation import interpolated_if_quicker
    from rrdph_jax.fast.ladders.ladder import LadderPlan, check_ladder, plan_ladder
    from rrdph_jax.fast.ladders.row_ladders import BoundedLadders
    from rrdph_jax.fast.ladders.tiles import TiledPlan
    from rrdph_jax.fast.ladders.visits import (
        LOG_FLOOR,
        Ends,
        convolution,
        convolve_floats,
        floored_log,
        in_logs_if_needed,
        is_doubtful,
    )
else:
    __getattr__ = loader(__name__)

"""The probabilities of `rrdph_jax.core`, sooner, for many chains and rows.

`make_plans` arranges rows on the host, and the `Plan` that it gives computes them from a table of
chains. `layout` says how chains and rows are stored. For outcomes that are traced, `bounded` and
`bounded_histories` give a `Plan` from their bounds.

Each row is checked. One that fails is redone by a fallback, or else is NaN.
"""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.fast.bounded import Limits, SharedGrids, bounded_plan
    from rrdph_jax.fast.bounded_histories import check_joint, plan_each_step, plan_joint
    from rrdph_jax.fast.derivatives import (
        HESSIAN_MEMORY,
        IN_TURN,
        Batching,
        Differentiable,
        in_any_member,
    )
    from rrdph_jax.fast.grids.costs import check_engine
    from rrdph_jax.fast.histories.chunks import Chunk, Pay, Sizes, Weights
    from rrdph_jax.fast.histories.forward_pass import Pass, up_to
    from rrdph_jax.fast.histories.joint_grid import Marks
    from rrdph_jax.fast.histories.planning import MAX_SLOTS, Histories, plan_histories
    from rrdph_jax.fast.ladders.convolution_plan import check_convolution, grid_width
    from rrdph_jax.fast.ladders.ladder import (
        check_ladder,
        grid_area,
        ladder_seconds,
        longest_time,
        takes_silent_rows,
    )
    from rrdph_jax.fast.ladders.visits import BLOCK, LOG_FLOOR, Ends, convolve_plainly, ladder
    from rrdph_jax.fast.layout import NO_TOTAL, Layout, Rows, Table, table_of
    from rrdph_jax.fast.limits import (
        MAX_BYTES,
        MAX_REWARD,
        MAX_TIME,
        MOST_RUNG,
        check_limits,
        coarser_rewards,
    )
    from rrdph_jax.fast.plan import FALLBACK, NO_FALLBACK, Fallback, Plan, with_fallback_if_needed
    from rrdph_jax.fast.planner import check_bounds, check_rows, make_plan, make_plans
    from rrdph_jax.fast.schedules import Schedule, choose_schedule, default_device, default_schedule
    from rrdph_jax.fast.shards import in_callers_shards
    from rrdph_jax.fast.windows import Windows, log_everyone, log_within
else:
    __getattr__ = loader(__name__)

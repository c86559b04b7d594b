"""The probabilities of `rrdph_jax.core`, sooner, for many chains and rows.

`make_plans` arranges rows on the host, and the `Plan` that it gives computes them from a table of
chains. That is the whole interface; `layout` says how chains and rows are stored. Behind it:

    the paper's grid   step_plan, which gives each row to the grid, the strides or a contour
    the ladder         ladder, on the grids of visits and tiles; or interpolation, or row_ladders
    the convolution    convolution, on the same grids

Subjects with several readings go to `history_plans.plan_histories`, which gives `Plan`s too. So do
totals of several rewards, unless all of them take the ladder; their cells are those of joint_grid.
For outcomes that are traced, `bounded` and `bounded_histories` give a `Plan` from their bounds.

Each row is checked. One that fails is redone by a fallback, or else is NaN.
"""

from rrdph_jax.fast.layout import Layout, Rows, Table, table_of
from rrdph_jax.fast.plan import FALLBACK, NO_FALLBACK, Fallback, Plan, with_fallback_if_needed
from rrdph_jax.fast.planner import check_size, make_plan, make_plans

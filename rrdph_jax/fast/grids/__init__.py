"""The paper's time/reward grid, and the plan that shares rows between it and the contours."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.fast.grids import costs
    from rrdph_jax.fast.grids.costs import NARROW, bounded_width, on_the_grid
    from rrdph_jax.fast.grids.groups import PaddedGroups, deal, places_in_a_group
    from rrdph_jax.fast.grids.step_plan import StepPlan, plan_steps
else:
    __getattr__ = loader(__name__)

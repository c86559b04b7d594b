"""Geometric totals of any size, by inverting the generating function, and the fallback."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.fast.contours.costs import node_cost, rows_cost, single_cost
    from rrdph_jax.fast.contours.fallback import FallbackPlan, redo_failed
    from rrdph_jax.fast.contours.integration import (
        Contours,
        Task,
        gather_contours,
        integrate,
        longest_first,
    )
    from rrdph_jax.fast.contours.planning import (
        BLOCK,
        chunked,
        fallback_shapes,
        plan_contours,
        quick_shape,
    )
    from rrdph_jax.fast.contours.sharing import own_targets, shared_targets
else:
    __getattr__ = loader(__name__)

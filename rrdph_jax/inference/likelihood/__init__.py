"""A data set's log-likelihood, planned and placed on its devices."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.inference.likelihood.batches import Batches, Member
    from rrdph_jax.inference.likelihood.outcomes import outcome_rows
    from rrdph_jax.inference.likelihood.placement import Placement
    from rrdph_jax.inference.likelihood.planning import Problems, plan_problems, require_float64
    from rrdph_jax.inference.likelihood.problem import (
        DIFFERENCE_STEP,
        Planned,
        Problem,
        Score,
        differenced_information,
        information,
        information_along,
        score,
    )
    from rrdph_jax.inference.likelihood.pure_function import Likelihood, total, value_and_gradient
else:
    __getattr__ = loader(__name__)

"""Intervals for any function of the chains, which allow for boundaries and rivals."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.analysis.intervals.bands import (
        DEPENDENT,
        MORE_FOR_A_MEAN,
        MOST_VALUES,
        Band,
        Quantity,
        band,
        check_level,
        may_have_no_mean,
        smooth_intervals,
        why_no_mean,
    )
    from rrdph_jax.analysis.intervals.boundary_bounds import alternatives
    from rrdph_jax.analysis.intervals.rivals import (
        answers_of_rivals,
        band_with_rivals,
        level_of,
        other_fits,
        quantiles_with_rivals,
        rivals_within,
    )
else:
    __getattr__ = loader(__name__)

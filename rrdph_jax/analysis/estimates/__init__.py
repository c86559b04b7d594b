"""A fitted model as plain data, its chains, and the rows that it is asked about."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.analysis.estimates import expectations
    from rrdph_jax.analysis.estimates.chains import (
        advance,
        backward,
        ending_in_time,
        forward,
        older,
        settled,
        split_by_side,
        with_ends,
    )
    from rrdph_jax.analysis.estimates.each_reward import side_by_side
    from rrdph_jax.analysis.estimates.fit_record import FitRecord
    from rrdph_jax.analysis.estimates.fitted_model import FittedModel, Rival
    from rrdph_jax.analysis.estimates.later_tables import written_out
    from rrdph_jax.analysis.estimates.posterior_record import PosteriorRecord
    from rrdph_jax.analysis.estimates.row_chains import (
        RowChains,
        chains_of_stretches,
        counted_rewards,
        probabilities_at,
        takes_passes,
        warn_if_not_identified,
    )
    from rrdph_jax.analysis.estimates.subjects import (
        by_step,
        check_no_clock,
        covariates_change,
        covariates_of,
        evenly,
        has_rewards,
        models_rewards,
        path_rows,
        require_estimates,
        require_time,
        rows_of,
        running_rows,
        timed_rows,
        wants_exits,
        warn_of_impossible,
    )
else:
    __getattr__ = loader(__name__)

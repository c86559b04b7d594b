"""What follows from a fitted model: paths, predictions, forecasts, checks and intervals."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.analysis.checks import curves, scores
    from rrdph_jax.analysis.checks.curves import simulated_like
    from rrdph_jax.analysis.checks.groups import Grouping
    from rrdph_jax.analysis.checks.levels import (
        Function,
        alike_levels,
        reward_predictors,
        shared_predictors,
    )
    from rrdph_jax.analysis.checks.misfits import CheckRecord, check, misses_endings
    from rrdph_jax.analysis.checks.residuals import quantile_residuals, residual_table
    from rrdph_jax.analysis.estimates import expectations, subjects
    from rrdph_jax.analysis.estimates.each_reward import answers, side_by_side, table_of_each
    from rrdph_jax.analysis.estimates.fit_record import FitRecord, close_gap
    from rrdph_jax.analysis.estimates.fitted_model import FittedModel, Rival, place_of_reward
    from rrdph_jax.analysis.estimates.later_tables import read_again, table_for
    from rrdph_jax.analysis.estimates.posterior_record import PosteriorRecord
    from rrdph_jax.analysis.estimates.row_chains import (
        RowChains,
        warn_if_not_identified,
    )
    from rrdph_jax.analysis.estimates.subjects import (
        counting,
        covariates_change,
        covariates_of,
        evenly,
        has_rewards,
        models_rewards,
        one_row_each,
        one_subject,
        path_rows,
        rows_of,
        timed_rows,
        wants_exits,
    )
    from rrdph_jax.analysis.forecasts import forecast_tables
    from rrdph_jax.analysis.forecasts.forecast_tables import ForecastRecord, groups_of
    from rrdph_jax.analysis.forecasts.horizon import Horizon
    from rrdph_jax.analysis.forecasts.typical_subject import (
        Comparison,
        compare_subjects,
        typical_subject,
    )
    from rrdph_jax.analysis.intervals.bands import (
        Band,
        Quantity,
        band,
        central_interval,
        check_level,
        may_have_no_mean,
        slopes,
        smooth_intervals,
        why_no_mean,
    )
    from rrdph_jax.analysis.intervals.rivals import other_fits
    from rrdph_jax.analysis.paths import hidden_path
    from rrdph_jax.analysis.paths.hidden_path import (
        FROM_TOTALS,
        doubt_of_paths,
        started_rows,
        visit_rewards,
        visit_states,
    )
    from rrdph_jax.analysis.paths.last_state import so_far_of
    from rrdph_jax.analysis.predictions import prediction_tables
    from rrdph_jax.analysis.predictions.prediction_tables import checked_shares, quantile_names
    from rrdph_jax.analysis.predictions.quantiles import reward_quantiles, time_quantiles
else:
    __getattr__ = loader(__name__)

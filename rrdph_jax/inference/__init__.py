"""The methods that fit a likelihood."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.inference.bayes import convergence
    from rrdph_jax.inference.bayes.convergence import ESTIMATORS
    from rrdph_jax.inference.bayes.modes import find_modes
    from rrdph_jax.inference.bayes.nuts import Frames, Sampler, Tuning, run_chains
    from rrdph_jax.inference.bayes.predictive import SITES, predictive_model
    from rrdph_jax.inference.bayes.priors import describe_priors, like_priors, make_priors
    from rrdph_jax.inference.bayes.sites import prior_sites
    from rrdph_jax.inference.groups.laplace import Laplace, Measured
    from rrdph_jax.inference.groups.scores import GroupScores
    from rrdph_jax.inference.groups.search import search_with_groups
    from rrdph_jax.inference.likelihood.batches import Batches, Member
    from rrdph_jax.inference.likelihood.outcomes import (
        check_possible,
        drawn_totals,
        histories_of,
        outcome_rows,
        rewards_count,
    )
    from rrdph_jax.inference.likelihood.placement import Placement, count_cores
    from rrdph_jax.inference.likelihood.planning import check_size, plan_problems, require_float64
    from rrdph_jax.inference.likelihood.problem import Problem
    from rrdph_jax.inference.likelihood.pure_function import Likelihood, checked_rows
    from rrdph_jax.inference.optimisers.options import TOL, Options
    from rrdph_jax.inference.optimisers.run import Status
    from rrdph_jax.inference.optimisers.runner import Ending, Runner
    from rrdph_jax.inference.search.coefficients import mirrored, nearest, reconciled, upright
    from rrdph_jax.inference.search.exact_totals import EXACT_TOTALS, NO_SPREAD, held_if_exact
    from rrdph_jax.inference.search.multistart import Incumbent, Search, SearchResult
    from rrdph_jax.inference.search.starts import Starts, carried_over, carried_predictors
    from rrdph_jax.inference.traced.iem import IEM
    from rrdph_jax.inference.uncertainty import standard_errors
    from rrdph_jax.inference.uncertainty.profile import Profiler, profile_table
    from rrdph_jax.inference.uncertainty.standard_errors import (
        BOUNDARY,
        EXPLANATIONS,
        FIXED,
        FLAT,
        HIDDEN,
        SADDLE,
        UNKNOWN,
        Uncertainty,
        noted,
        structural,
    )
    from rrdph_jax.inference.uncertainty.walks import Walk, walks_from
else:
    __getattr__ = loader(__name__)

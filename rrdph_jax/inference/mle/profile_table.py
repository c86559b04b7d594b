"""The table of a fit's profile-likelihood intervals."""

import warnings

import numpy as np
import pandas as pd

from rrdph_jax.errors import FitWarning
from rrdph_jax.inference.mle.profile import Profiler
from rrdph_jax.inference.mle.uncertainty import FIXED
from rrdph_jax.models.family import Key


def profile_table(
    profiler: Profiler, summary: pd.DataFrame, parameters: list[Key] | None, level: float
) -> pd.DataFrame:
    """See `Fit.profile_intervals`. `summary` has each parameter's estimate, std_error and note."""
    family = profiler.setup.family
    keys = [parameters] if isinstance(parameters, str | tuple) else parameters or family.terms
    places = [int(i) for key in keys for i in family.locate(key, "parameters")]
    places = [i for i in places if summary.note.iloc[i] != FIXED]
    ends = [profiler.interval(i, summary.std_error.iloc[i], level) for i in places]
    if profiler.highest > profiler.top + 0.01:
        message = f"Profiling found a higher log-likelihood, {profiler.highest:.2f}. "
        message += "Fit again with more starts."
        warnings.warn(message, FitWarning, stacklevel=3)
    lower, upper = np.reshape(ends, (-1, 2)).T
    return summary.iloc[places][["estimate"]].assign(lower=lower, upper=upper)

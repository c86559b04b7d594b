"""Expectations and quantiles for one subject."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.analysis.estimates.expectations import frailty_factor, survival
    from rrdph_jax.analysis.predictions.prediction_tables import (
        checked_shares,
        quantile_names,
        spread_over,
    )
else:
    __getattr__ = loader(__name__)

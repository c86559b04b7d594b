"""The plots."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.results.plots import estimate_plots, outcome_plots
    from rrdph_jax.results.plots.axes import SIZE
    from rrdph_jax.results.plots.estimate_plots import plot_readings
    from rrdph_jax.results.plots.forecast_plots import plot_forecast, plot_life_course
else:
    __getattr__ = loader(__name__)

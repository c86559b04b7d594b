"""The plots."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.results.plots import estimate_plots, outcome_plots
    from rrdph_jax.results.plots.axes import MOST_COLOURS, SIZE
    from rrdph_jax.results.plots.check_plots import plot_check
    from rrdph_jax.results.plots.estimate_plots import plot_readings
    from rrdph_jax.results.plots.forecast_plots import plot_forecast, plot_life_course
    from rrdph_jax.results.plots.outcome_plots import draw_survival
else:
    __getattr__ = loader(__name__)

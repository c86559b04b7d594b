"""Random-reward discrete phase-type distributions and the Inertia-Escalation Model.

Importing the package turns on JAX's float64, unless JAX_ENABLE_X64 is set. Everything else,
JAX included, is imported when it is first used.
"""

import importlib
import os
from types import ModuleType

import wrapt

from rrdph_jax.laws.registry import LAWS


def _turn_on_float64(jax: ModuleType) -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


# This runs now if JAX is loaded, and otherwise as soon as anything imports it. Importing JAX here
# would make `rrdph --help` wait for it, and setting the variable would reach child processes.
wrapt.register_post_import_hook(_turn_on_float64, "jax")

__version__ = "0.1.0"

_MODULES = {
    "data.observations": ["Observations"],
    "data.reader": ["read_observations"],
    "distributions.closure": ["compound", "convolve", "maximum", "minimum", "mixture"],
    "distributions.dph": ["DPH"],
    **{f"laws.{name}": [law] for name, law in LAWS.items()},
    "laws.base": ["RewardLaw"],
    "laws.parameter": ["Parameter"],
    "distributions.mdph": ["MDPH"],
    "distributions.rrdph": ["RRDPH", "SamplePath", "iem_distribution"],
    "distributions.structures": ["coxian", "general_dph", "geometric_mixture"],
    "errors": [
        "DataError",
        "DataWarning",
        "FitWarning",
        "FormulaError",
        "LimitError",
        "ParameterError",
        "RRDPHError",
        "StorageError",
    ],
    "inference.bound": ["BoundIEM", "Outcomes"],
    "inference.likelihood": ["Likelihood"],
    "inference.bayes.numpyro_model": ["numpyro_model"],
    "models.iem": ["Reward"],
    "inference.binding": ["IEM"],
    "models.simulate": ["simulate"],
    "results.batch": ["Batch", "Bootstrap", "CrossValidation"],
    "fitting.fits": ["fit", "fit_many"],
    "fitting.bootstrap": ["bootstrap"],
    "fitting.choice": ["LikelihoodRatio", "compare", "likelihood_ratio_test"],
    "results.fit": ["Fit", "Posterior", "load"],
    "results.forecast": ["Forecast"],
    "results.forecast_plots": ["plot_forecast", "plot_life_course"],
    "results.history_plots": ["plot_readings"],
    "results.estimate_plots": ["plot_convergence", "plot_levels", "plot_path"],
    "results.outcome_plots": [
        "plot_incidence",
        "plot_residuals",
        "plot_rewards",
        "plot_survival",
    ],
    "analysis.residuals": ["quantile_residuals"],
    "fitting.posterior": ["sample_posterior"],
    "data.example": ["example_file"],
    "results.report": ["ReportWarnings"],
    "fitting.select": ["select_model"],
    "results.selection": ["Selection"],
    "fitting.validation": ["cross_validate"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

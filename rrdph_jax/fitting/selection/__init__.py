"""The search behind `select_model`."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.fitting.selection.clock import Clock
    from rrdph_jax.fitting.selection.covariates import columns_of
    from rrdph_jax.fitting.selection.joint import JointStrategy
    from rrdph_jax.fitting.selection.menus import menu_for
    from rrdph_jax.fitting.selection.strategy import Strategy
    from rrdph_jax.fitting.selection.trials import Trial, Trials
else:
    __getattr__ = loader(__name__)

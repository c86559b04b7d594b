"""The entry points that fit and compare models."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.fitting.selection.covariates import columns_of
else:
    __getattr__ = loader(__name__)

"""Standard errors, and what the profile likelihood shows where there are none."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.inference.uncertainty.standard_errors import (
        BOUNDARY,
        HIDDEN,
        Uncertainty,
        traced_std_errors,
    )
else:
    __getattr__ = loader(__name__)

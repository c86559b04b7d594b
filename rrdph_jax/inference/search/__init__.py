"""The search for the best optimum."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.inference.search.coefficients import holding
    from rrdph_jax.inference.search.multistart import Search, SearchResult, distinct
    from rrdph_jax.inference.search.starts import Starts
else:
    __getattr__ = loader(__name__)

"""`Fit`, `Posterior` and the other results, with their storage, text, plots and report."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.results.batch import Batch
    from rrdph_jax.results.estimate import Estimate
    from rrdph_jax.results.fit import Fit, Posterior
    from rrdph_jax.results.resampling import Bootstrap, CrossValidation
    from rrdph_jax.results.selection import Selection
    from rrdph_jax.results.storage.digests import fingerprint, own_setup, row_spans, sketch
    from rrdph_jax.results.storage.saved_values import laid_out, plain
    from rrdph_jax.results.text import tables
    from rrdph_jax.results.text.tables import title
    from rrdph_jax.results.text.wording import counted
else:
    __getattr__ = loader(__name__)

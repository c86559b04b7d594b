"""`load`: from a saved file to a `Fit` or a `Posterior`."""

import os

from rrdph_jax.results import storage
from rrdph_jax.results.fit import Fit
from rrdph_jax.results.posterior import Posterior


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a saved fit or posterior, or raise a StorageError. Nothing in the file is run."""
    return storage.read(path, Fit, Posterior)

"""`load`: from a saved file to a `Fit` or a `Posterior`."""

import os

from rrdph_jax.results import storage
from rrdph_jax.results.fit import Fit
from rrdph_jax.results.posterior import Posterior


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read a saved fit or posterior, or raise a StorageError. Nothing in the file is run.

    Args:
        path: A file that `save` or `--save` wrote.

    Raises:
        StorageError: The file is missing, damaged, or from a newer release.

    Example:
        >>> fit.save("fit.json")
        >>> rr.load("fit.json").aic == fit.aic
        True
    """
    return storage.read(path, Fit, Posterior)

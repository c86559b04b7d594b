"""Saved fits."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.results.storage import saved_files
    from rrdph_jax.results.storage.digests import fingerprint, own_setup
    from rrdph_jax.results.storage.saved_estimates import estimate_json
    from rrdph_jax.results.storage.saved_files import spare_data
else:
    __getattr__ = loader(__name__)

"""Files and frames to tables."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.data.files.tables import Table, read_rows
else:
    __getattr__ = loader(__name__)

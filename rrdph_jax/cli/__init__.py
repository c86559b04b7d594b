"""The `rrdph` command: flags in, text out."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.cli.app import main
else:
    __getattr__ = loader(__name__)

"""Random-reward discrete phase-type distributions and the Inertia-Escalation Model.

Importing the package turns on JAX's float64, unless JAX_ENABLE_X64 is set. Everything else,
JAX included, is imported when it is first used.
"""

import os
from types import ModuleType

import wrapt

from rrdph_jax.support import loader, names_in


def _turn_on_float64(jax: ModuleType) -> None:
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


# This runs now if JAX is loaded, and otherwise as soon as anything imports it. Importing JAX here
# would make `rrdph --help` wait for it, and setting the variable would reach child processes.
wrapt.register_post_import_hook(_turn_on_float64, "jax")

__version__ = "0.1.0"

_HOMES = names_in(f"{__file__}i")
__all__ = sorted(_HOMES)
__getattr__ = loader(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__

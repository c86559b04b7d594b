"""Random-reward discrete phase-type distributions and the Inertia-Escalation Model."""

import os

if "JAX_ENABLE_X64" not in os.environ:
    import jax

    jax.config.update("jax_enable_x64", True)

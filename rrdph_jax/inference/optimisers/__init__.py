"""EM and L-BFGS, and what runs them from many starts."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.inference.optimisers.options import TOL, Options
    from rrdph_jax.inference.optimisers.run import Method, Settings, Status, choose
    from rrdph_jax.inference.optimisers.runner import Ending, Runner, Start
else:
    __getattr__ = loader(__name__)

"""The model as pure functions, for a user's own JAX program."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.inference.traced.bound import draw_outcomes
    from rrdph_jax.inference.traced.iem import IEM
else:
    __getattr__ = loader(__name__)

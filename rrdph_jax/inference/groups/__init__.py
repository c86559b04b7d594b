"""Group effects: their marginal likelihood, its search, and a sampler's scale for them."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.inference.groups.scores import GroupScores
else:
    __getattr__ = loader(__name__)

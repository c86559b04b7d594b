"""Reward laws. All that is particular to a law is in its file."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.laws.base import NamedLaw, Recursion, RewardLaw
    from rrdph_jax.laws.densities import log
    from rrdph_jax.laws.geometric import Geometric
    from rrdph_jax.laws.parameter import MODERATE, Limits, Parameter, RewardScale
    from rrdph_jax.laws.registry import LAWS, law_class
    from rrdph_jax.laws.shifted import Shifted
    from rrdph_jax.laws.stepwise import StepLaw
    from rrdph_jax.laws.summed import SummedLaw, summed_means
else:
    __getattr__ = loader(__name__)

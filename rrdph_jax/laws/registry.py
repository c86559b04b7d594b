"""The laws that an IEM, the command line and a saved file can name."""

from rrdph_jax.laws.bernoulli import Bernoulli
from rrdph_jax.laws.geometric import Geometric
from rrdph_jax.laws.stepwise import StepLaw

LAWS: dict[str, type[StepLaw]] = {law.name: law for law in (Geometric, Bernoulli)}

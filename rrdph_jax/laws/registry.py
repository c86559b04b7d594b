"""The laws that an IEM, the command line and a saved file can name."""

from rrdph_jax.laws.base import NamedLaw
from rrdph_jax.laws.bernoulli import Bernoulli
from rrdph_jax.laws.gamma import Gamma
from rrdph_jax.laws.geometric import Geometric
from rrdph_jax.laws.negative_binomial import NegativeBinomial
from rrdph_jax.laws.poisson import Poisson

LAWS: dict[str, type[NamedLaw]] = {
    law.name: law for law in (Geometric, Bernoulli, Poisson, NegativeBinomial, Gamma)
}

"""The IEM as a NumPyro model, on the same likelihood as the fits."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro

from rrdph_jax.inference.bayes.priors import make_priors
from rrdph_jax.likelihood.function import Likelihood
from rrdph_jax.models.family import Key
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.setup import set_up


def numpyro_model(
    model: IEM, data: Any, priors: Mapping[Key, Any] | None = None, *, pointwise: bool = False
) -> Callable[[], None]:
    """A plain NumPyro model of no arguments, with the sites "inertia", "escalation" and "reward".

    Args:
        model: The IEM.
        data: Observations, or any source with the columns "time" and "reward".
        priors: NumPyro distributions, keyed by a block or by (block, term), in place of the
            defaults.
        pointwise: Whether the factor "outcomes" has a term for each row, times its weight, as
            `numpyro.infer.log_likelihood` needs for LOO. One summed term has a quicker gradient.
    """
    setup = set_up(model, data)
    blocks, likelihood = make_priors(setup, priors), Likelihood(setup)

    def iem() -> None:
        params = {block.name: block.sample() for block in blocks}
        if pointwise:
            weights = setup.data.weights
            terms = jnp.where(weights > 0, likelihood.pointwise(params), 0.0) * weights
            with numpyro.plate("row", len(weights)):
                numpyro.factor("outcomes", terms)
        else:
            numpyro.factor("outcomes", likelihood(params))

    return iem

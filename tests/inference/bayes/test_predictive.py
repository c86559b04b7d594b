"""`numpyro_model(predictive=True)` draws outcomes from the prior, or from given parameters."""

import jax
import numpy as np
import numpyro.distributions as nd
import pytest
from numpyro import handlers
from numpyro.infer import Predictive

import rrdph_jax as rr

MODEL = rr.IEM(1, "x", law="poisson", reward_model="constant")
TABLE = {"x": [0, 1, 1], "time": [1, 2, 3], "reward": [10, 20, 30]}
PARAMS = {"inertia": np.log([1.0, 3.0]), "escalation": np.zeros(1), "reward": np.log([5.0])}
DATA = rr.read_observations(TABLE, reward_unit=10)
KEY = jax.random.key(0)


def test_draws_under_given_parameters_have_their_means():
    samples = {block: np.tile(x, (4000, 1)) for block, x in PARAMS.items()}
    drawn = Predictive(rr.numpyro_model(MODEL, DATA, predictive=True), samples)(KEY)
    # The time is geometric, and a visit pays 5 units of 10.
    np.testing.assert_allclose(drawn["time"].mean(0), [2, 4, 4], rtol=0.05)
    np.testing.assert_allclose(drawn["reward"].mean(0), [100, 200, 200], rtol=0.05)


def test_the_prior_predictive_follows_the_priors():
    priors = {"reward": nd.Normal(np.log(5.0), 1e-3), "inertia": nd.Normal(0.0, 1e-3)}
    model = rr.numpyro_model(MODEL, DATA, priors, predictive=True)
    drawn = Predictive(model, num_samples=4000)(KEY)
    assert drawn["time"].shape == drawn["reward"].shape == (4000, 3)
    np.testing.assert_allclose(drawn["reward_coefficients"], np.log(5.0), atol=0.01)
    np.testing.assert_allclose(drawn["reward"].mean(0), 100, rtol=0.05)


def test_substituted_coefficients_do_not_replace_the_outcomes():
    model = rr.numpyro_model(MODEL, DATA, predictive=True)
    sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), PARAMS)).get_trace()
    assert sites["reward"]["value"].shape == (3,)
    np.testing.assert_array_equal(sites["reward_coefficients"]["value"], PARAMS["reward"])
    with pytest.raises(rr.ParameterError, match="seed handler"):
        handlers.substitute(model, PARAMS)()

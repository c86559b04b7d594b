import dataclasses

import jax
import numpy as np
import numpyro.distributions as nd
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import expit

import rrdph_jax as rr
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH
from tests.support.references import enumerated, iem_matrices

PARAMS = {block: np.array(values) for block, values in SMALL_TRUTH.items()}


@pytest.fixture(scope="module")
def posterior(small_data):
    return rr.sample_posterior(
        SMALL_MODEL, small_data, chains=2, warmup=100, draws=1200, seed=1, progress=False
    )


def test_the_posterior_is_near_the_normal_approximation(posterior, small_fit):
    table, wald = posterior.summary(), small_fit.summary()
    assert posterior.samples["inertia"].shape == (2, 1200, 2)
    assert (posterior.divergences, posterior.converged) == (0, True)
    assert ((table["mean"] - wald.estimate).abs() < 0.5 * wald.std_error).all()
    np.testing.assert_allclose(table.sd, wald.std_error, rtol=0.2)
    assert "2 chains of 1,200 draws" in str(posterior)


def test_poor_chains_are_reported(posterior):
    apart = dataclasses.replace(
        posterior, draws=posterior.draws + np.array([0, 1.0])[:, None, None]
    )
    assert not apart.converged
    assert "R-hat" in apart.status


@pytest.mark.filterwarnings("ignore:.*(Pareto|shape parameter)")
def test_arviz_has_a_term_for_each_subject(posterior, small_data, small_fit):
    exported = posterior.to_arviz(thin=8)
    import arviz

    first = {block: draws[0, 0] for block, draws in posterior.samples.items()}
    wanted = rr.Likelihood(SMALL_MODEL, small_data).pointwise(first)
    np.testing.assert_allclose(exported.log_likelihood["outcomes"][0, 0], wanted, rtol=1e-10)
    predicted = exported.posterior_predictive["time"]
    assert predicted.shape == (2, 150, 400)
    assert float(predicted.mean()) == pytest.approx(small_data.time.mean(), rel=0.05)
    loo = arviz.loo(exported)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(-small_fit.aic / 2, abs=2)


def test_the_models_density_with_default_and_given_priors(small_data):
    priors = {"escalation": nd.Normal(0.0, 3.0), ("inertia", "x"): nd.HalfNormal(2.0)}
    model = rr.numpyro_model(SMALL_MODEL, small_data, priors, pointwise=True)
    x, rate = small_data.covariates.x.mean(), small_data.reward.sum() / small_data.time.sum()
    wanted = rr.Likelihood(SMALL_MODEL, small_data).pointwise(PARAMS).sum()
    wanted += stats.norm.logpdf([0.4, -0.7], 0, 3).sum() + stats.halfnorm.logpdf(0.6, 0, 2)
    wanted += stats.norm.logpdf(0.2 + 0.6 * x, 0, 2.5)
    wanted += stats.norm.logpdf(
        [-2 + 0.9 * 2, 0.9], [-np.log(rate), 0], [2.5, 2.5 / np.std([1, 2, 3])]
    ).sum()
    assert log_density(model, (), {}, PARAMS)[0] == pytest.approx(float(wanted), rel=1e-12)


@pytest.mark.parametrize(
    ("priors", "message"),
    [({"slope": nd.Normal()}, "no parameter"), ({"reward": 1.0}, "NumPyro distribution")],
)
def test_bad_priors(small_data, priors, message):
    with pytest.raises(rr.ParameterError, match=message):
        rr.numpyro_model(SMALL_MODEL, small_data, priors)


@pytest.mark.slow
def test_distributions_as_sites():
    nu, q, pairs = expit(np.array([0.0, 1.0])), [0.3, 0.6], np.array([[2, 1], [3, 4]])
    site = rr.iem_distribution(nu, 0.7, rr.Geometric(q)).to_numpyro(event=np.array([True, False]))
    wanted = [
        enumerated(*iem_matrices(nu[i], 0.7, 2), "geometric", q, *pairs[i], i == 0)
        for i in range(2)
    ]
    np.testing.assert_allclose(np.exp(site.log_prob(pairs)), wanted, rtol=1e-12)
    draws = site.sample(jax.random.key(0), (5000,))
    assert draws.shape == (5000, 2, 2)
    assert np.all(np.abs(draws.mean(0) - site.mean) < 4 * np.sqrt(site.variance / 5000))
    assert rr.DPH([1.0], [[0.5]]).to_numpyro().log_prob(3) == pytest.approx(np.log(1 / 8))
    totals = rr.MDPH([1.0], [[0.5]], [[1, 2]]).to_numpyro()
    assert totals.log_prob(np.array([2, 4])) == pytest.approx(np.log(1 / 4))

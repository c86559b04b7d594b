"""The default priors, and the NumPyro model's sites."""

import jax
import numpy as np
import numpyro.distributions as nd
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import init_to_value
from numpyro.infer.util import log_density
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.inference.bayes.numpyro_model import _subject_terms
from rrdph_jax.inference.bayes.priors import describe_priors, make_priors
from rrdph_jax.inference.bayes.sites import BlockSite
from rrdph_jax.models.setup import set_up
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table

PARAMS = {block: np.array(values) for block, values in SMALL_TRUTH.items()}
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "time": RNG.integers(1, 9, 60),
        "reward": RNG.integers(0, 30, 60),
        "x": RNG.integers(-10, 10, 60).astype(float),
        "z": RNG.normal(size=60),
        "g": RNG.choice(["a", "b", "c"], 60),
    }
)
FORMULAS = [
    "x + z",
    "x * z",
    "x * g",
    "I(x**2) + x + z",
    "poly(x, 2, raw=True)",
    "0 + g + x",
    "0 + g + g:x",
    "x + I(x + 1e-4 * z)",
]
# As an origin and a unit: calendar years, epoch milliseconds, and a tiny unit that runs backwards.
UNITS = [(2010, 1), (1.6e12, 2.6e9), (0, -1e-9)]


def inertia_prior(formula, data, priors=None):
    """The prior of the inertia's coefficients, and the design matrix."""
    setup = set_up(rr.IEM(2, formula), data)
    return make_priors(setup, priors).blocks[0], setup.family.designs[0].matrix(
        setup.data.covariates
    )


def logit_covariance(formula, data):
    prior, design = inertia_prior(formula, data)
    root = design @ prior.unshift * 2.5 / prior.columns.spread
    return root @ root.T


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(("origin", "unit"), UNITS)
def test_the_prior_of_the_logits_has_no_unit_and_no_origin(formula, origin, unit):
    moved = TABLE.assign(x=origin + unit * TABLE.x, z=unit * TABLE.z)
    wanted = logit_covariance(formula, TABLE)
    np.testing.assert_allclose(logit_covariance(formula, moved), wanted, atol=1e-6)


def test_the_default_prior_is_the_documented_one():
    columns = TABLE[["x", "z"]].assign(b=TABLE.g == "b", c=TABLE.g == "c").to_numpy(float)
    scores = stats.zscore(columns)
    wanted = 2.5**2 * (1 + scores @ scores.T)
    np.testing.assert_allclose(logit_covariance("x + z + g", TABLE), wanted, atol=1e-10)


@pytest.mark.parametrize("formula", ["x * g", "0 + x"])
def test_weights_in_the_priors_are_counts(formula):
    weights = np.where(TABLE.x.abs() > 7, 0, np.arange(60) % 3)
    weighted = rr.read_observations(TABLE.assign(w=weights), weights="w")
    expanded = TABLE.loc[TABLE.index.repeat(weights)]
    found, wanted = (
        make_priors(set_up(rr.IEM(2, formula), x), None).blocks for x in (weighted, expanded)
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_a_site_in_milliseconds_has_the_density_the_draws_and_the_scale_of_any_other():
    origin, unit = UNITS[1]
    table = TABLE.assign(x=origin + unit * TABLE.x)
    prior, _ = inertia_prior("x + z", table, {("inertia", "z"): nd.HalfNormal(2.0)})
    site = BlockSite(prior)
    means = np.array([1, table.x.mean(), table.z.mean()])
    slope_sd = 2.5 / table.x.std(ddof=0)
    draws = np.asarray(site.sample(jax.random.key(0), (2000,)))
    laws = stats.norm(0, 2.5), stats.norm(0, slope_sd), stats.halfnorm(0, 2)
    parts = list(zip(laws, [draws @ means, draws[:, 1], draws[:, 2]], strict=True))
    assert min(stats.kstest(values, law.cdf).pvalue for law, values in parts) > 1e-3
    np.testing.assert_allclose(site.log_prob(draws), sum(law.logpdf(x) for law, x in parts))

    transform = nd.biject_to(site.support)
    point = np.array([0.3, -1.2, 0.5])
    value = transform(point)
    wanted = [0.3, -1.2, np.exp(0.5)]
    found = [value @ means, value[1] * table.x.std(ddof=0), value[2] * table.z.std(ddof=0)]
    np.testing.assert_allclose(found, wanted)
    np.testing.assert_allclose(transform.inv(value), point)
    jacobian = jax.jit(jax.jacfwd(lambda z: transform(z)))(point)
    assert transform.log_abs_det_jacobian(point, value) == pytest.approx(
        np.linalg.slogdet(jacobian)[1]
    )
    assert site.support(value)
    assert not site.support(-value)


def test_priors_are_described_by_their_own_names():
    priors = {"reward": nd.LogNormal(), ("inertia", "x"): nd.HalfNormal(1.0)}
    texts = describe_priors(make_priors(set_up(rr.IEM(2, "x"), TABLE), priors))
    assert texts["inertia [Intercept]"] == "Normal(0, 2.5) at the covariates' means"
    assert texts["inertia [x]"] == "HalfNormal, as given"
    assert texts["reward [state 2]"] == "LogNormal, as given"


@pytest.mark.parametrize(
    "priors",
    [
        {("inertia", "x"): nd.HalfNormal(2.0)},
        {"inertia": nd.Normal(), ("inertia", "x"): nd.HalfNormal(2.0)},
        {"inertia": nd.HalfNormal(2.0)},
    ],
)
def test_a_fits_params_are_a_start_under_any_prior(small_data, priors):
    model = handlers.seed(rr.numpyro_model(SMALL_MODEL, small_data, priors, pointwise=True), 0)
    started = handlers.substitute(model, substitute_fn=init_to_value(values=PARAMS))
    sites = handlers.trace(started).get_trace()
    for block, values in PARAMS.items():
        np.testing.assert_array_equal(sites[block]["value"], values)
    if ("inertia", "x") in priors:
        assert sites["inertia[x]"]["value"] == PARAMS["inertia"][1]


def pointwise_terms(data):
    model = rr.numpyro_model(SMALL_MODEL, data, pointwise=True)
    site = log_density(model, (), {}, PARAMS)[1]["outcomes"]
    return site["fn"].log_prob(site["value"])


def test_a_pointwise_likelihood_has_a_term_for_each_subject(small_data):
    rows = np.asarray(rr.Likelihood(SMALL_MODEL, small_data).pointwise(PARAMS))
    weights = np.r_[3, 0, 2.5, 0.25, np.ones(396)]
    wanted = np.r_[rows[[0, 0, 0, 2, 2]], rows[2] / 2, rows[3] / 4, rows[4:]]
    data = rr.read_observations(small_table() | {"w": weights}, event="event", weights="w")
    np.testing.assert_allclose(pointwise_terms(data), wanted, rtol=1e-10)


def test_huge_weights_keep_a_term_for_each_row_and_say_so():
    with pytest.warns(rr.DataWarning, match="LOO would leave out a whole row"):
        rows, weights = _subject_terms(np.array([1e12, 0, 2]))
    assert rows.tolist() == [0, 2]
    assert weights.tolist() == [1e12, 2]

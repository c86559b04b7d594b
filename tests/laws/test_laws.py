"""The summed laws and a user's own, as laws of one visit and inside an RRDPH."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.laws.gamma import FrailGamma
from rrdph_jax.laws.negative_binomial import FrailNegativeBinomial
from rrdph_jax.laws.poisson import FrailPoisson
from tests.support.references import differences, paths_of, total_law

CHAIN = [0.5, 0.3, 0.2], [[0.2, 0.3, 0.1], [0.1, 0.4, 0.2], [0.3, 0.0, 0.3]]
UNEVEN = np.array([0.4, 3.0, 1.1])


class Binomial(rr.RewardLaw):
    """Three tries a visit."""

    p: jax.Array

    def log_pmf(self, reward):
        return jax.scipy.stats.binom.logpmf(reward, 3, self.p)

    def mean(self):
        return 3 * self.p

    def variance(self):
        return 3 * self.p * (1 - self.p)

    def sample(self, key, shape):
        return jax.random.bernoulli(key, self.p, (3, *shape)).sum(0)


def exact_poisson(y, mean):
    return y * mpmath.log(mean) - mean - mpmath.loggamma(y + 1)


def exact_negative_binomial(y, mean, phi):
    size = mean / phi
    ways = mpmath.loggamma(y + size) - mpmath.loggamma(size) - mpmath.loggamma(y + 1)
    return ways + y * mpmath.log(phi) - (y + size) * mpmath.log1p(phi)


def exact_gamma(y, mean, phi):
    shape = mean / phi
    return shape * mpmath.log(y / phi) - y / phi - mpmath.loggamma(shape) - mpmath.log(y)


def log_beta(a, b):
    return mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b)


def exact_frail_poisson(y, mean, frailty):
    return exact_negative_binomial(y, mean, mean * frailty)


def exact_frail_negative_binomial(y, mean, phi, frailty):
    size, h = mean / phi, 1 / frailty
    mixed = log_beta(h + size, h * phi + y) - log_beta(h, h * phi)
    return mixed - log_beta(size, y + 1) - mpmath.log(size + y)


def exact_frail_gamma(y, mean, phi, frailty):
    shape, h = mean / phi, 1 / frailty
    odds = y / (h * phi)
    kernel = shape * mpmath.log(odds) - (shape + h) * mpmath.log1p(odds)
    return kernel - log_beta(shape, h) - mpmath.log(y)


EXACT = {
    rr.Poisson: exact_poisson,
    rr.NegativeBinomial: exact_negative_binomial,
    rr.Gamma: exact_gamma,
    FrailPoisson: exact_frail_poisson,
    FrailNegativeBinomial: exact_frail_negative_binomial,
    FrailGamma: exact_frail_gamma,
}


@pytest.mark.parametrize("law", EXACT, ids=lambda law: law.__name__)
def test_values_and_slopes_keep_their_digits_in_every_limit(law):
    rng = np.random.default_rng(0)
    n = 60
    total = rng.choice([0, 1, 7, 300, 1e5, 1e9], n) + (0 if law.is_discrete else 0.3)
    near = np.exp(rng.normal(size=n) * rng.choice([1e-5, 0.1, 2], n))
    logs = {
        "means": np.log((total + 0.5) * near),
        "dispersion": np.log(rng.choice([1e-30, 1e-14, 1e-6, 0.5, 40, 1e7], n)),
        "frailty": np.log(rng.choice([1e-40, 1e-13, 1e-6, 0.2, 3], n)),
    }
    if not law.is_discrete:
        # A gamma law narrower than its total's last digit has no density to speak of.
        logs["dispersion"] = np.maximum(logs["dispersion"], np.log(1e-6 * total))
    points = np.exp(np.column_stack([logs[name] for name in law.field_names()]))
    function = jax.value_and_grad(lambda point, y: law.of(*point).log_pmf(y))
    values, slopes = jax.jit(jax.vmap(function))(points, total)

    with mpmath.workdps(120):
        for point, y, value, slope in zip(points, total, values, slopes * points, strict=True):

            def exact(*steps, point=point, y=y):
                moved = (mpmath.mpf(x) * (1 + step) for x, step in zip(point, steps, strict=True))
                return EXACT[law](mpmath.mpf(y), *moved)

            nudges = np.eye(len(point), dtype=int) * mpmath.mpf("1e-30")
            expected = [float((exact(*h) - exact(*-h)) * mpmath.mpf("5e29")) for h in nudges]
            assert float(value) == pytest.approx(float(exact(*0 * point)), abs=1e-9, rel=1e-10)
            # Far from its mean a total has a slope of 1e10, whose last bit is worth 2e-6.
            rounding = 4 * np.spacing(np.abs(expected).max())
            np.testing.assert_allclose(slope, expected, atol=1e-6 + rounding, rtol=1e-8)


@pytest.mark.parametrize("law", EXACT, ids=lambda law: law.__name__)
def test_second_derivatives_are_right_inside_a_scan(law):
    """Reversing a scan strips the custom derivatives from its body."""
    point = [4.0, 0.7, 0.2][: len(law.field_names())]

    def in_a_scan(mean):
        return jax.lax.map(law.of(mean, *point[1:]).log_pmf, jnp.array([1.0, 30.0])).sum()

    def exact(mean):
        return sum(EXACT[law](mpmath.mpf(y), mean, *map(mpmath.mpf, point[1:])) for y in (1, 30))

    found = jax.jit(jax.hessian(in_a_scan))(point[0])
    assert float(found) == pytest.approx(float(mpmath.diff(exact, point[0], 2)), rel=1e-9)


@pytest.mark.parametrize(
    ("law", "means"),
    [
        ("poisson", UNEVEN),
        ("negative_binomial", np.array([0.5, 1.0, 2.5])),
        ("gamma", UNEVEN),
    ],
)
def test_probabilities_match_path_enumeration(law, means):
    own = {
        "poisson": rr.Poisson(means),
        "negative_binomial": rr.NegativeBinomial(means, 1.7),
        "gamma": rr.Gamma(means, 1.7),
    }
    dist = rr.RRDPH(*CHAIN, own[law])
    rows = [(1, 2, True), (3, 1, False), (5, 11, True), (4, 60, True)]
    expected = []
    for time, total, event in rows:
        paths, weights = paths_of(dist, time, event)
        given = total_law(law, means[paths].sum(1), 1.7)
        expected.append(weights @ (given.pdf if law == "gamma" else given.pmf)(total))
    np.testing.assert_allclose(dist.log_prob(*np.transpose(rows)), np.log(expected), atol=1e-10)


@pytest.mark.parametrize(
    "law",
    [rr.NegativeBinomial(UNEVEN, [0.5, 0.0, 1.0]), Binomial(jnp.array([0.1, 0.8, 0.4]))],
    ids=["negative binomial", "a user's own"],
)
def test_probabilities_moments_and_draws_agree(law):
    dist = rr.RRDPH(*CHAIN, law)
    outcomes = np.mgrid[1:81, 0:256].reshape(2, -1)
    weights = np.asarray(dist.prob(*outcomes))
    assert weights.sum() == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(dist.mean(), outcomes @ weights, rtol=1e-8)
    covariance = np.cov(outcomes, aweights=weights, bias=True)
    np.testing.assert_allclose(dist.covariance(), covariance, rtol=1e-7)
    draws = np.array(dist.sample(jax.random.key(0), (20_000,)))
    scores = (draws.mean(1) - outcomes @ weights) / np.sqrt(np.diag(covariance) / 20_000)
    assert np.abs(scores).max() < 4


def test_a_users_law_has_gradients():
    def log_prob(p):
        return rr.RRDPH(*CHAIN, Binomial(p)).log_prob(3, 4)

    def expected(p):
        paths, weights = paths_of(rr.DPH(*CHAIN), 3)
        pmf = stats.binom.pmf(np.arange(4), 3, p[:, None])
        totals = [np.convolve(np.convolve(pmf[a], pmf[b]), pmf[c])[4] for a, b, c in paths]
        return np.log(weights @ totals)

    p = np.array([0.1, 0.8, 0.4])
    value, slope = jax.jit(jax.value_and_grad(log_prob))(p)
    assert value == pytest.approx(expected(p), abs=1e-12)
    np.testing.assert_allclose(slope, differences(expected, p), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rr.Poisson([-1.0]), "finite mean of at least 0"),
        (lambda: rr.Gamma([1.0], 0.0), "finite dispersion above 0"),
        (lambda: rr.NegativeBinomial([1.0, 2.0], [1.0] * 3), "one for each state"),
        (lambda: rr.RRDPH(*CHAIN, rr.Poisson(UNEVEN)).to_mdph(), "no finite phase-type form"),
        (lambda: rr.RRDPH(*CHAIN, rr.Gamma(UNEVEN, UNEVEN)).log_prob(2, 1), "one dispersion"),
        (lambda: rr.IEM(3, frailty=True), 'no frailty. Use law="negative_binomial"'),
        (lambda: rr.IEM(3, law="gamma", reward_model="free"), 'reward_model="additive"'),
        (lambda: rr.IEM(3, "1", "1", "linear", "poisson", frailty=True), "Frailty does not go"),
        (lambda: rr.IEM(3, reward_model="additive"), 'law="negative_binomial"'),
        (lambda: rr.IEM(3, rungs=(0, 0, 1)), 'rungs needs reward_model="additive"'),
        (lambda: rr.IEM(3, law="gamma", rungs=(0, 2, 1)), "start at 0, never fall"),
        (lambda: rr.IEM(3, initial="last"), "initial must be one of first, free"),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(rr.ParameterError, match=message):
        call()

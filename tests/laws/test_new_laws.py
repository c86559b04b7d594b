"""A law that is one file, and a user's own, go through everything."""

import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import rrdph_jax as rr
from tests.support.references import paths_of


class Idle(rr.RewardLaw):
    """The zero-inflated Poisson law as a user would write it, with nothing optional."""

    rate: jax.Array
    zero: jax.Array

    estimated = rr.Parameter("rate"), rr.Parameter("zero", link="logit")

    def log_pmf(self, reward):
        drawn = jnp.log1p(-self.zero) + jax.scipy.stats.poisson.logpmf(reward, self.rate)
        return jnp.where(reward == 0, jnp.logaddexp(jnp.log(self.zero), drawn), drawn)

    def mean(self):
        return (1 - self.zero) * self.rate

    def variance(self):
        return self.mean() * (1 + self.zero * self.rate)

    def sample(self, key, shape):
        idle, draw = jax.random.split(key)
        is_idle = jax.random.bernoulli(idle, self.zero, shape)
        return jnp.where(is_idle, 0, jax.random.poisson(draw, self.rate, shape))


class IdleWithPgf(Idle):
    def pgf(self, z):
        return self.zero + (1 - self.zero) * jnp.exp(self.rate * (z - 1))


MODEL = rr.IEM(2, "x", law="zero_inflated_poisson")
TRUTH = {"inertia": [0.2, 0.6], "escalation": [0.4], "reward": [0.0, 1.6], "zero": [-0.6]}


def pmf_of(rate, zero, width):
    pays = np.arange(width)
    return zero * (pays == 0) + (1 - zero) * stats.poisson.pmf(pays, np.array(rate)[:, None])


@pytest.fixture(scope="module")
def table():
    return rr.simulate(MODEL, TRUTH, {"x": np.arange(800) % 2})


@pytest.fixture(scope="module")
def fit(table):
    return rr.fit(MODEL, table, starts=3)


@pytest.mark.parametrize("zero", [0.0, 0.3, 1.0])
def test_a_visit_has_the_stated_law(zero):
    law, pays = rr.ZeroInflatedPoisson([0.0, 4.0], zero), np.arange(60)
    pmf = pmf_of([0.0, 4.0], zero, 60)
    np.testing.assert_allclose(np.exp(law.log_pmf(pays[:, None])).T, pmf, rtol=1e-12)
    np.testing.assert_allclose(law.mean(), pmf @ pays)
    np.testing.assert_allclose(law.variance(), pmf @ pays**2 - (pmf @ pays) ** 2)
    np.testing.assert_allclose(law.pgf(0.6), pmf @ 0.6**pays)
    visits = np.full((20_000, 2), 3)
    expected = functools.reduce(np.convolve, [pmf[1]] * 3)[:8]
    drawn = law.draw_totals(np.random.default_rng(0), visits)
    for totals in drawn, law.sample_totals(jax.random.key(0), jnp.asarray(visits)):
        shares = np.bincount(totals[:, 1], minlength=8)[:8] / len(visits)
        np.testing.assert_allclose(shares, expected, atol=4 * np.sqrt(0.25 / len(visits)))


def test_the_fit_recovers_the_truth(fit):
    summary = fit.summary()
    assert np.all(np.abs(fit.theta - np.hstack(list(TRUTH.values()))) < 3 * summary.std_error)
    assert summary.index[-1] == ("zero", "logit(zero)")
    means = (1 - expit(fit.params["zero"])) * np.exp(fit.params["reward"])
    np.testing.assert_allclose(summary.mean_reward["reward"], means)
    levels = fit.levels()
    np.testing.assert_allclose(levels.mean_reward, means)
    slope = np.array([0, 0, 0, 1, 0, -expit(fit.params["zero"][0])])
    error = np.sqrt(slope @ fit.covariance.to_numpy() @ slope)
    assert levels.mean_reward_upper[1] == pytest.approx(means[0] * np.exp(1.959964 * error))
    assert "chance of no pay" in str(fit)


def test_predictions_are_sums_over_paths(fit):
    dist, time, total = fit.distribution({"x": 1}), 4, 7
    pmf = pmf_of(np.exp(fit.params["reward"]), expit(fit.params["zero"]), 200)
    paths, chances = paths_of(dist, time, event=False)
    totals = chances[:, None] * [functools.reduce(np.convolve, pmf[path]) for path in paths]
    row = {"x": [1], "time": [time], "reward": [total], "event": [False]}
    row = rr.read_observations(row, event="event")
    assert fit.log_prob(row).iloc[0] == pytest.approx(np.log(totals[:, total].sum()))
    levels = np.tensordot(totals[:, total], np.eye(2)[paths], 1) / totals[:, total].sum()
    np.testing.assert_allclose(fit.state_probabilities(row), levels, atol=1e-12)

    moves = np.asarray(dist.transition)
    ahead = levels[-1] / moves.sum(1) @ moves @ np.linalg.inv(np.eye(2) - moves)
    found = fit.predict_remaining(row, level=None).iloc[0]
    np.testing.assert_allclose(found, [ahead.sum(), ahead @ pmf @ np.arange(200)])
    below = np.cumsum(totals.sum(0)) / totals.sum()
    assert (
        below[total - 1] < stats.norm.cdf(rr.quantile_residuals(fit, row).reward[0]) < below[total]
    )


def test_quantiles_agree_with_draws(fit):
    shares = np.array([0.3, 0.6, 0.95])
    found = fit.predict({"x": [1]}, quantiles=shares, level=None).filter(like="reward_q").iloc[0]
    totals = fit.simulate({"x": np.ones(100_000)}).reward.to_numpy()[:, None]
    assert np.all((totals <= found.to_numpy()).mean(0) > shares - 0.005)
    assert np.all((totals < found.to_numpy()).mean(0) < shares + 0.005)


def test_it_is_saved_as_version_3(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 4
    pd.testing.assert_frame_equal(rr.load(tmp_path / "fit.json").summary(), fit.summary())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sample is not reliable")
@pytest.mark.parametrize("law", [MODEL.law, IdleWithPgf])
def test_every_method_agrees(law, table, fit, tmp_path):
    model, errors = rr.IEM(2, "x", law=law), fit.summary().std_error.to_numpy()
    own = rr.fit(model, table, starts=3)
    np.testing.assert_allclose(own.theta, fit.theta, atol=1e-3)
    np.testing.assert_allclose(own.levels(), fit.levels(), rtol=1e-3)
    rows = {"x": [0, 1]}
    predictions = (x.predict(rows, quantiles=[0.5, 0.9]) for x in (own, fit))
    np.testing.assert_allclose(*predictions, rtol=1e-3)
    assert own.simulate({"x": np.ones(20_000)}).reward.mean() == pytest.approx(
        fit.predict(rows).expected_reward[1], rel=0.05
    )
    assert not own.report(tmp_path / "report.html").misfits
    em = rr.fit(model, table, "em", init=TRUTH)
    assert em.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
    assert np.diff(em.trace).min() > -1e-8
    posterior = rr.sample_posterior(model, table, chains=1, warmup=100, draws=200, init=fit.params)
    assert np.all(np.abs(posterior.theta - fit.theta) < 0.5 * errors)
    np.testing.assert_allclose(posterior.summary().sd, errors, rtol=0.3)
    assert posterior.levels().mean_reward[2] == pytest.approx(fit.levels().mean_reward[2], rel=0.05)


@pytest.mark.slow
def test_poisson_totals_put_the_zeros_on_the_boundary():
    plain = rr.IEM(1, law="poisson", reward_model="constant")
    time = np.arange(200) % 5 + 1
    table = {"time": time, "reward": 3 * time}
    fit = rr.fit(rr.IEM(1, law=MODEL.law, reward_model="constant"), table, starts=2)
    assert fit.boundary == [("zero", "logit(zero)")]
    test = rr.likelihood_ratio_test(rr.fit(plain, table, starts=1), fit)
    assert (test.df, round(test.statistic, 3)) == (1, 0)


def test_a_law_of_your_own_is_not_saved(fit, tmp_path):
    family = type(fit.family)(rr.IEM(2, "x", law=Idle), *fit.family.designs)
    own = dataclasses.replace(fit, family=family)
    with pytest.raises(rr.StorageError, match="Idle, a law of your own"):
        own.save(tmp_path / "fit.json")
    with pytest.raises(rr.ParameterError, match="define its pgf"):
        own.predict({"x": [1]}, quantiles=[0.5], level=None)


def test_a_law_that_cannot_be_fitted_says_why():
    class Undeclared(Idle):
        estimated = ()

    class Posing(rr.Poisson):
        def log_pmf(self, reward):
            return Idle(self.means, 0.3).log_pmf(reward)

    with pytest.raises(rr.ParameterError, match=r"estimated = \(rr.Parameter\('rate'\), "):
        rr.IEM(2, law=Undeclared)
    with pytest.raises(rr.ParameterError, match="subclass of RewardLaw itself"):
        rr.IEM(2, law=Posing, reward_model="constant")
    with pytest.raises(rr.ParameterError, match="zero to be at most 1"):
        rr.ZeroInflatedPoisson([1.0], 1.2)
    assert rr.IEM(2, law=rr.Poisson) == rr.IEM(2, law="poisson")

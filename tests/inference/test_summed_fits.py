"""Fits of the richer IEM: every method, the penalty, and what a summary says."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats

import rrdph_jax as rr
from rrdph_jax.inference.optimisers import runner
from rrdph_jax.inference.search.coefficients import upright
from rrdph_jax.models.setup import set_up
from tests.support.examples import RICH_MODEL, RICH_TRUTH

TRUTH = {block: np.array(values) for block, values in RICH_TRUTH.items()}


def joined(params):
    return np.concatenate([params[block] for block in RICH_TRUTH])


def test_the_truth_is_within_the_errors(rich_fit):
    assert rich_fit.converged
    assert list(rich_fit.params) == list(RICH_TRUTH)
    scores = (joined(rich_fit.params) - joined(TRUTH)) / joined(rich_fit.std_errors)
    assert np.abs(scores).max() < 3.5


def test_summaries_speak_in_the_users_terms(rich_fit):
    params = rich_fit.params
    h = np.exp(-params["frailty"][0])
    levels = rich_fit.levels()
    means = np.linspace(*np.exp(params["reward"]), 3)
    np.testing.assert_allclose(levels.mean_reward, means * h / (h - 1))
    odds = np.exp([0, *params["initial"]])
    np.testing.assert_allclose(levels.start_share, odds / odds.sum())
    multiplier = rich_fit.summary().multiplier["reward_effects", "z"]
    assert multiplier == pytest.approx(np.exp(params["reward_effects"][0]))
    assert rich_fit.tail_index == pytest.approx(h)
    assert "tail index" in str(rich_fit)


def test_a_tail_without_a_mean_says_so(rich_fit):
    heavy = dataclasses.replace(rich_fit, theta=np.append(rich_fit.theta[:-1], 0.2))
    with pytest.warns(rr.FitWarning, match="index 0.819.*infinite.*quantiles"):
        found = heavy.predict({"x": [0], "z": [0]}, quantiles=[0.5], level=None).iloc[0]
    assert np.isinf(found.expected_reward)
    draws = heavy.simulate({"x": np.zeros(20_000), "z": np.zeros(20_000)}).reward
    assert np.mean(draws <= found.reward_q50) == pytest.approx(0.5, abs=0.015)


def test_an_upside_down_fit_is_turned(rich_data):
    setup = set_up(RICH_MODEL, rich_data)
    mirrored = TRUTH | {
        "inertia": [0.9, 0.6],
        "inertia_levels": [-0.3],
        "escalation": [0.2],
        "initial": [0.3, 0.8],
        "reward": [4.0, 1.5],
    }
    np.testing.assert_allclose(upright(setup, joined(mirrored)), joined(TRUTH), atol=1e-9)


def test_a_run_with_restarts_reaches_the_same_optimum(rich_data, rich_fit, monkeypatch):
    monkeypatch.setattr(runner, "_ITERATIONS_A_RESTART", 6)
    found = rr.fit(RICH_MODEL, rich_data, init=RICH_TRUTH, starts=1)
    assert found.converged
    assert 6 < found.n_iter == len(found.trace) - 1
    assert found.log_likelihood == pytest.approx(rich_fit.log_likelihood, abs=1e-7)
    with pytest.warns(rr.FitWarning, match="did not converge"):
        assert rr.fit(RICH_MODEL, rich_data, init=RICH_TRUTH, starts=1, max_iter=7).n_iter == 7


def test_the_penalty_owes_nothing_to_units(rich_data):
    """A shifted and scaled covariate, and rewards in cents, give the same penalty."""
    table = rich_data.covariates
    cents = table.assign(x=2000 + 10 * table.x, z=5 + 2 * table.z, reward=100 * table.reward)
    shift = np.log(100) - 5 * 0.2
    same = TRUTH | {
        "inertia": [0.3 - 2000 * 0.06, 0.06],
        "reward": TRUTH["reward"] + shift,
        "dispersion": TRUTH["dispersion"] + shift,
        "reward_effects": [0.2],
    }
    one, other = (set_up(RICH_MODEL, rows, penalty=3.0).penalty for rows in (table, cents))
    assert one.at(joined(TRUTH)) == pytest.approx(other.at(joined(same)), rel=1e-9)


@pytest.mark.parametrize("penalty", [-1, "weak", np.inf])
def test_a_wrong_penalty_is_refused(rich_data, penalty):
    with pytest.raises(rr.ParameterError, match="penalty: expected True"):
        rr.fit(RICH_MODEL, rich_data, penalty=penalty)


@pytest.mark.slow
def test_em_never_descends_and_meets_mle(rich_data, rich_fit):
    found = rr.fit(RICH_MODEL, rich_data, "em", init=RICH_TRUTH, progress=False)
    assert np.diff(found.trace).min() > -1e-9
    assert found.log_likelihood == pytest.approx(rich_fit.log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_a_penalty_keeps_a_small_fit_off_the_boundary():
    """One level is a negative binomial regression on the time, which SciPy can maximise."""
    table = {"time": [1, 2, 3, 4, 6, 9], "reward": [5, 10, 15, 20, 30, 45]}
    model = rr.IEM(1, reward_model="constant", law="negative_binomial")
    fixed = {"escalation": [0.0]}
    plain = rr.fit(model, table, fixed=fixed, starts=1, progress=False)
    assert plain.converged
    assert plain.boundary == [("dispersion", "log(phi)")]
    assert np.exp(plain.params["reward"]) == pytest.approx(5, rel=1e-4)

    def loss(logs):
        mean, phi = np.exp(logs)
        law = stats.nbinom(np.array(table["time"]) * mean / phi, 1 / (1 + phi))
        return np.sum((logs - np.log(5)) ** 2) / 18 - law.logpmf(table["reward"]).sum()

    expected = optimize.minimize(loss, [1.0, 0.0], tol=1e-9).x
    found = rr.fit(model, table, fixed=fixed, starts=1, penalty=True, progress=False)
    assert not found.boundary
    np.testing.assert_allclose(found.theta[-2:], expected, atol=1e-3)
    assert found.log_likelihood == pytest.approx(float(rr.Likelihood(model, table)(found.params)))


@pytest.mark.slow
def test_a_posterior_agrees_with_the_fit(rich_data, rich_fit):
    options = {"chains": 2, "warmup": 40, "draws": 40, "init": rich_fit.params, "progress": False}
    with pytest.warns(rr.FitWarning):
        posterior = rr.sample_posterior(RICH_MODEL, rich_data, **options)
    gaps = joined(posterior.params) - joined(rich_fit.params)
    assert np.abs(gaps / joined(rich_fit.std_errors)).max() < 2
    rows = posterior.to_arviz(thin=40).log_likelihood.outcomes.to_numpy()[0, 0]
    first = {block: draws[0, 0] for block, draws in posterior.samples.items()}
    np.testing.assert_allclose(rows, rr.Likelihood(RICH_MODEL, rich_data).pointwise(first))

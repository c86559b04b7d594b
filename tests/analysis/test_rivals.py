"""Ranges allow for other optima, and the likelihood bounds them on the boundary."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rrdph_jax as rr
from experiments.evidence.posterior_modes import CASES, MODEL

SO_FAR = {"time": [1], "reward": [5], "event": [False]}
ENDS = ["expected_reward_lower", "expected_reward_upper"]


@pytest.fixture(scope="module")
def two_optima():
    """The fit, and that from the reverse of its rewards."""
    rows = rr.read_observations(CASES[1]["rows"], weights="count")
    fit = rr.fit(MODEL, rows)
    reverse = fit.params | {"reward": fit.params["reward"][::-1]}
    return fit, rr.fit(MODEL, rows, init=reverse), rr.fit(MODEL, rows, init=fit.params)


def asked(fit, method):
    rows = rr.read_observations(SO_FAR | {"count": [1]}, weights="count")
    if method == "forecast":
        return fit.forecast(rows, 1, draws=0).total.iloc[0]
    return fit.predict_remaining(rows).iloc[0]


def test_the_search_keeps_an_optimum_that_is_as_high_as_the_best(two_optima):
    fit, reverse, _ = two_optima
    assert fit.log_likelihood == pytest.approx(reverse.log_likelihood, abs=1e-6)
    second = fit.optima.loc[1, ["reward [bottom]", "reward [top]"]].to_numpy(float)
    np.testing.assert_allclose(second, fit.params["reward"][::-1], atol=1e-3)


@pytest.mark.parametrize("method", ["predict_remaining", "forecast"])
def test_a_range_holds_nearly_all_of_each_optimums_own(two_optima, method, tmp_path):
    fit, *others = two_optima
    own = pd.DataFrame([asked(x, method) for x in others])
    assert np.ptp(own.expected_reward_upper) > 0.1 * own.expected_reward.max()
    fit.save(tmp_path / "fit.json")
    for same in fit, rr.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        found = asked(same, method)
        assert found.expected_reward == pytest.approx(own.expected_reward.iloc[1], rel=1e-4)
        np.testing.assert_allclose(found[ENDS], [own[ENDS[0]].min(), own[ENDS[1]].max()], 0.03)


def test_the_draws_are_shared_by_the_likelihoods(two_optima):
    fit, *others = two_optima
    rows = rr.read_observations(SO_FAR | {"count": [5000]}, weights="count")
    values = [x.forecast(rows, 1, draws=0).total.expected_reward.iloc[0] for x in others]
    draws = fit.forecast(rows, 1, draws=400).draws["all"]
    assert abs(draws.mean() - np.mean(values)) < 0.15 * abs(values[0] - values[1])


def test_an_optimum_that_is_ruled_out_widens_nothing(two_optima):
    fit, _, alone = two_optima
    far = dataclasses.replace(fit, optima=fit.optima.assign(gap=4.0 * fit.optima.index))
    np.testing.assert_allclose(asked(far, "forecast"), asked(alone, "forecast"), rtol=1e-3)


def test_quantiles_move_outward_for_a_rival(two_optima):
    fit, *_ = two_optima
    slower = fit.optima[:1].assign(gap=0.0, **{"inertia [Intercept]": 1.0})
    both = dataclasses.replace(fit, optima=pd.concat([fit.optima[:1], slower]))
    params = fit.params | {"inertia": [1.0]}
    each = [x.predict(quantiles=[0.1, 0.9], level=None) for x in (fit, both)]
    theirs = rr.fit(MODEL, fit.data, fixed=params).predict(quantiles=[0.9], level=None)
    assert each[1].time_q90[0] == theirs.time_q90[0] > each[0].time_q90[0]
    assert each[1].time_q10[0] == each[0].time_q10[0]


@pytest.mark.slow
def test_a_slope_on_the_boundary_is_bounded_by_the_profile_likelihood():
    """With one level, the times are a logistic regression. Below x = 0 all end at once."""
    x = np.r_[-4:0, 1:5].repeat(5)
    table = pd.DataFrame({"x": x, "time": np.where(x < 0, 1, 3), "reward": 2, "event": x < 0})
    fit = rr.fit(rr.IEM(1, "x", reward_model="constant"), table, fixed={"escalation": [0.0]})
    found = fit.predict_survival({"x": [4]}, [1]).iloc[0]

    def drop(logit_at_4):
        def minus_log_likelihood(slope):
            logits = logit_at_4 + slope * (x - 4)
            return -np.where(
                x < 0, stats.logistic.logsf(logits), 3 * stats.logistic.logcdf(logits)
            ).sum()

        return optimize.minimize_scalar(minus_log_likelihood, bounds=(0, 20)).fun

    bound = optimize.brentq(lambda logit: drop(logit) + np.log(0.025), 1, 40)
    assert stats.logistic.ppf(found.survival_lower) == pytest.approx(bound, rel=0.1)
    assert found.survival_upper == 1

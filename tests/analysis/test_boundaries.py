"""No prediction has a tight interval because a parameter lacks a standard error."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rrdph_jax as rr
from rrdph_jax.results.report.words import plain_words

MODEL = rr.IEM(2, "g", "1", "linear")
BOTH = {"g": ["a", "b"]}


def usual():
    rng = np.random.default_rng(3)
    time = rng.geometric(0.23, 200)
    reward = rng.negative_binomial(time, 0.2)
    return pd.DataFrame({"time": time, "reward": reward, "event": True, "g": "a"})


def with_group(time, event):
    reward = np.random.default_rng(4).negative_binomial(time, 0.2, 30)
    group = pd.DataFrame({"time": time, "reward": reward, "event": event, "g": "b"})
    return pd.concat([usual(), group], ignore_index=True)


def fitted(table, model=MODEL, **options):
    return rr.fit(model, rr.read_observations(table, event="event"), **({"starts": 2} | options))


@pytest.fixture(scope="module")
def no_events():
    return fitted(with_group(6, False))


def test_survival_without_events_is_bounded_as_a_binomial_count_would_be(no_events):
    curve = no_events.predict_survival({"g": ["b"]}, [0, 6, 120]).loc[0]
    least = stats.binomtest(30, 30).proportion_ci().low
    assert curve.survival_lower[0] == 1
    assert curve.survival_lower[6] == pytest.approx(least, abs=0.02)
    # With two levels the hazard may rise, so the curve can fall below a geometric one.
    assert 0.01 < curve.survival_lower[120] < least**20
    assert (curve.survival_upper == 1).all()


def test_means_without_events_have_only_a_lower_end_and_the_others_keep_theirs(no_events):
    running = BOTH | {"time": [3, 3], "reward": [9, 9]}
    with pytest.warns(rr.FitWarning, match="no interval"):
        new = no_events.predict(BOTH)
    with pytest.warns(rr.FitWarning, match="no interval"):
        remaining = no_events.predict_remaining(running, horizon=6)
    for table in (new, remaining):
        assert np.isinf(table.loc[1].filter(regex="expected.*upper")).all()
        # At the bound, 3.7 of the group's 180 visits end a life, or lead towards its end.
        assert 0.8 * 180 / 3.7 < table.expected_time_lower[1] < 1.2 * 180 / 3.7
        assert table.expected_reward_lower[1] > table.expected_time_lower[1]
        assert table.loc[0].notna().all()
    assert remaining.end_probability_lower[1] == 0
    assert 0.08 < remaining.end_probability_upper[1] < 0.3
    # Group a is about geometric, so its mean is known as well as a sample's is.
    ends = stats.norm.interval(0.95, usual().time.mean(), usual().time.sem())
    np.testing.assert_allclose(
        new.loc[0, ["expected_time_lower", "expected_time_upper"]], ends, 0.03
    )
    np.testing.assert_allclose(no_events.predict({"g": ["a"]}), new.loc[[0]])


def test_the_bound_survives_saving(no_events, tmp_path):
    no_events.save(tmp_path / "fit.json")
    loaded = rr.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        loaded.predict_survival(BOTH, [6, 120]), no_events.predict_survival(BOTH, [6, 120])
    )


def test_the_report_puts_no_number_on_it(no_events):
    text = " ".join(plain_words(no_events, no_events.data))
    assert "do not determine the mean time and reward" in text
    assert "multiplied" not in text


@pytest.mark.slow
def test_the_bound_is_near_the_likelihoods_own(no_events):
    """Move the estimate until the log-likelihood has fallen by log(1 / 0.025)."""
    likelihood = rr.Likelihood(MODEL, no_events.data)

    def at(effect):
        return no_events.params | {"inertia": np.array([no_events.params["inertia"][0], effect])}

    def excess(effect):
        return float(likelihood(at(effect))) - no_events.log_likelihood - np.log(0.025)

    inertia = at(optimize.brentq(excess, 1, 20, xtol=1e-4))["inertia"].sum()
    escalation = no_events.params["escalation"][0]
    leaving_at_once = stats.logistic.sf(inertia) * stats.logistic.sf(escalation)
    found = no_events.predict_survival({"g": ["b"]}, [1]).survival_lower.iloc[0]
    assert 1 - found == pytest.approx(leaving_at_once, rel=0.1)


def wide_or_missing(predict, name, least):
    """Whether the last row's upper end reaches so far, or is NaN under a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        upper = predict()[f"{name}_upper"].iloc[-1]
    return upper > least or (np.isnan(upper) and caught[0].category is rr.FitWarning)


def test_a_group_that_all_ended_at_once():
    fit = fitted(with_group(1, True))
    assert wide_or_missing(lambda: fit.predict_survival(BOTH, [1]), "survival", 0.09)
    assert wide_or_missing(lambda: fit.predict(BOTH), "expected_time", 1.09)


def test_rewards_that_are_all_0():
    fit = fitted(with_group(6, True).assign(reward=0))
    assert wide_or_missing(lambda: fit.predict(BOTH), "expected_reward", 3 / 230)
    assert fit.predict_survival(BOTH, [3]).notna().all(axis=None)
    with pytest.warns(rr.FitWarning, match=r"no interval at level 1 \(on the boundary\)"):
        assert fit.levels().mean_reward_upper.isna().all()
    assert "nothing at level 1" in plain_words(fit, fit.data)[-1]


def test_a_free_form_fit_without_events():
    table = pd.DataFrame({"time": [6] * 30, "event": False})
    fit = rr.fit(rr.DPH([1.0], [[0.5]]), rr.read_observations(table, reward=None, event="event"))
    least = fit.predict_survival(times=[6]).survival_lower.iloc[0]
    assert least == pytest.approx(stats.binomtest(30, 30).proportion_ci().low, abs=0.005)


def test_a_far_extrapolation_is_not_certain(small_fit):
    """Inertia's logit is 25 there, so survival rounds to almost 1; but its error is large."""
    intercept, slope = small_fit.params["inertia"]
    x = (25 - intercept) / slope
    curve = small_fit.predict_survival({"x": [x]}, [1])
    assert curve.survival.iloc[0] > 1 - 1e-9
    # Ending at once is (1 - inertia)(1 - escalation), and escalation is all but 0 there.
    error = np.sqrt([1, x] @ small_fit.covariance.to_numpy()[:2, :2] @ [1, x])
    assert np.log1p(-curve.survival_lower.iloc[0]) == pytest.approx(1.96 * error - 25, abs=0.5)

"""Forecasts against lives that are simulated here visit by visit, without the library."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import rrdph_jax as rr
from rrdph_jax.analysis.estimates.fitted_model import Rival
from rrdph_jax.analysis.forecasts import drawn_sums, large_portfolios
from rrdph_jax.analysis.paths import last_visits
from rrdph_jax.inference.uncertainty.standard_errors import BOUNDARY, FLAT, HIDDEN, Uncertainty
from rrdph_jax.models.iem_family import IEMFamily
from tests.results.test_plots import posterior_near
from tests.support.examples import small_table

MOVES = {"inertia": [0.9, 0.6], "escalation": [0.5]}
SUMMED = MOVES | {"reward": [0.5, 2.5], "reward_effects": [0.4]}
STEPS = MOVES | {"reward": [1.0, -0.3, -1.5], "reward_effects": [0.4]}
SPREAD, FRAILTY = {"dispersion": [0.3]}, {"frailty": [-1.8]}
CASES = {
    "geometric": ({}, STEPS),
    "bernoulli": ({"law": "bernoulli"}, STEPS),
    "zero-inflated": ({"law": "zero_inflated_poisson"}, STEPS | {"zero": [-0.5]}),
    "poisson": ({"law": "poisson", "least_reward": 2}, SUMMED),
    "frail poisson": ({"law": "poisson", "frailty": True}, SUMMED | FRAILTY),
    "frail counts": (
        {"law": "negative_binomial", "frailty": True, "least_reward": 1},
        SUMMED | SPREAD | FRAILTY,
    ),
    "frail gamma": ({"law": "gamma", "frailty": True}, SUMMED | SPREAD | FRAILTY),
}
SO_FAR = pd.DataFrame(
    {"x": [0, 1, 1, 0], "z": [1, 0, 0, 1], "time": [3, 0, 7, 2], "reward": [9, 0, 60, 4]},
    index=list("abcd"),
).assign(event=[False, False, False, True])


def certain(template, case, **changed):
    """A fit whose every parameter is known."""
    options, params = CASES[case]
    model = rr.IEM(3, "1 + x", reward_effects="z", **options)
    family = IEMFamily.train(model, SO_FAR)
    theta = family.flatten(params | changed)
    nothing = np.zeros((0, 0))
    return dataclasses.replace(
        template,
        family=family,
        theta=theta,
        held=theta,
        structure=Uncertainty(np.zeros((len(theta), 0)), nothing, {BOUNDARY: nothing}),
        information=lambda: nothing,
        optima=template.optima[:1],
        data=None,
        saved_longest_time=1000,
    )


def lives(case, n, cut, horizon, later, seed=0):
    """Subjects that outlast their cut: the rows so far, and each later step's pay or NaN."""
    options, params = CASES[case]
    law, rng = options.get("law", "geometric"), np.random.default_rng(seed)
    before = pd.DataFrame({"x": rng.integers(0, 2, n), "z": rng.integers(0, 2, n)})
    cuts = rng.integers(0, cut + 1, n)
    h, phi = np.exp(1.8), np.exp(0.3)
    frailty = rng.gamma(h, size=n) / h if options.get("frailty") else np.ones(n)
    odds = rng.gamma(h * phi * np.exp(0.4 * before.z)) / (h * frailty) / np.exp(0.4 * before.z)
    level, paid = np.zeros(n, int), np.full((n, cut + horizon), np.nan)
    for step in range(cut + horizon):
        x, z = (np.where(step < cuts, before[k], later.get(k, before[k])) for k in "xz")
        alive, own, c = (level >= 0) & (level < 3), level.clip(0, 2), np.exp(0.4 * z)
        size = np.exp(STEPS["reward"])[own]
        mean = np.linspace(*np.exp(SUMMED["reward"]), 3)[own]
        pay = {
            "geometric": lambda: rng.geometric(size / (size + c)) - 1,  # noqa: B023
            "bernoulli": lambda: rng.random(n) < size * c / (1 + size * c),  # noqa: B023
            "zero_inflated_poisson": lambda: rng.poisson(size * c) * (rng.random(n) > expit(-0.5)),  # noqa: B023
            "poisson": lambda: rng.poisson(mean * c * frailty),  # noqa: B023
            "negative_binomial": lambda: rng.poisson(rng.gamma(mean / phi) * odds * c),  # noqa: B023
            "gamma": lambda: rng.gamma(mean / phi) * phi * c / frailty,  # noqa: B023
        }[law]()
        paid[alive, step] = (pay + options.get("least_reward", 0))[alive]
        moves = alive & (rng.random(n) > expit(params["inertia"][0] + params["inertia"][1] * x))
        level += moves * np.where(rng.random(n) < expit(params["escalation"][0]), 1, -1)
    future = np.take_along_axis(paid, cuts[:, None] + np.arange(horizon), axis=1)
    so_far = np.where(np.arange(cut + horizon) < cuts[:, None], paid, 0).sum(1)
    running = ~np.isnan(future[:, 0])
    return before.assign(time=cuts, reward=so_far, event=False)[running], future[running]


def z_scores(errors, groups):
    by = pd.Series(np.asarray(errors)).groupby(np.asarray(groups))
    return by.mean() / by.sem()


@pytest.mark.parametrize("case", CASES)
def test_expectations_and_draws_agree_with_simulated_lives(small_fit, case):
    fit, later = certain(small_fit, case), {"x": 0, "z": 1}
    rows, future = lives(case, 60_000, 5, 9, later)
    discounted = np.nan_to_num(future) * 1.03 ** -np.arange(1, 10)
    ahead = fit.forecast(rows, 9, 0.03, changes=later, draws=0)
    found = ahead.subjects
    # By what they are expected to bring, so that ignoring the total so far would show.
    fifths = pd.qcut(found.expected_reward.rank(method="first"), 5, labels=False)
    for name, real in {
        "expected_reward": discounted.sum(1),
        "expected_time": np.isfinite(future).sum(1),
    }.items():
        assert z_scores(found[name] - real, fifths).abs().max() < 3.5
    errors = ahead.steps.expected_reward / len(rows) - discounted.mean(0)
    assert np.abs(errors / stats.sem(discounted)).max() < 3.5
    running = np.isfinite(future).sum(0)
    np.testing.assert_allclose(ahead.steps.expected_running, running, atol=2 * len(rows) ** 0.5)
    eight = fit.forecast(rows, 8, changes=later, draws=0).subjects
    assert z_scores(eight.end_probability - np.isnan(future[:, 8]), fifths).abs().max() < 3.5
    np.testing.assert_allclose(ahead.steps.expected_reward.sum(), ahead.total.expected_reward)
    np.testing.assert_allclose(found.ultimate_reward, rows.reward + found.expected_reward)

    # Each real sum of four subjects falls anywhere among its draws alike.
    some = rows[:6000].assign(team=np.arange(6000) // 4)
    drawn = fit.forecast(some, 9, 0.03, "team", changes=later, draws=100)
    real = discounted[:6000].sum(1).reshape(-1, 4).sum(1)
    noise = np.random.default_rng(1).normal(0, 0.05, (101, 1500))
    ranks = (drawn.draws.to_numpy() + noise[1:] < real + noise[0]).sum(0)
    assert (
        stats.chisquare(
            np.bincount(ranks * 10 // 101), 1500 * np.bincount(np.arange(101) * 10 // 101) / 101
        ).pvalue
        > 1e-3
    )
    assert (
        abs(stats.ttest_1samp(drawn.draws.sum(axis=1), drawn.total.expected_reward.sum())[0]) < 3.5
    )


@pytest.mark.parametrize("name", ["small_fit", "rich_fit"])
def test_with_no_horizon_it_is_predict_remaining(name, request):
    fit = request.getfixturevalue(name)
    rows = SO_FAR.assign(reward=[9, 0, np.nan, 4])
    with warnings.catch_warnings(action="ignore"):
        ahead = fit.forecast(rows, by="time", draws=0)
        remaining = fit.predict_remaining(rows)
        within = fit.forecast(rows, 3, draws=0).subjects.end_probability
        np.testing.assert_allclose(within, fit.predict_remaining(rows, horizon=3).end_probability)
        so_far = fit.reward_path(rows).loc["c"].sum()
    columns = ["expected_time", "expected_reward"]
    pd.testing.assert_frame_equal(ahead.subjects[columns], remaining[columns], rtol=1e-9)
    ends = ["expected_reward_lower", "expected_reward_upper"]
    np.testing.assert_allclose(ahead.total.loc[rows.time, ends], remaining[ends], rtol=1e-6)
    assert ahead.subjects.ultimate_reward["c"] == pytest.approx(
        so_far + remaining.expected_reward["c"]
    )
    assert ahead.subjects.loc["d"].tolist() == [0, 0, 1, 4]
    sums = ahead.steps.sum()
    np.testing.assert_allclose(sums, remaining[columns].sum(), rtol=1e-8)


def test_the_ladder_in_logs_agrees_with_plain_floats(small_fit, monkeypatch):
    fit = certain(small_fit, "frail counts")
    plain = fit.forecast(SO_FAR, 6, draws=0)
    monkeypatch.setattr(last_visits, "_LEAST_SAFE", np.inf)
    in_logs = fit.forecast(SO_FAR, 6, draws=4000)
    pd.testing.assert_frame_equal(in_logs.subjects, plain.subjects, rtol=1e-10)
    assert abs(stats.ttest_1samp(in_logs.draws["all"], plain.total.expected_reward["all"])[0]) < 3.5


def test_a_cut_run_keeps_the_variance_of_discounted_pay(small_fit):
    """One level that is never left, so that all the variance is the pay's."""
    fit = certain(small_fit, "poisson", inertia=[30.0, 0.0])
    for discount, horizon in (0.01, None), (-0.02, 40):
        draws = fit.forecast(SO_FAR.loc[["b"]], horizon, discount, draws=40_000).draws["all"]
        weights = (1 + discount) ** -np.arange(1.0, (horizon or 5000) + 1)
        assert draws.mean() == pytest.approx((2 + np.exp(0.5)) * weights.sum(), rel=1e-3)
        assert draws.var() == pytest.approx(np.exp(0.5) * weights @ weights, rel=0.025)


@pytest.mark.parametrize("weight", [3, 10**6])
@pytest.mark.slow
def test_a_weight_is_so_many_independent_subjects(small_fit, weight, monkeypatch):
    monkeypatch.setattr(drawn_sums, "_MOST_SUBJECTS", 20)
    fit = certain(small_fit, "frail poisson")
    one = fit.forecast(SO_FAR, 6, draws=20_000)
    fit.columns = fit.columns | {"weights": "n"}
    many = fit.forecast(SO_FAR.assign(n=weight), 6, draws=20_000, seed=1)
    pd.testing.assert_frame_equal(many.subjects, one.subjects)
    np.testing.assert_allclose(many.total, weight * one.total)
    np.testing.assert_allclose(many.steps, weight * one.steps)
    assert abs(stats.ttest_1samp(many.draws["all"], many.total.expected_reward["all"])[0]) < 3.5
    assert many.draws["all"].var() == pytest.approx(weight * one.draws["all"].var(), rel=0.06)


@pytest.mark.slow
def test_draws_have_the_parameters_uncertainty(small_fit):
    """For very many subjects nothing else is left, so the draws' range is the interval."""
    fit = dataclasses.replace(small_fit, columns=small_fit.columns | {"weights": "n"})
    rows = SO_FAR.assign(n=1e8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drawn_sums, "_MOST_SUBJECTS", 20)
        for estimate in fit, posterior_near(fit):
            total = estimate.forecast(rows, 3, quantiles=[0.025, 0.975], draws=400).total.loc["all"]
            width = total.expected_reward_upper - total.expected_reward_lower
            assert width > 0.1 * total.expected_reward
            assert abs(total["reward_q2.5"] - total.expected_reward_lower) < 0.06 * width
            assert abs(total["reward_q97.5"] - total.expected_reward_upper) < 0.06 * width


def test_a_gain_is_the_difference_and_has_the_delta_methods_interval(small_fit):
    def value(theta, **options):
        fit = dataclasses.replace(small_fit, theta=theta)
        return fit.forecast(SO_FAR, 3, draws=0, **options).total.loc["all"]

    def gain(theta):
        return value(theta, changes={"X": 0}).expected_reward - value(theta).expected_reward

    theta, found = small_fit.theta, value(small_fit.theta, changes={"x": [0, 0, 0, 0]})
    slopes = np.array([gain(theta + 1e-5 * x) - gain(theta) for x in np.eye(6)]) / 1e-5
    spread = 1.96 * np.sqrt(slopes @ small_fit.covariance.to_numpy() @ slopes)
    expected = gain(theta) + np.array([0, -spread, spread])
    np.testing.assert_allclose(
        found[["gain", "gain_lower", "gain_upper"]], expected, atol=0.01 * spread
    )


def test_an_infinite_mean_still_has_quantiles(small_fit):
    fit = certain(small_fit, "frail gamma", frailty=[0.3])
    with pytest.warns(rr.FitWarning, match="infinite for x 1"):
        ahead = fit.forecast(SO_FAR[:2], by="x", quantiles=[0.5, 0.9], draws=20_000)
    assert np.isfinite(ahead.total.expected_reward).tolist() == [True, False]
    assert np.isinf(ahead.steps.expected_reward[1]).all()
    with pytest.warns(rr.FitWarning, match="infinite"):
        exact = fit.predict(SO_FAR.loc[["b"]], quantiles=[0.5, 0.9], level=None)
    names = ["reward_q50", "reward_q90"]
    np.testing.assert_allclose(ahead.total.loc[1, names], exact.loc["b", names], rtol=0.07)

    with pytest.warns(rr.FitWarning, match="infinite|Most of"):
        total = certain(small_fit, "poisson").forecast(SO_FAR, None, -0.3, quantiles=[0.5]).total
    assert np.isinf(total.expected_reward["all"])
    assert np.isfinite(total.reward_q50["all"])


def test_a_parameter_that_cannot_be_drawn_leaves_no_range(small_fit):
    fit = dataclasses.replace(small_fit)
    of_x = np.linalg.solve(fit.structure.basis, np.eye(6)[:, [1]])
    fit.uncertainty = fit.uncertainty._replace(unsound={HIDDEN: of_x / np.linalg.norm(of_x)})
    with pytest.warns(rr.FitWarning, match="for x 1 depends on a parameter"):
        total = fit.forecast(SO_FAR, 3, by="x", quantiles=[0.9], draws=20).total
    assert total.loc[0].notna().all()
    assert list(total.loc[1].dropna().index) == ["subjects", "expected_reward"]
    # Where the data leave it flat, three steps still bound the value, and a whole life does not.
    fit.uncertainty = fit.uncertainty._replace(unsound={FLAT: of_x / np.linalg.norm(of_x)})
    assert np.isfinite(fit.forecast(SO_FAR, 3, quantiles=[0.9], draws=20).total).all(axis=None)
    with (
        pytest.warns(rr.FitWarning, match="comes after time 10"),
        pytest.warns(rr.FitWarning, match="no upper bound to the expected value for x 1"),
    ):
        assert np.isinf(fit.forecast(SO_FAR[1:], by="x", draws=0).total.expected_reward_upper[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model fits reward badly")
def test_a_bound_on_a_rate_of_0_widens_the_draws():
    """None of 180 visits ended, so the chance of an end is at most 3.7 / 180."""
    rows = {"time": [6] * 30, "reward": [5, 7] * 15, "event": [False] * 30}
    fit = rr.fit(rr.IEM(1), rr.read_observations(rows, event="event"), fixed={"reward": [0.0]})
    with pytest.warns(rr.FitWarning, match="Most of this value, 100%"):
        total = fit.forecast(pd.DataFrame(rows).loc[[0, 1] * 300], 50, quantiles=[0.025]).total
    at_bound = 600 * np.sum((1 - 3.69 / 180) ** np.arange(50))
    assert total.expected_reward["all"] == pytest.approx(600 * 50, rel=1e-3)
    ends = total.loc["all", ["expected_reward_lower", "reward_q2.5"]]
    np.testing.assert_allclose(ends, at_bound, rtol=0.03)


def test_the_value_beyond_the_longest_time_is_told(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.json")
    for fit in small_fit, rr.load(tmp_path / "fit.json"):
        with pytest.warns(rr.FitWarning, match="for time 7 comes after time 10, the longest"):
            ahead = fit.forecast(SO_FAR.assign(x=[1, 1, 1, 0]), by="time", draws=0)
        steps = ahead.steps.expected_reward
        late = [steps[t][10 - t :].sum() / steps[t].sum() for t in (0, 3, 7)]
        np.testing.assert_allclose(ahead.checks.beyond_observed[[0, 3, 7]], late, rtol=1e-6)
        assert ahead.checks.beyond_observed[2] == 0


def test_ranges_hold_rivals_also_after_saving(small_fit, tmp_path):
    other = certain(small_fit, "poisson", inertia=[-1.0, 0.0], escalation=[3.0], reward=[3.0, 4.0])
    rival = Rival(small_fit.bare(other.theta, family=other.family, held=other.held), 1.0)
    moved = small_fit.optima[:1].assign(
        gap=0.5, **{"reward [Intercept]": small_fit.theta[4] + 1e-3}
    )
    hopeless = small_fit.optima[:1].assign(gap=50.0, **{"reward [Intercept]": -9.0})
    agreed = dataclasses.replace(
        small_fit, optima=pd.concat([small_fit.optima[:1], moved, hopeless])
    )
    assert "The ranges allow for 1 other fit" in str(agreed.forecast(SO_FAR, 3, draws=0))
    agreed.state_probabilities(SO_FAR.drop("b"))

    fit = dataclasses.replace(agreed, candidates=(rival,))
    fit.save(tmp_path / "fit.json")
    rows = SO_FAR.assign(reward=[70, 0, 300, 50])
    theirs = other.forecast(rows, 3, draws=0).total.expected_reward["all"]
    for own in fit, rr.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        ahead = own.forecast(rows, 3, draws=0)
        assert ahead.total.expected_reward_upper["all"] == pytest.approx(theirs)
        assert ahead.checks.expected_reward_most["all"] == pytest.approx(theirs)
        with pytest.warns(rr.FitWarning, match=r"hidden path.* at \d+% to 100% of the steps"):
            own.state_probabilities(rows.drop("b"))
    with pytest.warns(rr.FitWarning, match="1 could not be compared.*no column 'z'"):
        assert fit.forecast(rows.drop(columns="z"), 3, draws=0).n_rivals == 1


def test_an_optimum_that_was_found_once_is_doubted(small_fit):
    optima = pd.concat([small_fit.optima[:1]] * 3).assign(starts=1, gap=[0, 50, 60])
    with pytest.warns(rr.FitWarning, match="another seed may end elsewhere"):
        dataclasses.replace(small_fit, optima=optima).forecast(SO_FAR, 3, draws=0)
    dataclasses.replace(small_fit, optima=optima.assign(starts=2)).forecast(SO_FAR, 3, draws=0)


def test_rows_without_a_forecast_are_named_and_left_out(small_fit):
    fit = certain(small_fit, "poisson")
    rows = SO_FAR.assign(x=[0, 1, None, 0], reward=[5, 0, 60, 4], plan=["a", None, "a", "b"])
    with pytest.warns(rr.DataWarning, match="row 3|row 1"):
        ahead = fit.forecast(rows, 3, by="plan", quantiles=[0.5])
    assert ahead.subjects.expected_reward.isna().tolist() == [True, False, True, False]
    assert ahead.total.subjects.tolist() == [0, 1, 1]
    assert (ahead.total.reward_q50 > 0).tolist() == [False, False, True]
    ended = fit.forecast(SO_FAR[3:], 3, quantiles=[0.5])
    assert ended.total.loc["all"].tolist() == [1, 0, 0, 0, 0]
    assert not ended.steps.to_numpy().any()


def test_exits_and_units(small_fit):
    fit = dataclasses.replace(
        small_fit, columns=small_fit.columns | {"exit": "exit"}, reward_unit=5
    )
    rows = SO_FAR.assign(exit=[None, None, None, "bottom"], reward=5 * SO_FAR.reward).drop("b")
    found = fit.forecast(rows, 200, 0.5, draws=0).subjects
    sides = found[["bottom_probability", "top_probability"]]
    np.testing.assert_allclose(sides, fit.exit_probabilities(rows), atol=1e-9)
    plain = small_fit.forecast(SO_FAR.drop("b"), 200, 0.5, draws=0).subjects
    np.testing.assert_allclose(found.ultimate_reward, 5 * plain.ultimate_reward)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 0}, "horizon: expected at least 1"),
        ({"horizon": 2.5}, "horizon: expected a concrete integer"),
        ({"discount": -1}, "discount: expected a rate a step above -1"),
        ({"discount": np.nan}, "discount"),
        ({"changes": {"z": 1}}, "does not use 'z'.*It uses 'x'"),
        ({"changes": {"x": [1, 0]}}, "one for each of the 4 rows"),
        ({"changes": {"x": None}}, "is missing"),
        ({"changes": {"x": "gold"}}, "gold"),
        ({"quantiles": [1]}, "between 0 and 1"),
        ({"quantiles": [0.5], "draws": 0}, "draws cannot be 0"),
        ({"draws": -1}, "draws: expected at least 0"),
        ({"draws": 2.5}, "draws: expected a concrete integer"),
        ({"by": "region"}, "no column 'region'"),
    ],
)
def test_bad_input_is_named(small_fit, options, words):
    with pytest.raises(rr.RRDPHError, match=words):
        small_fit.forecast(SO_FAR, **options)


def test_the_seed_decides_the_draws(small_fit):
    first, again, other = (small_fit.forecast(SO_FAR, 3, draws=9, seed=k).draws for k in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_simulate_draws_the_parameters_only_if_asked(small_fit):
    rows = {"x": np.zeros(4000, int)}
    plain, drawn = (
        [small_fit.simulate(rows, k, uncertainty=asked).time.mean() for k in range(60)]
        for asked in (False, True)
    )
    assert small_fit.simulate(rows, 0).time.mean() == plain[0]
    new = small_fit.predict({"x": [0]})
    error = (new.expected_time_upper - new.expected_time_lower)[0] / 3.92
    assert np.sqrt(np.var(drawn) - np.var(plain)) == pytest.approx(error, rel=0.3)


@pytest.mark.slow
def test_a_free_form_fit_and_one_of_times_alone():
    moves, table = [[0.5, 0.3], [0.2, 0.6]], small_table(n=60)
    rows = rr.read_observations(table, event="event")
    models = rr.RRDPH([1.0, 0.0], moves, rr.Geometric([0.3, 0.5])), rr.DPH([1.0, 0.0], moves)
    for model in models:
        with warnings.catch_warnings(action="ignore"):
            fit = rr.fit(model, rows, "em", max_iter=0, tol=0)
            ahead, remaining = (
                fit.forecast(SO_FAR, draws=4),
                fit.predict_remaining(SO_FAR, level=None),
            )
        pd.testing.assert_frame_equal(ahead.subjects[list(remaining)], remaining)
        assert "Forecast of" in str(ahead)


def test_the_overall_row_is_the_forecast_without_groups(small_fit):
    asked = {"horizon": 3, "quantiles": [0.5], "draws": 200}
    rows = pd.DataFrame(small_table()).query("time < 5").assign(event=False)
    whole, ahead = small_fit.forecast(rows, **asked), small_fit.forecast(rows, by="x", **asked)
    (overall,) = ahead.overall.to_dict("records")
    for name in "subjects", "expected_reward", "expected_reward_lower", "expected_reward_upper":
        assert overall[name] == pytest.approx(whole.total[name].item())
    sums = np.sort(ahead.draws.sum(axis=1))
    assert [overall[x] for x in ("outcome_lower", "reward_q50")] == pytest.approx(
        [sums[4], sums[99]], abs=np.diff(sums[4:6]).item()
    )
    assert list(ahead.table().index) == [0, 1, "all groups"]
    assert ahead.table().running.iloc[-1] == ahead.checks.running.sum()


@pytest.mark.parametrize("tier", [{}, {"_MOST_STRAY": -1}, {"_MOST_SPREAD": -1}])
def test_stand_ins_give_the_sums_that_every_life_gives(small_fit, monkeypatch, tier):
    """By each way of moving the draws to other parameters."""
    rows = pd.DataFrame(small_table(1, 3000)).assign(event=False)
    asked = {"horizon": 4, "by": "x", "draws": 1000}
    fit = dataclasses.replace(small_fit, information=lambda: 10 * small_fit.information())
    with monkeypatch.context() as patched:
        patched.setattr(large_portfolios, "_MANY_SUBJECTS", np.inf)
        expected = fit.forecast(rows, **asked).draws
    for name, value in tier.items():
        monkeypatch.setattr(large_portfolios, name, value)
    found = fit.forecast(rows, **asked).draws
    assert not found.equals(expected)
    for own, wanted in (found[0], expected[0]), (found.sum(axis=1), expected.sum(axis=1)):
        assert abs(own.mean() - wanted.mean()) < 0.15 * wanted.std()
        assert own.std() == pytest.approx(wanted.std(), rel=0.1)

"""What follows from a subject's readings, against a sum over every path."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrdph_jax as rr
from tests.support.histories import (
    OPTIONS,
    Listed,
    certain,
    listed,
    model_and_params,
    read,
    table_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:Most of th.* value")
CASES = [pytest.param(x, marks=[pytest.mark.slow] * (x != "geometric")) for x in OPTIONS]


def fit_of(template, case):
    return certain(template, *model_and_params(case), read(table_of(case)))


@pytest.mark.parametrize("case", CASES)
def test_paths_and_forecasts(small_fit, case):
    fit = fit_of(small_fit, case)
    levels, rewards, best = fit.state_probabilities(), fit.reward_path(), fit.most_likely_path()
    assert levels.index.names == ["subject", "step"]
    assert levels.index.equals(rewards.index)
    assert levels.index.equals(best.index)
    ahead = fit.forecast(horizon=3, draws=0).subjects
    for name, own in listed(case).items():
        np.testing.assert_allclose(levels.loc[name], own.levels(), atol=1e-8)
        np.testing.assert_allclose(rewards[name], own.rewards(), rtol=1e-7)
        chances = own.joint().sum(1)
        (chosen,) = chances[(own.paths == best[name].to_numpy() - 1).all(1)]
        assert chosen == pytest.approx(chances.max(), rel=1e-9)
        expected = (1, 0) if own.rows.event.iloc[-1] else own.ahead(3)
        found = ahead.loc[name]
        np.testing.assert_allclose(
            found[["end_probability", "expected_reward"]], expected, rtol=1e-7
        )
        assert found.ultimate_reward == pytest.approx(sum(own.rewards()) + expected[1], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("case", OPTIONS)
def test_each_residual_lies_where_the_earlier_readings_put_it(small_fit, case):
    fit, (model, params) = fit_of(small_fit, case), model_and_params(case)
    residuals = rr.quantile_residuals(fit, seed=3)
    shares = np.random.default_rng(3).random((2, len(residuals))).T
    table = table_of(case)
    assert residuals.index.tolist() == list(zip(table.id, table.time, strict=True))
    for k, row in table.iterrows():
        rows = table[(table.id == row.id) & (table.time <= row.time)]
        ended = row.event and row.time == table.time[table.id == row.id].max()
        own, last = Listed(model, params, rows.assign(event=ended)), len(rows) - 1
        joint = own.joint(but=last)
        # The time: 1 - u is the chance of outlasting a point that is drawn within the last step.
        earlier = Listed(model, params, rows[:-1].assign(event=False)).joint().sum() if last else 1
        running = own.joint(own.after[:, 1:-1].sum(1), but=last).sum() / earlier
        beyond = (1 - shares[k, 0]) * joint.sum() / earlier + running * ended
        assert stats.norm.sf(residuals.time.iloc[k]) == pytest.approx(beyond, rel=1e-7)
        if np.isnan(row.reward):
            assert np.isnan(residuals.reward.iloc[k])
            continue
        at_most = (joint * own.paid(last, row.reward, "cdf")).sum() / joint.sum()
        exactly = (joint * own.paid(last, row.reward)).sum() / joint.sum() * (model.law != "gamma")
        expected = at_most - (1 - shares[k, 1]) * exactly
        assert stats.norm.cdf(residuals.reward.iloc[k]) == pytest.approx(expected, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["frail poisson", "geometric"])
def test_the_draws_of_a_forecast_have_its_mean(small_fit, case):
    ahead = fit_of(small_fit, case).forecast(horizon=4, by="id", draws=20_000)
    errors = (ahead.draws.mean() - ahead.total.expected_reward) / (ahead.draws.sem() + 1e-12)
    assert errors.abs().max() < 3.5
    assert (ahead.draws.std() > 0).sum() == 3


def simulated(case, n, windows):
    """Subjects with a changing x, read every step or every third, some within windows."""
    (model, params), rng = model_and_params(case), np.random.default_rng(0)
    plan = pd.DataFrame({"id": np.arange(n).repeat(2), "time": np.tile([3, 4], n)})
    plan = plan.assign(x=rng.choice([-2.0, 2.0], 2 * n), z=rng.choice([0.0, 1.0], n).repeat(2))
    plan["entry"] = rng.choice([0, 2, 5], n).repeat(2) * windows
    plan["deadline"] = np.where(windows, rng.choice([7, np.inf], n).repeat(2), np.inf)
    parts = []
    for gap, own in (1, plan[:n]), (3, plan[n:]):
        who = rr.read_observations(own, reward=None, subject="id")
        columns = {"entry": "entry", "deadline": "deadline"}
        parts.append(rr.simulate(model, params, who, gap, readings=gap, exits=True, **columns))
    return rr.read_observations(pd.concat(parts), subject="subject", exit="exit", **columns)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "windows"), [("frail poisson", False), ("geometric", True)])
def test_simulated_histories_have_standard_normal_residuals(small_fit, case, windows):
    data = simulated(case, 1500, windows)
    assert np.all((data.time > data.entry) & (data.time <= data.deadline))
    residuals = rr.quantile_residuals(certain(small_fit, *model_and_params(case), data))
    for values in residuals.time.dropna(), residuals.reward:
        assert stats.kstest(values, "norm").pvalue > 0.005
    before = residuals.reward.groupby(level=0).shift()
    assert abs(residuals.reward.corr(before)) < 3 / np.sqrt(before.count())


@pytest.mark.slow
def test_curves_follow_covariates_that_change(small_fit):
    data = simulated("geometric", 6000, True)
    fit = certain(small_fit, *model_and_params("geometric"), data)
    for plot in rr.plot_survival, rr.plot_incidence, rr.plot_rewards:
        observed, fitted = plot(fit).lines[:2]
        x, y = fitted.get_data()
        seen = observed.get_ydata()[np.searchsorted(observed.get_xdata(), x, "right") - 1]
        assert np.abs(seen - y).max() < 0.025
    even, model, observed = rr.plot_life_course(fit).lines
    assert np.abs(model.get_ydata() - observed.get_ydata()).max() < 0.1
    assert np.abs(observed.get_ydata() - even.get_ydata()[0]).max() > 0.1
    plt.close("all")


@pytest.mark.slow
def test_a_history_that_cannot_be_is_named_and_spoils_no_other(small_fit):
    table = table_of("bernoulli")
    fit, wrong = (
        fit_of(small_fit, "bernoulli"),
        table.assign(reward=table.reward + (table.index == 1)),
    )
    assert fit.log_prob(wrong).tolist() == [-np.inf, *fit.log_prob()[1:]]
    for method in fit.state_probabilities, fit.reward_path, fit.most_likely_path:
        with pytest.warns(rr.DataWarning, match="No result for subject 'each step'"):
            found = method(wrong)
        assert np.isnan(found.loc["each step"].to_numpy()).all()
        np.testing.assert_allclose(found[4:], method()[4:])
    with pytest.raises(rr.DataError, match=r"cannot produce row 2\b"):
        rr.fit(fit.model, read(wrong))


@pytest.mark.slow
def test_a_fit_takes_totals_and_readings_alike(small_fit):
    table = table_of("geometric")
    totals = table.groupby("id", sort=False).tail(1).drop(columns="id")
    fit = fit_of(small_fit, "geometric")
    of_totals = certain(
        small_fit, *model_and_params("geometric"), rr.read_observations(totals, event="event")
    )
    np.testing.assert_allclose(fit.log_prob(totals.assign(id=totals.index)), of_totals.log_prob())
    pd.testing.assert_series_equal(of_totals.log_prob(read(table)), fit.log_prob(table))
    with pytest.warns(rr.DataWarning, match="no value at 1 of the readings, of subject 'sparse'"):
        filled = fit.predict_remaining(table.assign(x=table.x.mask(table.index == 5)), level=None)
    assert filled.expected_time.notna().all()
    lacking = table.assign(x=table.x.mask(table.id == "sparse"))
    with pytest.warns(rr.DataWarning, match="No prediction for subject 'sparse'"):
        remaining = fit.predict_remaining(lacking, level=None)
    assert remaining.index.tolist() == table.id.unique().tolist()
    assert remaining.expected_time.isna().tolist() == (remaining.index == "sparse").tolist()


def test_a_long_stretch_without_additive_means_has_a_limit(small_fit):
    with pytest.raises(rr.LimitError, match="state_probabilities"):
        small_fit.most_likely_path({"x": [0], "time": [90], "reward": [10**6], "event": [1]})

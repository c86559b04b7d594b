"""What follows from several rewards, against a sum over every path."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrdph_jax as rr
from tests.support.histories import Listed, certain
from tests.support.several import CASES, NAMES, joint_case, listed_jointly, parts_of, read_both

pytestmark = [pytest.mark.filterwarnings("ignore:.*Most of th.* value"), pytest.mark.slow]


def fit_of(template, case):
    model, params, table = joint_case(case)
    return certain(template, model, params, read_both(table).with_rewards(NAMES))


@pytest.mark.parametrize("case", CASES)
def test_paths_and_forecasts(small_fit, case):
    fit = fit_of(small_fit, case)
    levels, rewards, best = fit.state_probabilities(), fit.reward_path(), fit.most_likely_path()
    ahead = fit.forecast(horizon=3, draws=0).subjects
    for k, reward in enumerate(NAMES):
        for name, own in listed_jointly(case, k).items():
            np.testing.assert_allclose(levels.loc[name], own.levels(), atol=1e-8)
            np.testing.assert_allclose(
                rewards.loc[name, f"expected_reward.{reward}"], own.rewards(), 1e-7
            )
            chances = own.joint().sum(1)
            (chosen,) = chances[(own.paths == best[name].to_numpy() - 1).all(1)]
            assert chosen == pytest.approx(chances.max(), rel=1e-9)
            expected = (1, 0) if own.rows.event.iloc[-1] else own.ahead(3)
            columns = ["end_probability", f"expected_reward.{reward}", f"ultimate_reward.{reward}"]
            expected = *expected, sum(own.rewards()) + expected[1]
            np.testing.assert_allclose(ahead.loc[name, columns], expected, rtol=1e-7)


@pytest.mark.parametrize("case", ["one axis", "two frailties"])
def test_each_residual_is_given_the_earlier_readings_of_both(small_fit, case):
    residuals = rr.quantile_residuals(fit_of(small_fit, case), seed=3)
    assert list(residuals) == ["time", "reward.a", "reward.b"]
    shares, parts = np.random.default_rng(3).random((3, len(residuals))), parts_of(case)
    for first, (model, params, table) in enumerate(parts):
        for k, row in table.iterrows():
            found = residuals.iloc[k, 1 + first]
            if np.isnan(row.reward):
                assert np.isnan(found)
                continue
            so_far = (table.id == row.id) & (table.time <= row.time)
            ended = row.event and row.time == table.time[table.id == row.id].max()
            own, last = Listed(model, params, table[so_far].assign(event=ended)), so_far.sum() - 1
            other = Listed(*parts[1 - first][:2], parts[1 - first][2][so_far])
            own.prior = other.joint(np.ones(len(own.paths)), but=last).sum(1)
            joint = own.joint(but=last) / own.joint(but=last).sum()
            exactly = (joint * own.paid(last, row.reward)).sum() * (model.law != "gamma")
            expected = (joint * own.paid(last, row.reward, "cdf")).sum()
            expected -= (1 - shares[1 + first, k]) * exactly
            assert stats.norm.cdf(found) == pytest.approx(expected, abs=2e-5)


def test_a_draw_is_one_future_for_both_rewards(small_fit):
    """The totals of new subjects are as correlated as those that are simulated."""
    fit = fit_of(small_fit, "one axis")
    new = pd.DataFrame({"time": [0], "x": 0.5, "z": 0.2, "a": 0, "b": 0})
    ahead = fit.forecast(new, draws=20_000, quantiles=[0.5])
    lives = fit.simulate(new.loc[[0] * 20_000, ["x", "z"]])[list(NAMES)]
    assert list(ahead.draws) == ["all.a", "all.b"]
    assert ahead.draws.corr("spearman").iloc[0, 1] == pytest.approx(
        lives.corr("spearman").a.b, abs=0.025
    )
    expected = fit.predict(new, level=None).iloc[0]
    assert ahead.steps.expected_running.sum() == pytest.approx(expected.expected_time)
    for name in NAMES:
        column = f"expected_reward.{name}"
        assert ahead.steps[column].sum() == pytest.approx(expected[column])
        for drawn in ahead.draws[f"all.{name}"], lives[name]:
            assert abs(drawn.mean() - expected[column]) < 4 * drawn.sem()
        assert ahead.total[f"reward_q50.{name}"].item() == pytest.approx(
            lives[name].median(), abs=1
        )

"""A fit's check: its tables against sums over listed paths, and the misfits that it must tell."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rrdph_jax as rr
from tests.models import test_ageing
from tests.models.test_ageing import known, rows  # noqa: F401
from tests.support.examples import bills, small_table


def test_the_tables_against_every_path(known, rows):  # noqa: F811
    def chance(x, time, event):
        return sum(p for _, p in test_ageing.paths(x, time, event))

    check = known.check(by="x")
    for (x, band), found in check.endings.iterrows():
        own = rows[(rows.x == x) & (rows.time >= band.left)]
        steps = [s for time in own.time for s in range(band.left, min(time, band.right) + 1)]
        hazards = [1 / (1 + chance(x, s, False) / chance(x, s, True)) for s in steps]
        ended = own.event[own.time <= band.right].sum()
        assert list(found) == pytest.approx([len(own), ended, sum(hazards)])

    def moments(row):
        ways, chances = zip(*test_ageing.paths(row.x, row.time, row.event), strict=True)
        means = np.array([test_ageing.means(way, row.z).sum() for way in ways])
        mean = np.average(means, weights=chances)
        return mean, mean + np.average((means - mean) ** 2, weights=chances)

    for x, own in rows.dropna().groupby("x"):
        mean, variance = np.transpose([moments(row) for row in own.itertuples()])
        spreads = np.sqrt([np.mean((own.reward - mean) ** 2), variance.mean()])
        expected = [own.reward.mean(), mean.mean(), *spreads]
        assert list(check.rewards.loc[x]) == pytest.approx(expected)


def test_a_right_model_has_no_misfit_and_weights_count_as_rows(small_fit, rich_fit):
    assert small_fit.check().misfits == rich_fit.check().misfits == []
    table = pd.DataFrame(small_table())
    counted = table.value_counts().rename("weights").reset_index()
    one, other = (small_fit.check(x, by="x") for x in (table, rr.read_observations(counted)))
    pd.testing.assert_frame_equal(one.endings, other.endings)
    pd.testing.assert_frame_equal(one.rewards, other.rewards)
    assert "No gap is both beyond chance" in str(one)


def test_groups_that_follow_an_outcome_are_no_test(small_fit):
    table = pd.DataFrame(small_table()).assign(old=lambda x: x.time > 4, side=np.arange(400) % 2)
    for by in "old", "event":
        with pytest.raises(rr.DataError, match="sorts the subjects by an outcome"):
            small_fit.check(table, by=by)
    assert small_fit.check(table, by="side").misfits == []


@pytest.fixture(scope="module")
def wearing_out():
    """One plan's hazard rises with age, and most of its subjects are censored before that shows."""
    rng = np.random.default_rng(0)
    plan = np.repeat(["monthly", "annual"], [3000, 1000])
    life = np.where(plan == "monthly", rng.geometric(0.03, 4000), 85 * rng.weibull(4, 4000) + 1)
    watched = rng.integers(1, 73, 4000)
    time = np.minimum(life, watched).astype(int)
    table = {"plan": plan, "time": time, "event": life < watched + 1}
    return rr.read_observations(table | {"reward": rng.gamma(20.0 * time, 2.5)})


def test_a_miss_in_one_group_is_told_wherever_the_fit_goes(wearing_out, tmp_path):
    fit = rr.fit(rr.IEM(1, "plan", law="gamma", reward_model="constant"), wearing_out, starts=1)
    (misfit,) = fit.check().misfits
    assert misfit.startswith("The model fits time badly for plan = annual.")
    ax = rr.plot_check(fit.check(by="plan"), ax=Figure().subplots())
    ticks = [x.get_text() for x in ax.get_xticklabels()]
    assert (ticks[0][:4], ticks[-2]) == ("1 to", "mean\ntotal")
    fit.save(tmp_path / "fit.json")
    for own in fit, rr.load(tmp_path / "fit.json"):
        assert "badly for plan = annual" in str(own)
        with pytest.warns(rr.FitWarning, match="badly for plan = annual"):
            ahead = own.forecast(wearing_out, horizon=12, by="plan", draws=0)
    assert misfit in fit.report(tmp_path / "fit.html", forecast=ahead).misfits


@pytest.mark.slow
def test_the_search_follows_a_hazard_that_rises(wearing_out):
    best = rr.select_model(wearing_out, ["plan"], n_states=[1, 2], progress=False).best
    assert "step(" in best.model.inertia
    assert best.check().misfits == []
    lasting = best.predict_survival({"plan": ["annual"]}, [30, 60], level=None).survival
    np.testing.assert_allclose(lasting, np.exp(-((np.array([30, 60]) / 85) ** 4)), atol=0.04)


@pytest.mark.parametrize(
    ("pay", "words"),
    [
        (
            lambda x, rng: x.reward * np.where(x.x, 2, 1),
            "for x = 1. Given their times, the totals av",
        ),
        (lambda x, rng: x.reward * 8 * (rng.random(len(x)) < 1 / 8), "reward badly"),
    ],
)
def test_rewards_that_are_larger_or_lumpier_are_told(small_fit, pay, words):
    table = pd.DataFrame(small_table())
    misfits = small_fit.check(table.assign(reward=pay(table, np.random.default_rng(0)))).misfits
    assert words in " ".join(misfits)
    assert "time badly" not in " ".join(misfits)


def test_a_law_that_varies_too_little_is_told():
    rng = np.random.default_rng(0)
    life = rng.geometric(0.02, 500)
    time = np.minimum(life, rng.integers(6, 37, 500))
    table = {
        "time": time,
        "reward": rng.negative_binomial(time * 0.05, 1e-3),
        "event": life == time,
    }
    fit = rr.fit(rr.IEM(1), table, starts=1)
    with pytest.warns(rr.FitWarning, match="the law of the rewards may not suit them"):
        fit.forecast(horizon=1, draws=0)


@pytest.mark.parametrize("step", [1, 3, 50])
def test_histories_until_a_step_are_those_of_the_table_then(step):
    table = bills(0)
    then = rr.read_observations(table, subject="id").until(step)
    expected = rr.read_observations(table[table.time <= step], subject="id")
    for found, wanted in (then, expected), (then.stretches, expected.stretches):
        for name in "time", "reward", "event":
            np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))
    assert then.index.equals(expected.index)
    with pytest.raises(rr.DataError, match="That takes readings"):
        expected.as_totals().until(step)


@pytest.mark.parametrize("formula", ["C(shop)", "(1 | shop)"])
def test_numbered_groups_are_checked_one_by_one(formula):
    """One shop pays half as much again and its neighbour half as much, which cancels in a third."""
    rng, shop = np.random.default_rng(0), np.arange(1500) % 15
    time = rng.geometric(0.3, 1500)
    pay = np.select([shop == 6, shop == 7], [6, 2], 4)
    table = {"shop": shop, "time": time, "reward": rng.poisson(pay * time)}
    model = rr.IEM(1, formula, law="poisson", reward_model="constant")
    check = rr.fit(model, table, fixed={"escalation": [0.0]}, starts=1).check(by="shop")
    assert list(check.rewards.index) == list(range(15))
    assert all(any(f"shop = {k}." in x for x in check.misfits) for k in (6, 7))

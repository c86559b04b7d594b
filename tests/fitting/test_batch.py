import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.models.replicates import redraw
from tests.support.examples import SMALL_MODEL, small_table


def observations(seed, n):
    return rr.read_observations(small_table(seed, n), event="event")


def test_each_data_set_gets_its_own_result_and_status(small_data, small_fit):
    other = observations(1, 250)
    datasets = {"a": small_data, "bad": {"time": [1, -2], "reward": [0, 0]}, "b": other}
    with pytest.warns(rr.FitWarning, match="1 of 3 fits"):
        batch = rr.fit_many(SMALL_MODEL, datasets)
    assert list(batch.converged) == [True, False, True]
    assert "row 2" in batch.status[1]
    assert np.isnan([batch.params["reward"][1], batch.std_errors["reward"][1]]).all()
    for i, alone in ((0, small_fit), (2, rr.fit(SMALL_MODEL, other))):
        assert batch.log_likelihood[i] == pytest.approx(alone.log_likelihood, abs=1e-7)
        np.testing.assert_allclose(batch[i].theta, alone.theta, atol=1e-4)
    np.testing.assert_allclose(
        batch.std_errors["inertia"][0], small_fit.std_errors["inertia"], 1e-4
    )
    assert list(batch.summary().index.unique("data")) == list(datasets)


@pytest.mark.parametrize("kind", ["cases", "parametric"])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_information(small_fit, small_data, kind):
    table = rr.bootstrap(small_fit, small_data, replicates=40, kind=kind).summary()
    ratio = table.std_error / small_fit.summary().std_error
    assert ratio.between(0.6, 1.6).all()
    assert (table.bias.abs() < 0.6 * table.std_error).all()


def test_new_outcomes_keep_the_censoring(small_fit, small_data):
    new = redraw(
        small_fit.family, small_fit.theta, small_fit.held, small_data, np.random.default_rng(0)
    )
    assert new.time.max() == 10
    assert (new.time[~new.event] == 10).all()
    assert new.event.mean() == pytest.approx(small_data.event.mean(), abs=0.07)
    with pytest.raises(rr.DataError, match="not the outcomes"):
        rr.bootstrap(small_fit, new)


@pytest.fixture(scope="module")
def shops():
    tables = [
        pd.DataFrame(small_table(seed)).assign(shop=shop) for seed, shop in enumerate([7, 1, 0])
    ]
    return pd.concat(tables, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def batch(shops):
    return rr.fit_many(SMALL_MODEL, shops.groupby("shop"), starts=2)


def test_a_groupby_gives_each_group_its_fit_by_label(shops, batch, small_fit):
    assert batch.labels == [0, 1, 7]
    assert batch[7].log_likelihood == pytest.approx(small_fit.log_likelihood)
    assert list(batch) == [batch[0], batch[1], batch[7]]
    with pytest.raises(KeyError, match="2 is not among 0, 1 and 7"):
        batch[2]
    again = rr.fit_many(SMALL_MODEL, shops, by="shop", starts=2)
    np.testing.assert_allclose(again.log_likelihood, batch.log_likelihood)
    named = rr.Batch(list(batch), ["a", "b", 1])
    assert (named["b"], named[1], named[-1]) == (batch[1], batch[1], batch[7])


def test_rows_that_a_groupby_drops_are_counted(shops, batch):
    table = pd.concat([shops, shops.head(2).assign(shop=np.nan)])
    with pytest.warns(rr.DataWarning, match="Left out 2 of the rows"):
        again = rr.fit_many(SMALL_MODEL, table.groupby("shop"), starts=2)
    np.testing.assert_allclose(again.log_likelihood, batch.log_likelihood)


@pytest.mark.filterwarnings("ignore:Most of")
def test_a_batchs_forecast_is_that_of_its_fits(shops, batch):
    options = {
        "horizon": 4,
        "discount": 0.01,
        "quantiles": [0.9],
        "changes": {"x": 1},
        "draws": 300,
    }
    ahead = batch.forecast(shops, **options)
    alone = [batch[shop].forecast(rows, **options) for shop, rows in shops.groupby("shop")]
    subjects = pd.concat([x.subjects for x in alone]).loc[shops.index]
    pd.testing.assert_frame_equal(ahead.subjects, subjects)
    totals = pd.concat([x.total for x in alone]).drop(columns="reward_q90")
    np.testing.assert_allclose(ahead.total[totals.columns], totals)
    np.testing.assert_allclose(ahead.steps.loc[7], alone[2].steps)
    overall, margins = ahead.overall.iloc[0], totals.gain_upper - totals.gain
    assert overall.expected_reward == pytest.approx(totals.expected_reward.sum())
    assert overall.gain_upper - overall.gain == pytest.approx(np.sqrt(margins @ margins))
    assert overall.reward_q90 == pytest.approx(ahead.draws.sum(axis=1).quantile(0.9), rel=0.01)
    assert np.abs(np.triu(ahead.draws.corr(), 1)).max() < 0.2
    np.testing.assert_allclose(batch.forecast(**options).total, ahead.total)
    with pytest.raises(rr.DataError, match="no fit for 3"):
        batch.forecast(shops.replace({"shop": {7: 3}}))


def test_a_saved_batch_keeps_its_labels_and_its_failures(shops, batch, tmp_path):
    fits = [batch[0], batch[1].failed("failed: no rows"), batch[7]]
    rr.Batch(fits, [(0, "a"), (1, "a"), (7, "a")], ["shop", "kind"]).save(tmp_path / "batch.json")
    again = rr.load(tmp_path / "batch.json")
    assert again.status[1] == "failed: no rows"
    assert str(again[7, "a"]) == str(batch[7])
    # A file may spell the labels in its own way.
    written = shops.assign(shop=shops.shop.astype(str), kind="A")
    with pytest.warns(rr.FitWarning, match="The fit failed for shop, kind|Most of") as caught:
        ahead = again.forecast(written, horizon=3, draws=20)
    assert "The fit failed" in str(caught[0].message)
    assert ahead.total.expected_reward.isna().tolist() == [False, True, False]
    assert ahead.overall.expected_reward.isna().all()
    found = again.report(tmp_path / "batch.html", written, forecast=ahead)
    assert "the fit failed: no rows" in found[0]
    assert (tmp_path / "batch.html").read_text().count("<img") == 3

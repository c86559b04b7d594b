import numpy as np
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

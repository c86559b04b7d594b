"""A prediction asks only for the columns that it needs."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr

ROLES = {"weights": "count", "exit": "side", "entry": "entry", "deadline": "deadline"}
RUNNING = pd.DataFrame({"x": [0, 1], "time": [3, 5], "reward": [4, 9]})
WHOLE = RUNNING.assign(event=0, count=1, side=None, entry=0, deadline=np.nan)
METHODS = ["state_probabilities", "exit_probabilities", "predict_remaining"]


@pytest.fixture(scope="module")
def fit(small_fit):
    return dataclasses.replace(small_fit, columns=small_fit.columns | ROLES)


def call(fit, method, table):
    return getattr(fit, method)(table, **({"level": None} if "predict" in method else {}))


@pytest.mark.parametrize("method", METHODS)
def test_running_subjects_need_only_their_totals(small_fit, fit, method):
    expected = call(small_fit, method, RUNNING.assign(event=0))
    for lacking in (["event"], ["count"], ["side"], ["entry", "deadline"], WHOLE.columns[3:]):
        pd.testing.assert_frame_equal(call(fit, method, WHOLE.drop(columns=lacking)), expected)


@pytest.mark.parametrize("method", METHODS)
def test_without_rewards_the_time_alone_counts_and_a_warning_says_so(fit, method):
    expected = call(fit, method, RUNNING.assign(reward=np.nan))
    with pytest.warns(rr.DataWarning, match="no column 'reward'.*time alone"):
        found = call(fit, method, RUNNING.drop(columns="reward"))
    pd.testing.assert_frame_equal(found, expected)


def test_a_subject_with_an_exit_has_ended(fit):
    table = RUNNING.assign(side=["top", None])
    found = fit.state_probabilities(table)
    pd.testing.assert_frame_equal(found, fit.state_probabilities(table.assign(event=[1, 0])))
    np.testing.assert_allclose(found.loc[0], np.eye(3), atol=1e-9)


def test_residuals_need_no_weights_and_of_running_subjects_no_exit(fit):
    found = rr.quantile_residuals(fit, WHOLE.drop(columns=["count", "side", "deadline"]))
    pd.testing.assert_frame_equal(found, rr.quantile_residuals(fit, WHOLE))


def test_nor_do_log_probabilities(small_fit, fit):
    table = small_fit.data.covariates.assign(entry=0, side=None, deadline=np.nan)
    np.testing.assert_allclose(fit.log_prob(table), small_fit.log_prob())


@pytest.mark.parametrize(
    ("method", "lacking"),
    [
        ("state_probabilities", "time"),
        ("predict_remaining", "x"),
        ("log_prob", "side"),
        ("log_prob", "entry"),
        ("log_prob", "reward"),
        ("score", "count"),
    ],
)
def test_a_column_that_is_needed_is_named(fit, method, lacking):
    with pytest.raises(rr.DataError, match=f"no column '{lacking}'"):
        call(fit, method, WHOLE.assign(event=1).drop(columns=lacking))

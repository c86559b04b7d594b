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
    lesser = [WHOLE.drop(columns=x) for x in (["count"], ["side"], ["entry", "deadline"])]
    for rows in *lesser, RUNNING.to_dict("list"):
        pd.testing.assert_frame_equal(call(fit, method, rows), expected)
    for rows in RUNNING, RUNNING.assign(ended=1).to_dict("list"):
        with pytest.raises(rr.DataError, match="no column 'event'"):
            call(fit, method, rows)


def test_a_subject_with_an_exit_ended_there(fit):
    found = fit.state_probabilities(RUNNING.assign(side=["top", None], event=[1, 0]))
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
        ("state_probabilities", "reward"),
        ("predict_remaining", "x"),
        ("predict_remaining", "reward"),
        ("log_prob", "side"),
        ("log_prob", "entry"),
        ("log_prob", "reward"),
        ("score", "count"),
    ],
)
def test_a_column_that_is_needed_is_named(fit, method, lacking):
    with pytest.raises(rr.DataError, match=f"no column '{lacking}'"):
        call(fit, method, WHOLE.assign(event=1).drop(columns=lacking))

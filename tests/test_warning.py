"""A warning names the user's own line, however deep in the package it arises."""

import warnings

import pytest

import rrdph_jax as rr
from tests.support.examples import SMALL_MODEL


def assert_warns_here(match, function, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*args, **options)
    assert any(match in str(x.message) for x in caught)
    assert {x.filename for x in caught} == {__file__}


def test_a_fit_that_stops_short(small_data):
    options = {"starts": 1, "max_iter": 1, "progress": False}
    assert_warns_here("The fit", rr.fit, SMALL_MODEL, small_data, **options)


@pytest.fixture(scope="module")
def fit_on_the_boundary(small_data):
    table = small_data.covariates.assign(reward=0)
    with warnings.catch_warnings(action="ignore"):
        rows = rr.read_observations(table, event="event")
        return rr.fit(SMALL_MODEL, rows, starts=2, progress=False)


def test_predictions_and_levels_that_have_no_interval(fit_on_the_boundary):
    assert_warns_here("no interval", fit_on_the_boundary.predict, {"x": [0, 1]})
    assert_warns_here("no interval", fit_on_the_boundary.levels)

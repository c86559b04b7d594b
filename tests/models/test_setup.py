"""Rows of weight 0, when a model meets its data."""

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.models.setup import set_up, usable_rows

MODEL = rr.IEM(2, "g", "bs(x, df=4)", "linear")
TABLE = pd.DataFrame(
    {
        "time": [3, 5, 2, 4, 6, 1, 2],
        "reward": [7, 9, 4, 8, 20, 1, 3],
        "g": list("abcbcbc"),
        "x": [2, 1, 2, 3, 4, 99, 2.5],
        "w": [0, 1, 2, 1, 1, 0, 0],
    }
)


def test_only_weightless_rows_that_cannot_be_coded_are_left_out():
    data = rr.read_observations(TABLE, weights="w")
    setup = set_up(MODEL, data)
    expected = set_up(MODEL, rr.read_observations(TABLE[TABLE.w > 0], weights="w"))
    assert setup.family.designs == expected.family.designs
    assert setup.family.terms["inertia"] == ("Intercept", "g[T.c]")
    for rows in (setup.data, usable_rows(setup.family, data)):
        assert rows.index.tolist() == [1, 2, 3, 4, 6]


def test_a_row_that_counts_is_never_left_out_for_its_value():
    data = rr.read_observations(TABLE, weights="w")
    family = set_up(MODEL, data).family
    rows = usable_rows(family, data.with_weights([1, 1, 1, 1, 1, 0, 0]))
    with pytest.raises(rr.DataError, match="row 1: 'a' is not one of the model's categories"):
        family.designs[0].matrix(rows.covariates)


def test_a_weightless_word_does_not_change_what_is_missing():
    table = TABLE.assign(x=["unknown", "1", "None", "3", "4", "2", "2"])
    with pytest.warns(rr.DataWarning, match="no value in column 'x': row 3"):
        setup = set_up(rr.IEM(2, "x"), rr.read_observations(table, weights="w"))
    matrix = setup.family.designs[0].matrix(setup.data.covariates)
    np.testing.assert_array_equal(matrix[:, 1], [1, 3, 4, 2, 2])

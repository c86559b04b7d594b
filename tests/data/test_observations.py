"""The rules for which rows count, and the errors for cells that cannot."""

import os
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrdph_jax.data.reader import as_observations, read_observations
from rrdph_jax.data.usable import rows_for_model
from rrdph_jax.support.errors import DataError, DataWarning, ParameterError

GAPPY = pd.DataFrame(
    {
        "time": [3, 0, None, 2, 5, 0, 4],
        "reward": [7, 0, 1, None, 2, 0, 9],
        "event": ["Yes", "yes", "no", " NO", None, "TRUE", "0"],
        "x": [0.5, 1, 2, 3, 4, None, None],
    },
    index=list("abcdefg"),
)


def read_gappy():
    with pytest.warns(DataWarning) as caught:
        data = read_observations(GAPPY, event="event")
    return data, caught


def real_file(name):
    folder = os.environ.get("RRDPH_DATA_DIR")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"set RRDPH_DATA_DIR to a folder that holds {name}")
    return Path(folder) / name


def test_fields():
    source = {"Time": [1.0, 2.0], "reward": [0, 5], "w": [0, 2.5], "event": [0, 0]}
    data = read_observations(source, weights="w")
    assert (data.time.dtype, data.reward.dtype, data.event.dtype) == (np.int64, np.int64, bool)
    assert (len(data), data.n_obs, data.reward_unit) == (2, 2.5, 1.0)
    assert data.columns == {"time": "Time", "reward": "reward", "event": "event", "weights": "w"}
    assert list(data.covariates) == list(source)
    assert as_observations(data) is data
    assert not as_observations(source).event.any()
    assert repr(data) == (
        "Observations(2 rows, time 'Time' from 1 to 2, reward 'reward' from 0 to 5, "
        "2 censored, total weight 2.5)"
    )


def test_rows_are_left_out_under_one_warning():
    data, (warning,) = read_gappy()
    assert data.index.tolist() == ["a", "d", "g"]
    assert data.time.tolist() == [3, 2, 4]
    np.testing.assert_array_equal(data.reward, [7, np.nan, 9])
    assert data.has_reward.tolist() == [True, False, True]
    assert data.event.tolist() == [True, False, False]
    assert data.zero_rows.index.tolist() == ["b", "f"]
    assert warning.filename == __file__
    for part in ("'time': row 3 (labelled 'c')", "'event': row 5", "2 rows with time 0", "2 and 6"):
        assert part in str(warning.message)


@pytest.mark.parametrize(("atom", "kept"), [(False, "ad"), (True, "abd")])
def test_rows_for_model(atom, kept):
    with pytest.warns(DataWarning, match="no value in column 'x'") as caught:
        data = rows_for_model(read_gappy()[0], variables=["X"], atom_at_zero=atom)
    assert len(caught) == 1
    assert "".join(data.index) == kept
    assert data.time.tolist() == data.covariates["time"].tolist()
    assert rows_for_model(data, variables=["X"], atom_at_zero=atom) is data


def test_no_row_left():
    with pytest.warns(DataWarning, match="time 0"):
        data = read_observations({"time": [0, 0]}, reward=None)
    assert rows_for_model(data, atom_at_zero=True).time.tolist() == [0, 0]
    with pytest.raises(DataError, match="every time is 0"):
        rows_for_model(data)
    data = read_observations({"time": [1], "reward": [1], "x": [None]})
    with pytest.raises(DataError, match=r"No row is left.*'x'"):
        rows_for_model(data, variables=["x"])
    with pytest.raises(DataError, match="every weight is 0"):
        rows_for_model(data.with_weights([0]))
    with pytest.raises(DataError, match="no data rows"):
        read_observations({"time": [], "reward": []})


def test_take_and_with_weights():
    data = read_gappy()[0].take([2, 2, 0]).with_weights([1, 0.5, 0])
    assert data.time.tolist() == [4, 4, 3]
    assert data.index.tolist() == ["g", "g", "a"]
    assert data.n_obs == 1.5
    assert data.describe_rows([0, 1, 2]) == "rows 7 and 1 (the first labelled 'g')"
    assert len(data.take([])) == 0
    for weights in ([1, 1], [1, -1, 1], [1, np.nan, 1]):
        with pytest.raises(DataError, match="weights"):
            data.with_weights(weights)


def test_rows_are_named_with_their_file_lines(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text('Export,today\n\ntime,note\n1,"two\nlines"\n\n' + "2,a\n" * 7)
    data = read_observations(path, reward=None)
    assert data.index.tolist() == list(range(8))
    assert data.describe_rows([1]) == "row 2 (on line 7)"
    assert data.describe_rows(range(8)) == "rows 1, 2, 3, 4, 5 and 3 more (the first on line 4)"


def test_times_alone_and_several_rewards():
    alone = read_observations({"time": [1, 2]}, reward=None)
    assert alone.reward is None
    assert not alone.has_reward.any()
    with pytest.warns(DataWarning, match="'b': row 3"):
        data = read_observations({"a": [0, 1, 2], "b": [0, 4, None]}, None, ["a", "b"])
    assert data.time is None
    assert data.reward.tolist() == [[0, 0], [1, 4]]


@pytest.mark.parametrize(
    ("column", "cell", "problem"),
    [
        ("time", 1.9, "1.9 is not a whole number"),
        ("time", -1, "-1 is negative"),
        ("time", np.inf, "not a finite number"),
        ("time", "soon", "'soon' cannot be read"),
        ("time", 2**53 + 1, "too large"),
        ("reward", 2**64, "too large"),
        ("reward", 10**400, "not a finite number"),
        ("reward", -0.1, "negative"),
        ("event", 2, "yes/no"),
        ("event", "maybe", "yes/no"),
        ("weights", -1, "negative"),
        ("weights", None, "missing"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_cell_is_named(column, cell, problem):
    source = {name: [1, 1, 1] for name in ("time", "reward", "event", "weights")}
    source[column][1] = cell
    with pytest.raises(DataError, match=f"Column '{column}', row 2: .*{problem}"):
        read_observations(source, event="event", weights="weights")


@pytest.mark.parametrize(
    "values", [pd.to_timedelta([1], unit="D"), pd.to_datetime(["2024-01-02"]), [True], [[1]]]
)
def test_times_must_be_numbers(values):
    with pytest.raises(DataError, match="Column 'time' holds"):
        read_observations({"time": values}, reward=None)


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "int64[pyarrow]", "string", "category"])
def test_nullable_columns(dtype):
    frame = pd.DataFrame({"time": [1, 2], "reward": [3, None]}, dtype="Int64").astype(dtype)
    data = read_observations(frame)
    np.testing.assert_array_equal(data.reward, [3, np.nan])


@pytest.mark.parametrize(
    "options",
    [
        *({"reward_unit": unit} for unit in (0, -1, np.nan, np.inf, "1")),
        {"time": None, "reward": None},
        {"reward": None, "reward_unit": 2},
        {"weights": [1.0]},
    ],
)
def test_bad_options(options):
    with pytest.raises(ParameterError):
        read_observations({"time": [1], "reward": [1]}, **options)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**9), st.sampled_from(["0.01", "0.1", "0.3", "1", "25"]))
def test_rewards_round_half_to_even_as_decimals_do(start, unit):
    amounts = [Fraction(5 * (start + step), 1000) for step in range(200)]
    data = read_observations({"time": 1, "reward": [*map(float, amounts)]}, reward_unit=float(unit))
    assert data.reward.tolist() == [round(amount / Fraction(unit)) for amount in amounts]


def test_telco():
    path = real_file("Telco-Customer-Churn.csv")
    with pytest.warns(DataWarning, match="11 rows with time 0 in column 'tenure'") as caught:
        data = read_observations(path, "tenure", "TotalCharges", "Churn", reward_unit=1)
    assert len(caught) == 1
    frame = pd.read_csv(path, na_values=" ").query("tenure > 0")
    assert (len(data), data.event.sum()) == (7032, 1869)
    np.testing.assert_array_equal(data.reward, frame["TotalCharges"].round())
    pd.testing.assert_frame_equal(data.covariates, frame)


def test_conflict_catalog():
    with pytest.warns(DataWarning):
        data = read_observations(
            real_file("Conflict-Catalog-18-vars.xlsx"), None, ["MilFatalities"]
        )
    assert len(data) == 411

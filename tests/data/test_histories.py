"""Tables with several readings of a subject."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rrdph_jax as rr
from rrdph_jax.data.usable import rows_for_model
from rrdph_jax.models.totals import as_amounts, as_counts

TABLE = pd.DataFrame(
    {
        "id": ["b", "a", "b", "b", "a"],
        "time": [4, 2, 1, 3, 7],
        "reward": [5, 6, 2, 9, 1],
        "event": [1, 0, 0, 0, 0],
        "x": [1, 2, 3, 3, 5],
    }
)


def read(table=TABLE, **options):
    return rr.read_observations(table, event="event", subject="id", **options)


def stretches(data):
    own = data.stretches
    return own.time.tolist(), np.where(own.has_reward, own.reward, -1).tolist()


def test_subjects_come_as_they_first_appear_with_their_totals_and_last_covariates():
    data = read()
    assert (data.index.tolist(), data.index.name, data.n_obs) == (["b", "a"], "id", 2)
    assert (data.time.tolist(), data.reward.tolist()) == ([4, 7], [16, 7])
    assert (data.event.tolist(), data.covariates.x.tolist()) == ([True, False], [1, 5])
    assert stretches(data) == ([1, 2, 1, 2, 5], [2, 9, 5, 6, 1])
    assert data.stretches.event.tolist() == [False, False, True, False, False]
    assert stretches(data.take([1, 1])) == ([2, 5, 2, 5], [6, 1, 6, 1])
    assert repr(data).startswith("Observations(2 subjects with 5 readings")


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(1, 4), st.integers(0, 9)), min_size=1),
    st.randoms(use_true_random=False),
)
def test_neither_the_order_nor_running_totals_change_a_history(readings, random):
    table = pd.DataFrame(readings, columns=["id", "steps", "reward"]).assign(event=1)
    table["time"] = table.groupby("id").steps.cumsum()
    running = table.assign(reward=table.groupby("id").reward.cumsum())
    order = random.sample(range(len(table)), len(table))
    for data in read(table), read(running.iloc[order], cumulative=True):
        for k, label in enumerate(data.index):
            own = table[table.id == label]
            assert stretches(data.take([k])) == (own.steps.tolist(), own.reward.tolist())


@pytest.mark.parametrize("events", [[1, 0, 1, 1, 0], [1, None, None, None, 0]])
def test_an_end_may_be_on_all_rows_or_on_the_last_alone(events):
    exits = np.where(np.equal(events, 1), "top", None)
    data = read(
        TABLE.assign(event=events, exit=exits, w=[2, None, 2, None, 3]), exit="exit", weights="w"
    )
    assert (data.event.tolist(), data.exit.tolist(), data.weights.tolist()) == (
        [True, False],
        [2, 0],
        [2, 3],
    )


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"time": [4, 2, 1, 4, 7]}, {}, "subject 'b', row 4: there are two readings at one time"),
        ({}, {"cumulative": True}, "subjects 'b' and 'a', rows 1 and 5: the running total falls"),
        ({"reward": [1, 1, 2, None, 1]}, {"cumulative": True}, "subject 'b', row 1: the running"),
        ({"event": [1, 0, 0, 1, 0]}, {}, "subject 'b', row 4: a reading comes after the end"),
        ({"event": [0, 1, 0, 0, 0]}, {}, "subject 'a', row 2: a reading comes after the end"),
        ({"w": [1, 1, 1, 1, 2]}, {"weights": "w"}, "'w', subject 'a', row 2: the rows differ"),
        ({"w": [1, None, 1, 1, None]}, {"weights": "w"}, "'w', subject 'a': the cell is missing"),
        ({"e": [0, 1, 0, 0, 2]}, {"entry": "e"}, "'e', subject 'a', row 2: the rows differ"),
        ({"e": [4, 0, 4, 4, 0]}, {"entry": "e"}, "'e', subject 'b': 4.0 is not below"),
        (
            {"e": ["top", "", "bottom", "", ""]},
            {"exit": "e"},
            "subject 'b', row 3: the exit is not",
        ),
        ({"e": ["", "top", "", "", "top"]}, {"exit": "e"}, "subject 'a': 'top' says how"),
        ({"time": [4, 0, 1, 3, 7]}, {}, "subject 'a', row 2: something is paid at time 0"),
        ({"id": ["b", None, "b", "b", "a"]}, {}, "row 2: the cell is empty"),
    ],
)
def test_a_history_that_contradicts_itself_is_named(changes, options, words):
    with pytest.raises(rr.DataError, match=words):
        read(TABLE.assign(**changes), **options)


def test_options_that_do_not_go_together():
    with pytest.raises(rr.ParameterError, match="cumulative needs subject"):
        rr.read_observations(TABLE, cumulative=True)
    with pytest.raises(rr.ParameterError, match="subject needs a time column"):
        read(time=None)


def test_a_reading_without_a_time_leaves_out_its_subject():
    with pytest.warns(
        rr.DataWarning, match="1 subject with no value in column 'time': subject 'b'"
    ):
        assert read(TABLE.assign(time=[4, 2, None, 3, 7])).index.tolist() == ["a"]


def test_a_reading_at_time_0_covers_no_step():
    table = pd.DataFrame({"id": [1, 1, 2], "time": [0, 3, 0], "reward": [None, 8, 0], "event": 0})
    with pytest.warns(rr.DataWarning, match="1 subject with time 0 in column 'time': subject 2"):
        data = read(table, cumulative=True)
    assert stretches(data) == ([3], [8])
    assert stretches(rows_for_model(data, atom_at_zero=True)) == ([3, 0], [8, 0])


def test_a_missing_running_total_loses_nothing_unless_a_covariate_changes_there():
    data = read(TABLE.assign(reward=[16, 6, None, 11, None], z=range(5)), cumulative=True)
    assert stretches(rows_for_model(data, variables=["x"])) == ([3, 1, 2, 5], [11, 5, 6, -1])
    with pytest.warns(rr.DataWarning, match="subject 'b', a covariate changes where a running"):
        rows = rows_for_model(data, variables=["z"])
    assert stretches(rows) == ([1, 2, 1, 2, 5], [-1, -1, 5, 6, -1])


def test_a_law_refuses_a_reading_by_its_row():
    with pytest.raises(rr.DataError, match=r"row 3 .*: 2\.5 is not a whole number"):
        as_counts(read(TABLE.assign(reward=[5, 6, 2.5, 9.5, 1]).drop(3)))
    with pytest.raises(rr.DataError, match="row 4: 0 is 0"):
        as_amounts(read(TABLE.assign(reward=[5, 6, 2, 0, 1])))


def test_labels_are_kept_as_written(tmp_path):
    labels = ["007", "7", "1.10", "1.1", "9007199254740993", "9007199254740992"]
    for chosen in labels[:2], labels[2:4], labels[4:]:
        (path := tmp_path / "a.csv").write_text(
            "id,time,reward,event\n" + "".join(f"{x},1,1,1\n" for x in chosen)
        )
        assert list(map(str, read(path).index)) == chosen


@pytest.mark.parametrize("name", ["id", "CustomerID", "patient_no", "storm"])
def test_an_identifier_that_repeats_is_named(name):
    time = np.concatenate([np.arange(1, 2 + k % 6) for k in range(60)])
    table = pd.DataFrame({name: np.cumsum(time == 1), "time": time, "reward": 1, "paid": time % 2})
    for rows in table.sample(frac=1, random_state=0), table.set_index(name):
        with pytest.raises(rr.DataError, match=f"Column '{name}' looks like an identifier"):
            rr.read_observations(rows)
    assert len(rr.read_observations(table, subject=None)) == len(table)


def test_other_columns_are_no_identifiers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(3000), "time": rng.integers(1, 70, 3000), "reward": 1})
    table = table.assign(age=rng.integers(20, 80, 3000), fee=rng.integers(0, 20_000, 3000))
    assert len(rr.read_observations(table.assign(region_id=table.age % 5))) == 3000
    counts = table.groupby(["age", "time"]).size().reset_index(name="n").assign(reward=1)
    assert rr.read_observations(counts, weights="n").n_obs == 3000


@pytest.mark.filterwarnings("ignore:Set aside")
def test_stretches_are_pooled_beside_a_subject_of_time_zero():
    table = {"id": [1, 1, 1, 2], "time": [1, 2, 3, 0], "reward": [1, None, 5, 0]}
    data = rr.read_observations(table, subject="id", cumulative=True)
    rows = rows_for_model(data, atom_at_zero=True).stretches
    assert (rows.time.tolist(), rows.reward.tolist()) == ([1, 2, 0], [1, 4, 0])

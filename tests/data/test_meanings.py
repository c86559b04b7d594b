"""What a table is taken to mean, where it could mean something else."""

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import rrdph_jax as rr
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.formulas.design import Design
from tests.support.examples import bills

SEEDS = range(4)


@pytest.mark.parametrize("name", ["event", "Event", " EVENT"])
def test_columns_with_the_usual_names_are_used_unless_declined(name):
    table = {"time": [2, 3], "reward": [1, 4], name: ["no", "yes"], "weights": [2, 5]}
    data = rr.read_observations(table)
    assert (data.event.tolist(), data.n_obs, data.declined) == ([False, True], 7, ())
    data = rr.read_observations(table, event=None, weights=None)
    assert (data.event.all(), data.n_obs, data.declined) == (True, 2, ("weights", "event"))


def test_an_event_column_of_other_words_says_how_to_ignore_it():
    with pytest.raises(rr.DataError, match="event=None"):
        rr.read_observations({"time": [2], "reward": [1], "event": ["flood"]})


@pytest.mark.parametrize("seed", SEEDS)
def test_running_totals_must_be_declared(seed):
    table = bills(seed)
    running = table.assign(reward=table.groupby("id").reward.cumsum())
    refunded = running.assign(reward=running.reward.mask(running.index == 7, 0))
    for rows in running, refunded:
        with pytest.raises(rr.DataError, match="cumulative=False"):
            rr.read_observations(rows, subject="id")
    as_they_are = rr.read_observations(running, subject="id", cumulative=False)
    assert as_they_are.reward.sum() == running.reward.sum()
    assert rr.read_observations(table, subject="id").reward.sum() == table.reward.sum()


@pytest.mark.parametrize("seed", SEEDS)
def test_what_was_paid_before_a_late_entry_is_unknown(seed):
    table = bills(seed)
    table["entry"] = table.id.map(lambda x: int(x[1:]) % 5)
    table = table[table.groupby("id").time.transform("max") > table.entry]
    is_seen = table.time > table.entry
    read = {"subject": "id", "entry": "entry"}
    blanked = table.assign(reward=table.reward.where(is_seen))[table.time >= table.entry]
    found, expected = (rr.read_observations(x, **read).stretches for x in (table[is_seen], blanked))
    np.testing.assert_array_equal(found.time, expected.time)
    np.testing.assert_array_equal(found.reward, expected.reward)
    # Running totals, and readings from before the entry, do tell.
    running = table.assign(reward=table.groupby("id").reward.cumsum())[is_seen]
    for data in (
        rr.read_observations(running, cumulative=True, **read),
        rr.read_observations(table, **read),
    ):
        assert data.reward.sum() == table.reward.sum()


@pytest.mark.parametrize("origin", [40, 2010, 45_000, 202_400])
@pytest.mark.parametrize("cumulative", [False, True])
def test_times_must_count_from_the_start(origin, cumulative):
    table = bills(0)
    paid = table.groupby("id").reward.cumsum() if cumulative else table.reward
    table = table.assign(time=table.time + origin, reward=paid)
    with pytest.raises(rr.DataError, match="from each subject's start"):
        rr.read_observations(table, subject="id", cumulative=cumulative)
    starts = table.drop_duplicates("id").assign(time=0, reward=0, event=False)
    data = rr.read_observations(pd.concat([starts, table]), subject="id", cumulative=cumulative)
    assert data.stretches.time.max() == origin + 1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("unit", [1, 0.3, 5])
def test_rounding_keeps_a_subjects_sum(seed, unit):
    table = bills(seed)
    table["reward"] = np.random.default_rng(seed).choice([2.49, 4.49], len(table))
    running = table.assign(reward=table.groupby("id").reward.cumsum())
    data = rr.read_observations(table, reward_unit=unit, subject="id")
    totals = table.groupby("id").reward.sum()[data.index]
    assert np.abs(data.reward - totals / unit).max() <= 0.5 + 1e-9
    same = rr.read_observations(running, reward_unit=unit, subject="id", cumulative=True)
    np.testing.assert_array_equal(data.stretches.reward, same.stretches.reward)


def test_a_missing_total_is_nan():
    table = {"time": [1, 2], "a": [3, None], "b": [5, 6]}
    np.testing.assert_array_equal(rr.read_observations(table, reward="a").reward, [3, np.nan])
    both = rr.read_observations(table, reward=["a", "b"])
    np.testing.assert_array_equal(both.reward, [[3, 5], [np.nan, 6]])


@pytest.mark.parametrize("seed", SEEDS)
def test_letter_case_makes_no_category(seed):
    rng = np.random.default_rng(seed)
    clean = pd.DataFrame({"plan": rng.choice(["Monthly", "Annual", "Two years"], 90)})
    sloppy = clean.plan.mask(
        rng.random(90) < 0.2, clean.plan.map(rng.choice([str.upper, str.lower]))
    )
    expected = Design.train("plan", clean)
    for table in sloppy.to_frame(), sloppy.astype("category").to_frame():
        design = Design.train("plan", table)
        assert set(design.levels["plan"]) == set(expected.levels["plan"])
        np.testing.assert_array_equal(expected.matrix(table), expected.matrix(clean))


def test_categories_that_are_listed_may_differ_in_case_alone():
    table = pd.DataFrame({"g": ["AA", "Aa", "aa", "BB"]})
    listed = Design.train("C(g, levels=['AA', 'Aa', 'aa', 'BB'])", table)
    np.testing.assert_array_equal(listed.matrix(table)[:, 1:], np.eye(4)[:, 1:])
    with pytest.warns(rr.DataWarning, match="letter case"):
        assert Design.train("g", table).levels == {"g": ["AA", "BB"]}


def test_subjects_that_differ_in_case_alone_are_named():
    with pytest.warns(rr.DataWarning, match="'ab1' and 'AB1' differ only in letter case"):
        rr.read_observations({"id": ["ab1", "AB1"], "time": 1, "reward": 2}, subject="id")


@pytest.mark.parametrize(("others", "gaps"), [("EU APAC", 0), ("basic gold", 1), ("YES NO", 1)])
def test_na_is_a_code_among_codes(others, gaps, tmp_path):
    (tmp_path / "t.csv").write_text(
        "\n".join(f"{x},1" for x in ["region", "NA", *others.split()]).replace(
            "region,1", "region,n"
        )
    )
    assert read_table(tmp_path / "t.csv").region.isna().sum() == gaps


@pytest.mark.parametrize("number", [14, 27, 31, 36, 50, 57, 58])
def test_every_built_in_date_format_gives_dates(number, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["signed", "n"])
        sheet.write_row(1, 0, [45000], book.add_format({"num_format": number}))
    assert read_table(tmp_path / "t.xlsx").signed[0] == pd.Timestamp("2023-03-15")


@pytest.mark.parametrize("formula", ["time", "log(Time)", "reward", "event"])
def test_an_outcome_is_no_covariate(formula):
    """In the moves of histories, though, the time is `step()`."""
    table = bills(0)
    with pytest.raises(rr.ParameterError, match="part of the outcome"):
        rr.fit(rr.IEM(1, formula), table.drop_duplicates("id", keep="last"))
    with pytest.raises(rr.ParameterError, match="part of the outcome"):
        rr.fit(rr.IEM(1, reward_effects=formula), rr.read_observations(table, subject="id"))

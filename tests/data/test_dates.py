"""Dated tables give the arrays of the same subjects in steps, or an error that names the cause."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rrdph_jax as rr
from rrdph_jax.data import rows_for_model
from tests.support.examples import bills

FREQUENCIES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y", "6h": "6h"}
SPANS = {"start": "from", "end": "to", "step": "month", "until": "2024-06-30"}
LIST = {"from": ["2024-01-31", "2023-12-15", "2024-06-01"], "to": ["2024-02-01", None, None]}
LIST |= {"reward": [5, 7, 1]}
LOG = {
    "id": [*"aaabb"],
    "time": ["2024-01-05", "2024-01-20", "2024-04-02", "2024-03-31", "2024-04-01"],
    "reward": [1, 2, 4, 8, 16],
    "event": [0, 0, 1, 0, 0],
}
MONTHLY = {"subject": "id", "step": "month"}


def assert_same_rows(found, expected):
    for one, other in (found, expected), (found.stretches, expected.stretches):
        for name in "time", "reward", "event", "weights":
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    assert list(found.index) == list(expected.index)


def within(step, back, rng):
    """An instant in each of the periods that lie so far before the one that ends with 2023."""
    freq = FREQUENCIES[step]
    periods = [pd.Period("2023-12-31 18:00", freq) - int(k) for k in back]
    return pd.Series(
        [x.start_time + 0.99 * rng.random() * (x.end_time - x.start_time) for x in periods]
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from(list(FREQUENCIES)), st.integers(0, 999), st.booleans())
def test_dates_and_steps_give_the_same_arrays(step, seed, as_text):
    rng, table = np.random.default_rng(seed), bills(seed, 12)
    table.loc[(rng.random(len(table)) < 0.3) & (table.time > 1) & ~table.event, "reward"] = 0
    last = table.groupby("id", sort=False).agg({"time": "max", "reward": "sum", "event": "max"})
    since = rng.integers(0, 5, len(last)) * last.event
    written = (lambda x: x.dt.strftime("%d %b %Y %H:%M")) if as_text else (lambda x: x)
    dates = {"step": step, "until": "2023-12-31"}

    ends = np.sort([within(step, since + last.time - 1, rng), within(step, since, rng)], axis=0)
    start, end = (written(pd.Series(x)) for x in ends)
    dated = {
        "from": start,
        "to": end.where(last.event.to_numpy()),
        "reward": last.reward.to_numpy(),
    }
    found = rr.read_observations(dated, start="from", end="to", **dates)
    assert_same_rows(found, rr.read_observations(last.reset_index(drop=True)))

    # A log has no row where nothing was paid, and may have two for one step.
    paid = table[(table.reward > 0) | (table.time == 1) | table.event]
    halves = pd.concat([paid, paid])
    halves["reward"] = np.append(paid.reward // 2, paid.reward - paid.reward // 2)
    back = (since + last.time)[halves.id].to_numpy() - halves.time.to_numpy()
    log = halves.assign(time=written(within(step, back, rng)).to_numpy())
    found = rr.read_observations(log, subject="id", gaps="zero", cumulative=False, **dates)
    assert_same_rows(found, rr.read_observations(table, subject="id", cumulative=False))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y"),
        *("%m/%d/%y", "%d-%m-%Y %H:%M", "%B %d, %Y", "%d-%b-%y", "%a, %d %b %Y %H:%M:%S GMT"),
        *(
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%Y-%m-%d %H:%M:%S-08:00",
            "%m/%d/%Y %I:%M %p",
            "%Y-%m",
            "%b %Y",
        ),
    ],
)
def test_dates_as_people_write_them(form, tmp_path):
    table = pd.DataFrame(LIST).assign(to=["2024-02-13", None, None])
    for name in "from", "to":
        table[name] = (pd.to_datetime(table[name]) + pd.Timedelta("23h")).dt.strftime(form)
    table.to_csv(tmp_path / "t.csv", index=False)
    rows = rr.read_observations(tmp_path / "t.csv", **SPANS)
    assert (list(rows.time), list(rows.event)) == ([2, 7, 1], [True, False, False])


@pytest.mark.parametrize(
    "kind", ["xlsx", "parquet", "polars", "zoned", "dates", "periods", "arrow", "9999"]
)
def test_dates_as_programs_keep_them(kind, tmp_path):
    table = pd.DataFrame(LIST).astype({"from": "M8[s]", "to": "M8[s]"})
    if kind in ("xlsx", "parquet"):
        source = tmp_path / f"t.{kind}"
        (table.to_excel if kind == "xlsx" else table.to_parquet)(source, index=False)
    else:
        source = {
            "polars": lambda: pl.from_pandas(table).cast({"from": pl.Date, "to": pl.Date}),
            "zoned": lambda: table.assign(to=table.to.dt.tz_localize("Asia/Tokyo")),
            "dates": lambda: LIST | {"to": [datetime.date(2024, 2, 1), None, None]},
            "periods": lambda: table.assign(to=table.to.dt.to_period("M")),
            "arrow": lambda: table.astype({"to": "date32[pyarrow]"}),
            "9999": lambda: LIST | {"to": ["2024-02-01", "9999-12-31", ""]},
        }[kind]()
    rows = rr.read_observations(source, **SPANS)
    assert (list(rows.time), list(rows.event)) == ([2, 7, 1], [True, False, False])


def test_an_ambiguous_column_needs_its_form():
    table = LIST | {"from": ["01/02/2024", "03/04/2023", "06/06/2024"]}
    with pytest.raises(
        rr.DataError, match=r"Column 'from', rows 1 and 2: .* ambiguous.*date_format"
    ):
        rr.read_observations(table, **SPANS)
    for form, times in ("%d/%m/%Y", [1, 15, 1]), ("%m/%d/%Y", [2, 16, 1]):
        assert list(rr.read_observations(table, date_format=form, **SPANS).time) == times


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ({"to": ["2024-01-30", None, None]}, {}, "'to', row 1: .* is before the start"),
        ({}, {"until": "2024-05-31"}, "'from', row 3: .* is after the records close"),
        ({}, {"until": None}, "'to', rows 2 and 3: the cell is empty, .* option until"),
        ({"to": ["soon", None, None]}, {}, "row 1: 'soon' cannot be read as a date"),
        ({"to": ["Mar-24", None, None]}, {}, "cannot be read as a date"),
        ({"to": [45323, None, None]}, {}, "cannot be read as a date"),
        ({"to": ["24-03-15", None, None]}, {}, "is ambiguous"),
        ({"from": ["13/01/2024", "01/13/2024", None]}, {}, "is ambiguous"),
        ({"event": [1, 1, 0]}, {}, "row 2: the cell is empty, but the subject has ended"),
        ({}, {"step": "fortnight"}, "step must be one of"),
        ({}, {"step": None}, "start needs step"),
        ({}, {"end": None}, "Dates take start and end"),
        ({}, dict.fromkeys(SPANS) | {"time": "from"}, "'from' holds dates, not a count of steps"),
    ],
)
def test_a_list_that_cannot_be_read_says_why(changed, options, message):
    with pytest.raises(rr.RRDPHError, match=message):
        rr.read_observations(LIST | changed, **SPANS | options)


def test_an_until_inside_a_period_leaves_the_hazard_as_it_is():
    rng = np.random.default_rng(0)
    month = (np.datetime64("2024-06").astype(int) - rng.integers(0, 3, 60_000)).astype("M8[M]")
    end = month + (rng.geometric(0.2, len(month)) - 1).astype("m8[M]")
    end = end + rng.integers(0, 28, len(month)).astype("m8[D]")
    end[end > np.datetime64("2024-06-15")] = np.datetime64("NaT", "D")
    table = {"from": month.astype("M8[s]"), "to": end.astype("M8[s]"), "reward": 3}
    with pytest.warns(rr.DataWarning) as said:
        rows = rr.read_observations(table, **SPANS | {"until": "2024-06-15"})
    assert "go on past their last whole month" in str(said[0].message)
    assert rows.event.sum() / rows.time.sum() == pytest.approx(0.2, abs=0.005)
    assert list(rows.has_reward) == list(rows.event)


@pytest.mark.parametrize(
    ("options", "times", "rewards"),
    [
        ({"gaps": "unknown"}, [1] * 6, [3, np.nan, np.nan, 4, 8, 16]),
        ({"gaps": "included"}, [1, 3, 1, 1], [3, 4, 8, 16]),
        ({"cumulative": True}, [1, 3, 1, 1], [2, 2, 8, 8]),
        ({"gaps": "zero", "until": "2024-05-31"}, [1] * 7, [3, 0, 0, 4, 8, 16, 0]),
        ({"gaps": "zero", "until": "2024-04-20"}, [1] * 4, [3, 0, 0, 8]),
        ({"gaps": "included", "until": "2024-03"}, [1, 2, 1], [3, np.nan, 8]),
    ],
)
def test_what_a_period_with_no_row_means(options, times, rewards):
    rows = rr.read_observations(LOG, **MONTHLY, **options)
    assert list(rows.stretches.time) == times
    np.testing.assert_array_equal(rows.stretches.reward, rewards)
    assert list(rows.event) == [rows.time[0] == 4, False]


def test_a_log_may_have_years_and_its_own_starts_and_ends():
    table = {"id": [*"aab"], "time": [1818, 1819, 1650], "reward": [5, 6, 7]}
    table |= {"from": [1817, None, None], "to": [None, "1820-05-01", None]}
    rows = rr.read_observations(
        table, subject="id", step="year", start="from", end="to", gaps="unknown"
    )
    np.testing.assert_array_equal(rows.stretches.reward, [np.nan, 5, 6, np.nan, 7])
    assert (list(rows.time), list(rows.event)) == ([4, 1], [True, False])


@pytest.mark.parametrize(
    ("changed", "options", "message"),
    [
        ({}, {"gaps": None}, "some month has no row for subject 'a'. .* gaps"),
        ({}, {"gaps": "zero"}, "Give that date with the option until"),
        ({}, {"gaps": "nothing"}, "gaps must be one of"),
        ({}, {"cumulative": True}, "Running totals take no gaps"),
        ({"event": [0, 1, 0, 0, 0]}, {}, "row 3: '2024-04-02' is after the subject's end"),
        (
            {"to": "2024-03-31", "event": 1},
            {"end": "to"},
            "rows 3 and 5: .* after the subject's end",
        ),
        ({"from": "2024-02-01"}, {"start": "from"}, "rows 1 and 2: .* before the subject's start"),
        ({"from": LOG["time"]}, {"start": "from"}, "differs from another row of the subject"),
        ({"time": [1, 2, 3, 1, 2]}, {}, "cannot be read as a date"),
    ],
)
def test_a_log_that_cannot_be_read_says_why(changed, options, message):
    with pytest.raises(rr.RRDPHError, match=message):
        rr.read_observations(LOG | changed, **MONTHLY | {"gaps": "unknown"} | options)


def test_a_log_must_say_who_has_ended():
    table = pd.DataFrame(LOG).drop(columns="event")
    with pytest.raises(rr.DataError, match="Exits that nobody sees"):
        rr.read_observations(table, gaps="included", **MONTHLY)
    for event, ended in (None, True), (False, False):
        rows = rr.read_observations(table, event=event, gaps="included", **MONTHLY)
        assert list(rows.event) == [ended, ended]


def test_a_reading_that_lacks_a_covariate_takes_the_last_known():
    table = {"id": [*"aaaabb"], "time": [1, 2, 3, 4, 1, 2], "reward": 1}
    rows = rr.read_observations(table | {"x": [None, 1, None, 2, None, None]}, subject="id")
    with pytest.warns(rr.DataWarning) as said:
        rows = rows_for_model(rows, variables=["x"])
    assert "no value at 2 of the readings, of subject 'a'" in str(said[0].message)
    assert "Left out 1 subject" in str(said[1].message)
    assert list(rows.stretches.covariates.x) == [1, 1, 1, 2]


@pytest.mark.parametrize("histories", [False, True])
def test_the_examples_dates_give_its_fit_and_a_saved_one_reads_them(histories, tmp_path):
    file, shared = rr.example_file(histories=histories), {"reward": "Billed", "reward_unit": 1}
    steps, dates = {"time": "Months", "event": "Cancelled"}, {"start": "Started", "end": "Stopped"}
    if histories:
        shared |= {"subject": "Customer", "event": "Cancelled"}
        steps, dates = {"time": "Month"}, {"time": "Date"}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        dated = rr.read_observations(file, step="month", until="2026-06-30", **shared, **dates)
        plain = rr.read_observations(file, **shared, **steps)
        assert_same_rows(dated, plain)
        model = rr.IEM(1, "Plan", law="negative_binomial", reward_model="constant")
        rr.fit(model, dated, starts=1).save(tmp_path / "fit.json")
        loaded = rr.load(tmp_path / "fit.json")
        ahead = loaded.forecast(file, horizon=3, draws=0)
        expected = loaded.forecast(plain, horizon=3, draws=0)
    pd.testing.assert_frame_equal(ahead.total, expected.total)
    assert list(ahead.steps.period.astype(str)) == ["2026-07", "2026-08", "2026-09"]
    assert ahead.title == "Billed over the next 3 months from 2026-07"
    assert loaded.misfits == loaded.check(dated).misfits
    row = {"Plan": "Annual", "months": 4, "Billed": 100}
    assert loaded.predict_remaining(row, level=None).expected_time.item() > 1

"""Files and frames that could be misread without a word: each is read right, or is refused."""

import csv
import datetime
import io
import json
import re
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from rrdph_jax.data.files import records
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.formulas.design import Design
from rrdph_jax.data.reader import read_observations
from rrdph_jax.support.errors import DataError, DataWarning, FormulaError, RRDPHError
from rrdph_jax.support.options import spelled_as_flags

CITIES = pd.DataFrame(
    {"time": [3, 5, 12], "city": ["New York", "Bern", "Rio de Janeiro"], "reward": [40, 70, 1200]}
)


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "table.txt").write_text(text)
        return tmp_path / "table.txt"

    return write


@pytest.fixture
def sheet(tmp_path):
    """Write a workbook with three times, and let a function add to it."""

    def sheet(fill):
        with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
            page = book.add_worksheet()
            page.write_row("A1", ["time", "reward", "x"])
            page.write_column("A2", [3, 5, 2])
            page.write_column("B2", [40, 70, 20])
            fill(book, page)
        return tmp_path / "book.xlsx"

    return sheet


def edit_archive(path, name, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        parts = {part: archive.read(part) for part in archive.namelist()}
    parts[name], count = re.subn(pattern, replacement, parts[name])
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for part, content in parts.items():
            archive.writestr(part, content)


def products(book, page):
    page.write_column("B2", ["=4*10", "=7*10", "=2*10"])


def array_formula(book, page):
    page.write_array_formula("B2:B4", "{=A2:A4*10}")


def one_formula(book, page):
    page.write("B3", "=7*10")


@pytest.mark.parametrize("fill", [products, array_formula, one_formula])
def test_formulas_that_were_never_calculated(sheet, fill):
    with pytest.raises(DataError, match=r"'reward', row.*Open the workbook in a spreadsheet"):
        read_observations(sheet(fill))


def test_an_uncalculated_column_matters_only_if_used(sheet):
    path = sheet(lambda book, page: page.write_column("C2", ["=A2>2", "=A3>2", '="a"']))
    data = read_observations(path)
    assert data.reward.tolist() == [40, 70, 20]
    for formula in ("x", "C(x)", "I(x == 'a')", "log(x)"):
        with pytest.raises(DataError, match="Open the workbook"):
            Design.train(formula, data.covariates)
    with pytest.raises(DataError, match="Open the workbook"):
        read_observations(path, event="x")


def test_results_of_formulas_are_read(sheet):
    def results(*values):
        def fill(book, page):
            for row, value in enumerate(values, start=1):
                page.write_formula(row, 1, f"={value}*1", None, value)

        return sheet(fill)

    assert read_observations(results(4, 7, 2)).reward.tolist() == [4, 7, 2]
    with pytest.warns(DataWarning, match="formulas in B3 hold 0"):
        assert read_observations(results(4, 0, 2)).reward.tolist() == [4, 0, 2]
    # A spreadsheet drops this flag when it saves what it has calculated.
    path = results(0, 0, 0)
    edit_archive(path, "xl/workbook.xml", b' fullCalcOnLoad="1"', b"")
    assert read_observations(path).reward.tolist() == [0, 0, 0]


@pytest.mark.parametrize("style", ["[h]:mm", "h:mm", "mm:ss", "[mm]:ss"])
@pytest.mark.parametrize("hours", [[2, 9, 30], [2, 9, 10]])
def test_duration_cells_are_not_categories(sheet, style, hours):
    def fill(book, page):
        page.write_column("C2", np.divide(hours, 24), book.add_format({"num_format": style}))

    frame = read_observations(sheet(fill)).covariates
    with pytest.raises((DataError, FormulaError), match="durations"):
        Design.train("x", frame)
    assert len(Design.train("C(x)", frame).terms) == 3


@pytest.mark.parametrize(
    "cells",
    [
        ["2:00", "9:00", "30:00"],
        ["0 days 02:00:00", "1 days 06:00:00"],
        ["2024-01-02T03:00", "2024-01-03T03:00"],
        [datetime.timedelta(hours=2), datetime.time(9), 3],
    ],
)
def test_other_durations_are_not_categories(cells):
    with pytest.raises(FormulaError, match="durations"):
        Design.train("x", read_table({"x": cells}))


@pytest.mark.parametrize("options", [{}, {"constant_memory": True}, {"date_1904": True}])
def test_cells_of_each_kind(tmp_path, options):
    path, day = tmp_path / "book.xlsx", datetime.datetime(2023, 3, 15, 6)
    with xlsxwriter.Workbook(path, options) as book:
        page = book.add_worksheet()
        page.write_row("B2", ["text", "small", "rich", "day"])
        page.write_row("B3", ["é <&>", -1.5e-7])
        page.write_rich_string("D3", "plain ", book.add_format({"bold": True}), "bold")
        page.write_datetime("E3", day, book.add_format({"num_format": 22}))
    row = read_table(path).iloc[0]
    assert row[["text", "small", "rich", "day"]].tolist() == ["é <&>", -1.5e-7, "plain bold", day]


@pytest.mark.parametrize(
    ("part", "pattern", "replacement"),
    [
        ("styles.xml", b"<fill>.*?</fill>", b"<fill/>"),
        ("styles.xml", b'family val="2"', b'family val="34"'),
        ("styles.xml", b'color theme="1"', b'color rgb="0"'),
        ("worksheets/sheet1.xml", b"<sheetView ", b'<sheetView showOutline="1" '),
        ("workbook.xml", rb"schemas.\w+.org/(\w+)/2006", rb"purl.oclc.org/ooxml/\1"),
    ],
    ids=["empty fill", "font family", "colour", "view", "strict OOXML"],
)
def test_a_workbook_outside_the_standard_is_refused(sheet, part, pattern, replacement):
    path = sheet(lambda book, page: None)
    edit_archive(path, f"xl/{part}", pattern, replacement)
    with pytest.raises(DataError, match=r"not a standard xlsx workbook.*save it as xlsx or CSV"):
        read_observations(path)


def test_a_workbook_is_read_without_warnings_or_filters(sheet, monkeypatch):
    # openpyxl's loader warns of both the sparkline and the missing default style.
    path = sheet(lambda book, page: page.add_sparkline("E1", {"range": "A2:A4"}))
    edit_archive(path, "xl/styles.xml", b"<cellStyles.*</cellStyles>", b"")
    read_observations(path)
    ours = []
    enter = warnings.catch_warnings.__enter__

    def spy(self):
        ours.append(sys._getframe(1).f_globals["__name__"].startswith("rrdph_jax"))
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    assert read_observations(path).time.tolist() == [3, 5, 2]
    assert not any(ours)


@pytest.mark.parametrize(
    "text",
    [
        '"time" "reward"\n"1" 3 40\n"2" 5 70',
        '"time" "reward" "city"\n"a b" 3 40 "New York"\n"c" 5 70 NA\n',
        '"time" "reward" "x"\n"1" 3 40 0,5\n"2" 5 70 1,5\n',
        '"time"\t"reward"\n"9"\t3\t40\n"4"\t5\t70\n',
        '"time";"reward"\n"Ann";3;40\n"Bo";5;70\n',
        '"time","reward"\n"7",3,40\n"8",5,70\n',
        '"time","reward","note"\n"7",3,40,""\n"8",5,70,""',
        '"time","reward","note"\n"Ann",3,40,""\n"Bo",5,70,""',
        '"time","reward","note"\n"7",3,40,\n"8",5,70,\n',
        '"","time","reward"\n"7",3,40\n"8",5,70\n',
        "time reward\n1 3 40\n2 5 70\n",
        "time\treward\n1\t3\t40\n2\t5\t70\n",
        # These have no row names, but a delimiter at the end of each row.
        "time,reward\n3,40,\n5,70,\n",
        '"time","reward"\n"3","40",\n"5","70",\n',
        '"name","time","reward"\n"Ann",3,40,\n"Bo",5,70,\n',
    ],
)
def test_row_names(write, text):
    data = read_observations(write(text))
    assert data.time.tolist() == [3, 5]
    assert data.reward.tolist() == [40, 70]


@pytest.mark.parametrize(
    "text",
    [
        "time,reward,note\n7,3,40,\n8,5,70,\n",
        '"time","reward","note"\n"7","3","40",""\n"9","5","70",""\n',
        "time,reward\n1,40,5\n2,70,25\n",
        "time\treward\nAnn\t3\t40\nBo\t5\t70\n",
    ],
)
def test_row_names_in_doubt(write, text):
    with pytest.raises(DataError, match="row names"):
        read_observations(write(text))


def test_an_unused_first_column_in_doubt(write):
    with pytest.warns(DataWarning, match="either the column 'id' or holds row names"):
        data = read_observations(write("id,time,reward\n1,3,40,\n2,5,70,\n"))
    assert data.time.tolist() == [3, 5]


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ('time,reward,note\n3,40,"big\n5,70,ok\n2,20,screen 24"\n4,10,ok', "2 to 4"),
        ('time;reward;note\n1;1;a\n3;40;"\n5;70;"\n', "3 to 4"),
        ('note,time,reward\n"big,3,40\nscreen 24",2,20\n', "2 to 3"),
        ('time\tnote\treward\n3\t"big\t40\n\n2\t24"\t20\n', "2 to 4"),
    ],
)
def test_stray_quotes_that_swallow_rows(write, text, lines):
    with pytest.warns(DataWarning, match=f"Lines {lines} look like separate rows"):
        read_observations(write(text))


def test_a_cell_of_several_lines_is_no_cause_for_alarm(write):
    data = read_observations(
        write('time,reward,to\n3,40,"Ann\nFlat 4, Leeds, 12345"\n5,70,"a" b\n')
    )
    assert data.covariates["to"].tolist() == ["Ann\nFlat 4, Leeds, 12345", "a b"]


@pytest.mark.parametrize("cell", ['"{}"', "{}", '"a,""b""\n{}"'])
@pytest.mark.parametrize("letter", "x1")
def test_a_long_field(write, cell, letter):
    limit = csv.field_size_limit()
    note = cell.format(letter * 150_000)
    data = read_observations(write(f"time,reward,note\n3,40,{note}\n5,70,2\n"))
    assert data.reward.tolist() == [40, 70]
    assert data.covariates["note"].iloc[0].endswith(letter * 150_000)
    assert csv.field_size_limit() == limit


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.text('ab,"\n;'), min_size=2, max_size=4), max_size=4))
def test_the_slower_splitter_reads_what_csv_writes(rows):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    found = list(records._tolerant_records(text.getvalue(), ","))
    assert [row for _, row in found] == rows
    assert found == list(records._quick_records(text.getvalue(), ","))


@pytest.mark.parametrize(
    "text",
    [
        CITIES.to_string(),
        CITIES.to_string(index=False),
        CITIES[["city", "time", "reward"]].to_string(index=False),
        "Customers in March\n\n" + CITIES.to_string(),
        "  time           city reward\n1    3       New York     40\n"
        "2    5           Bern     70\n3   12 Rio de Janeiro   1200\n",
        "time  city            reward\n----  --------------  ------\n3     New York        40\n"
        "5     Bern            70\n12    Rio de Janeiro  1,200.0\n",
        "time  city  reward\n3  New York  40\n5  Bern  70\n12  Rio de Janeiro  1200\n",
    ],
)
def test_printed_tables(write, text):
    frame = read_observations(write(text)).covariates
    assert frame[list(CITIES)].to_dict("list") == CITIES.to_dict("list")


def test_a_gap_in_a_printed_table_stays_in_its_column(write):
    data = read_observations(write("time  reward  x\n   3          1\n   5      70  2\n"))
    assert data.has_reward.tolist() == [False, True]
    assert data.covariates["x"].tolist() == [1, 2]


def test_spaces_that_cannot_be_told_apart(write):
    with pytest.raises(DataError, match="aligned by spaces, but line 2 has 4 words"):
        read_observations(write("time city reward\n3 New York 40\n5 Bern 70\n"))
    one_column = write("plan name\nTier 1\nGold\n")
    assert read_table(one_column)["plan name"].tolist() == ["Tier 1", "Gold"]


@pytest.mark.parametrize("as_source", [dict, pd.DataFrame])
def test_big_endian_arrays(as_source):
    arrays = {
        "time": np.array([3, 0, 5], ">i8"),
        "reward": np.array([40, 0, 70], ">f8"),
        "g": np.array([2, 2, 1], ">i4"),
        "name": np.array([b"b ", b"a", b"a"]),
        "wide": np.array(["u", "v", "v"], ">U1"),
    }
    with pytest.warns(DataWarning, match="time 0"):
        data = read_observations(as_source(arrays))
    assert data.reward.tolist() == [40, 70]
    design = Design.train("0 + C(g) + name + wide", data.covariates)
    assert design.terms == ("C(g)[1]", "C(g)[2]", "name[T.b]", "wide[T.v]")
    assert design.matrix(data.covariates).tolist() == [[0, 1, 1, 0], [1, 0, 0, 1]]
    assert data.with_weights(np.array([1, 2], ">f4")).n_obs == 3


def test_polars_types_that_arrow_lacks_are_refused(tmp_path):
    frame = pl.DataFrame({"time": [3, 5], "reward": pl.Series([40, None], dtype=pl.Int128)})
    frame.write_parquet(tmp_path / "a.parquet")
    for source in (frame, frame.lazy(), tmp_path / "a.parquet"):
        with pytest.raises(DataError, match="a type that Arrow lacks"):
            read_observations(source)


@pytest.mark.parametrize("as_source", [dict, pl.DataFrame])
def test_long_identifiers_survive_beside_a_gap(as_source):
    identifiers = [2**60, 2**60 + 1]
    frame = read_table(as_source({"id": [*identifiers, None]}))
    assert Design.train("C(id)", frame[:2]).levels["C(id)"] == list(map(str, identifiers))


@pytest.mark.parametrize("number", [10**400, -(10**400), 10**5000], ids=["400", "-400", "5000"])
def test_a_huge_whole_number(number):
    for cells in ([1, number], [None, number], pd.Series([1, number], dtype=object), number):
        assert len(read_observations({"time": [1, 2], "reward": 1, "unused": cells})) == 2
        with pytest.raises(DataError, match="Column 'reward', row"):
            read_observations({"time": [1, 2], "reward": cells})


def test_what_a_frame_remembers_can_be_saved(write, tmp_path):
    frame = read_observations(write("time,reward,v\n3,40,1.10\n5,70,1.20\n")).covariates
    assert json.loads(json.dumps(frame.attrs)) == frame.attrs
    frame.to_parquet(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet")["v"].tolist() == [1.1, 1.2]


@pytest.mark.parametrize(
    ("text", "options", "keyword"),
    [
        ("time,reward\n1,1e17\n", {}, "reward_unit"),
        ("time,reward\n1,1\n", {"reward_unit": 0}, "reward_unit"),
        ("time;reward\n1;1.200\n", {}, "decimal"),
        ("time,reward\n1,2,3\n4,5\n", {}, "delimiter"),
        ("time,reward\n1,é\n", {"encoding": "ascii"}, "encoding"),
    ],
)
def test_options_are_named_as_the_caller_knows_them(write, text, options, keyword):
    with pytest.raises(RRDPHError, match=f"(?<!-){keyword}"):
        read_observations(write(text), **options)
    with spelled_as_flags(), pytest.raises(RRDPHError, match="--" + keyword.replace("_", "-")):
        read_observations(write(text), **options)

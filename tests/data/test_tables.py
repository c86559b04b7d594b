"""Files and frames, as people save them, give the clean table."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrdph_jax.data.columns import find_column
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.reader import read_observations
from rrdph_jax.support.errors import DataError, DataWarning, ParameterError

CLEAN = "city,time,reward,x\nZürich,3,1200,0.5\nKöln,12,35,-1.25\nNew York,1,1234567,2\n"
EXPECTED = {
    "city": ["Zürich", "Köln", "New York"],
    "time": [3, 12, 1],
    "reward": [1200, 35, 1234567],
    "x": [0.5, -1.25, 2.0],
}
ROWS = [list(EXPECTED), *map(list, zip(*EXPECTED.values(), strict=True))]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame, pd.DataFrame(EXPECTED), check_exact=True)


MESSY = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("New York", '"New York"').replace(",", "  "),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "stray spaces": CLEAN.replace(",", " , "),
    "space after a quote": CLEAN.replace("Köln", '"Köln" '),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200").replace("1234567", "1.234.567"),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u00a0200 €"),
    "thousands commas": CLEAN.replace("1200", '"$1,200.00"').replace("1234567", '"12,34,567"'),
    "brackets": CLEAN.replace("-1.25", "($1.25)"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "empty rows": CLEAN.replace("\nK", "\n\n  \n,,,\nK") + ",,,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "title": "Customers, March\n\n" + CLEAN,
    "padded title": "Customers;;;\nRows;3;;\n;;;\n" + SEMICOLONS,
    "group names": "Who,,What,\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("name", MESSY)
def test_messy_text_gives_the_clean_table(write, name):
    assert_clean(read_table(write(MESSY[name])))


def test_a_code_page_must_be_given(write):
    with pytest.raises(DataError, match=r"text in Unicode.*option encoding.*cp1252"):
        read_table(write(CLEAN.encode("cp1252")))
    assert_clean(read_table(write(CLEAN.encode("cp1252")), encoding="cp1252"))
    path = write("\n".join(["city", "Київ"]).encode("cp1251"))
    assert read_table(path, encoding="cp1251")["city"].tolist() == ["Київ"]
    with pytest.raises(DataError, match="option encoding"):
        read_table(path, encoding="utf-8")


def test_an_ambiguous_column_fails_only_when_used(write):
    path = write("time;reward\n1;1.200\n2;35\n")
    assert read_observations(path, reward=None).time.tolist() == [1, 2]
    for source in (path, read_table(path)):
        with pytest.raises(DataError, match=r"'reward', row 1.*'1.200' is ambiguous.*decimal"):
            read_observations(source, reward_unit=1)
    assert read_observations(path, decimal=",").reward.tolist() == [1200, 35]
    assert read_observations(path, decimal=".", reward_unit=1).reward.tolist() == [1, 35]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a;b\n1,234;0,5\n", 1.234),
        ("a;b\n1,234;0.5\n", 1234),
        ("a;b\n1.234;0,5\n", 1234),
        ('a,b\n"1,234",1\n', 1234),
        ("a\tb\n1.234\t1\n", 1.234),
        ("a\tb\n1,234\t1\n", "1,234"),
        ("a\tb\n1.200\t1\n35\t1\n", "1.200"),
        ('a,b\n1.234,"1,2"\n', "1.234"),
        ("a,b\n7.1%,1\n", 0.071),
        ("a,b\n7%,1\n7,1\n", "7%"),
        ("a,b\n$7,1\n€7,1\n", "$7"),
        ("a,b\n007,1\n", "007"),
        ("a,b\n9007199254740993,1\n", "9007199254740993"),
        ("a,b\n2024_01,1\n", "2024_01"),
        ("a,b\n10²,1\n", "10²"),
        ("a,b\nNone,1\n", "None"),
        ("a,b\nTRUE,1\n", True),
    ],
)
def test_first_cell(write, text, value):
    assert read_table(write(text))["a"].iloc[0] == value


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1), st.sampled_from([",.", ".,", " ,", "'."])
)
def test_amounts_in_any_locale(cents, marks):
    cells = [f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents]
    assert read_table({"a": cells})["a"].tolist() == [c / 100 for c in cents]


def test_totals_are_not_data(write):
    with pytest.warns(DataWarning, match=r"Left out row 4 \(on line 5\), which holds the totals"):
        assert_clean(read_table(write(CLEAN + "Total,16,1235802,\n")))
    with pytest.raises(DataError, match="looks like the totals"):
        read_table(write(CLEAN + ",16,1235802,1.25\n"))


def test_a_short_row_warns(write):
    with pytest.warns(DataWarning, match=r"fewer fields in row 4 \(on line 5\)"):
        read_table(write(CLEAN + "Bern,4"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "no header"),
        (CLEAN.replace("1200", "1,200"), r"more fields in row 1 \(on line 2\)"),
        (CLEAN.replace("Köln", '"Köln'), "Line 3.*quote"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1\x00 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (bytes(range(256)), "not an xlsx workbook, Parquet, or text"),
    ],
)
def test_unusable_files(write, content, message):
    with pytest.raises(DataError, match=message):
        read_table(write(content))


@pytest.mark.parametrize("option", [{"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "utf-9"}])
def test_bad_options(write, option):
    with pytest.raises(ParameterError, match=next(iter(option))):
        read_table(write(CLEAN), **option)


def test_unusable_sources(tmp_path):
    for source, message in [
        (tmp_path / "absent.csv", "Cannot read"),
        (tmp_path, "Cannot read"),
        ([1, 2], "Expected a path"),
        ({"a": [1, 2], "b": [1]}, "'a' has 2 and 'b' has 1"),
        ({"a": np.ones((2, 2))}, "must be a vector"),
        ({"a": pd.Series([1], [0]), "b": pd.Series([1], [1])}, "different indexes"),
    ]:
        with pytest.raises(DataError, match=message):
            read_table(source)


def test_workbooks(workbook):
    shifted = [["Customers"], [], *([None, *row] for row in ROWS)]
    assert_clean(read_table(workbook(notes=[["Read me"]], data=shifted)))
    path = workbook(first=ROWS[:2], second=ROWS)
    assert_clean(read_table(path, sheet="Second"))
    with pytest.raises(DataError, match=r"'first' and 'second'.*option sheet"):
        read_table(path)
    with pytest.raises(DataError, match="no sheet named 'third'"):
        read_table(path, sheet="third")
    assert len(read_observations(workbook(prices=[["a", "b"], [1, 2]], data=ROWS))) == 3


@pytest.mark.parametrize("cell", ["=A2*2", "#DIV/0!", True])
def test_a_workbook_cell_without_a_number_is_not_a_missing_reward(workbook, cell):
    with pytest.raises(DataError, match=r"'reward', row 2 \(on line 3\)"):
        read_observations(workbook(data=[["time", "reward"], [1, 1], [2, cell]]))


def test_parquet_and_polars(tmp_path):
    pd.DataFrame(EXPECTED).to_parquet(tmp_path / "table")
    assert_clean(read_table(tmp_path / "table"))
    polars = pytest.importorskip("polars")
    assert_clean(read_table(polars.DataFrame(EXPECTED)))
    assert_clean(read_table(polars.LazyFrame(EXPECTED)))


def test_a_frame_is_tidied_in_a_copy():
    source = pd.DataFrame({"x": [" 1.5", " "], "g": ["NA ", ""], "l": [[1], [2]]}, index=[7, 7])
    before = source.copy()
    frame = read_table(source)
    assert frame.iloc[0].tolist() == [1.5, "NA", [1]]
    assert frame.iloc[1].isna().tolist() == [True, True, False]
    pd.testing.assert_frame_equal(source, before)
    assert not source.attrs


def test_a_dict_of_scalars_is_one_row():
    assert read_table({"x": 0.5, "g": "A"}).to_dict("list") == {"x": [0.5], "g": ["A"]}


def test_find_column():
    frame = pd.DataFrame(columns=["Total Charges ", "x", "X", "tenure"])
    assert find_column(frame, "totalcharges") == "Total Charges "
    assert find_column(frame, "X") == "X"
    with pytest.raises(DataError, match="Did you mean 'tenure'"):
        find_column(frame, "tenur")
    with pytest.raises(DataError, match="2 columns"):
        find_column(frame, "x ")

"""A design matrix depends on the values alone: not on their storage, nor on the rows beside."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrdph_jax.data.columns import Column
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.formulas.design import Design
from rrdph_jax.support.errors import DataError, DataWarning, StorageError

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {
        "x": RNG.integers(1, 40, 24) / 4,
        "d": [0.1, 0.0, 0.7, 0.2] * 6,
        "k": [10, 2, 1] * 8,
        "g": list("ccbbaa") * 4,
        "v": ["1.10", "1.1", "1.9"] * 8,
        "flag": RNG.random(24) < 0.5,
    }
)
STATEFUL = "center(x) + scale(x):g + poly(x, 3) + bs(x, df=6)"
FORMULA = f"{STATEFUL} + flag + C(k) + C(d) + C(v) + I(d > 0.1) + I(v == '1.10') + I(k == '2')"
seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)


def reloaded(design):
    return Design.from_json(json.loads(json.dumps(design.to_json())))


def train(formula, source, weights=None):
    return reloaded(Design.train(formula, read_table(source), weights))


def rows(design, source):
    return design.matrix(read_table(source)).tolist()


def saved(write):
    def store(table, path):
        write(table, path)
        return path

    return store


def as_polars(table):
    return pl.DataFrame(table.to_dict("list"))


def narrow_polars(table):
    return as_polars(table).cast(
        {"d": pl.Float32, "k": pl.UInt8, "g": pl.Enum(sorted(set(table.g)))}
    )


def big_endian(table):
    types = {"x": ">f8", "d": ">f4", "k": ">i2", "g": "S1", "v": ">U4", "flag": "?"}
    return {name: np.array(table[name].tolist(), dtype) for name, dtype in types.items()}


def with_types(**dtypes):
    return lambda table, _: table.astype(dtypes)


TEXT_SOURCES = {
    "frame": lambda table, _: table,
    "dict": lambda table, _: table.to_dict("list"),
    "polars": lambda table, _: as_polars(table),
    "csv": saved(lambda table, path: table.to_csv(path, index=False)),
    "xlsx": saved(lambda table, path: table.to_excel(path, index=False, engine="openpyxl")),
    "parquet": saved(lambda table, path: table.to_parquet(path)),
}
STORES = TEXT_SOURCES | {
    "objects": lambda table, _: table.astype(object),
    "text": lambda table, _: table.astype(str),
    "float32": with_types(x="float32", d="float32", k="float32"),
    "float16": with_types(x="float16", d="float16", k="int8"),
    "long double": with_types(x=np.longdouble, k="uint64"),
    "nullable": with_types(x="Float64", d="Float32", k="Int16", g="string", flag="boolean"),
    "categorical": with_types(d="category", k="category", g="category", v="category"),
    "sparse": with_types(x="Sparse[float64]", d="Sparse[float32]", k="Sparse[int64]"),
    "arrow": lambda table, _: pa.table(table.astype({"d": "float32"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow dictionary": with_types(g=pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "big-endian": lambda table, _: big_endian(table),
    "narrow polars": lambda table, _: narrow_polars(table),
    "narrow parquet": saved(lambda table, path: narrow_polars(table).write_parquet(path)),
    "decimal commas": saved(lambda table, path: table.to_csv(path, sep=";", decimal=",")),
    "printed": saved(lambda table, path: path.write_text(table.to_string())),
}


@pytest.mark.parametrize("store", STORES)
def test_nothing_depends_on_how_a_covariate_is_stored(store, tmp_path):
    expected = Design.train(FORMULA, TABLE)
    source = STORES[store](TABLE, tmp_path / "table.xlsx")
    design = train(FORMULA, source)
    assert design.terms == expected.terms
    for trained, given_rows in [(design, source), (design, TABLE), (expected, source)]:
        np.testing.assert_allclose(rows(trained, given_rows), expected.matrix(TABLE), atol=1e-12)


@pytest.mark.parametrize("store", TEXT_SOURCES)
@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10", "beta"],
        ["1.1", "1.10"],
        ["1.10", "1.9"],
        ["007", "7"],
        ["1000", "1e3"],
        ["+1", "1", "1.0"],
        ["$5", "5"],
        ["1.0", "TRUE", "maybe"],
    ],
    ids=" ".join,
)
def test_labels_that_look_like_numbers(labels, store, tmp_path):
    def source(cells):
        return TEXT_SOURCES[store](pd.DataFrame({"v": cells, "n": 1}), tmp_path / "table.xlsx")

    comparisons = " + ".join(f"I(v == '{label}')" for label in labels)
    design = train(f"0 + C(v) + {comparisons}", source(labels))
    assert design.levels["C(v)"] == labels
    expected = np.tile(np.eye(len(labels)), 2).tolist()
    assert rows(design, source(labels)) == expected
    assert [rows(design, source([label]))[0] for label in labels] == expected


def test_a_label_is_not_taken_for_another_of_its_value():
    design = train("0 + C(v)", {"v": ["1.1", "1.2"]})
    with pytest.raises(DataError, match=r"'1.10' is not one of the model's categories"):
        rows(design, {"v": ["1.10"]})
    assert rows(design, {"v": [1.1]}) == [[1, 0]]
    # Where the categories were numbers, any way to write one will do.
    assert rows(train("0 + C(v)", {"v": [1.1, 2]}), {"v": ["1.10", "2,0"]}) == [[1, 0], [0, 1]]
    assert train("0 + C(v)", {"v": ["10.0", "2.0"]}).terms == ("C(v)[2]", "C(v)[10]")


def test_a_stored_number_stands_for_a_label_only_if_just_one_fits():
    design = train("0 + C(v)", {"v": ["01", "001", "02"]})
    assert rows(design, {"v": [2]}) == [[0, 0, 1]]
    with pytest.raises(DataError, match="not one of the model's categories"):
        rows(design, {"v": [1]})
    with pytest.raises(DataError, match=r"stored as a number.*'1.10'"):
        rows(train("I(v == '1.10')", {"v": ["1.10", "beta"]}), {"v": [1.1]})


def test_two_columns_of_labels_are_compared_as_labels():
    source = {"a": ["1.1", "1.10", "x"], "b": ["1.10", "1.10", "y"]}
    design = train("0 + I(a == b)", source)
    assert rows(design, source) == [[0], [1], [0]]
    assert rows(design, {"a": "1.1", "b": "1.10"}) == [[0]]
    amounts = {"a": ["$5", "$6"], "b": ["5.00", "7.00"]}
    assert rows(train("0 + I(a == b)", amounts), amounts) == [[1], [0]]


def test_groups_are_named_as_written():
    column = Column.of(read_table({"v": ["1.10", "1.9", "1.10"]}), "v", str)
    assert column.cells.distinct == ["1.10", "1.9"]


def test_labels_can_be_kept_as_text():
    source = {"kids": ["None", "1", "3+"], "k": ["1", "2", "1"]}
    design = train("0 + C(kids) + C(k)", source)
    assert design.label_variables == ("kids",)
    frame = read_table({"kids": ["None", "1"], "k": ["1", "2"]}, labels=design.label_variables)
    assert rows(design, frame) == rows(design, source)[:2]


CELLS = ["1.234", "1,234", "0,5", "0.5", "1.200", "35", "1.1", "1.10", "7", "007", "1e3", "1000"]
CELLS += ["1.0", "1", "TRUE", "true", "false", "beta", "7%", "$7"]


@pytest.mark.filterwarnings("ignore:No row has")
@pytest.mark.parametrize("formula", ["x", "C(x)", "I(x == '1.1') + I(x in ['7', '1'])", "I(x > 2)"])
@seeded
@given(
    st.sampled_from([[1.1, 7.0, 1.234], ["0,5", "1.234"], ["0.5", "1,234"], ["1.1", "7"], CELLS]),
    st.lists(st.sampled_from(CELLS), min_size=2, max_size=4),
)
def test_a_row_does_not_depend_on_the_rows_beside_it(formula, training, cells):
    """The other rows may turn a result into an error or back, but never into another result."""
    try:
        design = train(formula, {"x": training})
    except DataError:
        design = train(formula, {"x": [1, 2]})
    results = set()
    for others in [[], cells[1:], *([other] for other in ("0,5", "0.5", "beta", "1.10"))]:
        try:
            results.add(tuple(rows(design, {"x": [cells[0], *others]})[0]))
        except DataError:
            continue
    assert len(results) <= 1


def test_the_decimal_mark_is_that_of_training(tmp_path):
    def file(text):
        (tmp_path / "a.csv").write_text(text)
        return tmp_path / "a.csv"

    commas = train("0 + x", file("x;n\n1.234;1\n0,5;1\n"))
    assert rows(commas, file("x;n\n1.234;1\n")) == rows(commas, {"x": "1.234"}) == [[1234]]
    assert rows(commas, file("x,n\n1.234,1\n")) == rows(commas, {"x": 1.234}) == [[1.234]]
    stored = train("0 + x", {"x": [0.5, 2]})
    assert rows(stored, file("x;n\n1.234;1\n0,5;1\n")) == [[1234], [0.5]]
    mixed = {"x": ["1.234", "0,5"]}
    with pytest.raises(DataError, match=r"row 1: '1.234' is ambiguous"):
        rows(stored, mixed)
    assert stored.matrix(read_table(mixed, decimal=",")).tolist() == [[1234], [0.5]]


@pytest.mark.parametrize("dtype", ["float32", "float16"])
@pytest.mark.parametrize(
    "expression",
    [
        *(f"d {sign} 0.{digit}" for sign in ("<", "<=", "==", "!=", ">=", ">") for digit in "17"),
        *["0.1 < d", "-d >= -0.1", "d * 100 > 10", "abs(d - 0.2) <= 0.1", "d > 1 / 10"],
        *["np.floor(d * 10)", "np.ceil(d * 10)", "np.sign(d - 0.1)", "d // 0.1", "d * flag > 0.1"],
    ],
)
def test_narrow_floats_fall_on_the_side_that_pandas_picks(expression, dtype):
    frame = pd.DataFrame({"d": np.arange(11) / 10, "flag": True}).astype({"d": dtype})
    expected = eval(expression, {"np": np, **frame}).astype(float)
    design = train(f"0 + I({expression})", frame)
    assert rows(design, frame) == expected.to_frame().to_numpy().tolist()
    # One row of a frame, as a dict, holds the same floats widened.
    assert rows(design, frame.iloc[1].to_dict()) == [[expected[1]]]


def test_narrow_floats_in_lists_categories_and_bounds():
    source = {"d": np.array([0, 0.1, 0.2], "float32")}
    design = train("0 + I(d in [0.1, 0.3]) + C(d, levels=[0.2, 0.1, 0]) + d", source)
    assert rows(design, {"d": np.float32(0.1)}) == [[1, 0, 1, 0, float(np.float32(0.1))]]
    assert train("0 + C(d * 3)", source).levels["C(d * 3)"] == ["0", "0.3", "0.6"]
    assert rows(train("0 + bs(d, upper_bound=0.2)", source), source)[2] == [0, 0, 1]
    assert rows(train("0 + I(d > 0.1)", source), {"d": 0.1 + 1e-12}) == [[1]]


@pytest.mark.parametrize("share", [1e-300, 1e-9, 1 / 24, 1.00002 / 24, 0.5, 0.999])
def test_equal_shares_count_as_weights_of_one(share):
    design = Design.train(STATEFUL, TABLE, np.full(24, share))
    expected = Design.train(STATEFUL, TABLE).matrix(TABLE)
    np.testing.assert_allclose(design.matrix(TABLE), expected, atol=1e-12)


def test_unequal_shares_give_the_weighted_deviation():
    shares = RNG.dirichlet(np.ones(24))
    variance = np.cov(TABLE.x, aweights=shares, ddof=0) * 24 / 23
    for total in (0.01, 1, 1.0001, 1 / shares.max()):
        _, deviation = Design.train("scale(x)", TABLE, shares * total).state["scale(x)"]
        assert deviation == pytest.approx(np.sqrt(variance), rel=1e-12)


@seeded
@given(st.lists(st.integers(0, 3), min_size=12, max_size=12), st.sampled_from([1, 0.25, 1e-3]))
def test_weight_two_equals_two_rows_and_weight_zero_none(counts, rest):
    weights = np.array([rest] * 12 + counts)
    copies = np.array([1] * 12 + counts)
    expanded = TABLE.loc[TABLE.index.repeat(copies)]
    expected = Design.train(FORMULA, expanded, np.minimum(weights, 1).repeat(copies))
    design = Design.train(FORMULA, TABLE, weights)
    assert design.terms == expected.terms
    np.testing.assert_allclose(design.matrix(expanded), expected.matrix(expanded), atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "counted", "weightless", "is_kept"),
    [
        ("x", ["b", "c"], "a", False),
        ("x", ["b", "c"], "c", True),
        ("C(x, contr.sum)", [1, 2], 3, False),
        ("C(x)", ["10", "2"], "beta", False),
        ("C(x)", ["1.0", "2.0"], "1.00", True),
        ("x", ["1.5", "2"], "unknown", False),
        ("x", ["TRUE", "FALSE"], "maybe", False),
        ("x", [1, 2], np.inf, False),
        ("log(x)", [1, 2], -1, False),
        ("bs(x, df=4)", [1, 2, 4], 9, False),
        ("bs(x, df=4) + scale(x)", [1, 2, 4], 3, True),
        ("poly(x, 2)", [1, 2, 4], 1e300, False),
        ("I(x == 'a b')", ["a b", "c"], "A-B", False),
    ],
)
def test_nothing_is_learnt_from_a_row_of_weight_zero(formula, counted, weightless, is_kept):
    frame = read_table({"x": [weightless] * 5 + counted})
    weights = np.array([0] * 5 + [1] * len(counted))
    expected = train(formula, {"x": counted})
    design = Design.train(formula, frame, weights)
    assert design == expected
    kept = design.rows_to_keep(frame, weights)
    assert kept.tolist() == [is_kept] * 5 + [True] * len(counted)
    assert design.matrix(frame[kept])[-len(counted) :].tolist() == rows(expected, {"x": counted})


def test_weights_decide_whether_text_is_mostly_numbers():
    frame = read_table({"x": ["1", "2", "many"]})
    assert Design.train("x", frame, [1, 1, 3]).levels == {"x": ["1", "2", "many"]}


@pytest.mark.parametrize(
    ("term", "levels", "cells", "expected"),
    [
        ("C(x)", ["0.5", "2"], ["0.50", "2.0"], [0, 1]),
        ("C(x)", ["0.5", "1234"], ["0,5", "1.234"], [0, 1]),
        ("C(x)", ["1.1", "2"], ["1.1", "1.10", "2"], [0, 0, 1]),
        ("C(x)", ["1.1", "1.10", "beta"], ["1.10"], [1]),
        ("C(x)", ["0", "0.10000000149011612"], np.float32([0, 0.1]), [0, 1]),
        ("C(x)", ["b'a'", "b'b'"], np.array([b"a", b"b"]), [0, 1]),
        ("I(x == '1')", None, ["1.0", "2.0"], [1, 0]),
        ("I(x > 0.1)", None, np.float32([0, 0.1]), [0, 1]),
        ("x", None, ["0,5", "1.234"], [0.5, 1234]),
    ],
)
def test_a_design_saved_without_conventions(term, levels, cells, expected):
    names = [f"{term}[T.{level}]" for level in levels[1:]] if levels else [term]
    old = {"formula": term, "terms": ["Intercept", *names], "state": {}}
    old["levels"] = {term: levels} if levels else {}
    design = Design.from_json(old)
    assert [row[1] for row in rows(design, {"x": cells})] == expected
    assert design.to_json() == old


@pytest.mark.parametrize("damage", [{"kind": "other"}, {"mark": ";"}, {"bits": 8}, None])
def test_damaged_conventions(damage):
    design = Design.train("x", TABLE).to_json()
    design["conventions"] = {"x": design["conventions"]["x"] | damage} if damage else {}
    with pytest.raises(StorageError, match="damaged"):
        Design.from_json(design)


def test_an_error_about_cells_can_leave_a_worker_process():
    with pytest.raises(DataError) as caught:
        Design.train("log(d)", TABLE)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("source", "terms"),
    [
        ({"v": ["1.00", "2.50", "10.00"]}, ["2.5", "10"]),
        ({"v": ["$1.50", "$2", "$10"]}, ["2", "10"]),
        ({"v": ["5%", "10%"]}, ["0.1"]),
        (pl.DataFrame({"v": pl.Series(["z", "b", "m"], dtype=pl.Categorical)}), ["b", "m"]),
    ],
)
def test_terms_keep_their_released_names(source, terms):
    assert train("C(v)", source).terms[1:] == tuple(f"C(v)[T.{term}]" for term in terms)


def test_times_of_day_are_categories_with_a_warning():
    with pytest.warns(DataWarning, match="times of day or durations"):
        assert train("v", {"v": ["9:00", "17:30"]}).terms == ("Intercept", "v[T.9:00]")

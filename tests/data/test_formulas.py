"""Design matrices: equal to formulaic's where it is right, and guarded where it is not."""

import json
import re
import sys
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.formulas import syntax
from rrdph_jax.data.formulas.design import Design, check_formula, formula_variables
from rrdph_jax.data.reader import read_observations
from rrdph_jax.data.usable import rows_for_model
from rrdph_jax.support.errors import DataError, DataWarning, FormulaError, StorageError

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(0.5, 3, 30),
        "z": RNG.normal(size=30),
        "g": list("BAC") * 10,
        "h": list("uv") * 15,
        "k": [10, 2, 2, 1, 1] * 6,
        "flag": RNG.random(30) < 0.5,
        "my col": RNG.normal(size=30),
    }
)
STATEFUL = ["center(x) + scale(z):g", "poly(x, 3)", "bs(x, df=6)", "scale(np.log(x), ddof=0)"]
FORMULAS = [
    *STATEFUL,
    "1",
    "~ x + flag",
    "0 + g + h",
    "g * h * x",
    "g / x + g:h",
    "(g + h + z)**2",
    "C(k) + C(flag)",
    "C(g, contr.treatment('B')) + C(h, contr.sum):x + x",
    "C(g, levels=['C', 'B', 'A']) + C(k, contr.sum)",
    "I(g != 'A') + I((x > 1) & ~(h == 'u')) + {x**2 / 3 - z}",
    "`my col` + I(`my col` * 2)",
    "log(x) + np.where(z > 0, x, 0) + np.maximum(x, 1)",
    "0 + bs(x, 4) + bs(k, df=6) + bs(z, df=4, degree=1, lower_bound=-9, upper_bound=9):h",
    "0 + C(g, Sum):x + C(k, Treatment(2)) + C(x > 1) + C(k // 2)",
    "g %in% h + x * z - z + flag:g + I(z % 1) + I(flag / 2) + I(g == h) + I(scale(x)**2)",
    "poly(x, 2, raw=False):h + bs(x, knots=[1, 2], degree=2)",
]
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def assert_like_formulaic(formula):
    expected = formulaic.model_matrix(formula, FRAME)
    design = Design.train(formula, FRAME)
    assert design.terms == tuple(expected.columns)
    np.testing.assert_allclose(design.matrix(FRAME), expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("formula", FORMULAS)
def test_agrees_with_formulaic(formula):
    assert_like_formulaic(formula)


ODD = FRAME.assign(
    a=FRAME.flag,
    b=FRAME.x > 1,
    narrow=np.float32([0, 0.1, 0.2] * 10),
    small=np.int8([100, 120, 3] * 10),
    true_text=["true", "false"] * 15,
    unused=pd.Categorical(list("cb") * 15, categories=list("cba")),
    digits=["10", "2", "1"] * 10,
    answers=["Yes", "no", "YES"] * 10,
    padded=["a", "a ", "b"] * 10,
    constant="a",
    dates=["2020-01-31", "2020-02-29"] * 15,
)
# The same numbers as formulaic's, under these names.
RENAMED = {
    "poly(x, 2, raw=True)": ["poly(x, 2, raw=True)[1]", "poly(x, 2, raw=True)[2]"],
    "Q('my col')": ["my col"],
    "C(k / 2)": ["C(k / 2)[T.1]", "C(k / 2)[T.5]"],
    "C(narrow)": ["C(narrow)[T.0.1]", "C(narrow)[T.0.2]"],
    "true_text": ["true_text"],
}
# These columns, where formulaic gives others.
OTHER_VALUES = {
    "I(a + b)": [1 * ODD.a + 1 * ODD.b],
    "I(-a)": [-1 * ODD.a],
    "I(small * 2)": [[200, 240, 6] * 10],
    "unused": [ODD.unused == "b"],
    "digits": [[10, 2, 1] * 10],
    "C(digits)": [ODD.digits == "2", ODD.digits == "10"],
    "I(digits == 2)": [ODD.digits == "2"],
    "I(k == '2')": [ODD.k == 2],
    "answers": [ODD.answers != "no"],
    "padded": [ODD.padded == "b"],
    "bs(x, knots=[2, 1])": formulaic.model_matrix("0 + bs(x, knots=[1, 2])", ODD).to_numpy().T,
}
ONLY_HERE = {
    "X": [ODD.x],
    "sqrt(x)": [ODD.x**0.5],
    "I(a and not b)": [ODD.a & ~ODD.b],
    "I(1 < x < 2)": [ODD.x.between(1, 2)],
    "I(g in ['A', 'B'])": [ODD.g != "C"],
    "I(a - b)": [1 * ODD.a - 1 * ODD.b],
    "I(k ** -1)": [1 / ODD.k],
}
ONLY_IN_FORMULAIC = [
    *["I(~k)", "I(g > 'A')", "C(g, levels=['A', 'B'])", "constant", "dates", "log(k - 1)", "x**2"],
    *["2:x", "0", "C(g, contr.helmert)", "scale(x, center=False)", "I(x - x.mean())"],
]


def test_the_manual_lists_the_differences_that_are_tested():
    manual = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")
    table = manual.partition("### Differences from formulaic")[2]
    listed = re.findall(r"^\| `(.+?)` \|", table, flags=re.MULTILINE)
    assert listed == [*RENAMED, *OTHER_VALUES, *ONLY_HERE, *ONLY_IN_FORMULAIC]


@pytest.mark.parametrize("formula", RENAMED)
def test_names_that_differ_from_formulaic(formula):
    theirs = formulaic.model_matrix(formula, ODD)
    design = Design.train(formula, ODD)
    assert design.terms == ("Intercept", *RENAMED[formula]) != tuple(theirs.columns)
    np.testing.assert_allclose(design.matrix(ODD), theirs.to_numpy(float))


@pytest.mark.parametrize("formula", OTHER_VALUES | ONLY_HERE)
def test_values_that_differ_from_formulaic(formula):
    ours = Design.train(formula, ODD).matrix(ODD)
    expected = np.column_stack([np.ones(30), *(OTHER_VALUES | ONLY_HERE)[formula]])
    np.testing.assert_allclose(ours, expected, atol=1e-12)
    if formula in ONLY_HERE:
        with pytest.raises(formulaic.errors.FactorEvaluationError):
            formulaic.model_matrix(formula, ODD)
    else:
        theirs = formulaic.model_matrix(formula, ODD).to_numpy(float)
        assert theirs.shape != ours.shape or not np.allclose(theirs, ours)


@pytest.mark.parametrize("formula", ONLY_IN_FORMULAIC)
def test_formulas_that_only_formulaic_takes(formula, recwarn):
    assert len(formulaic.model_matrix(formula, ODD)) == 30
    with pytest.raises((DataError, FormulaError)):
        Design.train(formula, ODD)


@seeded
@given(
    st.sampled_from("01"),
    st.lists(st.lists(st.sampled_from(["g", "h", "C(k)", "x"]), min_size=1), min_size=1),
)
def test_any_interactions_agree_with_formulaic(intercept, terms):
    assert_like_formulaic(" + ".join([intercept, *map(":".join, terms)]))


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_saved_design_gives_the_same_rows_for_any_subset(formula):
    design = Design.train(formula, FRAME)
    loaded = Design.from_json(json.loads(json.dumps(design.to_json(), allow_nan=False)))
    assert loaded == design
    assert hash(loaded) == hash(design)
    for rows in ([0], [5, 3, 3], []):
        np.testing.assert_array_equal(loaded.matrix(FRAME.iloc[rows]), design.matrix(FRAME)[rows])


@pytest.mark.parametrize("formula", STATEFUL)
def test_weight_two_equals_two_rows(formula):
    weights = np.arange(30) % 3 + 1
    repeated = Design.train(formula, FRAME.loc[FRAME.index.repeat(weights)])
    weighted = Design.train(formula, FRAME, weights)
    np.testing.assert_allclose(weighted.matrix(FRAME), repeated.matrix(FRAME), atol=1e-12)


def test_the_intercept_needs_neither_columns_nor_formulaic(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    syntax._parse.cache_clear()
    frame = pd.DataFrame(index=range(2))
    assert Design.train("1", frame).matrix(frame).tolist() == [[1.0], [1.0]]


def test_variables():
    formula = "np.log(x) + C(g, Treatment(reference='A')):x + I(`class` > Q('a b')) + scale + a.b"
    assert set(formula_variables(formula)) == {"x", "g", "class", "a b", "scale", "a.b"}


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
def test_levels_are_those_of_training(dtype):
    design = Design.train("g", FRAME.astype({"g": dtype}))
    assert design.terms == ("Intercept", "g[T.B]", "g[T.C]")
    reordered = pd.DataFrame({"G ": pd.Categorical(["B", "C"], categories=["C", "B"])})
    assert design.matrix(reordered).tolist() == [[1, 1, 0], [1, 0, 1]]
    with pytest.raises(DataError, match="'g', row 2: 'Z' is not one of the model's categories"):
        design.matrix(pd.DataFrame({"g": ["A", "Z"]}, dtype=dtype))
    with pytest.raises(DataError, match="no column 'g'"):
        design.matrix(FRAME[["x"]])


@pytest.mark.parametrize("values", [[2, 1], [2.0, 1.0], ["2", "1"]])
def test_a_trained_categorical_may_arrive_as_numbers(values):
    design = Design.train("k", pd.DataFrame({"k": pd.Categorical(["1", "2"])}))
    assert design.matrix(pd.DataFrame({"k": values})).tolist() == [[1, 1], [1, 0]]


def test_yes_and_no_in_any_case():
    frame = pd.DataFrame({"a": ["Yes", "no", "YES", "No"]})
    design = Design.train("a + I(a == 'yes')", frame)
    assert design.matrix(frame).tolist() == [[1, 1, 1], [1, 0, 0]] * 2


def test_a_comparison_is_one_column_and_does_not_hide_a_gap():
    formula = "I(Contract != 'Month-to-month')"
    source = {"time": 1, "reward": 1, "Contract": ["Month-to-month", " ", "Two year"]}
    data = read_observations(source)
    with pytest.raises(DataError, match="'Contract', row 2: the cell is missing"):
        Design.train(formula, data.covariates)
    with pytest.warns(DataWarning, match="row 2"):
        frame = rows_for_model(data, variables=formula_variables(formula)).covariates
    design = Design.train(formula, frame)
    assert design.terms == ("Intercept", formula)
    assert design.matrix(frame).tolist() == [[1, 0], [1, 1]]
    with pytest.raises(DataError, match="spelt differently"):
        design.matrix(pd.DataFrame({"Contract": ["Month-to-month", "month to month"]}))
    with pytest.warns(DataWarning, match="Did you mean 'Two year'"):
        Design.train("I(Contract == 'Two years')", frame)


def test_membership_and_chained_comparisons():
    matrix = Design.train("0 + I(g in ['A', 'B']) + I(1 < x <= 2 or not flag)", FRAME).matrix(FRAME)
    np.testing.assert_array_equal(matrix[:, 0], FRAME.g != "C")
    np.testing.assert_array_equal(matrix[:, 1], FRAME.x.between(1, 2) | ~FRAME.flag)


def test_a_dirty_number_is_not_a_level(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1.5,1\n2,1\nabout 3,1\n4,1\n")
    frame = read_table(tmp_path / "a.csv").iloc[1:]
    with pytest.raises(DataError, match=r"'x', row 3: 'about 3' cannot be read.*C\(x\)"):
        Design.train("x", frame)
    assert len(Design.train("C(x)", frame).terms) == 3
    assert Design.train("x", frame.drop(2)).matrix(frame.drop(2)).tolist() == [[1, 2], [1, 4]]


@pytest.mark.parametrize(
    ("formula", "values", "message"),
    [
        ("x", [1, np.nan], "'x', row 2: the cell is missing"),
        ("x", [1, np.inf], "row 2: inf is not a finite number"),
        ("log(x)", [1, 0], r"log\(x\) is not a finite number in row 2"),
        ("I(log(x) > 0)", [1, -1], r"log\(x\) is not a finite number in row 2"),
        ("I(x * 9**9**9)", [1, 2], "not a finite number"),
        ("I(x + 1)", ["a", "b"], "'a' cannot be read as a number"),
        ("I(x > '1')", [1, 2], "compared as text"),
        ("scale(x)", [1, 1], "at least 2 different values"),
        ("poly(x, 1000000)", [1, 2], "degree must be"),
        ("bs(x, upper_bound=1.5)", [1, 2], "row 2. A spline"),
        ("x", ["a", "a"], "only the category 'a'"),
        ("x", ["2024-01-02", "2024-01-03"], "holds dates"),
        ("x", [f"id{i}" for i in range(200)], "200 different texts"),
        ("C(x, contr.treatment('c'))", ["a", "b"], "reference category 'c'"),
    ],
)
def test_unsuitable_data(formula, values, message):
    with pytest.raises((DataError, FormulaError), match=message):
        Design.train(formula, pd.DataFrame({"x": values}))


@pytest.mark.parametrize(
    "formula",
    [
        *["", "0", "x +", "y ~ x", "x | g", ".", "I(x", "I(x +)", "`x", "my col", "2:x", None],
        *["x**2", "I(x^2)", "(x + z)**99", "I(x > 1 & z < 2)", "lag(x)", "log(x, z)", "log()"],
        *["print(x)", "np.load('a')", "x.mean()", "I(x.real)", "I(x[0])", "I(lambda: 1)"],
        *["I([a for a in x])", "I(f'{x}')", "C(x, levels=list(z))", "C(x, print(1))", "log(*x)"],
        *["scale(x, ddof=print(1))", "I(x in [print(1)])", "scale(x, learn=1)"],
    ],
)
def test_refused_formulas(formula):
    with pytest.raises(FormulaError):
        check_formula(formula)


@pytest.mark.parametrize(
    "damage",
    [
        {"formula": "print(x)"},
        {"formula": None},
        {"terms": ["Intercept"]},
        {"levels": {}},
        {"levels": {"g": "ABC"}},
        {"levels": None},
        {"state": {}},
        {"state": {"scale(x)": [1.0]}},
        {"state": {"scale(x)": [1.0, "2"]}},
        {"state": {"scale(x)": [1.0, float("nan")]}},
    ],
)
def test_a_damaged_design(damage):
    with pytest.raises(StorageError, match="damaged"):
        Design.from_json(Design.train("g + scale(x)", FRAME).to_json() | damage)

"""A column's name changes nothing."""

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.cli.parsing import parse_names
from rrdph_jax.data.formulas.design import Design
from rrdph_jax.data.formulas.syntax import as_written
from rrdph_jax.fitting.selection.covariates import columns_of, places_of
from rrdph_jax.models.centres import make_penalty
from rrdph_jax.models.setup import set_up
from tests.support.examples import SMALL_MODEL, small_table

AWKWARD = ["Nº", "Intercept", "cafe\u0301", "a`b", "`", "``x``", "ﬁle", "m²", "µ", "\uff38", "月"]
AWKWARD += ["lambda", "None", "log", "C", "offset", "np", "1", "0", "state", "_quoted_0_", "~"]
AWKWARD += ["x:z", "z[T.b]", "a, b", "it's", 'say "a"', "a\\b", "f(x)", "a\nb", "1 + z", "Q('z')"]


def names(seed):
    """The awkward names, and some drawn from their characters."""
    rng, characters = np.random.default_rng(seed), sorted(set("".join(AWKWARD)))
    drawn = ("".join(rng.choice(characters, rng.integers(1, 6))) for _ in range(40))
    return [*AWKWARD, *(x for x in drawn if x.strip().lower() not in ("", "z"))]


def table_with(name, values):
    """Beside the column stand others that its name could be mistaken for."""
    rng = np.random.default_rng(0)
    decoys = {x: rng.normal(size=len(values)) for x in ("No", "café", "a", "b", "file", "m2", "z")}
    outcomes = {"time": rng.integers(1, 6, len(values)), "reward": rng.integers(1, 9, len(values))}
    return pd.DataFrame(decoys | outcomes | {name: values})


@pytest.mark.parametrize("formula", ["{0} * z", "log({0}) + offset({0})", "C({0}):z", "0 + {0}"])
def test_a_formula_gives_the_same_columns(formula):
    values = np.arange(12) % 3 + 1.0
    plain = table_with("x", values)
    expected = Design.train(formula.format("x"), plain)
    for name in names(0):
        frame = table_with(name, values)
        found = Design.train(formula.format(as_written(name)), frame)
        found = Design.from_json(found.to_json())
        np.testing.assert_array_equal(found.matrix(frame), expected.matrix(plain), err_msg=name)
        np.testing.assert_array_equal(found.offset(frame), expected.offset(plain), err_msg=name)
        assert ("Intercept" in found.terms) == ("Intercept" in expected.terms), name


def test_a_penalty_is_the_same():
    def penalty(name):
        formula = f"{as_written(name)} * z"
        model = rr.IEM(2, formula, law="poisson", reward_effects=formula)
        setup = set_up(model, table_with(name, np.arange(12) % 3 + 5.0))
        return make_penalty(setup.family, setup.data, 3.0).at(np.arange(len(setup.held)) / 10)

    np.testing.assert_allclose([penalty(name) for name in AWKWARD], penalty("x"), rtol=1e-12)


def test_the_search_takes_the_column_that_was_named():
    values = np.arange(12) % 2
    for name in names(1):
        rows = rr.read_observations(table_with(name, values))
        (term,) = places_of([name], rows, rows).moves
        matrix = Design.train(term.text, rows.covariates).matrix(rows.covariates)
        np.testing.assert_array_equal(matrix[:, 1], values, err_msg=name)
        assert columns_of(rows, [name]) == [name]
        assert parse_names(f"{as_written(name)},z") == [name, "z"]


@pytest.mark.parametrize("name", ["Intercept", "Nº", "a`b", "x:z"])
def test_a_fit_and_its_answers_are_the_same(name, small_fit, tmp_path):
    formula = f"1 + {as_written(name)}"
    model = rr.IEM(3, formula, formula, SMALL_MODEL.reward_model)
    table = pd.DataFrame(small_table()).rename(columns={"x": name})
    rr.fit(model, rr.read_observations(table, event="event"), init=small_fit.params).save(
        tmp_path / "fit.json"
    )
    found = rr.load(tmp_path / "fit.json")
    for ask in (lambda x, _: x.levels(), lambda x, column: x.predict({column: [0, 1]})):
        np.testing.assert_allclose(ask(found, name), ask(small_fit, "x"), rtol=1e-3)


def test_a_name_that_python_would_respell_needs_backticks():
    with pytest.raises(rr.FormulaError, match="put backticks around Nº"):
        Design.train("log(Nº)", table_with("Nº", [1.0, 2.0]))


def test_simulating_does_not_overwrite_a_covariate_in_silence():
    params = {"inertia": [0.0, 1.0], "escalation": [0.0], "reward": [0.0, 0.0]}
    with pytest.warns(rr.DataWarning, match="'time'"):
        rr.simulate(rr.IEM(2, "time"), params, {"time": [0.5, 1.5]})

"""Which models are nested. That needs no estimates, so most of these fits are never run."""

import dataclasses
import itertools
import json

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.fitting.nesting import is_nested
from rrdph_jax.inference.uncertainty.standard_errors import structural
from rrdph_jax.models.family import Geometry
from rrdph_jax.models.setup import set_up
from rrdph_jax.models.spans import outcome_mixer
from rrdph_jax.results.storage import saved_files
from rrdph_jax.results.storage.digests import fingerprint, own_setup, sketch
from tests.support.examples import small_table

TABLE = pd.DataFrame(small_table()).assign(
    x=np.arange(400) % 20 - 10,
    year=lambda t: 2010 + t.x,
    stamp=lambda t: 1.6e9 + 86400 * 30 * t.x,
    g=np.arange(400) // 20 % 2,
)
X = ("inertia", "x")


@pytest.fixture
def posed(small_fit):
    """Makes a fit of any model, whose log-likelihood is the higher the more parameters it has."""

    def make(model, fixed=None, table=TABLE, **columns):
        model = rr.IEM(2, model, "1", "linear") if isinstance(model, str) else model
        setup = set_up(model, rr.read_observations(table, **columns), fixed)
        values = np.zeros(len(setup.held)) if isinstance(model, rr.IEM) else None
        theta = setup.family.theta(values, setup.held)
        size = setup.basis.shape[1]
        nothing = np.zeros((size, 0))
        return dataclasses.replace(
            small_fit,
            family=setup.family,
            held=setup.held,
            theta=theta,
            data=setup.data,
            columns=setup.data.columns,
            fingerprint=fingerprint(setup),
            n_params=size,
            log_likelihood=size - 100.0,
            optima=small_fit.optima.iloc[:1, :5].assign(
                **{f"{block} [{term}]": 0.0 for block, term in setup.family.labels}
            ),
            structure=structural(setup.basis, Geometry(size, nothing, nothing)),
            information=lambda: np.eye(size),
        )

    return make


@pytest.fixture
def loaded(tmp_path):
    def load(fit, *, with_sketch=True):
        path = tmp_path / "fit.json"
        fit.save(path)
        if not with_sketch:
            entries = json.loads(path.read_text())
            del entries["sketch"]
            path.write_text(json.dumps(entries | {"checksum": saved_files.checksum(entries)}))
        return rr.load(path)

    return load


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        (("1",), ("x",), True),
        (("x",), ("year + I(year**2)",), True),
        (("x + I(x**2)",), ("stamp + I(stamp**2) + g",), True),
        (("stamp + I(stamp**2)",), ("poly(x, 3)",), True),
        (("C(g) + year",), ("0 + C(g) + C(g):stamp",), True),
        (("x + year",), ("x + g + I(x**2)",), True),
        (("g",), ("x + I(x**3)",), False),
        (("g",), ("stamp + I(stamp**2)",), False),
        (("I(stamp**2)",), ("stamp + g",), False),
        (("I(1e-20 * g)",), ("x + I(x**2)",), False),
        (("x", {X: 0.2, "escalation": 0}), ("x", {X: 0}), False),
        (("x", {X: 0.2, "escalation": 0}), ("x", {X: 0.201}), False),
        (("x", {X: 0.2, "escalation": 0}), ("x", {X: 0.2}), True),
        (("x", {X: 0.2, "escalation": 0}), ("year", {("inertia", "year"): 0.2}), True),
        (("x", {X: 0.2, "escalation": 0}), ("1",), False),
        (("x", {X: 0, "escalation": 0}), ("1",), True),
        (("1",), ("x + g", {X: 0.2}), False),
        (("1",), ("x + year + g", {X: 0.2}), True),
        (("1",), ("x + g", {"escalation": 0}), False),
        (("1", {"reward": [0, 1]}), ("x", {("reward", "state"): 2}), False),
        ((rr.IEM(2, reward_model="constant"),), ("x + g", {("reward", "state"): 0}), True),
        ((rr.IEM(2, reward_model="constant"),), ("x + g", {("reward", "state"): 1}), False),
        ((rr.IEM(3, reward_model="linear"),), (rr.IEM(3),), True),
        ((rr.IEM(3),), (rr.IEM(3, "x + g", reward_model="linear"),), False),
        ((rr.IEM(3, reward_model="linear"),), ("x",), False),
    ],
)
def test_fresh_and_loaded_fits_give_one_answer(small, large, nested, posed, loaded):
    restricted = posed(*small)
    full = posed(*large, table=TABLE[::-1])
    for pair in itertools.product([restricted, loaded(restricted)], [full, loaded(full)]):
        if nested:
            assert rr.likelihood_ratio_test(*pair).df == full.n_params - restricted.n_params
        else:
            with pytest.raises(rr.ParameterError, match="not nested in the second:"):
                rr.likelihood_ratio_test(*pair)


def test_a_name_that_stands_for_another_column_is_not_nested(posed):
    other = TABLE.assign(x=np.random.default_rng(0).permutation(TABLE.x))
    assert not is_nested(posed("x", table=other), posed("x + g"), None)


def test_a_covariate_that_the_outcomes_cannot_tell_from_a_constant(posed, loaded):
    twice = pd.concat([TABLE.assign(g=0), TABLE.assign(g=1)], ignore_index=True)
    small, other, large = (posed(f, table=twice) for f in ("g", "x + I(x**2)", "g * x"))
    assert not is_nested(loaded(small), loaded(other), None)
    assert is_nested(loaded(small), loaded(large), None)


def test_a_file_without_a_sketch_is_judged_by_its_terms(posed, loaded):
    def old(*arguments):
        return loaded(posed(*arguments), with_sketch=False)

    assert rr.likelihood_ratio_test(old("x"), old("x + g")).df == 1
    assert rr.likelihood_ratio_test(old("x + g", {X: 0.2}), posed("x + g")).df == 1
    for pair in [(old("g"), old("x + I(x**3)")), (old("x", {X: 0.2}), old("x + g", {X: 0.1}))]:
        with pytest.raises(rr.ParameterError, match="data="):
            rr.likelihood_ratio_test(*pair)


def test_the_rows_settle_what_too_few_outcomes_cannot(posed, loaded):
    few = TABLE.assign(time=1 + (TABLE.time > 3), reward=0)
    large = posed("x + I(x**2) + I(x**3)", table=few)
    for formula, nested in (("year", True), ("g", False)):
        small = posed(formula, table=few)
        with pytest.raises(rr.ParameterError, match="data="):
            is_nested(loaded(small), loaded(large), None)
        assert is_nested(loaded(small), loaded(large), few) == nested
        assert is_nested(small, loaded(large), None) == nested


def test_the_sketch_pools_subjects_however_they_are_written(posed):
    counted = TABLE.value_counts().rename("n").reset_index()
    counted = pd.concat([counted, counted.head(2).assign(x=99, time=77, n=0)], ignore_index=True)
    fixed = {("inertia", "g"): 0.3}
    plain = sketch(posed("x + g", fixed))["inertia"]
    weighted = sketch(posed("x + g", fixed, counted, weights="n"))["inertia"]
    for name in ("directions", "offset", "offset_length", "fitted"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(plain, name), atol=1e-12)
    assert 8 < len(plain.offset) <= len(TABLE) / 4
    assert not sketch(posed("x", table=TABLE.head(3)))["inertia"].directions.size


def test_the_mixer_is_the_one_that_saved_files_were_made_with():
    mixer = outcome_mixer(np.arange(3), np.array([2.0, 1, 1])).toarray()
    np.testing.assert_allclose(mixer, [[-0.582068, 0.584459, 0.565335]], atol=1e-6)


@pytest.mark.parametrize("with_sketch", [True, False])
def test_other_covariates_are_refused(with_sketch, small_fit, loaded):
    fit = loaded(small_fit, with_sketch=with_sketch)
    table = pd.DataFrame(small_table())
    assert own_setup(fit, table[::-1]).data.n_obs == 400
    for x in (table.x + 2010, table.x.to_numpy()[::-1]):
        with pytest.raises(rr.DataError, match="not the covariates"):
            rr.bootstrap(fit, table.assign(x=x))
    with pytest.raises(rr.DataError, match="not the covariates"):
        small_fit.profile_intervals(data=table.assign(x=1 - table.x))


FORWARD = rr.DPH([1, 0], [[0.5, 0.3], [0, 0.5]])
BACKWARD = rr.DPH([0, 1], [[0.5, 0], [0.5, 0.5]])
MIXTURE = rr.DPH([0.5, 0.5], [[0.5, 0], [0, 0.3]])
DENSE = rr.DPH([0.5, 0.5], [[0.5, 0.2], [0.2, 0.3]])
STAY = ("transition", "1 -> 1")


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        ((FORWARD,), (DENSE,), True),
        ((BACKWARD,), (FORWARD,), True),
        ((MIXTURE, {"initial": [0.5, 0.5]}), (FORWARD,), False),
        ((FORWARD, {STAY: 0.2}), (MIXTURE,), False),
        ((FORWARD, {STAY: 0.2}), (DENSE, {STAY: 0.2}), True),
        ((FORWARD, {STAY: 0.2}), (DENSE, {STAY: 0.3}), False),
        ((FORWARD,), (DENSE, {STAY: 0.5}), False),
        ((rr.DPH([0.9, 0], FORWARD.transition),), (DENSE,), False),
    ],
)
def test_zeros_and_fixed_values_of_a_free_form_fit(small, large, nested, posed, loaded):
    assert is_nested(loaded(posed(*small)), posed(*large), None) == nested


def test_kinds_of_model(posed):
    def paying(chain, prob=(0.5, 0.5)):
        return posed(rr.RRDPH(chain.initial, chain.transition, rr.Geometric(list(prob))))

    assert is_nested(posed("1"), paying(DENSE), None)
    assert not is_nested(posed("1"), paying(FORWARD), None)
    assert not is_nested(posed("x"), paying(DENSE), None)
    assert not is_nested(paying(FORWARD), posed("x + g"), None)
    assert not is_nested(paying(FORWARD), paying(DENSE, (0.5, 1.0)), None)

    def totals(chain, rewards):
        model = rr.MDPH(chain.initial, chain.transition, rewards)
        return posed(model, time=None, reward=["time", "reward"])

    assert is_nested(totals(FORWARD, [[1, 0], [1, 1]]), totals(DENSE, [[1, 1], [1, 0]]), None)
    assert not is_nested(totals(FORWARD, [[1, 0], [1, 1]]), totals(DENSE, [[1, 0], [1, 2]]), None)

"""Results do not depend on how a covariate or a weight is written, or on a trip through a file."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import rrdph_jax as rr
from rrdph_jax.fitting.searches import first_start
from rrdph_jax.inference.search.coefficients import outward
from rrdph_jax.inference.search.starts import Starts
from rrdph_jax.inference.uncertainty import standard_errors
from rrdph_jax.inference.uncertainty.profile import _Side
from rrdph_jax.models.setup import set_up
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table

SLOPES = [("inertia", "x"), ("escalation", "x")]
# Each is the origin, the unit and the type of a covariate that was 0 or 1.
CODINGS = {
    "year": (2010, 1, np.int16),
    "seconds": (1.6e9, 86400, float),
    "milliseconds": (1.6e12, 3.6e6, np.int64),
    "backwards": (3e-9, -1e-11, float),
    "float32": (4096, 0.25, np.float32),
}
NO_SLOPES = {("inertia", "x"): 0.0, ("escalation", "x"): 0.0, ("reward", "state"): 0.9}


def read(table):
    return rr.read_observations(table, event="event", weights="n" if "n" in table else None)


def recoded(name):
    origin, unit, kind = CODINGS[name]
    table = small_table()
    return read(table | {"x": (origin + unit * table["x"]).astype(kind)})


def results(fit, data, unit=1.0, load=lambda fit: fit):
    """What should not depend on the data's form, with the slopes in the first unit."""
    restricted = load(rr.fit(SMALL_MODEL, data, init=fit.params, fixed=NO_SLOPES))
    fit = load(fit)
    slopes = fit.summary().loc[SLOPES]
    profile = fit.profile_intervals(SLOPES[:1], data=data)[["lower", "upper"]].to_numpy()
    return {
        "fit": [fit.log_likelihood, fit.n_params, fit.n_obs, len(fit.notes)],
        "slopes": slopes.estimate.to_numpy() * unit,
        "errors": slopes.std_error.to_numpy() * abs(unit),
        "rewards": fit.levels().to_numpy(),
        "profile": np.sort(profile * unit),
        "test": rr.likelihood_ratio_test(restricted, fit)[:2],
        "compare": rr.compare([restricted, fit])[["aic", "bic", "delta_aic"]].to_numpy(),
    }


def assert_same(found, wanted):
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=2e-4, err_msg=name)


@pytest.fixture(scope="module")
def usual(small_fit, small_data):
    return results(small_fit, small_data)


@pytest.mark.parametrize("coding", CODINGS)
def test_a_covariates_origin_unit_and_type_do_not_matter(coding, usual):
    data = recoded(coding)
    assert_same(results(rr.fit(SMALL_MODEL, data, starts=2), data, CODINGS[coding][1]), usual)


def test_weight_2_is_two_rows_and_weight_0_none(usual):
    counted = pd.DataFrame(small_table()).value_counts().rename("n").reset_index()
    unused = counted.head(3).assign(n=0)
    data = read(pd.concat([unused, counted], ignore_index=True).sample(frac=1, random_state=0))
    assert_same(results(rr.fit(SMALL_MODEL, data, starts=2), data), usual)


def test_a_loaded_fit_gives_what_the_fresh_one_gives(small_fit, small_data, usual, tmp_path):
    def load(fit):
        fit.save(tmp_path / "fit.json")
        return rr.load(tmp_path / "fit.json")

    np.testing.assert_equal(results(small_fit, small_data, load=load), usual)


def test_a_chain_of_weight_0_counts_for_nothing():
    table = pd.DataFrame(small_table()).assign(z=0.0, n=1)
    extra = table.head(2).assign(x=[-40, 0], z=[0, 1], n=0)
    model = rr.IEM(3, "x + z", "x", "linear")
    plain, padded = (set_up(model, read(t)) for t in (table, pd.concat([extra, table])))
    # Escalation is near the boundary where x is 1.
    theta = np.array([0.2, 0.6, 0.0, 0.4, 6.0, -2.0, 0.9])
    assert len(outward(plain, theta)) == 1
    np.testing.assert_allclose(outward(padded, theta), outward(plain, theta), atol=1e-10)
    np.testing.assert_allclose(Starts(padded, 0).random(), Starts(plain, 0).random(), atol=1e-10)
    assert structural_notes(padded, theta) == {("inertia", "z"): standard_errors.HIDDEN}


def structural_notes(setup, theta):
    geometry = setup.family.geometry(setup.link, setup.chain, setup.data, theta, setup.basis)
    notes = standard_errors.structural(setup.basis, geometry).notes(np.eye(len(theta)))
    return {label: note for label, note in zip(setup.family.labels, notes, strict=True) if note}


@pytest.mark.parametrize("origin", [0, 2010, 1.6e6])
def test_notes_do_not_depend_on_the_origin(origin):
    table = small_table()
    when = np.arange(400) % 20
    data = read(table | {"when": origin + when, "age": 30 - when})

    twice = set_up(rr.IEM(3, "when + age + x"), data)
    hidden = {("inertia", term): standard_errors.HIDDEN for term in ("Intercept", "when", "age")}
    assert structural_notes(twice, np.zeros(8)) == hidden
    assert np.abs(twice.link.inertia.linear(Starts(twice, 0).central())).max() < 3

    # The subjects whose x is 0 always move up.
    once = set_up(rr.IEM(3, "1", "when + x"), data)
    infinite = {("escalation", term): standard_errors.BOUNDARY for term in ("Intercept", "x")}
    assert structural_notes(once, np.array([0, 30, 0, -30, 0, 0, 0.0])) == infinite


def test_the_profile_of_a_far_intercept_is_that_of_the_logit_out_there():
    """It is -2010 times the slope, nearly, so its interval mirrors the slope's."""
    fit = rr.fit(SMALL_MODEL, recoded("year"), starts=2)
    intercept, slope = fit.profile_intervals(["inertia"])[["lower", "upper"]].to_numpy()
    middle = fit.params["inertia"] @ [1, 2010.5]
    np.testing.assert_allclose(intercept, middle - 2010.5 * slope[::-1], atol=0.3)


def test_a_profile_does_not_end_where_a_long_step_fell_off_its_ridge():
    def solve(x, start):
        on_ridge = start[1] and (abs(x - start[0]) < 0.7 or x < 1)
        return np.array([x, on_ridge]), x / 2 if on_ridge else 50.0

    side = _Side(solve, 0.0, 1, np.array([0.0, True]), target=1.96)
    assert side.end(step=2.0, unit=1.0) == pytest.approx(3.92, abs=1e-3)


def test_a_start_that_agrees_with_the_fixed_values_is_used_as_given(small_data):
    setup = set_up(SMALL_MODEL, small_data, {("inertia", "x"): 0.6})
    assert list(first_start(setup, SMALL_TRUTH)) == [0.2, 0.6, 0.4, -0.7, -2.0, 0.9]


def test_a_start_may_hold_anything_in_the_place_of_a_fixed_value():
    setup = set_up(SMALL_MODEL, recoded("year"), {("inertia", "x"): 0.5})
    init = {"inertia": [-1005.0, 0.0], "escalation": [0.0, 0.0], "reward": [-2.0, 0.9]}
    assert list(first_start(setup, init)[:2]) == [-1005.0, 0.5]


def test_a_logit_on_the_boundary_does_not_drag_a_start_there(small_data):
    setup = set_up(SMALL_MODEL, small_data, {("escalation", "x"): 0.0})
    start = first_start(setup, SMALL_TRUTH | {"escalation": [25.0, -24.5]})
    assert start[2:4] == pytest.approx([0.5, 0.0], abs=1e-3)


def test_a_fixed_slope_needs_no_start(small_data):
    fixed = NO_SLOPES | {("inertia", "x"): 0.5}
    near = rr.fit(SMALL_MODEL, small_data, init=SMALL_TRUTH, fixed=fixed)
    far = rr.fit(SMALL_MODEL, recoded("year"), starts=3, fixed=fixed)
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-6)


@functools.cache
def trend_table():
    rng = np.random.default_rng(3)
    x = np.arange(200) % 20 - 10
    time = rng.geometric(expit(-1.2 - 0.04 * x))
    return pd.DataFrame({"time": time, "reward": rng.negative_binomial(time, 0.2), "x": x})


def trend_fits(formula, origin, unit):
    """A fit, and its refit without the last term."""
    table = trend_table().assign(x=origin + unit * trend_table().x)
    model = rr.IEM(2, formula, "1", "linear")
    full = rr.fit(model, table, starts=2)
    fixed = {("inertia", full.family.terms["inertia"][-1]): 0.0}
    return rr.fit(model, table, init=full.params, fixed=fixed), full


@pytest.mark.slow
@pytest.mark.parametrize("origin", [0, 2010])
def test_the_slope_of_a_calendar_year(origin):
    restricted, full = trend_fits("x", origin, 1)
    assert rr.likelihood_ratio_test(restricted, full).statistic == pytest.approx(16.43, abs=5e-3)
    ends = full.profile_intervals([("inertia", "x")]).iloc[0]
    assert [ends.lower, ends.upper] == pytest.approx([0.039, 0.114], abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("origin", "unit"),
    [(0, 1), (1.6e9, 86400 * 30), (1.6e12, 8.64e7), (1.6e9, 3600)],
    ids=["centred", "months in seconds", "days in milliseconds", "hours in seconds"],
)
def test_the_square_of_a_timestamp(origin, unit):
    test = rr.likelihood_ratio_test(*trend_fits("x + I(x**2)", origin, unit))
    assert test == pytest.approx((0.250, 1, 0.617), abs=5e-4)

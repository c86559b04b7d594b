"""A number that the data do not determine is flagged wherever it is shown."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.inference.uncertainty import standard_errors
from rrdph_jax.laws.registry import LAWS, law_class
from rrdph_jax.models.setup import set_up

CELLS = rr.IEM(1, law="poisson", reward_model="constant", reward_effects="plan * area")
ANSWERS = {
    "predict": lambda x, row: x.predict(row),
    "point": lambda x, row: x.predict(row, level=None),
    "quantiles": lambda x, row: x.predict(row, quantiles=[0.5], level=None),
    "remaining": lambda x, row: x.predict_remaining(row, level=None),
    "simulate": lambda x, row: x.simulate(row),
    "distribution": lambda x, row: x.distribution(row),
    "score": lambda x, row: x.score(row),
    "path": lambda x, row: x.state_probabilities(row),
}


def row_of(plan, area):
    return {"plan": [plan], "area": [area], "time": [2], "reward": [9]}


@pytest.fixture(scope="module")
def three_cells():
    """Nobody on the pro plan lives in the west."""
    rng = np.random.default_rng(6)
    plan, area = np.transpose([("basic", "east"), ("basic", "west"), ("pro", "east")] * 60)
    time = rng.geometric(0.3, len(plan))
    reward = rng.poisson(time * np.resize([2, 6, 5], len(time)))
    return pd.DataFrame({"plan": plan, "area": area, "time": time, "reward": reward})


@pytest.fixture(scope="module")
def cells_fit(three_cells):
    return rr.fit(CELLS, three_cells, starts=1)


@pytest.mark.parametrize("name", ANSWERS)
def test_every_answer_for_an_empty_cell_warns(name, cells_fit, tmp_path):
    cells_fit.save(tmp_path / "fit.json")
    for fit in cells_fit, rr.load(tmp_path / "fit.json"):
        with pytest.warns(rr.FitWarning, match="not identified"):
            ANSWERS[name](fit, row_of("pro", "west"))
        with warnings.catch_warnings(action="error"):
            ANSWERS[name](fit, row_of("pro", "east"))


def test_only_what_depends_on_it_warns(cells_fit):
    row = row_of("pro", "west")
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(cells_fit.predict_survival(row, [3]).to_numpy()).all()
        assert np.isfinite(cells_fit.score(row | {"reward": [np.nan]}))
    with pytest.warns(rr.FitWarning, match="escalation is not identified"):
        cells_fit.exit_probabilities(row_of("pro", "east"))


def notes_of(model, data, theta=None):
    setup = set_up(model, data)
    theta = np.zeros(len(setup.held)) if theta is None else np.array(theta)
    geometry = setup.family.geometry(setup.link, setup.chain, setup.data, theta, setup.basis)
    notes = standard_errors.structural(setup.basis, geometry).notes(np.eye(len(theta)))
    assert geometry.n_params == len(theta) - geometry.hidden.shape[1]
    return {label: note for label, note in zip(setup.family.labels, notes, strict=True) if note}


@pytest.mark.parametrize("seed", range(2 * len(LAWS)))
def test_an_effect_needs_totals_of_its_own(seed):
    rng = np.random.default_rng(seed)
    law = list(LAWS)[seed % len(LAWS)]
    frailty = seed >= len(LAWS) and law_class(law).with_frailty() is not None
    group, lacking = np.resize(list("abcd"), 40), rng.choice(list("bcd"))
    reward = np.where(group == lacking, np.nan, 1)
    table = {"group": group, "time": rng.integers(1, 9, 40), "reward": reward}
    model = rr.IEM(rng.integers(2, 5), "group", law=law, reward_effects="group", frailty=frailty)
    assert notes_of(model, table) == {("reward_effects", f"group[T.{lacking}]"): "not identified"}


def test_with_one_level_an_effect_on_the_side_needs_known_sides():
    table = {"x": [0, 0, 1, 1], "time": [1, 2, 3, 4], "reward": [1, 0, 2, 2]}
    data = rr.read_observations(table | {"exit": ["top", "bottom", None, None]}, exit="exit")
    assert notes_of(rr.IEM(1, "x", "x"), data) == {("escalation", "x"): "not identified"}


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_gamma_dispersion_that_is_lost_beside_the_frailty_is_on_the_boundary(unit):
    table = {"time": [1, 2, 3], "reward": np.array([1.1, 2.5, 2.7]) * unit}
    model, shift = rr.IEM(2, law="gamma", frailty=True), np.log(unit)

    def notes(dispersion, frailty):
        return notes_of(model, table, [0, 0, shift, shift, shift + dispersion, frailty])

    assert notes(-22, -2.5) == {("dispersion", "log(phi)"): "on the boundary"}
    assert notes(-22, -40) == {("frailty", "log(1/h)"): "on the boundary"}
    assert notes(-3, -2.5) == {}


def test_a_ratio_of_two_vanishing_sizes_counts_as_estimated():
    """The first coefficient is tied to the difference of the other two, whose sum is free."""
    slopes = np.array([[1.0, 0, 0], [1, 2, -2]])
    known = standard_errors.Uncertainty(
        np.eye(3), None, {standard_errors.BOUNDARY: np.eye(3)[:, 1:]}
    )
    found = standard_errors.from_information(known, slopes.T @ slopes, 100)
    np.testing.assert_allclose(found.std_errors(np.eye(3)), [1, np.nan, np.nan])


@pytest.mark.slow
def test_a_fit_gives_no_error_to_an_effect_without_totals():
    rng = np.random.default_rng(0)
    time, x = np.append(12, rng.geometric(0.3, 60).clip(1, 12)[1:]), np.arange(60) % 2
    reward = rng.poisson(3 * time * rng.gamma(3, 1 / 3, 60)) + 1
    table = {"x": x, "time": time, "reward": np.where(x, np.nan, reward)}
    model = rr.IEM(3, "x", law="negative_binomial", frailty=True, reward_effects="x")
    fit = rr.fit(model, table, starts=2)
    assert fit.notes["reward_effects", "x"] == "not identified"
    assert fit.n_params == len(fit.theta) - 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sample is not reliable")
def test_a_posterior_says_what_rests_on_its_prior(three_cells, cells_fit):
    with pytest.warns(rr.FitWarning, match=r"do not identify.*plan\[T.pro\]:area\[T.west\]"):
        posterior = rr.sample_posterior(CELLS, three_cells, chains=1, init=cells_fit.params)
    for name in "predict", "point", "simulate":
        with pytest.warns(rr.FitWarning, match="not identified"):
            ANSWERS[name](posterior, row_of("pro", "west"))
        ANSWERS[name](posterior, row_of("pro", "east"))

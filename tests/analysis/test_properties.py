"""Rules that hold for every prediction, residual and plot."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import rrdph_jax as rr
from rrdph_jax.analysis.paths.by_inversion import ByInversion
from rrdph_jax.core import Chain
from rrdph_jax.fast.layout import Layout
from rrdph_jax.models.iem_family import IEMFamily
from tests.results.test_plots import new_axes, posterior_near
from tests.results.test_report import Page
from tests.support.examples import small_table
from tests.support.references import iem_matrices

BY_ROW = {
    "predict": lambda fit, rows: fit.predict(rows),
    "predict_survival": lambda fit, rows: fit.predict_survival(rows, [1, 4, 30]),
    "predict_remaining": lambda fit, rows: fit.predict_remaining(rows, horizon=2),
    "state_probabilities": lambda fit, rows: fit.state_probabilities(rows),
    "exit_probabilities": lambda fit, rows: fit.exit_probabilities(rows),
}
PLOTS = {
    "survival": lambda fit, rows, ax: rr.plot_survival(fit, rows, by="x", ax=ax),
    "rewards": lambda fit, rows, ax: rr.plot_rewards(fit, rows, ax=ax),
    "residuals": lambda fit, rows, ax: rr.plot_residuals(fit, rows, ax=ax),
}


@pytest.fixture(scope="module")
def rows():
    frame = pd.DataFrame(small_table(seed=5, n=24)).astype({"reward": float})
    frame.loc[[2, 9], "reward"] = np.nan
    frame.loc[4, "reward"] = 400
    return frame


@pytest.fixture(scope="module")
def loaded(small_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.json"
    small_fit.save(path)
    return rr.load(path)


def drawn(plot, fit, rows):
    return {
        line.get_label(): line.get_xydata().tolist() for line in plot(fit, rows, new_axes()).lines
    }


def assert_same_curves(found, expected):
    assert list(found) == list(expected)
    for name in found:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)


@pytest.mark.parametrize("name", BY_ROW)
def test_a_row_does_not_depend_on_the_rows_beside_it(small_fit, rows, name):
    together = BY_ROW[name](small_fit, rows)
    for labels in ([2], [4], [7], list(rows.index[::-1])):
        apart = BY_ROW[name](small_fit, rows.loc[labels])
        pd.testing.assert_frame_equal(apart, together.loc[apart.index], atol=2e-6, rtol=1e-5)


def test_nor_does_a_residual_but_for_its_draw(small_fit, rows):
    """The draw goes by position, so the first row is kept and all the others change."""
    expected = rr.quantile_residuals(small_fit, rows).iloc[0]
    others = pd.concat([rows.head(1), rows.tail(23).assign(x=1, time=50, reward=np.nan)])
    np.testing.assert_allclose(rr.quantile_residuals(small_fit, others).iloc[0], expected)


@pytest.mark.parametrize("name", ["predict", "state_probabilities"])
def test_nor_does_a_category_that_looks_like_a_gap(small_fit, rows, name):
    """Beside the number 1 alone, "None" would be read as missing."""
    model = rr.IEM(3, "C(kids)", "1", "linear")
    family = IEMFamily.train(model, pd.DataFrame({"kids": ["1", "3+", "None"]}))
    theta = np.array([0.2, 0.5, -0.5, 0.3, -2, 0.9])
    fit = dataclasses.replace(small_fit, family=family, theta=theta)
    frame = rows.head(3).assign(kids=["None", "1", "3+"])
    apart = BY_ROW[name](fit, frame.head(2))
    assert 0 in apart.index
    pd.testing.assert_frame_equal(apart, BY_ROW[name](fit, frame).loc[apart.index], rtol=1e-5)


def test_nor_do_the_states_that_a_row_can_visit():
    """The first chain never goes up, so the large rewards of its second state must not matter."""
    chains = (
        np.stack(x) for x in zip(*(iem_matrices(0.6, eta, 2) for eta in (0, 0.7)), strict=True)
    )
    q = np.array([[0.5, 1e-6]] * 2)
    given = ByInversion.of(
        Layout.dense(2, rr.Geometric),
        Chain(*chains, rr.Geometric.of(q, 1 - q)),
        np.array([4, 4]),
        np.ones(2, bool),
    )
    tail = given.tail(np.array([100, 100]), np.ones(2))
    assert tail.upper[0]
    assert tail.log_value[0] == pytest.approx(stats.nbinom.logsf(100, 4, 0.5), rel=1e-6)


@pytest.mark.parametrize("name", BY_ROW)
def test_a_loaded_fit_predicts_as_the_fresh_one(small_fit, loaded, rows, name):
    pd.testing.assert_frame_equal(BY_ROW[name](loaded, rows), BY_ROW[name](small_fit, rows))


def test_a_loaded_fit_reports_as_the_fresh_one(small_fit, loaded, tmp_path):
    small_fit.report(tmp_path / "fresh.html")
    loaded.report(tmp_path / "loaded.html", small_table())
    assert (tmp_path / "loaded.html").read_bytes() == (tmp_path / "fresh.html").read_bytes()
    assert str(loaded) == str(small_fit)


def weighted_and_expanded(rows):
    frame = rows.assign(w=np.arange(len(rows)) % 3)
    frame.loc[0, ["time", "reward"]] = 500, 1e6
    weighted = rr.read_observations(frame, event="event", weights="w")
    return weighted, rr.read_observations(frame.loc[frame.index.repeat(frame.w)], event="event")


@pytest.mark.parametrize("name", PLOTS)
def test_weights_are_counts_in_plots(small_fit, rows, name):
    weighted, expanded = weighted_and_expanded(rows)
    assert_same_curves(*(drawn(PLOTS[name], small_fit, data) for data in (weighted, expanded)))


def test_weights_are_counts_in_the_report(small_fit, rows, tmp_path):
    def apart_from_rows(page):
        """Only the count of rows, and their numbers in the source, may differ."""
        lines = page.text.splitlines()
        return [x for x in lines if not x.startswith(("Rows used", "Total weight", "Where one"))]

    weighted, expanded = (
        Page(small_fit, tmp_path / "fit.html", data) for data in weighted_and_expanded(rows)
    )
    assert "Rows used16\nTotal weight24" in weighted.text
    assert [x for x in apart_from_rows(weighted) if "unlikely" not in x] == [
        x for x in apart_from_rows(expanded) if "unlikely" not in x
    ]
    assert weighted.drawn_text == expanded.drawn_text


def test_a_reward_of_weight_0_still_has_its_residual(small_fit):
    frame = pd.DataFrame({"x": 1, "time": 3, "reward": [4, np.nan], "w": [0, 1]})
    found = rr.quantile_residuals(small_fit, rr.read_observations(frame, weights="w"))
    assert found.reward.notna().tolist() == [True, False]


def test_a_posteriors_intervals_are_quantiles_over_its_draws(small_fit):
    posterior = posterior_near(small_fit)
    survival, means = [], []
    for draw in posterior.draws.reshape(-1, 6):
        initial, moves, _ = iem_matrices(expit(draw[:2].sum()), expit(draw[2:4].sum()), 3)
        visits = np.linalg.solve(np.eye(3) - moves.T, initial)
        survival.append(initial @ np.linalg.matrix_power(moves, 5) @ np.ones(3))
        means.append([visits.sum(), visits @ np.exp(-draw[4] - draw[5] * np.arange(1, 4))])
    ends = [0.1, 0.9]

    new = dataclasses.replace(posterior, reward_unit=5.0).predict({"x": [1]}, level=0.8)
    expected = np.quantile(means, ends, axis=0) * [1, 5]
    np.testing.assert_allclose(new.filter(regex="lower|upper").iloc[0], expected.T.ravel())
    curve = posterior.predict_survival({"x": [1]}, [5], level=0.8)
    np.testing.assert_allclose(curve.iloc[0, 1:], np.quantile(survival, ends))
    begun = posterior.predict_remaining(
        {"x": [1], "time": [0], "reward": [0]}, horizon=5, level=0.8
    )
    np.testing.assert_allclose(begun.iloc[0, -2:], 1 - np.quantile(survival, ends[::-1]))

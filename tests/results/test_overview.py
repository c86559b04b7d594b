"""A report's first screen, and the words for what is near a boundary."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rrdph_jax as rr
from rrdph_jax.analysis import curves
from rrdph_jax.analysis.checks.levels import alike_levels
from rrdph_jax.results.report import words
from rrdph_jax.results.report.overview import Overview
from rrdph_jax.results.text import tables
from tests.analysis.test_forecasts import SO_FAR, certain
from tests.results.test_report import Page


def with_values(fit, **blocks):
    return dataclasses.replace(fit, theta=fit.family.flatten(fit.params | blocks))


def test_the_typical_subject_and_each_covariate_match_a_simulation(rich_fit):
    overview = Overview(rich_fit, rich_fit.data)
    x = int(rich_fit.data.covariates.x.mean() > 0.5)
    assert overview.typical[["x", "z"]].to_numpy().tolist() == [[x, 0]]
    lives = rich_fit.simulate({"x": np.full(100_000, x), "z": 0})
    has, time, reward = overview.typical_life().sentences
    assert has == f"A typical subject has x = {x} and z = 0."
    for text, name in (time, "time"), (reward, "reward"):
        median, _, _, low, high = map(float, re.findall(r"\d+(?:\.\d+)?", text.replace(",", "")))
        np.testing.assert_allclose(
            [median, low, high], lives[name].quantile([0.5, 0.1, 0.9]), 0.03, 1
        )

    typical, other_x, low_z, high_z = overview.covariates()
    assert [line.subject for line in (other_x, low_z, high_z)] == [
        f"x = {1 - x}",
        "z = -1",
        "z = 1",
    ]
    share = float(typical.cells[0][0].rstrip("%")) / 100
    assert share == pytest.approx(np.mean(lives.time > overview.landmark), abs=0.01)
    assert float(typical.cells[1][0]) == pytest.approx(lives.time.clip(upper=12).mean(), rel=0.01)
    change = np.expm1(rich_fit.params["reward_effects"][0])
    assert high_z.cells[1][1] == "no change"
    assert high_z.cells[2][1].startswith(f"{change:+.0%} (")
    assert high_z.trust == "Beyond chance"


def test_the_answers_come_first_with_a_given_forecast_and_the_rivals(small_fit, tmp_path):
    other = {"reward [Intercept]": -3.0, "inertia [x]": -0.5, "gap": 1.0}
    optima = pd.concat([small_fit.optima[:1], small_fit.optima[:1].assign(**other)])
    fit = dataclasses.replace(small_fit, optima=optima)
    ahead = fit.forecast(SO_FAR, 3, 0.01, "x", draws=40)
    fit.report(tmp_path / "own.html", forecast=ahead)
    text = (tmp_path / "own.html").read_text()
    order = (
        "95% of outcomes lie",
        "all groups",
        "x = 1",
        "A typical",
        "May be chance",
        "Coefficients",
    )
    assert sorted(order, key=text.index) == list(order)
    assert f'"value">{ahead.overall.expected_reward.item():.3g}<' in text
    assert f"<td>{ahead.total.expected_reward[1]:.3g}</td>" in text
    assert "The ranges allow for 1 other fit that is about as good." in text


def test_without_running_subjects_the_forecast_is_for_new_ones(small_fit, tmp_path):
    ended = small_fit.data.take(small_fit.data.event & (small_fit.data.covariates.x == 0))
    new = small_fit.forecast({"x": [0], "time": [0], "reward": [0]}, 10, draws=0)
    expected = (
        f"{round(100 * new.total.iloc[0, 1], -1):,.0f}\nThat is what 100 new subjects like those"
    )
    assert expected in Page(small_fit, tmp_path / "new.html", ended).text


def test_levels_at_a_subject_are_its_distributions(rich_fit):
    row = {"x": 0, "z": 1}
    means = rich_fit.distribution(row).reward_law.mean()
    np.testing.assert_allclose(rich_fit.levels(at=row).mean_reward, means)
    pd.testing.assert_frame_equal(rich_fit.levels(at={"x": 1, "z": 0}), rich_fit.levels())
    ax = rr.plot_levels(rich_fit, at=row, ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), means)
    assert ax.get_title().endswith("where z is 1")


def test_a_vast_tail_index_is_put_in_words(rich_fit):
    for dispersion, expected in (0.7, "no frailty"), (-7.0, "no power tail"):
        fit = with_values(rich_fit, frailty=[-np.log(23_495)], dispersion=[dispersion])
        text = " ".join([str(fit), *words.plain_words(fit, fit.data)])
        assert expected in tables.table_text(list(tables.shown_tables(fit, "step").values())[-1])
        assert "23,495" not in text
    # A negative binomial's factor has the variance (1 + 1 / φ) / h, nearly.
    assert f"standard deviation of {np.sqrt((1 + np.exp(7)) / 23_495):.0%}" in text


def test_levels_that_pay_alike_are_named(small_fit, rich_fit):
    assert alike_levels(small_fit) == alike_levels(rich_fit) == ""
    assert "Levels 1 to 3 cannot be told apart" in str(with_values(small_fit, reward=[-1, 0.01]))
    two = certain(small_fit, "geometric", reward=[1.0, -1.0, -1.0])
    assert alike_levels(two).startswith("Levels 2 and 3 cannot")


def test_the_plots_of_a_forecast_and_of_a_life(small_fit):
    fit = certain(small_fit, "poisson", inertia=[-40.0, 0.0], escalation=[40.0])
    pays = 2 + np.linspace(*np.exp([0.5, 2.5]), 3)
    ahead = fit.forecast(SO_FAR.loc[["b"]], quantiles=[0.025, 0.975])
    curve, bar, _ = rr.plot_forecast(ahead, ax=Figure().add_subplot()).lines
    np.testing.assert_allclose(curve.get_ydata(), np.cumsum([0, *pays]))
    np.testing.assert_allclose(bar.get_ydata(), ahead.total.iloc[0, -2:])

    with pytest.warns(rr.FitWarning, match="infinite"):
        heavy = certain(small_fit, "frail gamma", frailty=[0.3]).forecast(
            SO_FAR, 5, quantiles=[0.9]
        )
    (curve,) = rr.plot_forecast(heavy, ax=Figure().add_subplot()).lines
    np.testing.assert_allclose(
        curve.get_xydata()[89], [heavy.total.reward_q90["all"], 10], rtol=0.02
    )

    life = {"x": [0], "z": [0], "time": [3], "reward": [round(pays.sum())], "event": [True]}
    course = rr.plot_life_course(fit, life, ax=Figure().add_subplot()).lines[1].get_ydata()
    np.testing.assert_allclose(course[[0, 5, 9]], pays / pays.mean(), rtol=0.01)
    with pytest.raises(rr.DataError, match="both ended and paid"):
        rr.plot_life_course(fit, life | {"event": [False]})


@pytest.mark.parametrize("discount", [0, 0.1])
def test_a_life_table_goes_by_the_observed_hazards(discount):
    """Of 4, one ends after step 1. Of the 2 who make step 2, one ends."""
    table = {"time": [1, 1, 2, 2], "reward": [5, 3, 8, 10], "event": [1, 0, 1, 0]}
    steps = np.array([1, 0.5, 0.25]) @ (1 + discount) ** -np.arange(1.0, 4)
    found = curves.life_table_value(rr.read_observations(table), 3, discount)
    assert found == pytest.approx((3 + 5) * steps)

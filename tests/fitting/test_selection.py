"""The search over models, scores on other rows, and cross-validation."""

import dataclasses
import re
import shlex
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.cli.fitting import fit_line
from rrdph_jax.cli.parsing import parse_names
from rrdph_jax.fitting import select
from rrdph_jax.fitting.selection import menus, trials
from rrdph_jax.fitting.selection.clock import Clock
from rrdph_jax.fitting.selection.covariates import places_of
from rrdph_jax.fitting.selection.recipes import Menu, Recipe, simplifications
from rrdph_jax.fitting.subjects import deal, screening_rows
from rrdph_jax.inference.optimisers.options import Options
from rrdph_jax.inference.search.starts import carried_over
from rrdph_jax.models.setup import set_up
from tests.support.examples import RICH_MODEL, SMALL_MODEL


def texts(terms):
    return [term.text for term in terms]


def test_scores_use_the_formulas_as_they_were_trained(small_fit, small_data):
    logs = small_fit.log_prob()
    assert logs.sum() == pytest.approx(small_fit.log_likelihood, abs=1e-7)
    table = small_data.covariates.set_axis(small_data.index + 1000)
    weights = np.arange(len(table)) % 3
    rows = rr.read_observations(table.assign(w=weights), event="event", weights="w")
    assert small_fit.log_prob(table).index.equals(table.index)
    assert small_fit.score(rows) == pytest.approx(np.average(logs, weights=weights))


@pytest.mark.parametrize("weights", [[1] * 11, [7, 0, 1, 3, 12], [0.5, 2.5, 0, 1, 1, 0.1]])
def test_every_subject_is_held_out_once(weights):
    held_out = deal(np.array(weights, float), 4, seed=3)
    np.testing.assert_allclose(held_out.sum(0), weights)
    subjects = held_out > 0 if np.any(np.mod(weights, 1)) else held_out
    assert np.ptp(subjects.sum(1)) <= 1


@pytest.mark.slow
def test_cross_validation_is_a_fit_and_a_score_for_each_fold(small_fit, small_data):
    found = rr.cross_validate(SMALL_MODEL, small_data, folds=3, init=small_fit.params)
    last = deal(small_data.weights, 3, seed=0)[-1] > 0
    alone = rr.fit(SMALL_MODEL, small_data.with_weights(1.0 * ~last), init=small_fit.params)
    np.testing.assert_allclose(found.log_prob[last], alone.log_prob(small_data)[last], atol=1e-4)
    assert found.scores[-1] == pytest.approx(found.log_prob[last].mean())
    assert found.std_error == pytest.approx(found.log_prob.sem())


def test_covariates_are_rounded_or_logged_where_that_helps():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"monthly fee": np.exp(rng.normal(3, 0.6, 3000)), "one": 1})
    table["plan"] = rng.choice(["a", "b"], 3000)
    table["time"] = rng.integers(1, 80, 3000)
    table["reward"] = rng.poisson(table.time * table["monthly fee"])
    rows = rr.read_observations(table)
    with pytest.warns(rr.DataWarning, match="'one', which has only one value"):
        places = places_of(["Monthly Fee", "plan", "one"], rows, rows)
    assert texts(places.coarse) == ["plan"]
    assert texts(places.moves) == ["round(`monthly fee` / 10)", "plan"]
    assert texts(places.rewards) == ["log(`monthly fee`)", "plan"]


@pytest.mark.parametrize(
    ("names", "longest", "moves", "is_quick"),
    [("a", 20, ["a"], True), ("a", 55, ["round(a / 0.2)"], True), ("abcd", 55, [*"abcd"], False)],
)
def test_covariates_are_rounded_only_where_that_is_needed_and_helps(
    names, longest, moves, is_quick
):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(400, 4)), columns=[*"abcd"])
    rows = rr.read_observations(table.assign(time=rng.integers(1, longest, 400), reward=1))
    places = places_of([*names], rows, rows)
    assert (texts(places.moves), places.is_quick) == (moves, is_quick)


def test_screening_censors_long_times_but_none_with_a_deadline():
    table = pd.DataFrame({"time": [5] * 60 + [130, 900], "reward": 4, "exit": "top"})
    table["deadline"] = [None] * 60 + [200, None]
    quick = screening_rows(rr.read_observations(table, exit="exit", deadline="deadline"), 0)
    assert quick.time[-2:].tolist() == [130, 120]
    for column in (quick.event, quick.has_reward, quick.exit > 0):
        assert column[-2:].tolist() == [True, False]


def test_a_warm_start_keeps_a_nested_model_as_it_is(rich_fit, rich_data):
    larger = dataclasses.replace(RICH_MODEL, escalation="x", move_model="free")
    setup = set_up(larger, rich_data)
    start = setup.family.unflatten(carried_over(rich_fit.family, rich_fit.theta, setup))
    expected = rich_fit.params | {"escalation": [*rich_fit.params["escalation"], 0]}
    expected |= {x: expected[x] * [1, 2] for x in ("inertia_levels", "escalation_levels")}
    for block, values in expected.items():
        np.testing.assert_allclose(start[block], values, atol=1e-9)


def test_pruning_drops_what_walds_test_would(rich_fit, rich_data, monkeypatch):
    places = places_of(["x", "z"], rich_data, rich_data)
    x, z = ((term,) for term in places.given)
    recipe = Recipe("negative_binomial", 3, "additive", x, (), z, True, "free", "linear")
    menu = Menu(places, ("negative_binomial",), (), (3,), (), True, 0)
    plain = recipe.changed(move_model="constant")
    assert plain in menu.simpler(recipe)
    monkeypatch.setattr(Menu, "simpler", lambda _, own: [plain] if own == recipe else [])
    assert not simplifications(rich_fit, recipe, menu, price=0.1)
    (best,) = simplifications(rich_fit, recipe, menu, price=50.0)
    slopes = [("inertia_levels", "state"), ("escalation_levels", "state")]
    values = rich_fit.summary().estimate[slopes]
    wald = values @ np.linalg.solve(rich_fit.covariance.loc[slopes, slopes], values)
    assert best.gain == pytest.approx(100 - wald)


@pytest.mark.parametrize(
    ("rewards", "opening", "least"),
    [
        ([0, 1, 4] * 10, ("negative_binomial", "bernoulli"), 0),
        ([0, 1, 2] * 10, ("negative_binomial",), 0),
        ([8, 9, 30] * 10, ("negative_binomial",), 2),
        ([8] + [9] * 29, ("negative_binomial",), 0),
        ([0.5] * 30, ("gamma",), 0),
    ],
)
def test_a_ceiling_or_a_floor_needs_evidence(rewards, opening, least):
    rows = rr.read_observations({"time": [4] * 30, "reward": rewards})
    assert menus._laws(None, rows)[1] == opening
    assert menus._least_reward(rows) == least


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "r2"}, "criterion must be aic, bic or cv"),
        ({"laws": ["gamma", "poisson"]}, "a probability and a density do not compare"),
        ({"laws": "normal"}, "law must be one of"),
        ({"covariates": ["time"]}, "part of the outcome"),
        ({"covariates": ["y"]}, "no column 'y'"),
        ({"n_states": []}, "at least one"),
        ({"max_seconds": 0}, "max_seconds: expected a time above 0"),
    ],
)
def test_mistakes_are_refused_at_once(small_data, options, message):
    with pytest.raises(rr.RRDPHError, match=message):
        rr.select_model(small_data, **options)


@pytest.fixture
def pretend(monkeypatch, small_fit):
    """Fits take no time. Five levels are best, and three fail."""

    def fit(self, trial, *_):
        d = trial.recipe.n_states
        if d == 3:
            raise RuntimeError("<b>broken</b>")
        value = -100.0 * (d - 5) ** 2 - 1000 * (trial.recipe.law == "geometric")
        trial.fit = dataclasses.replace(small_fit, log_likelihood=value)

    monkeypatch.setattr(trials.Trials, "_fit", fit)
    monkeypatch.setattr(trials.Trials, "polish", lambda *_: None)
    monkeypatch.setattr(trials.Trial, "misses_endings", False)
    monkeypatch.setattr("rrdph_jax.fitting.selection.strategy.simplifications", lambda *_: [])


def test_the_search_climbs_past_a_failure(pretend, small_data):
    choice = rr.select_model(small_data, ["x"])
    table = choice.table
    assert (table.n_states[0], table.delta[0]) == (5, 0)
    assert table.criterion.dropna().is_monotonic_increasing
    assert table[table.is_paper].law.tolist() == ["geometric"]
    assert table[table.n_states == 3].status.tolist() == ["failed: RuntimeError: <b>broken</b>"]
    assert "&lt;b&gt;broken" in choice._repr_html_()
    assert "failed: RuntimeError" in str(choice)
    with pytest.raises(RuntimeError, match="broken"):
        rr.select_model(small_data, n_states=3)


def test_a_search_that_is_out_of_time_says_what_it_did_not_try(pretend, monkeypatch, small_data):
    quick, released = trials.Trials._fit, threading.Event()

    def fit(self, trial, *others):
        # Only the paper's model ever ends.
        if trial.recipe.law != "geometric":
            released.wait(60)
        quick(self, trial, *others)

    monkeypatch.setattr(trials.Trials, "_fit", fit)
    with pytest.warns(rr.FitWarning, match="did not finish: the first candidates.*simpler models"):
        choice = rr.select_model(small_data, ["x"], max_seconds=1e-3)
    released.set()
    assert (choice.table.is_paper[0], choice.interrupted) == (True, False)
    assert "other numbers of levels and spacings" in choice.not_tried
    assert "Not finished: the first candidates" in str(choice)
    assert choice.best.not_tried == choice.not_tried


def test_past_the_limit_one_fit_is_finished_and_no_other_begun(pretend, monkeypatch, small_data):
    quick, late = trials.Trials._fit, []

    def fit(self, trial, *others):
        late.extend([trial] * self.clock.is_over)
        quick(self, trial, *others)
        # The time runs out once a candidate has been screened.
        if trial.recipe.law == "poisson":
            self.clock.max_seconds = 1e-9

    def with_a_sample(*arguments, whole=select.menu_for):
        menu, rows, _ = whole(*arguments)
        return menu, rows, rows.take(np.arange(100))

    monkeypatch.setattr(trials.Trials, "_fit", fit)
    monkeypatch.setattr(select, "menu_for", with_a_sample)
    with pytest.warns(rr.FitWarning, match="max_seconds"):
        choice = rr.select_model(small_data, laws="poisson", max_seconds=1e6)
    assert [
        x.fit for x in late if len(x.rows) == len(small_data) and x.recipe.law == "poisson"
    ] == [choice.best]


def test_a_limit_holds_only_once_there_is_something_to_return(pretend, small_data):
    with pytest.warns(rr.FitWarning, match="max_seconds"):
        choice = rr.select_model(small_data, n_states=5, laws="poisson", max_seconds=1e-9)
    assert choice.table.law[0] == "poisson"
    assert rr.select_model(small_data, ["x"], max_seconds=1e6).not_tried == ()


def test_progress_names_the_candidate_the_work_and_the_time_left(small_data):
    said, clock = [], Clock(to_come=4, began=time.monotonic() - 60)
    running = trials.Trials(small_data, None, Options(), said.append, clock)
    recipe = Recipe("poisson", 3, "additive", (), ())
    running.all += [trials.Trial(recipe, small_data) for _ in range(3)]
    say = running._teller(running.all[0])
    say("screening starts, round 1: compiling")
    running.all[1].error = running.all[2].error = RuntimeError()
    say("polishing: 1 of 2 runs done")
    assert said == [
        "0 of about 7 candidates; compiling the IEM with 3 levels and additive poisson rewards",
        "2 of about 7 candidates, about 3 min left; fitting the IEM with 3 levels and additive "
        "poisson rewards",
    ]


def test_ctrl_c_keeps_what_has_ended(pretend, monkeypatch, small_data):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Menu, "neighbours", interrupt)
    with pytest.warns(rr.FitWarning, match="interrupted"):
        choice = rr.select_model(small_data, ["x"])
    assert choice.interrupted
    assert (choice.table.law[0], choice.table.n_states[0]) == ("negative_binomial", 4)


@pytest.mark.parametrize(
    ("term", "values", "cause"),
    [
        ("site", ["south", "north"], "only one value once the rows with no value in 'assay' are"),
        ("site", [2.5, 1.0], "only one value once the rows with no value in 'assay' are"),
        ("C(site)", [2, 1], "only one value once the rows with no value in 'assay' are"),
        ("scale(site)", [2, 1], "only one value once the rows with no value in 'assay' are"),
        ("C(site > 5)", [9, 1, 2], "too few values once the rows with no value in 'assay' are"),
        ("site", ["no", "Yes", "yes"], "only one value once the rows with no value in 'assay'"),
        ("site", ["north", "north"], r"only one value\.$"),
        ("site", [None, "north"], r"only one value\.$"),
    ],
)
def test_a_covariate_that_is_left_one_value_is_left_out(pretend, term, values, cause):
    first, *others = values
    table = pd.DataFrame({"site": [first, *(others * 8)[:8]], "assay": [None, *range(8)]})
    with pytest.warns(rr.DataWarning) as said:
        choice = rr.select_model(table.assign(time=2, reward=3), [term, "assay"], n_states=4)
    assert re.search(f"covariate '{re.escape(term)}', which has {cause}", str(said[-1].message))
    assert {x.partition(" + log(step())")[0] for x in choice.table.inertia} == {"assay"}


def test_rows_of_weight_0_may_leave_a_covariate_one_value(pretend):
    table = {"site": [*"abb"], "n": [0, 4, 5], "time": [1, 2, 3], "reward": [1, 2, 9]}
    with pytest.warns(rr.DataWarning, match="one value once the rows with weight 0 are left out"):
        rr.select_model(rr.read_observations(table, weights="n"), ["site"], n_states=4)
    with pytest.raises(rr.FormulaError, match="at least 3 different values"):
        rr.select_model(table, ["poly(minimum(n, 1), 2)"], n_states=4)


@pytest.mark.parametrize("is_poor", [False, True])
def test_a_refined_winner_is_run_from_starts_of_its_own(small_fit, small_data, is_poor):
    x = places_of(["x"], small_data, small_data).given
    search = trials.Trials(small_data, None, Options(), lambda _: None, trials.Clock())
    # No gradient leads away from chains that never reach level 2.
    theta = small_fit.theta - 60 * is_poor * (np.arange(6) == 2)
    warm = trials.WarmStart(small_fit.family, theta)
    search.start(Recipe("geometric", 3, "linear", x, x), small_data, 1, warm)
    search.wait()
    (trial,) = search.all
    assert (trial.fit.log_likelihood < small_fit.log_likelihood - 5) == is_poor
    search.polish(trial)
    search.close()
    optima = trial.fit.optima
    assert trial.fit.log_likelihood == pytest.approx(small_fit.log_likelihood, abs=1e-5)
    assert optima.starts.sum() == 6
    assert optima.starts[0] > 1
    np.testing.assert_allclose(optima.gap, optima.log_likelihood[0] - optima.log_likelihood)


@pytest.mark.slow
def test_cross_validation_can_rank_the_candidates(small_data):
    choice = rr.select_model(small_data, ["x"], n_states=3, laws="geometric", criterion="cv")
    table = choice.table
    assert table.cv_score[0] == table.cv_score.max()
    assert (table.cv_score * small_data.n_obs < table.log_likelihood).all()
    assert choice.best.model.inertia == "x"


def test_the_printed_line_names_all_that_differs(rich_fit, rich_data):
    given = Path("my rows.csv"), {"event": "event"}, parse_names("x, z, poly(x, 2)")
    more_rows = rich_data.take(np.arange(len(rich_data) + 1) % len(rich_data))
    *words, start = shlex.split(fit_line(rich_fit, more_rows, *given))
    assert shlex.join(words) == (
        "rrdph fit 'my rows.csv' --event event --states 3 --inertia '1 + x' "
        "--law negative_binomial --reward-effects z --frailty --initial free --move-model linear "
        "--require x,z --init"
    )
    np.testing.assert_allclose(np.array(start.split(","), float), rich_fit.theta, rtol=1e-4)

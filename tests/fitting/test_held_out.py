"""Nothing of a held-out row reaches the fit that scores it."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.fitting.selection import trials
from rrdph_jax.fitting.selection.recipes import Recipe
from rrdph_jax.fitting.subjects import deal
from rrdph_jax.inference.optimisers.options import Options

N = 120
FOLD = deal(np.ones(N), 3, seed=0).argmax(0)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def table_of(seed=0):
    rng = np.random.default_rng(seed)
    time = rng.geometric(0.4, N).clip(max=8)
    table = pd.DataFrame({"x": rng.uniform(0, 9, N), "time": time, "reward": rng.poisson(2 * time)})
    return table.assign(shop=np.where(np.arange(N) == 0, "rare", "main"), event=True)


def model_of(inertia="1", **options):
    return rr.IEM(1, inertia, law="poisson", reward_model="constant", **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("bs(x, df=3, degree=1)", {}),
        slow("poly(x, 3)", {"penalty": 0.2, "fixed": {("inertia", "poly(x, 3)[1]"): 5.0}}),
    ],
)
@pytest.mark.slow
def test_a_fold_is_fitted_as_if_its_training_rows_were_all(formula, options):
    table, model = table_of(), model_of(formula)
    found = rr.cross_validate(model, table, 3, starts=1, **options)
    for k in range(3):
        training, held_out = table[k != FOLD], table[k == FOLD]
        alone = rr.fit(model, training, starts=1, **options)
        assert found.fits[k].log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-4)
        inside = held_out[held_out.x.between(training.x.min(), training.x.max())]
        np.testing.assert_allclose(found.log_prob[inside.index], alone.log_prob(inside), atol=1e-3)
    assert np.isfinite(found.score)


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (model_of(reward_effects="shop"), [3, 40]),
        (model_of(reward_effects="shop"), [5, 0]),
        slow(model_of("shop"), [8, 16]),
        slow(model_of("shop"), [1, 2]),
    ],
)
@pytest.mark.slow
def test_init_tells_a_fold_nothing_of_a_category_that_it_lacks(model, outcome):
    table = table_of()
    table.loc[0, ["time", "reward"]] = outcome
    init = rr.fit(model, table, starts=1).params
    found = []
    for start in (None, init):
        with pytest.warns(rr.FitWarning, match=f"fold {FOLD[0]} .*no shop = 'rare'; not identi"):
            found.append(rr.cross_validate(model, table, 3, init=start, starts=1).log_prob)
    np.testing.assert_allclose(*found, atol=1e-3)
    # The warning's advice.
    found = [rr.cross_validate(model, table, 3, init=x, starts=1, penalty=3) for x in (None, init)]
    np.testing.assert_allclose(*(x.log_prob for x in found), atol=5e-3)


@pytest.mark.parametrize(
    ("column", "others", "cause"),
    [
        ("event", False, "they have no event; on the boundary: inertia"),
        slow("reward", np.nan, "they have no total; not identified: reward"),
        ("reward", 0, "on the boundary: reward"),
        slow("exit", None, "they have no known exit; not identified: escalation"),
    ],
)
def test_a_fold_that_loses_the_only_such_row_is_named(column, others, cause):
    table = table_of().assign(reward=3, exit="top" if column == "exit" else None)
    table[column] = [table[column][0]] + [others] * (N - 1)
    rows = rr.read_observations(table, event="event", exit="exit" if column == "exit" else None)
    with pytest.warns(rr.FitWarning, match=rf"fold {FOLD[0]} do not determine .*\({cause}") as said:
        rr.cross_validate(model_of(), rows, 3, starts=1)
    assert str(said[0].message).count("fold") == 1


def test_a_boundary_on_which_all_the_rows_agree_gives_no_warning():
    found = rr.cross_validate(model_of(), table_of().assign(reward=0), 3, starts=1)
    assert all(fit.boundary for fit in found.fits)


def test_a_fit_that_may_have_stopped_near_init_is_doubted():
    init = {"inertia": [0.4], "escalation": [0.0], "reward": [0.7]}
    with pytest.warns(rr.FitWarning, match="stopped near init"):
        rr.cross_validate(model_of(), table_of(), 3, init=init, tol=1.0)


@pytest.mark.slow
def test_the_searchs_folds_owe_nothing_to_a_candidates_estimates():
    rows = rr.read_observations(table_of())
    search = trials.Trials(rows, 3.0, Options(), lambda _: None, trials.Clock())
    search.start(Recipe("poisson", 1, "constant", (), ()), rows, 1)
    search.wait()
    (trial,) = search.all
    scores = []
    for shift in (0, 1):
        trial.fit = dataclasses.replace(trial.fit, theta=trial.fit.theta + shift)
        search.start_validating(trial)
        search.wait()
        scores.append(trial.cv_score)
    search.close()
    assert scores[0] == scores[1]

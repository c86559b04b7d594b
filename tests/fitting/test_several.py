"""Fits of several rewards, and all that is built on a fit."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive

import rrdph_jax as rr
from rrdph_jax.cli.app import main
from rrdph_jax.fitting.selection.menus import menu_for
from rrdph_jax.fitting.selection.recipes import Recipe

pytestmark = pytest.mark.slow
REWARDS = {
    "cost": rr.Reward("negative_binomial", reward_effects="x"),
    "visits": rr.Reward("poisson"),
}
MODEL = rr.IEM(2, "x", rewards=REWARDS)
TRUTH = {
    "inertia": [0.6, 0.5],
    "escalation": [0.8],
    "reward.cost": [1.0, 3.0],
    "reward_effects.cost": [0.4],
    "dispersion.cost": [0.0],
    "reward.visits": [-1.0, 1.0],
}
WHO = pd.DataFrame({"x": [0, 1]})


def lives(seed=0, **options):
    """One in ten lacks the second total."""
    table = rr.simulate(MODEL, TRUTH, {"x": [0, 1] * 200}, seed, **options)
    return table.assign(visits=table.visits.where(table.index % 10 > 0))


@pytest.fixture(scope="module")
def fit():
    return rr.fit(MODEL, lives(), starts=4)


def test_the_search_recovers_the_truth_and_em_agrees(fit):
    assert list(fit.params) == list(TRUTH)
    for block, truth in TRUTH.items():
        assert np.all(np.abs(fit.params[block] - truth) < 3.5 * fit.std_errors[block])
    em = rr.fit(MODEL, fit.data, "em", TRUTH)
    assert np.diff(em.trace).min() > -1e-9
    assert em.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
    assert fit.log_prob().sum() == pytest.approx(fit.log_likelihood, abs=1e-8)


def test_em_meets_l_bfgs_on_readings_of_two_rewards_with_axes():
    model = rr.IEM(2, rewards={"a": rr.Reward("geometric"), "b": rr.Reward("bernoulli")})
    truth = {"inertia": [0.3], "escalation": [0.8], "reward.a": [1.5, 0], "reward.b": [-1, 1.5]}
    table = rr.simulate(model, truth, 200, readings=2)
    data = rr.read_observations(table, reward=["a", "b"], subject="subject")
    em, mle = (rr.fit(model, data, x, truth) for x in ("em", "mle"))
    assert np.diff(em.trace).min() > -1e-9
    assert em.log_likelihood == pytest.approx(mle.log_likelihood, abs=1e-5)
    assert rr.plot_readings(mle, row=3, reward="b").lines[-1].get_ydata().max() <= 1
    plt.close("all")


def test_batches_folds_and_resamples(fit):
    batch = rr.fit_many(MODEL, [lives(1), lives()], init=TRUTH)
    assert batch[1].log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert -0.1 < rr.cross_validate(MODEL, fit.data, folds=3, init=TRUTH).score - fit.score() < 0
    for kind in "cases", "parametric":
        replicates = rr.bootstrap(fit, replicates=24, kind=kind)
        spread = np.hstack([x.std(0, ddof=1) for x in replicates.params.values()])
        np.testing.assert_allclose(spread, np.hstack(list(fit.std_errors.values())), rtol=0.5)


def test_a_smaller_reward_is_nested(fit):
    model = rr.IEM(2, "x", rewards=REWARDS | {"cost": rr.Reward("negative_binomial")})
    smaller = rr.fit(model, fit.data, starts=4)
    test = rr.likelihood_ratio_test(smaller, fit)
    assert test.df == 1
    assert test.statistic == pytest.approx(2 * (fit.log_likelihood - smaller.log_likelihood))
    assert len(rr.compare([smaller, fit])) == 2


def test_fits_of_other_rewards_are_not_compared(fit, small_fit):
    with pytest.raises(rr.ParameterError, match="different outcomes"):
        rr.compare([fit, small_fit])


def test_a_posterior(fit):
    with pytest.warns(rr.FitWarning, match="not reliable"):
        posterior = rr.sample_posterior(MODEL, fit.data, chains=2, warmup=60, draws=60, init=TRUTH)
    errors = np.hstack(list(fit.std_errors.values()))
    assert np.all(np.abs(posterior.theta - fit.theta) < 0.8 * errors)
    exported = posterior.to_arviz(thin=30)
    assert set(TRUTH) <= set(exported.posterior)
    for name in REWARDS:
        np.testing.assert_array_equal(exported.observed_data[name], lives()[name])
        seen, drawn = exported.observed_data[name], exported.posterior_predictive[name]
        assert float(drawn.mean()) == pytest.approx(float(seen.mean()), rel=0.2)
    assert "expected_reward.visits" in posterior.predict(WHO)
    drawn = Predictive(rr.numpyro_model(MODEL, fit.data, predictive=True), num_samples=2)
    assert drawn(jax.random.key(0))["visits"].shape == (2, 400)


def test_each_prediction_is_that_of_the_reward_alone(fit):
    both = fit.predict(WHO, quantiles=[0.5])
    new = fit.simulate(WHO.loc[[1] * 20_000])
    for name in REWARDS:
        expected = both[f"expected_reward.{name}"]
        assert list(fit.focus(name).predict(WHO).expected_reward) == list(expected)
        assert expected[1] == pytest.approx(fit.distribution({"x": 1}, reward=name).mean()[1])
        assert abs(new[name].mean() - expected[1]) < 4 * new[name].sem()
        assert both[f"reward_q50.{name}"][1] == pytest.approx(new[name].median(), rel=0.05, abs=1)


def test_the_report_and_the_plots_show_each_reward(fit, tmp_path):
    assert fit.report(tmp_path / "fit.html").misfits == []
    page = (tmp_path / "fit.html").read_text()
    assert all(name in page for name in REWARDS)
    assert "visits" in rr.plot_rewards(fit, reward="visits").get_xlabel()
    with pytest.raises(rr.ParameterError, match="'cost' and 'visits'"):
        rr.plot_rewards(fit, reward="calls")
    plt.close("all")


def test_a_saved_fit_gives_the_same_numbers(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = rr.load(tmp_path / "fit.json")
    assert (loaded.model, str(loaded)) == (MODEL, str(fit))
    pd.testing.assert_series_equal(loaded.log_prob(lives()), fit.log_prob())
    with pytest.raises(rr.DataError, match="not the outcomes"):
        rr.bootstrap(loaded, lives().assign(visits=lambda x: x.visits + 1), replicates=2)


def test_the_command_line(fit, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("rrdph_jax.cli.app.use_cache", lambda: None)
    table, saved = str(tmp_path / "lives.csv"), str(tmp_path / "fit.json")
    lives().assign(done=1).to_csv(table, index=False)
    flags = "--reward cost,visits --event done --states 2 --inertia x --starts 4 --quiet --json"
    laws = "--law negative_binomial,poisson --reward-effects x,none"
    with pytest.raises(SystemExit, match="0"):
        main(["fit", table, *flags.split(), *laws.split(), "--save", saved])
    found = json.loads(capsys.readouterr().out)["log_likelihood"]
    assert found == pytest.approx(fit.log_likelihood, abs=1e-6)
    with pytest.raises(SystemExit, match="0"):
        main(["predict", saved, table])
    assert "expected_reward.visits" in capsys.readouterr().out


@pytest.mark.lengthy
def test_the_search_puts_both_rewards_on_one_chain(fit):
    laws = {"cost": "negative_binomial", "visits": "poisson"}
    choice = rr.select_model(fit.data, ["x"], n_states=2, laws=laws, penalty=None)
    assert list(choice.alone) == list(choice.best.model.rewards) == list(REWARDS)
    assert choice.best.model.rewards["cost"].reward_effects == "x"
    assert choice.best.bic < fit.bic + 1e-3


@pytest.mark.parametrize(
    ("readings", "n_states", "frailty"), [(1, 3, True), (1, 8, False), (3, 8, True)]
)
def test_the_search_keeps_frailty_off_many_levels_that_are_read_at_each_step(
    readings, n_states, frailty
):
    table = rr.simulate(MODEL, TRUTH, WHO.loc[[0, 1] * 20], readings=readings)
    rows = rr.read_observations(table, reward="cost", subject="subject")
    menu, *_ = menu_for(rows, rows, [], None, None, 0)
    recipe = Recipe("poisson", n_states, "additive", (), ()).changed(frailty=True)
    model = menu.affordable(recipe).model
    assert (model.frailty, model.reward_model) == (frailty, "additive" if frailty else "free")

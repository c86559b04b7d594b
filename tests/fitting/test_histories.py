"""Fits of histories, and all that is built on a fit."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Normal
from scipy.special import expit

import rrdph_jax as rr
from experiments.evidence import mixed_readings
from rrdph_jax.inference.bayes.priors import describe_priors, make_priors
from rrdph_jax.models.replicates import redraw
from rrdph_jax.models.setup import set_up
from tests.support.histories import Listed, model_and_params, read, table_of

pytestmark = pytest.mark.slow
MODEL = rr.IEM(3, "x", "x", reward_effects="z")
TRUTH = mixed_readings.CASES["geometric"][1]


def steps(n=300, seed=0, model=MODEL, truth=TRUTH):
    """A reading at each step for up to 10, with an x that changes after the second."""
    rng = np.random.default_rng(seed)
    plan = {"id": np.arange(n).repeat(2), "time": np.tile([2, 3], n)}
    plan |= {"x": rng.integers(0, 2, 2 * n), "z": rng.integers(0, 2, n).repeat(2)}
    who = rr.read_observations(plan, reward=None, subject="id")
    table = rr.simulate(model, truth, who, seed, readings=1)
    event = table.groupby("subject").time.transform("max") <= 10
    return table.assign(event=event, id=table.subject).query("time <= 10")[
        ["id", *"xz", "time", "reward", "event"]
    ]


@pytest.fixture(scope="module")
def fit():
    return rr.fit(MODEL, read(steps()), init=TRUTH)


def test_one_step_of_em_is_the_share_of_the_expected_counts():
    model, params = model_and_params("geometric")
    table = table_of("geometric").assign(x=0.0, z=0.0)
    params = params | {"initial": [-np.inf] * 2}
    stays, moves, visits, paid = 0, 0, np.zeros(3), np.zeros(3)
    for _, rows in table.groupby("id"):
        own, ended = Listed(model, params, rows), rows.event.iloc[-1]
        weights = own.joint()[:, 0] / own.joint().sum()
        last = np.take_along_axis(own.after, own.paths[:, -1:] + 1, 1)[:, 0]
        after = 0 if ended else last / own.after[:, 1:-1].sum(1)
        stays += weights @ ((np.diff(own.paths) == 0).sum(1) + after)
        moves += own.paths.shape[1]
        for number in np.flatnonzero(rows.reward.notna()):
            for step in range(own.begins[number], own.ends[number]):
                marked = own.paid(
                    number, rows.reward.iloc[number], marked=step - own.begins[number]
                )
                part = (own.joint(but=number) * marked)[:, 0] / own.joint().sum()
                visits += np.bincount(own.paths[:, step], weights, 3)
                paid += np.bincount(own.paths[:, step], part, 3)
    init = {"inertia": [0.1], "escalation": [0.4], "reward": params["reward"]}
    found = rr.fit(rr.IEM(3), read(table), "em", init, accelerate=False, tol=0, max_iter=1).params
    assert expit(found["inertia"][0]) == pytest.approx(stays / moves, abs=1e-10)
    np.testing.assert_allclose(expit(found["reward"]), visits / (visits + paid), atol=1e-10)


def test_em_never_falls_and_meets_l_bfgs_under_windows():
    table = steps(200).assign(entry=lambda x: x.id % 4)
    table = table[table.groupby("id").time.transform("max") > table.entry]
    em, mle = (rr.fit(MODEL, read(table, entry="entry"), x, TRUTH) for x in ("em", "mle"))
    assert np.diff(em.trace).min() > -1e-9
    assert em.log_likelihood == pytest.approx(mle.log_likelihood, abs=1e-5)


def test_the_default_search_finds_the_optimum_near_the_truth(fit):
    assert rr.fit(MODEL, fit.data).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
    assert fit.n_obs == 300
    for block, truth in TRUTH.items():
        assert np.all(np.abs(fit.params[block] - truth) < 3.5 * fit.std_errors[block])


def test_a_batch_may_mix_totals_and_histories(fit):
    totals = rr.read_observations(rr.simulate(MODEL, TRUTH, fit.data.covariates[["x", "z"]]))
    batch = rr.fit_many(MODEL, [totals, fit.data], init=TRUTH)
    assert batch[0].log_likelihood == pytest.approx(batch[0].log_prob().sum(), abs=1e-8)
    assert batch[1].log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_folds_and_resamples_go_by_subject(fit):
    validation = rr.cross_validate(MODEL, fit.data, folds=3, init=TRUTH)
    assert validation.log_prob.index.equals(fit.data.index)
    assert -0.1 < validation.score - fit.score() < 0
    for kind in "cases", "parametric":
        replicates = rr.bootstrap(fit, replicates=24, kind=kind)
        assert {x.n_obs for x in replicates} == {300}
        spread = np.hstack([x.std(0, ddof=1) for x in replicates.params.values()])
        np.testing.assert_allclose(spread, np.hstack(list(fit.std_errors.values())), rtol=0.5)


def test_new_outcomes_keep_the_pattern_of_readings():
    model, truth = mixed_readings.CASES["geometric"]
    rows = mixed_readings.mixed_table(model, truth, 3000, 0)
    family = rr.Likelihood(model, rows)._setup.family
    drawn = redraw(family, family.flatten(truth), family.held(None), rows, np.random.default_rng(0))
    assert drawn.time.max() == rows.time.max()
    for name in "time", "reward", "event":
        assert getattr(drawn, name).mean() == pytest.approx(getattr(rows, name).mean(), rel=0.08)
    kind = np.asarray(rows.index) % 3
    assert np.all(drawn.runs.counts[(kind == 2) & (rows.time > 1)] == 1)
    assert np.array_equal(drawn.runs.counts[kind == 0], drawn.time[kind == 0])


def test_a_posterior_goes_by_subject(fit):
    with pytest.warns(rr.FitWarning, match="not reliable"):
        posterior = rr.sample_posterior(MODEL, fit.data, chains=2, warmup=60, draws=60, init=TRUTH)
    errors = np.hstack(list(fit.std_errors.values()))
    assert np.all(np.abs(posterior.theta - fit.theta) < 0.8 * errors)
    terms = posterior.to_arviz(thin=30).log_likelihood
    assert terms.row.values.tolist() == fit.data.index.tolist()
    with pytest.raises(rr.ParameterError, match="Covariates change"):
        rr.numpyro_model(MODEL, fit.data, predictive=True)
    # Under priors that all but fix the coefficients, lives are those that `simulate` draws.
    priors = {block: Normal(np.array(x), 1e-6) for block, x in TRUTH.items()}
    words = describe_priors(make_priors(set_up(MODEL, fit.data), priors))
    drawn = dataclasses.replace(posterior, priors=words).to_arviz(thin=6, prior=priors)
    lives = pd.concat([rr.simulate(MODEL, TRUTH, fit.data, 100 + seed) for seed in range(20)])
    for name in "time", "reward":
        found = float(drawn.prior_predictive[name].mean())
        assert found == pytest.approx(lives[name].mean(), abs=4 * np.sqrt(2) * lives[name].sem())


def test_a_saved_fit_reads_running_totals_as_the_original_did(fit, tmp_path):
    table = steps()
    running = table.assign(reward=table.groupby("id").reward.cumsum())
    again = rr.fit(MODEL, read(running, cumulative=True), init=fit.params)
    again.save(tmp_path / "fit.json")
    loaded = rr.load(tmp_path / "fit.json")
    pd.testing.assert_series_equal(loaded.log_prob(running), fit.log_prob(), rtol=1e-5)
    assert len(rr.compare([fit, loaded])) == 2
    assert len(rr.bootstrap(loaded, running[::-1], replicates=2)) == 2
    # The same totals, paid in another order, are other outcomes.
    turned = table.assign(reward=table.groupby("id").reward.transform(lambda x: x.to_numpy()[::-1]))
    with pytest.raises(rr.DataError, match="not the outcomes"):
        rr.bootstrap(fit, turned, replicates=2)


def test_the_report_and_the_plots_show_the_readings(fit, tmp_path):
    assert fit.report(tmp_path / "fit.html").misfits == []
    page = (tmp_path / "fit.html").read_text()
    assert f"{len(steps()):,}" in page
    assert page.count("<img") == 10
    assert "Totals do not show" not in page
    label = fit.data.index[fit.data.time.argmax()]
    points = rr.plot_readings(fit, row=label).lines[-1].get_xydata()
    assert (
        points.tolist() == steps().query(f"id == {label}")[["time", "reward"]].to_numpy().tolist()
    )
    assert "from 10 readings" in rr.plot_path(fit, row=label).get_title()
    plt.close("all")


def test_a_free_form_fit_takes_readings():
    truth = rr.RRDPH([0.6, 0.4], [[0.7, 0.2], [0.1, 0.6]], rr.Bernoulli([0.1, 0.8]))
    data = rr.read_observations(rr.simulate(truth, None, 800, readings=1), subject="subject")
    found = rr.fit(truth, data, "em")
    assert found.n_params == 7
    np.testing.assert_allclose(found.params["transition"], truth.transition, atol=0.06)


@pytest.mark.lengthy
def test_the_search_finds_free_means_and_a_covariate_that_changes():
    model = rr.IEM(4, "x", "1", "free", "poisson", reward_effects="x")
    truth = {"inertia": [0.3, 0.8], "escalation": [1.0], "reward_effects": [0.5]}
    table = steps(model=model, truth=truth | {"reward": np.log([2, 30, 8, 60])})
    best = rr.select_model(read(table), ["x"], n_states=4, laws="poisson").best
    assert (best.model.reward_model, best.model.reward_effects) == ("free", "x")
    assert best.params["reward_effects"][0] == pytest.approx(0.5, abs=0.05)

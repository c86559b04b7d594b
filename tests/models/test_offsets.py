"""`offset(z)` must give what the term z gives with its coefficient held at 1."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.cli.app import main
from rrdph_jax.laws.registry import LAWS, law_class
from rrdph_jax.models.iem_family import IEMFamily

BLOCKS = "inertia", "escalation", "reward_effects"
FLEET = rr.IEM(1, law="poisson", reward_model="constant", reward_effects="offset(log(vehicles))")


def twins(law, blocks=BLOCKS, **options):
    """A model with offsets, the same with plain terms, and what the second must hold fixed."""
    models = (
        rr.IEM(2, law=law, **options, **dict.fromkeys(blocks, f"x + {term}"))
        for term in ("offset(z)", "z")
    )
    return *models, {(block, "z"): 1.0 for block in blocks}


def with_ones(params, blocks=BLOCKS):
    return params | {block: np.append(params[block], 1.0) for block in blocks}


def covariates(rng, n):
    return pd.DataFrame({"x": rng.integers(0, 2, n), "z": rng.choice([-0.6, 0.1, 0.8], n)})


def random_params(model, frame, rng):
    family = IEMFamily.train(model, frame)
    return family.unflatten(rng.normal(-0.2, 0.4, len(family.labels)))


@pytest.fixture(scope="module")
def fleets():
    rng = np.random.default_rng(2)
    time, vehicles = rng.geometric(0.25, 200), rng.integers(1, 40, 200)
    claims = rng.poisson(0.1 * time * vehicles)
    return pd.DataFrame({"vehicles": vehicles, "time": time, "reward": claims})


@pytest.fixture(scope="module")
def fleet_fit(fleets):
    return rr.fit(FLEET, fleets, starts=1)


def test_an_exposure_gives_the_poisson_rate(fleets, fleet_fit):
    exposure = fleets.time * fleets.vehicles
    rate = fleets.reward.sum() / exposure.sum()
    times = stats.geom.logpmf(fleets.time, 1 / fleets.time.mean())
    totals = stats.poisson.logpmf(fleets.reward, rate * exposure)
    assert fleet_fit.log_likelihood == pytest.approx(times.sum() + totals.sum(), abs=1e-6)
    assert fleet_fit.n_params == 2
    assert "reward_effects" not in fleet_fit.params
    assert fleet_fit.std_errors["reward"][0] == pytest.approx(fleets.reward.sum() ** -0.5, rel=1e-4)
    found = fleet_fit.predict({"vehicles": [1, 500]}).expected_reward
    np.testing.assert_allclose(found, rate * fleets.time.mean() * np.array([1, 500]), rtol=1e-4)
    assert fleet_fit.levels().mean_reward.iloc[0] == pytest.approx(rate, rel=1e-4)


def test_a_fit_with_an_offset_is_saved(fleets, fleet_fit, tmp_path):
    fleet_fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["version"] == 4
    loaded = rr.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.predict(fleets), fleet_fit.predict(fleets))
    with pytest.raises(rr.DataError, match="covariates"):
        loaded.profile_intervals(data=fleets.assign(vehicles=fleets.vehicles[::-1].to_numpy()))


def test_the_command_line_takes_an_offset(fleets, fleet_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("rrdph_jax.cli.app.use_cache", lambda: None)
    fleets.to_csv(tmp_path / "fleets.csv", index=False)
    flags = "--states 1 --law poisson --reward-model constant --starts 1 --json --reward-effects"
    with pytest.raises(SystemExit) as ending:
        main(["fit", str(tmp_path / "fleets.csv"), *flags.split(), FLEET.reward_effects])
    assert not ending.value.code
    found = json.loads(capsys.readouterr().out)["log_likelihood"]
    assert found == pytest.approx(fleet_fit.log_likelihood)


@pytest.mark.parametrize("seed", range(len(LAWS)))
def test_every_law_has_the_chains_of_a_coefficient_of_one(seed):
    rng = np.random.default_rng(seed)
    law = list(LAWS)[seed]
    frailty = law_class(law).with_frailty() is not None
    offset, plain, _ = twins(law, frailty=frailty, move_model=rng.choice(["constant", "linear"]))
    frame = covariates(rng, 30)
    params = random_params(offset, frame, rng)
    found = rr.simulate(offset, params, frame)
    pd.testing.assert_frame_equal(found, rr.simulate(plain, with_ones(params), frame))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x:offset(z)", "stands alone"),
        ("log(offset(z))", "stands alone"),
        ("offset(x, z)", "one argument"),
        ("x - offset(z)", r"offset\(-x\)"),
        ("x - (offset(z))", r"offset\(-x\)"),
        ("0 + offset(z)", "Keep the intercept"),
        ("offset(log(x))", r"offset\(log\(x\)\).*finite"),
    ],
)
def test_a_misused_offset_is_named(formula, message):
    table = {"x": [0, 1], "z": [1.0, 2.0], "time": [1, 2], "reward": [0, 1]}
    with pytest.raises((rr.FormulaError, rr.DataError), match=message):
        rr.fit(rr.IEM(2, formula), table)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "method"), [("geometric", "em"), ("negative_binomial", "mle")])
def test_a_fit_is_that_of_a_coefficient_held_at_one(law, method, tmp_path):
    rng = np.random.default_rng(1)
    offset, plain, fixed = twins(law)
    truth = {"inertia": [0.3, 0.5], "escalation": [0.4, -0.5], "reward_effects": [0.4]}
    truth |= {"reward": [1.0, -1.0]}
    if law != "geometric":
        truth |= {"reward": [0.5, 2.5], "dispersion": [0.0]}
    table = rr.simulate(offset, truth, covariates(rng, 600))
    found = rr.fit(offset, table, method, init=truth)
    expected = rr.fit(plain, table, init=with_ones(truth), fixed=fixed)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert found.n_params == expected.n_params
    columns = ["estimate", "std_error"]
    kept = expected.summary().drop(list(fixed))
    np.testing.assert_allclose(found.summary()[columns], kept[columns], atol=5e-3)
    for ask in (lambda x: x.predict(table[:6]), lambda x: x.state_probabilities(table[:6])):
        np.testing.assert_allclose(ask(found), ask(expected), rtol=5e-3, atol=1e-3)
    moments = (x.distribution(table.iloc[0]).covariance() for x in (found, expected))
    np.testing.assert_allclose(*jax.device_get(list(moments)), rtol=5e-3)
    free = rr.fit(plain, table, init=expected.params)
    assert rr.likelihood_ratio_test(found, free).df == 3
    found.report(tmp_path / "report.html")
    assert "offset(z)" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sample is not reliable")
def test_every_method_takes_an_offset(fleets, fleet_fit):
    rate, error = fleet_fit.params["reward"][0], fleet_fit.std_errors["reward"][0]
    with pytest.warns(rr.FitWarning, match="escalation"):
        posterior = rr.sample_posterior(FLEET, fleets, chains=1, init=fleet_fit.params)
    assert posterior.params["reward"][0] == pytest.approx(rate, abs=0.3 * error)
    assert rr.fit(FLEET, fleets, penalty=True).params["reward"][0] == pytest.approx(rate, abs=error)
    score = rr.cross_validate(FLEET, fleets, starts=1).score
    assert score == pytest.approx(fleet_fit.score(), abs=0.03)

"""A total with no spread, or at the edge of its law, never spoils the fit of the times."""

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.inference.search.exact_totals import held_if_proportional
from rrdph_jax.models.setup import set_up

FLAT = rr.IEM(2, "fee", law="gamma", reward_effects="log(fee)")


def subscriptions(seed, n=200):
    """Two fees with lives of their own. Each has a life of 16, so that shapes are shared."""
    rng = np.random.default_rng(seed)
    plan, fees = np.arange(n) % 2, np.sort(rng.uniform(0.5, 5, 2) * 10.0 ** rng.integers(0, 4))
    time = rng.geometric(np.array([0.3, 0.45])[plan]).clip(max=16)
    time[:2] = 16
    fee = fees.round(2)[plan]
    return pd.DataFrame({"fee": fee, "time": time, "reward": (fee * time).round(2)})


def assert_times_are_right(fit, table, rtol=0.02):
    """At its optimum the model gives each group's mean time, all but exactly."""
    means = table.groupby("fee").time.mean()
    found = fit.predict({"fee": means.index}, level=None).expected_time
    np.testing.assert_allclose(found, means, rtol=rtol)


@pytest.mark.parametrize(("seed", "width"), [(0, "f8"), (1, "f8"), (2, "f4"), (3, "f4")])
def test_a_flat_fee_leaves_the_times_to_the_moves(seed, width):
    table = subscriptions(seed).astype({"reward": width})
    with pytest.warns(rr.FitWarning, match="totals have no spread"):
        fit = rr.fit(FLAT, table, starts=3, seed=seed)
    assert fit.converged
    assert "no spread" in fit.status
    assert_times_are_right(fit, table)
    found = fit.predict(table[:2])
    for end in ("", "_lower", "_upper"):
        paid = found[f"expected_time{end}"] * table.fee[:2]
        np.testing.assert_allclose(found[f"expected_reward{end}"], paid, rtol=1e-6)
    assert np.isnan(fit.std_errors["dispersion"]).all()
    assert fit.score() * fit.n_obs == pytest.approx(fit.log_likelihood)


def test_it_is_said_of_a_loaded_fit_and_the_posterior_is_refused(tmp_path):
    table = subscriptions(0)
    with pytest.warns(rr.FitWarning, match="no spread"):
        rr.fit(FLAT, table, starts=3).save(tmp_path / "fit.json")
    assert rr.load(tmp_path / "fit.json").has_exact_totals
    with pytest.raises(rr.DataError, match="no spread"):
        rr.sample_posterior(FLAT, table)


@pytest.mark.parametrize(
    ("effects", "noise", "fixed", "is_exact"),
    [
        ("log(fee)", 0, None, True),
        ("offset(log(fee))", 0, None, True),
        ("C(fee) + log(fee)", 0, None, True),
        ("log(fee)", 1e-7, {"reward_effects": [1.0]}, True),
        ("log(fee)", 1e-4, None, False),
        (None, 0, None, False),
        ("log(fee)", 0, {"reward_effects": [0.9]}, False),
        ("log(fee)", 0, {"dispersion": [0.0]}, False),
        ("log(fee)", 0, {"frailty": [-2.0]}, False),
    ],
)
def test_rewards_are_held_only_if_the_model_can_give_every_total(effects, noise, fixed, is_exact):
    table = subscriptions(0)
    table["reward"] *= np.exp(noise * np.random.default_rng(0).normal(size=len(table)))
    table.loc[::7, "reward"] = np.nan
    setup = set_up(rr.IEM(3, law="gamma", reward_effects=effects, frailty=True), table, fixed)
    assert (held_if_proportional(setup) is not setup) == is_exact


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no spread")
def test_every_method_fits_the_times_of_a_flat_fee():
    table = subscriptions(4)
    times_alone = rr.fit(FLAT, table.assign(reward=np.nan))
    collinear = rr.IEM(2, "fee", law="gamma", reward_effects="C(fee) + log(fee)", frailty=True)
    fits = [
        rr.fit(FLAT, table),
        rr.fit(FLAT, table, "em"),
        rr.fit(FLAT, table, init=times_alone.params),
        rr.fit_many(FLAT, [table, table.assign(reward=table.reward + 1 / table.time)])[0],
        rr.fit(collinear, table),
    ]
    for fit in fits:
        assert fit.has_exact_totals
        np.testing.assert_allclose(fit.params["inertia"], times_alone.params["inertia"], atol=0.02)
    assert fits[-1].notes["reward_effects", "log(fee)"] == "not identified"
    assert_times_are_right(rr.fit(FLAT, table, penalty=True), table, rtol=0.05)
    term = [("inertia", "fee")]
    profiles = (x.profile_intervals(term) for x in (fits[0], times_alone))
    np.testing.assert_allclose(*profiles, rtol=1e-3)
    assert rr.bootstrap(fits[0], table, replicates=4).converged.all()


@pytest.mark.slow
def test_totals_that_a_path_gives_exactly():
    truth = {"inertia": [0.5], "escalation": [0.3], "reward": [1.0, 2.3], "dispersion": [-70.0]}
    model = rr.IEM(2, law="gamma")
    table = rr.simulate(model, truth, 400)
    start = truth | {"inertia": [2.0], "escalation": [-1.0], "dispersion": [-8.0]}
    with pytest.warns(rr.FitWarning, match="no spread"):
        fit = rr.fit(model, table, init=start)
    assert fit.converged
    np.testing.assert_allclose(fit.params["reward"], truth["reward"], atol=1e-6)
    assert fit.predict().expected_time[0] == pytest.approx(table.time.mean(), rel=0.05)


@pytest.mark.slow
def test_the_search_forecasts_the_times_of_a_flat_fee():
    table = subscriptions(5, n=600)
    with pytest.warns(rr.FitWarning, match="no spread"):
        best = rr.select_model(table, ["fee"], n_states=2, progress=False).best
    assert_times_are_right(best, table, rtol=0.05)
    assert not best.model.frailty


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some predictions depend")
@pytest.mark.parametrize(
    ("law", "rates"),
    [
        ("geometric", (0, 0)),
        ("bernoulli", (1, 1)),
        ("bernoulli", (0, 1)),
        ("poisson", (0, 25)),
        ("negative_binomial", (10, 25)),
    ],
)
def test_counts_at_the_edge_of_their_law(law, rates):
    table = subscriptions(6)
    table["reward"] = table.time * np.resize(rates, len(table))
    model = rr.IEM(2, "fee", law=law, reward_effects="log(fee)")
    assert_times_are_right(rr.fit(model, table, starts=4), table)

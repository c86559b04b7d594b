"""Predictions against simulation, and hidden paths against enumeration."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import rrdph_jax as rr
from rrdph_jax.analysis.paths import by_inversion
from rrdph_jax.analysis.paths.by_inversion import ByInversion
from rrdph_jax.core import Chain
from rrdph_jax.fast.layout import Layout
from tests.support.examples import SMALL_MODEL, small_table
from tests.support.references import iem_matrices


@pytest.fixture(scope="module")
def walks(small_fit):
    """States (-1 below, 3 above) and rewards of 200,000 subjects with x = 1, for 150 steps."""
    rng, n = np.random.default_rng(0), 200_000
    nu, eta = (expit(small_fit.params[block].sum()) for block in ("inertia", "escalation"))
    q = small_fit.levels().probability.to_numpy()
    states, rewards = np.zeros((151, n), np.int8), np.zeros((150, n), np.int16)
    for s in range(150):
        inside = (states[s] >= 0) & (states[s] < 3)
        rewards[s, inside] = rng.geometric(q[states[s, inside]]) - 1
        moves = rng.choice([0, 1, -1], inside.sum(), p=[nu, (1 - nu) * eta, (1 - nu) * (1 - eta)])
        states[s + 1] = states[s]
        states[s + 1, inside] += moves.astype(np.int8)
    return states, rewards, ((states >= 0) & (states < 3)).sum(0)


def close(found, draws):
    return abs(found - draws.mean()) < 4 * stats.sem(draws.astype(float)) + 1e-9


def test_new_subjects_against_simulation(small_fit, walks):
    _, rewards, time = walks
    found = small_fit.predict({"x": [1]}, quantiles=[0.1, 0.5, 0.975]).iloc[0]
    assert close(found.expected_time, time)
    assert close(found.expected_reward, rewards.sum(0))
    for name, draws in (("time", time), ("reward", rewards.sum(0))):
        for label, share in (("q10", 0.1), ("q50", 0.5), ("q97.5", 0.975)):
            point = found[f"{name}_{label}"]
            assert np.mean(draws < point) - 0.003 < share < np.mean(draws <= point) + 0.003
    curve = small_fit.predict_survival({"x": [1]}, [0, 1, 2, 7, 20]).loc[0]
    assert all(close(curve.survival[t], time > t) for t in curve.index)
    assert (curve.survival_lower <= curve.survival).all()
    assert (curve.survival_upper[1:] > curve.survival[1:]).all()
    assert small_fit.predict_survival({"x": [1]}).survival.iloc[-1] <= 0.01


@pytest.mark.parametrize(("seen", "paid"), [(0, 0), (1, 2), (4, 3), (3, 12), (5, None)])
def test_running_subjects_against_simulation(small_fit, walks, seen, paid):
    states, rewards, time = walks
    like = (time > seen) & (paid is None or rewards[:seen].sum(0) == paid)
    rows = {"x": [1], "time": [seen], "reward": [np.nan if paid is None else paid]}
    found = small_fit.predict_remaining(rows, horizon=2).iloc[0]
    assert close(found.expected_time, time[like] - seen)
    assert close(found.expected_reward, rewards[seen:, like].sum(0))
    assert close(found.end_probability, time[like] <= seen + 2)
    assert found.end_probability_lower < found.end_probability < found.end_probability_upper
    if seen:
        rows["event"] = [False]
        assert close(small_fit.exit_probabilities(rows).top[0], states[-1, like] == 3)
        path = small_fit.state_probabilities(rows).loc[0].to_numpy()
        assert all(close(path[s, j], states[s, like] == j) for s, j in np.ndindex(seen, 3))


def test_ended_subjects_against_simulation(small_fit, walks):
    states, rewards, time = walks
    rows = {"x": [1, 1], "time": [5, 2], "reward": [6, 6], "event": [True, True]}
    found = small_fit.exit_probabilities(rows)
    assert close(found.top[0], states[-1, (time == 5) & (rewards.sum(0) == 6)] == 3)
    assert found.bottom[1] == pytest.approx(1)
    remaining = small_fit.predict_remaining(rows, horizon=1)
    assert (remaining.filter(like="expected") == 0).all(axis=None)
    assert (remaining.filter(like="end_") == 1).all(axis=None)


def test_intervals_match_draws_of_the_parameters(small_fit):
    rows = {"x": [0, 1], "time": [3, 6], "reward": [9, 1]}
    others = [dataclasses.replace(small_fit, theta=x) for x in small_fit.theta_draws(200)]
    for method in ("predict", "predict_remaining"):
        found = getattr(small_fit, method)(rows, level=0.8)
        draws = [getattr(other, method)(rows, level=None).expected_reward for other in others]
        ends = found[["expected_reward_lower", "expected_reward_upper"]].T
        np.testing.assert_allclose(ends, np.quantile(draws, [0.1, 0.9], axis=0), rtol=0.03)


def test_every_row_comes_back_in_the_datas_unit(small_fit):
    rows = pd.DataFrame({"x": [1, np.nan, 0], "time": [2, 2, 0], "reward": [30, 5, 0]}, list("aba"))
    coarse = dataclasses.replace(small_fit, reward_unit=10.0)
    with pytest.warns(rr.DataWarning, match="labelled 'b'"):
        new = coarse.predict(rows, quantiles=[0.5])
    with pytest.warns(rr.DataWarning, match="labelled 'b'"):
        running = coarse.predict_remaining(rows.assign(event=0))
    assert list(new.index) == list(running.index) == list("aba")
    assert new.loc["b"].isna().all()
    plain = small_fit.predict({"x": [1, 0]}, quantiles=[0.5]).filter(like="reward")
    np.testing.assert_allclose(new.loc["a"].filter(like="reward"), 10 * plain)
    np.testing.assert_allclose(running.iloc[2], new.iloc[2][running.columns])
    one = small_fit.predict_remaining({"x": [1], "time": [2], "reward": [3]})
    assert running.expected_reward.iloc[0] == pytest.approx(10 * one.expected_reward[0])


def test_levels_are_not_derived_again():
    table = small_table()
    table["plan"] = np.array(list("ABC"))[np.arange(400) % 3]
    fit = rr.fit(rr.IEM(1, "plan"), rr.read_observations(table, event="event"), starts=1)
    every = fit.predict({"plan": list("ABC")}).to_numpy()
    np.testing.assert_allclose(fit.predict({"plan": ["B"]}), every[[1]])
    reordered = pd.DataFrame({"plan": pd.Categorical(list("CAB"), list("CBA"))})
    np.testing.assert_allclose(fit.predict(reordered), every[[2, 0, 1]])
    with pytest.raises(rr.RRDPHError, match="Z"):
        fit.predict({"plan": ["Z"]})
    down = 1 - expit(fit.params["escalation"][0])
    with pytest.warns(rr.FitWarning, match="escalation is not identified"):
        np.testing.assert_allclose(fit.exit_probabilities().bottom, down)


def test_what_the_data_cannot_tell_has_no_interval():
    table = small_table()
    model = dataclasses.replace(SMALL_MODEL, inertia="x + twin")
    data = rr.read_observations(table | {"twin": table["x"]}, event="event")
    with pytest.warns(rr.FitWarning, match="no interval"):
        found = rr.fit(model, data, starts=1).predict({"x": [1, 1], "twin": [1, 0]})
    assert list(found.expected_time_lower.isna()) == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict({"x": [1]}, quantiles=[50]), "between 0 and 1"),
        (lambda fit: fit.predict({"y": [1]}), "'x'"),
        (lambda fit: fit.predict({"x": [1]}, level=95), "level"),
        (lambda fit: fit.predict_survival({"x": [1]}, [1.5]), "whole numbers"),
        (lambda fit: fit.predict_remaining(horizon=0), "horizon"),
    ],
)
def test_mistakes_are_named(small_fit, call, message):
    with pytest.raises(rr.RRDPHError, match=message):
        call(small_fit)


def one_path(q, time, reward, event, nu=0.6, eta=0.7, law=rr.Geometric):
    q = np.array([q], float)
    chains = Chain(*(x[None] for x in iem_matrices(nu, eta, q.size)), law.of(q, 1 - q))
    return ByInversion.of(
        Layout.dense(q.size, law), chains, np.array([time]), np.array([event])
    ), np.array([reward])


def enumerated_path(q, time, reward, event, law):
    initial, transition, exit = iem_matrices(0.6, 0.7, len(q))
    found, k = np.zeros((time, len(q))), np.arange(reward + 1)
    for path in itertools.product(range(len(q)), repeat=time):
        weight = initial[path[0]] * transition[path[:-1], path[1:]].prod()
        paid = weight * (exit[path[-1]] if event else 1 - exit[path[-1]]) * (k == 0)
        for p in np.array(q)[list(path)]:
            paid = np.convolve(paid, p * (1 - p) ** k if law is rr.Geometric else [1 - p, p])[k]
        found[np.arange(time), path] += paid[-1]
    return found / found.sum(1, keepdims=True)


@pytest.mark.parametrize("event", [True, False])
@pytest.mark.parametrize(
    ("q", "reward", "law"),
    [
        ([0.2, 0.5, 0.1], 0, rr.Geometric),
        ([0.2, 0.5, 0.1], 300, rr.Geometric),
        ([1.0, 0.01, 1.0], 77, rr.Geometric),
        ([0.2, 0.5, 0.9], 3, rr.Bernoulli),
        ([0.0, 1.0, 0.5], 2, rr.Bernoulli),
    ],
)
def test_every_route_against_enumeration(q, reward, law, event):
    given, rewards = one_path(q, 6, reward, event, law=law)
    expected = enumerated_path(q, 6, reward, event, law)
    np.testing.assert_allclose(given.paths(rewards, rewards >= 0)[0], expected, atol=1e-7)
    ((_, on_grid),) = given.on_grid(by_inversion.path_on_grid, np.zeros(1, int), rewards)
    np.testing.assert_allclose(on_grid[:6], expected, atol=1e-12)
    if law is rr.Geometric:
        by_squaring = by_inversion._by_squaring(given, reward, 0.0, paid=False)
        np.testing.assert_allclose(by_squaring, expected, atol=1e-12)


@pytest.mark.parametrize("eta", [0.5, 1e-12])
@pytest.mark.parametrize("reward", [40_000, 3_000_000, 900_000_000])
def test_paths_for_rewards_in_the_millions(reward, eta):
    """The second state pays nothing, so the reward given a path is negative binomial."""
    q, time = 2e-6, 9
    given, rewards = one_path([1.0, q], time, reward, True, eta=eta)
    _, transition, exit = iem_matrices(0.6, eta, 2)
    paths = np.array([(0, *rest) for rest in itertools.product([0, 1], repeat=time - 1)])[1:]
    logs = np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(1) + np.log(exit[paths[:, -1]])
    logs += stats.nbinom.logpmf(reward, paths.sum(1), q)
    expected = np.exp(logs - logsumexp(logs)) @ paths
    np.testing.assert_allclose(given.paths(rewards, rewards >= 0)[0][:, 1], expected, atol=1e-6)


def test_an_impossible_history_is_named():
    start = rr.iem_distribution(0.5, 0.5, rr.Bernoulli([0.3, 0.6]))
    fit = rr.fit(start, {"time": [1, 3, 4], "reward": [0, 2, 1]}, "em", max_iter=0, tol=0)
    with pytest.warns(rr.DataWarning, match="row 2"):
        found = fit.state_probabilities({"time": [2, 2], "reward": [1, 3]})
    assert list(found["state 1"].isna()) == [False, False, True, True]

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import rrdph_jax as rr
from experiments.benchmarks.paper_e_step import binomial_counts, expected_counts
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table
from tests.support.references import IEM_VALUES, peer_cases

PEERS = {"rtol": 1e-10, "atol": 1e-15}
STEP = IEM_VALUES["em_step"]
START = {k.replace("q", "reward"): logit(np.atleast_1d(v)) for k, v in STEP["start"].items()}


def steps(model, data, k, **options):
    return rr.fit(model, data, "em", accelerate=False, tol=0, max_iter=k, **options)


def times(values, **columns):
    roles = {name: name for name in columns}
    return rr.read_observations({"time": values} | columns, reward=None, **roles)


def test_one_step_matches_the_reference():
    fit = steps(rr.IEM(3), {k: STEP[k] for k in ("time", "reward")}, 1, init=START)
    for name, wanted in STEP["after"].items():
        np.testing.assert_allclose(expit(fit.params[name.replace("q", "reward")]), wanted, 0, 1e-10)
    assert (fit.n_iter, len(fit.trace), fit.converged) == (1, 2, False)


def test_the_regression_step_solves_the_papers_weighted_regressions():
    table = pd.DataFrame(small_table(n=60)).drop(columns="event")
    new = steps(SMALL_MODEL, table, 1, init=SMALL_TRUTH).params
    levels = np.column_stack([np.ones(3), [1, 2, 3]])
    scores = {block: np.zeros(2) for block in new}
    for x in (0, 1):
        nu, eta = (expit(np.dot(SMALL_TRUTH[b], [1, x])) for b in ("inertia", "escalation"))
        rows = (table[name][table["x"] == x] for name in ("time", "reward"))
        counts = binomial_counts(
            expected_counts(nu, eta, expit(levels @ SMALL_TRUTH["reward"]), *rows)
        )
        for block, (yes, no) in counts.items():
            design = levels if block == "reward" else np.tile([1, x], (len(yes), 1))
            scores[block] += (yes - (yes + no) * expit(design @ new[block])) @ design
    np.testing.assert_allclose(list(scores.values()), 0, atol=1e-8)


@pytest.mark.parametrize("case", peer_cases("em", "em_censored"), ids=lambda case: case["id"])
def test_peers(case):
    given = case["inputs"]
    data = times(given["y"], **{k: given[k] for k in ("weights", "event") if k in given})
    for k in (1, 20):
        fit, wanted = (
            steps(rr.DPH(given["alpha"], given["T"]), data, k),
            case["outputs"][f"step_{k}"],
        )
        np.testing.assert_allclose(fit.params["initial"], wanted["alpha"], **PEERS)
        np.testing.assert_allclose(fit.params["transition"], wanted["T"], **PEERS)
        np.testing.assert_allclose(fit.log_likelihood, wanted["loglik"], **PEERS)


@pytest.mark.slow
def test_underflow():
    fit = steps(rr.DPH([1.0], [[0.5]]), times([1, 2, 3, 2000]), 1)
    assert fit.log_likelihood == pytest.approx(-28.866423740331246, rel=1e-12)


def test_a_state_that_is_never_visited():
    fit = steps(rr.DPH([1, 0], np.diag([0.5, 0.5])), times([1, 2, 3, 4]), 1)
    assert fit.log_likelihood == pytest.approx(-6.730116670092564, rel=1e-12)
    assert list(fit.params["transition"][1]) == [0, 0.5]
    assert fit.n_params == 1


@pytest.mark.parametrize("accelerate", [False, True])
def test_never_descends_whatever_the_order_or_weights(accelerate):
    rows = {"time": [1, 3, 3, 40], "reward": [0, 7, 7, 2]}
    merged = {"time": [40, 3, 1], "reward": [2, 7, 0], "w": [1, 2, 1]}
    options = {"init": START, "accelerate": accelerate, "tol": 0, "max_iter": 12}
    one, other = (
        rr.fit(rr.IEM(3), data, "em", **options)
        for data in (rows, rr.read_observations(merged, weights="w"))
    )
    assert len(one.trace) == 13
    assert np.all(np.diff(one.trace) > -1e-12)
    np.testing.assert_allclose(one.trace, other.trace, rtol=1e-10)


def test_acceleration_reaches_the_same_optimum_sooner(small_data, small_fit):
    slow, quick = (
        rr.fit(SMALL_MODEL, small_data, "em", SMALL_TRUTH, accelerate=a) for a in (False, True)
    )
    for fit in (slow, quick):
        assert fit.converged
        assert fit.log_likelihood == pytest.approx(small_fit.log_likelihood, abs=1e-5)
        assert np.all(np.diff(fit.trace) > -1e-9)
    assert quick.n_evals < slow.n_evals / 2


def bernoulli_toy():
    moves = [[0, 0.3, 0.7, 0], [0, 0, 0, 1], [0] * 4, [0] * 4]
    return rr.RRDPH([1, 0, 0, 0], moves, rr.Bernoulli([1, 1, 0.5, 0.5]))


def test_the_bernoulli_toy():
    counts = {"time": [2, 2, 3, 3], "reward": [1, 2, 2, 3], "n": [20, 30, 35, 15]}
    fit = rr.fit(bernoulli_toy(), rr.read_observations(counts, weights="n"), "em")
    assert fit.params["transition"][0, 1] == pytest.approx(0.5)
    np.testing.assert_allclose(fit.params["reward"], [1, 1, 0.6, 0.3])
    np.testing.assert_allclose(fit.std_errors["reward"][2:], np.sqrt(np.array([0.24, 0.21]) / 50))
    assert (fit.n_params, fit.converged) == (3, True)
    # The third state pays in 30 of its 50 visits.
    ends = fit.profile_intervals([("reward", "state 3")])[["lower", "upper"]].to_numpy()
    deviances = 2 * (stats.binom.logpmf(30, 50, 0.6) - stats.binom.logpmf(30, 50, ends))
    np.testing.assert_allclose(deviances, stats.chi2.ppf(0.95, 1), atol=2e-3)


@pytest.mark.slow
def test_rows_that_bernoulli_rewards_cannot_produce_are_named():
    with pytest.raises(rr.DataError, match=r"cannot produce row 3\b"):
        rr.fit(bernoulli_toy(), {"time": [2, 3, 4], "reward": [2, 2, 2]}, "em")
    with pytest.raises(rr.DataError, match=r"cannot produce row 2\b"):
        rr.fit(rr.IEM(2, law="bernoulli"), {"time": [2, 3], "reward": [2, 10**9]})


def test_an_atom_at_zero_is_estimated():
    with pytest.warns(rr.DataWarning, match="time 0"):
        data = times([0, 0, 1, 2, 6])
    fit = rr.fit(rr.DPH([0.5], [[0.5]]), data, "em")
    assert (fit.n_obs, fit.n_params) == (5, 2)
    np.testing.assert_allclose(
        [fit.params["initial"][0], fit.params["transition"][0, 0]], [0.6, 2 / 3]
    )


def test_an_mdph():
    """Each state has its own column, so the counts of its visits are seen."""
    model = rr.MDPH([1, 0], [[0.5, 0.5], [0, 0.5]], np.eye(2, dtype=int))
    data = rr.read_observations({"a": [1, 3, 4], "b": [5, 2, 2]}, time=None, reward=["a", "b"])
    fit = rr.fit(model, data, "em")
    np.testing.assert_allclose(fit.params["transition"], [[5 / 8, 3 / 8], [0, 6 / 9]])
    assert fit.log_likelihood == pytest.approx(fit.distribution().log_prob(data.reward).sum())

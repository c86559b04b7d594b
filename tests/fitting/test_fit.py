import collections
import pickle
import re
import warnings

import numpy as np
import pytest
from numpy.polynomial import polynomial
from scipy import optimize, stats
from scipy.special import expit, logit

import rrdph_jax as rr
from rrdph_jax.inference.likelihood.planning import plan_problems
from rrdph_jax.models.setup import set_up
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table
from tests.support.references import differences, iem_matrices, log_space


def flat(blocks):
    return np.concatenate([np.ravel(block) for block in blocks.values()])


def test_the_default_fit_recovers_the_truth(small_fit, small_data):
    assert small_fit.converged
    assert np.all(
        np.abs(flat(small_fit.params) - flat(SMALL_TRUTH)) < 3 * flat(small_fit.std_errors)
    )
    at_estimate = float(rr.Likelihood(SMALL_MODEL, small_data).pointwise(small_fit.params).sum())
    assert small_fit.log_likelihood == pytest.approx(at_estimate, abs=1e-8)
    assert small_fit.aic == pytest.approx(12 - 2 * at_estimate)
    assert small_fit.bic == pytest.approx(6 * np.log(400) - 2 * at_estimate)
    assert small_fit.optima.log_likelihood.is_monotonic_decreasing
    assert f"{small_fit.log_likelihood:.2f}" in str(pickle.loads(pickle.dumps(small_fit)))


@pytest.mark.slow
def test_a_fit_on_contours_reaches_the_maximum_of_the_recursion_on_logs():
    model = rr.IEM(2)
    truth = {"inertia": [1.0], "escalation": [0.8], "reward": [-4.0, -6.0]}
    table = rr.simulate(model, truth, {"subject": np.arange(40)})
    assert table.reward.median() > 200
    (term,) = plan_problems([set_up(model, table)]).one().terms
    assert term.plan.contours

    def plain(x):
        chain = iem_matrices(*expit(x[:2]), 2)
        rows = zip(table.time, table.reward, strict=True)
        return sum(log_space(*chain, "geometric", x[2:], *row) for row in rows)

    fit = rr.fit(model, table, init=truth)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(plain(fit.theta), abs=1e-7)
    assert fit.log_likelihood > plain(flat(truth))
    np.testing.assert_allclose(differences(plain, fit.theta), 0, atol=1e-3)


def test_starts_are_counted_and_seeded(small_data):
    def ends_after_one_step(seed):
        """These depend on the starts, as the optimum does not."""
        return rr.fit(SMALL_MODEL, small_data, starts=5, seed=seed, max_iter=1, tol=0).optima

    first = ends_after_one_step(3)
    assert first.starts.sum() == 5
    assert first.equals(ends_after_one_step(np.uint64(3)))
    assert not first.equals(ends_after_one_step(4))
    assert not first.equals(ends_after_one_step(2**64 + 3))


def test_standard_errors_match_differences(small_fit, small_data):
    likelihood = rr.Likelihood(SMALL_MODEL, small_data)

    def value(x):
        return np.sum(likelihood.pointwise(dict(zip(SMALL_TRUTH, x.reshape(3, 2), strict=True))))

    hessian = differences(lambda x: differences(value, x, 1e-3), small_fit.theta, 1e-3)
    np.testing.assert_allclose(small_fit.covariance, np.linalg.inv(-hessian), rtol=1e-3, atol=1e-6)
    row = small_fit.summary(level=0.9).loc["inertia", "x"]
    assert row.upper == pytest.approx(row.estimate + 1.6448536 * row.std_error)
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(row.estimate) / row.std_error))


@pytest.mark.parametrize("method", ["em", "mle"])
def test_fixed_parameters_come_back_bit_for_bit(small_data, small_fit, method):
    fixed = {"reward": [-2.1, 0.1 + 0.7], ("inertia", "x"): 1 / 3}
    fit = rr.fit(SMALL_MODEL, small_data, method, SMALL_TRUTH, fixed=fixed)
    assert list(fit.params["reward"]) == fixed["reward"]
    assert fit.params["inertia"][1] == 1 / 3
    assert (fit.n_params, fit.converged) == (3, True)
    test = rr.likelihood_ratio_test(fit, small_fit)
    gain = 2 * (small_fit.log_likelihood - fit.log_likelihood)
    assert test == pytest.approx((gain, 3, stats.chi2.sf(gain, 3)))
    table = rr.compare({"small": fit, "full": small_fit})
    assert table.aic.is_monotonic_increasing
    assert table.aic["small"] == fit.aic
    with pytest.raises(rr.ParameterError, match="fewer parameters"):
        rr.likelihood_ratio_test(small_fit, fit)


def test_a_profile_interval_ends_where_the_likelihood_has_fallen(small_fit, small_data):
    ends = small_fit.profile_intervals([("escalation", "x")]).iloc[0]
    for end in (ends.lower, ends.upper):
        held = rr.fit(
            SMALL_MODEL, small_data, init=small_fit.params, fixed={("escalation", "x"): end}
        )
        assert 2 * (small_fit.log_likelihood - held.log_likelihood) == pytest.approx(
            3.8415, abs=5e-3
        )
    assert ends.lower < ends.estimate < ends.upper


@pytest.mark.parametrize("method", ["em", "mle"])
@pytest.mark.parametrize(
    "rows",
    [
        {"time": [1, 4, 2, 9, 1, 14], "reward": [0] * 6},
        {"time": [1] * 4, "reward": [0, 3, 1, 7]},
        {"time": [3], "reward": [5]},
    ],
    ids=["no rewards", "all times 1", "one row"],
)
def test_degenerate_data_give_finite_results(rows, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rr.FitWarning)
        fit = rr.fit(rr.IEM(3), rows, method, starts=1)
    assert np.isfinite([fit.log_likelihood, *flat(fit.params)]).all()
    assert fit.boundary
    assert "on the boundary" in fit.status


def test_the_boundary_is_flagged_and_spoils_nothing_else():
    """With no rewards, the times alone give inertia and escalation."""
    times = small_table(n=16)["time"]
    fit = rr.fit(rr.IEM(3), {"time": times, "reward": 0 * times}, starts=1)
    assert fit.converged
    assert fit.notes == {("reward", f"state {j}"): "on the boundary" for j in (1, 2, 3)}
    assert np.isnan(fit.std_errors["reward"]).all()
    assert np.isfinite(fit.std_errors["inertia"]).all()
    ends = fit.profile_intervals([("reward", "state 1")]).iloc[0]
    assert np.isfinite(ends.lower)
    assert ends.upper == np.inf


def test_max_iter_is_not_convergence(small_data):
    with pytest.warns(rr.FitWarning, match="did not converge"):
        fit = rr.fit(SMALL_MODEL, small_data, max_iter=1)
    assert (fit.converged, fit.n_iter) == (False, 1)


def test_a_duplicated_covariate(small_fit):
    table = small_table()
    data = rr.read_observations(table | {"copy": 1e3 * table["x"]}, event="event")
    fit = rr.fit(rr.IEM(3, "x + copy", "x", "linear"), data, starts=1)
    assert fit.notes == {("inertia", "x"): "not identified", ("inertia", "copy"): "not identified"}
    assert fit.aic == pytest.approx(small_fit.aic, abs=1e-5)
    np.testing.assert_allclose(fit.std_errors["reward"], small_fit.std_errors["reward"], rtol=1e-3)


def test_one_state_has_a_closed_form_and_no_escalation():
    fit = rr.fit(rr.IEM(1), {"time": [1, 2, 5], "reward": [0, 3, 9]}, starts=1)
    np.testing.assert_allclose(flat(fit.params)[[0, 2]], np.log([5 / 3, 8 / 12]), atol=1e-4)
    assert fit.notes == {("escalation", "Intercept"): "not identified"}
    assert fit.n_params == 2


def test_a_dense_dph_is_not_identified():
    data = rr.read_observations(small_table(), reward=None, event="event")
    fit = rr.fit(rr.general_dph(3, mean=6), data, "em", tol=0, max_iter=20)
    assert fit.n_params == 5
    assert "not identified: initial [state 1]" in fit.status
    assert np.isnan(fit.std_errors["transition"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bayes"}, "sample_posterior"),
        ({"starts": 0}, "at least 1"),
        ({"tol": -1}, "tol"),
        ({"fixed": {("inertia", "y"): 0}}, r"nearest are \('inertia', 'x'\)"),
        ({"fixed": {"reward": [1.0]}}, "expected 2 finite"),
        ({"init": SMALL_TRUTH | {"reward": [np.nan, 0]}}, "finite"),
        ({"init": {"inertia": [0, 0]}}, "Expected parameters for"),
    ],
)
def test_bad_options(small_data, options, message):
    with pytest.raises(rr.ParameterError, match=message):
        rr.fit(SMALL_MODEL, small_data, **options)


def test_fits_of_other_outcomes_do_not_compare(small_fit, small_data):
    doubled = rr.fit(SMALL_MODEL, small_data.with_weights(np.full(400, 2)), init=small_fit.params)
    assert doubled.n_obs == 800
    np.testing.assert_allclose(flat(doubled.std_errors) * 2**0.5, flat(small_fit.std_errors), 1e-4)
    with pytest.raises(rr.ParameterError, match="different outcomes"):
        rr.compare([small_fit, doubled])


def test_simulation_matches_the_moments():
    table = rr.simulate(SMALL_MODEL, SMALL_TRUTH, {"x": np.ones(20_000)}, seed=2)
    dist = rr.iem_distribution(0.8, -0.3, rr.Geometric(logits=[-1.1, -0.2, 0.7]), logits=True)
    errors = np.sqrt(np.diag(dist.covariance()) / len(table))
    assert np.all(np.abs(table[["time", "reward"]].mean().to_numpy() - dist.mean()) < 4 * errors)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"inertia": [50, 0]}, "times too long"), ({"reward": [-60, 0]}, "rewards too large")],
)
def test_simulation_refuses_what_it_cannot_count(change, message):
    with pytest.raises(rr.ParameterError, match=message):
        rr.simulate(SMALL_MODEL, SMALL_TRUTH | change, {"x": np.ones(400)})


@pytest.mark.parametrize("method", ["em", "mle"])
def test_a_logit_that_drifts_to_the_boundary_gets_there(method):
    """Rewards that do not grow with the time are best explained by a level that pays nothing."""
    rows = {
        "time": [1, 1, 2, 9, 12, 7, 15, 10],
        "reward": [900, 1200, 2100, 950, 1000, 800, 1100, 990],
    }
    init = {"inertia": [1.0], "escalation": [1.0], "reward": [-7.0, 6.0]}
    fit = rr.fit(rr.IEM(2), rows, method, init, tol=1e-5)
    assert fit.converged
    assert ("reward", "state 2") in fit.boundary
    assert np.diff(fit.trace).min() > -1e-8
    assert fit.trace[-1] == fit.log_likelihood


def path_probabilities(stay, up, n_levels, longest):
    """Every way to end within so many visits: its visits to each level, and its probability."""
    running = {(0, (0,) * n_levels): 1.0}
    ended = collections.Counter()
    for _ in range(longest):
        onward = collections.Counter()
        for (level, before), p in running.items():
            visits = tuple(n + (j == level) for j, n in enumerate(before))
            for move, q in ((0, stay), (1, (1 - stay) * up), (-1, (1 - stay) * (1 - up))):
                if 0 <= level + move < n_levels:
                    onward[level + move, visits] += p * q
                else:
                    ended[visits] += p * q
        running = onward
    return ended


def test_a_constant_reward_is_a_negative_binomial_given_the_time():
    """The likelihood then splits into one of the times and one of the rewards."""
    table = small_table(n=16)
    time, reward = table["time"], table["reward"]
    fit = rr.fit(rr.IEM(3, reward_model="constant"), {"time": time, "reward": reward}, starts=1)
    prob = time.sum() / (time.sum() + reward.sum())
    assert fit.params["reward"] == pytest.approx([logit(prob)], abs=1e-5)
    np.testing.assert_allclose(fit.distribution().reward_law.prob, prob, atol=1e-5)

    paths = path_probabilities(*expit(fit.theta[:2]), 3, time.max())
    of_times = np.log([sum(p for visits, p in paths.items() if sum(visits) == t) for t in time])
    of_rewards = stats.nbinom.logpmf(reward, time, prob)
    assert fit.log_likelihood == pytest.approx(of_times.sum() + of_rewards.sum(), abs=1e-7)
    assert fit.n_params == 3


def test_a_bernoulli_iem_reaches_the_maximum_of_a_sum_over_paths():
    model = rr.IEM(2, law="bernoulli")
    truth = {"inertia": [-0.5], "escalation": [0.3], "reward": [-1.0, 1.5]}
    table = rr.simulate(model, truth, 300, seed=1)
    counts = table.value_counts()
    time, reward = (counts.index.get_level_values(name).to_numpy() for name in ("time", "reward"))

    def loss(theta):
        stay, up, low, high = expit(theta)
        joint = np.zeros((time.max() + 1,) * 2)
        for (m, n), p in path_probabilities(stay, up, 2, time.max()).items():
            powers = polynomial.polypow([1 - low, low], m), polynomial.polypow([1 - high, high], n)
            joint[m + n, : m + n + 1] += p * np.convolve(*powers)
        return -counts.to_numpy() @ np.log(joint[time, reward])

    best = optimize.minimize(loss, flat(truth))
    fit = rr.fit(model, table, starts=3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.theta, best.x, atol=1e-3)


@pytest.mark.parametrize("model", [SMALL_MODEL, rr.DPH([1.0], [[0.9]])], ids=["IEM", "DPH"])
def test_simulation_takes_any_seed(model):
    def times(seed):
        params = SMALL_TRUTH if model is SMALL_MODEL else None
        return list(rr.simulate(model, params, {"x": np.ones(400)}, seed).time)

    assert times(2**64 + 5) == times(2**64 + 5) != times(5)
    assert times(np.uint8(5)) == times(5)
    assert times(np.uint64(2**64 - 1)) == times(2**64 - 1)


@pytest.mark.slow
def test_a_logit_on_the_boundary_does_not_run_away():
    model = rr.IEM(4, "x", "x", "free", "bernoulli")
    truth = {"inertia": [0.8, 0.5], "escalation": [0.5, 0.4], "reward": [-6, -1, 0.5, 5]}
    tables = [rr.simulate(model, truth, {"x": np.arange(150) % 2}, seed) for seed in range(30)]
    fits = rr.fit_many(model, tables, starts=1)
    assert max(fit.n_iter for fit in fits) < 200
    furthest = max(fits, key=lambda fit: np.abs(fit.theta).max())
    assert 10 < np.abs(furthest.theta).max() < 100
    assert re.search(r"[+-]inf .*on the boundary", str(furthest))

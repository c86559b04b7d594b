import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.analysis.checks.residuals import quantile_residuals
from rrdph_jax.models.free_form import FreeFamily
from tests.support.examples import SMALL_TRUTH, small_table

MOVES = np.array([[0.5, 0.3], [0.2, 0.7]])


def estimate_at(fit, dist):
    """A free-form estimate that is exactly this distribution."""
    family = FreeFamily(dist)
    held = family.held(None)
    return dataclasses.replace(fit, family=family, held=held, theta=family.theta(None, held))


def table(time, reward, event=True):
    return pd.DataFrame({"time": time, "reward": reward, "event": event})


def shares(n):
    return np.random.default_rng(0).random((2, n))


def normal_scores(law, x, v):
    below = law.cdf(x - 1) + v * law.pmf(x)
    above = law.sf(x) + (1 - v) * law.pmf(x)
    return np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))


@pytest.mark.parametrize("law", [rr.Geometric([0.1, 0.6]), rr.Bernoulli([0.1, 0.6])])
def test_against_the_enumerated_joint_law(small_fit, law):
    size, initial, prob = 1500, np.array([0.6, 0.3]), np.asarray(law.prob)
    one = (
        stats.nbinom(1, prob[:, None])
        if isinstance(law, rr.Geometric)
        else stats.bernoulli(prob[:, None])
    )
    visit, state, cases = one.pmf(np.arange(size)), np.outer(initial, np.eye(size)[0]), []
    v, earlier = iter(shares(54).T), 0.1
    for t in range(1, 10):
        state = np.array([np.convolve(a, b)[:size] for a, b in zip(state, visit, strict=True)])
        ended, running = (1 - MOVES.sum(1)) @ state, MOVES.sum(1) @ state
        for event, joint, before in ((1, ended, earlier), (0, running, earlier + ended.sum())):
            for r in (0, t, 13 * t) if isinstance(law, rr.Geometric) else (0, t // 2, t):
                a, b = next(v)
                u = before + a * joint.sum(), (joint[:r].sum() + b * joint[r]) / joint.sum()
                cases.append((t, r, event, *stats.norm.ppf(u)))
        state, earlier = MOVES.T @ state, earlier + ended.sum()
    cases = np.array(cases)
    estimate = estimate_at(small_fit, rr.RRDPH(initial, MOVES, law))
    found = quantile_residuals(estimate, table(*cases.T[:3]))
    np.testing.assert_allclose(found, cases[:, 3:], atol=1e-5)


@pytest.mark.parametrize("q", [0.9, 0.01, 1e-7])
def test_far_tails_and_rewards_in_the_millions(small_fit, q):
    time = np.repeat([1, 3, 40, 2000], 7)
    law = stats.nbinom(time, q)
    reward = np.maximum(law.mean() + law.std() * np.tile([-20, -4, -1, 0, 1, 6, 25], 4), 0).round()
    estimate = estimate_at(small_fit, rr.RRDPH([1.0], [[0.8]], rr.Geometric([q])))
    found, v = quantile_residuals(estimate, table(time, reward)), shares(len(time))
    np.testing.assert_allclose(found.time, normal_scores(stats.geom(0.2), time, v[0]), atol=1e-8)
    expected = normal_scores(law, reward, v[1])
    # SciPy's probabilities underflow beyond 37.
    known = np.isfinite(expected)
    np.testing.assert_allclose(found.reward[known], expected[known], atol=1e-4)
    assert np.isfinite(found.reward).all()
    assert (found.reward[~known].abs() > 37).all()


def test_a_rich_state_that_cannot_be_reached_in_time_costs_no_accuracy(small_fit):
    dist = rr.RRDPH([1.0, 0.0], MOVES, rr.Geometric([0.5, 1e-6]))
    found = quantile_residuals(estimate_at(small_fit, dist), table([1], [500]))
    assert found.reward[0] == pytest.approx(
        normal_scores(stats.nbinom(1, 0.5), 500, shares(1)[1, 0]), abs=1e-5
    )


def test_a_tail_that_cannot_be_resolved_is_understated_with_a_warning(small_fit):
    dist = rr.RRDPH([1 - 1e-14, 1e-14], np.eye(2) / 2, rr.Geometric([0.5, 1e-6]))
    with pytest.warns(rr.FitWarning, match="row 2 is impossible .* or too far"):
        found = quantile_residuals(estimate_at(small_fit, dist), table([1, 1], [1, 500]))
    assert 5 < found.reward[1] < stats.norm.isf(1e-14)


def test_standard_normal_under_the_true_model(small_fit):
    truth = dataclasses.replace(small_fit, theta=small_fit.family.flatten(SMALL_TRUTH))
    frame = pd.concat([pd.DataFrame(small_table(seed)) for seed in range(1, 9)])
    frame.index = [f"s{k}" for k in range(len(frame))]
    frame["reward"] = frame.reward.where(frame.time != 2)
    found = quantile_residuals(truth, frame, seed=100)
    assert found.index.equals(frame.index)
    assert found.reward.isna().equals(frame.reward.isna())
    for column in found:
        assert stats.kstest(found[column].dropna(), "norm").pvalue > 0.01
    assert abs(found.corr().time.reward) < 0.06


def test_times_alone_with_an_atom_at_zero(small_fit):
    estimate = estimate_at(small_fit, rr.DPH([0.75], [[0.75]]))
    with pytest.warns(rr.DataWarning):
        found = quantile_residuals(estimate, table([0, 1, 7], 0))
    expected = normal_scores(stats.nbinom(1, 0.25), np.array([0, 1, 7]), shares(3)[0])
    np.testing.assert_allclose(found.time, expected)
    assert found.reward.isna().all()


def test_rows_must_exist_and_share_the_unit(small_fit):
    with pytest.raises(rr.DataError, match="pass them as data"):
        quantile_residuals(dataclasses.replace(small_fit, data=None))
    with pytest.raises(rr.DataError, match="reward_unit"):
        quantile_residuals(small_fit, rr.read_observations(small_table(), reward_unit=5))

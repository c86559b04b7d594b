"""Predictions and residuals under the summed laws, against every path and against simulation."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import rrdph_jax as rr
from rrdph_jax.models.iem_family import IEMFamily
from tests.support.examples import RICH_MODEL, RICH_TRUTH
from tests.support.references import paths_of, total_law

ROW = {"x": 1, "z": 1}
KINDS = {
    "poisson": {"law": "poisson"},
    "negative binomial with a floor": {"least_reward": 2},
    "gamma on uneven rungs": {"law": "gamma", "rungs": (0, 1, 4)},
    "gamma without frailty": {"law": "gamma", "frailty": False},
    "free means": {"frailty": False, "reward_model": "free"},
}


@pytest.fixture(params=KINDS)
def fit(request, rich_fit):
    """A fit whose estimates are the truth, under each law."""
    model = dataclasses.replace(RICH_MODEL, **KINDS[request.param])
    family = IEMFamily(model, *rich_fit.family.designs)
    truth = RICH_TRUTH | {"reward": [1.5, 0.5, 4.0] if request.param == "free means" else [1.5, 4]}
    theta = family.flatten({block: truth[block] for block in family.terms})
    return dataclasses.replace(rich_fit, family=family, theta=theta, held=family.held(None))


def posterior_of_paths(fit, time, total, event):
    """Each path, its probability given the total, and the sum of its means."""
    dist = fit.distribution(ROW)
    paths, weights = paths_of(dist, time, event)
    means = level_means(fit)[paths].sum(1)
    total -= fit.model.least_reward * time
    law = total_law(fit.model.law, means, *dispersion_and_index(fit))
    weights = weights * (law.pdf if fit.model.law == "gamma" else law.pmf)(total)
    return paths, weights / weights.sum(), means


def level_means(fit):
    logs = fit.params["reward"] + 0.4
    if fit.model.reward_model == "free":
        return np.exp(logs)
    rungs = fit.model.rungs or (0, 1, 2)
    return np.interp(rungs, [0, rungs[-1]], np.exp(logs))


def dispersion_and_index(fit):
    return np.exp(0.7 + 0.4), np.exp(2.8) if fit.model.frailty else None


def mean_factor(fit, mean, total):
    """The mean of what multiplies later rewards, by integrating over the frailty."""
    phi, h = dispersion_and_index(fit)
    if h is None:
        return 1.0
    prior, likelihood, factor = {
        "poisson": (
            stats.gamma(h, scale=1 / h),
            lambda g: stats.poisson.pmf(total, mean * g),
            lambda g: g,
        ),
        "gamma": (
            stats.gamma(h, scale=1 / h),
            lambda g: stats.gamma.pdf(total, mean / phi, scale=phi / g),
            lambda g: 1 / g,
        ),
        "negative_binomial": (
            stats.betaprime(h * phi, h),
            lambda odds: stats.nbinom.pmf(total, mean / phi, 1 / (1 + odds)),
            lambda odds: odds / phi,
        ),
    }[fit.model.law]
    grid = np.geomspace(1e-3, 1e3, 2001)
    weights = prior.pdf(grid) * likelihood(grid) * grid
    return integrate.trapezoid(weights * factor(grid)) / integrate.trapezoid(weights)


def test_log_probabilities_and_moments_match_enumeration(fit):
    dist = fit.distribution(ROW)
    paths, weights = paths_of(dist, 4)
    law = total_law(fit.model.law, level_means(fit)[paths].sum(1), *dispersion_and_index(fit))
    above = 90 - 4 * fit.model.least_reward
    expected = np.log(weights @ (law.pdf if fit.model.law == "gamma" else law.pmf)(above))
    assert dist.log_prob(4, 90) == pytest.approx(expected, abs=1e-10)
    found = fit.predict(pd.DataFrame([ROW]), level=None).iloc[0]
    np.testing.assert_allclose(dist.mean(), found)


def test_the_hidden_path_matches_enumeration(fit):
    paths, weights, _ = posterior_of_paths(fit, 5, 140, True)
    row = pd.DataFrame([ROW | {"time": 5, "reward": 140, "event": 1}])
    expected = [np.bincount(step, weights, 3) for step in paths.T]
    np.testing.assert_allclose(fit.state_probabilities(row), expected, atol=1e-10)
    assert fit.exit_probabilities(row).top[0] == pytest.approx(expected[-1][2], abs=1e-10)


def test_a_running_subject_learns_its_frailty(fit):
    paths, weights, means = posterior_of_paths(fit, 3, 260, False)
    dist = fit.distribution(ROW)
    moves = np.asarray(dist.transition)
    ahead = np.linalg.solve(np.eye(3) - moves, np.c_[np.ones(3), level_means(fit)])
    after = (moves @ ahead / moves.sum(1, keepdims=True))[paths[:, -1]]
    least = fit.model.least_reward
    after[:, 1] *= [mean_factor(fit, mean, 260 - 3 * least) for mean in means]
    after[:, 1] += least * after[:, 0]
    found = fit.predict_remaining(pd.DataFrame([ROW | {"time": 3, "reward": 260}]), level=None)
    np.testing.assert_allclose(found.iloc[0], weights @ after, rtol=1e-8)


@pytest.mark.slow
def test_predictions_and_residuals_match_simulation(fit):
    n = 40_000
    table = fit.simulate(pd.DataFrame(ROW, range(n))).assign(event=True)
    found = fit.predict(table.head(1), quantiles=[0.2, 0.95], level=None).iloc[0]
    assert found.expected_reward == pytest.approx(table.reward.mean(), abs=4 * table.reward.sem())
    for share, quantile in ((0.2, found.reward_q20), (0.95, found.reward_q95)):
        error = 4 * np.sqrt(share * (1 - share) / n)
        assert np.mean(table.reward < quantile) - error < share
        assert np.mean(table.reward <= quantile) + error > share
    for _, residuals in rr.quantile_residuals(fit, table.head(1000)).items():
        assert stats.kstest(residuals, "norm").pvalue > 1e-3

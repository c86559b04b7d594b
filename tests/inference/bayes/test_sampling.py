"""Posteriors of a one-level IEM, which quadrature gives without any of the library's code.

Its time is geometric and its reward negative binomial, so each block has its own posterior.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import HalfNormal
from scipy import stats
from scipy.special import expit, log_expit

import rrdph_jax as rr
from experiments.evidence import posterior_modes
from rrdph_jax.inference import convergence

MODEL = rr.IEM(1, "1 + x + z", reward_model="constant")
EPOCH, MONTH = 1.6e12, 2.6e9
GRID = np.linspace(-5, 5, 101)


def one_level_table(n):
    rng = np.random.default_rng(3)
    x = np.linspace(-10, 10, n)
    time = rng.geometric(expit(-0.3 - 0.04 * x))
    reward = rng.negative_binomial(time, 0.5)
    return pd.DataFrame({"time": time, "reward": reward, "x": x, "z": rng.normal(size=n)})


TABLE = one_level_table(30)


def quantiles(values, log_density, probabilities):
    """Of a density that is known on an even grid, whose first axis holds these values."""
    mass = np.exp(log_density - log_density.max()).reshape(len(values), -1).sum(1)
    below = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.interp(probabilities, below, values)


def slope_posterior(table, slopes, log_prior):
    """The log density of the standardised (slope of x, intercept, slope of z) on a grid."""
    slope, intercept, other = np.meshgrid(slopes, GRID, GRID, indexing="ij", sparse=True)
    density = log_prior(slope) + stats.norm.logpdf(intercept, 0, 2.5)
    density = density + stats.norm.logpdf(other, 0, 2.5)
    for time, x, z in zip(table.time, stats.zscore(table.x), stats.zscore(table.z), strict=True):
        logit = intercept + slope * x + other * z
        density += time * log_expit(logit) - logit
    return density


def sampled(table, priors=None, seed=0):
    with pytest.warns(rr.FitWarning, match=r"not identify escalation \[Intercept\], so"):
        posterior = rr.sample_posterior(MODEL, table, priors, 2, 200, 4000, seed, progress=False)
    assert posterior.converged
    return posterior


def assert_interval(found, wanted):
    """With over 4,000 effective draws, the ends of a 90% interval err by 1% of its width."""
    np.testing.assert_allclose(found, wanted, atol=0.04 * abs(wanted[-1] - wanted[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "seed"),
    [
        (TABLE, 0),
        (TABLE.assign(x=EPOCH + MONTH * TABLE.x), 2**64 + 5),
        (TABLE.assign(x=1e9 + TABLE.x, z=1e-9 * TABLE.z), 2**200),
        (TABLE.assign(z=TABLE.x + 1e-7 * TABLE.z), 0),
    ],
    ids=["plain", "milliseconds", "far from 0", "nearly collinear"],
)
def test_intervals_agree_with_quadrature(table, seed):
    posterior = sampled(table, seed=seed)
    summary = posterior.summary(0.9)[["lower", "upper"]]
    slopes = np.linspace(-8, 8, 161)
    density = slope_posterior(table, slopes, stats.norm(0, 2.5).logpdf)
    wanted = quantiles(slopes, density, [0.05, 0.95]) / table.x.std(ddof=0)
    assert_interval(summary.loc["inertia", "x"], wanted)
    # With one level the data say nothing of the escalation.
    assert_interval(summary.loc["escalation", "Intercept"], stats.norm(0, 2.5).interval(0.9))

    logits = np.linspace(-3, 3, 2001)
    centre = np.log(table.time.sum() / table.reward.sum())
    density = stats.nbinom.logpmf(table.reward.sum(), table.time.sum(), expit(logits))
    wanted = quantiles(logits, density + stats.norm.logpdf(logits, centre, 2.5), [0.05, 0.5, 0.95])
    level = posterior.levels(0.9).loc[1]
    assert_interval(level[["probability_lower", "probability", "probability_upper"]], expit(wanted))
    ends = ["mean_reward_upper", "mean_reward", "mean_reward_lower"]
    assert_interval(level[ends], np.exp(-wanted))


@pytest.mark.slow
def test_a_prior_in_milliseconds_that_excludes_the_estimate():
    table = TABLE.assign(x=EPOCH + MONTH * TABLE.x)
    spread = table.x.std(ddof=0)
    slopes = np.linspace(-3, 3, 301)
    free = slope_posterior(table, slopes, np.zeros_like)
    table["x"] *= -np.sign(quantiles(slopes, free, 0.5))
    posterior = sampled(table, {("inertia", "x"): HalfNormal(1 / spread)})
    slopes = np.arange(0.005, 2, 0.01)
    wanted = quantiles(slopes, slope_posterior(table, slopes, stats.halfnorm.logpdf), [0.05, 0.95])
    assert_interval(
        posterior.summary(0.9).loc[("inertia", "x"), ["lower", "upper"]], wanted / spread
    )


PARALLEL_CHAINS = """
import json, jax
from numpyro.infer import MCMC, NUTS
import rrdph_jax as rr
from tests.inference.bayes.test_sampling import EPOCH, MODEL, MONTH, one_level_table

assert jax.local_device_count() == 2
table = one_level_table(1200)
own = rr.numpyro_model(MODEL, table.assign(x=EPOCH + MONTH * table.x, reward=0))
sampler = MCMC(NUTS(own), num_warmup=150, num_samples=300, num_chains=2, progress_bar=False)
sampler.run(jax.random.key(0))
print(json.dumps((sampler.get_samples(True)["inertia"][..., 1] * MONTH).tolist()))
"""


@pytest.mark.slow
@pytest.mark.lengthy
def test_numpyros_parallel_chains_on_many_rows_in_milliseconds():
    output = subprocess.check_output(
        [sys.executable, "-c", PARALLEL_CHAINS],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "XLA_FLAGS": ""},
        timeout=600,
    )
    slopes = np.array(json.loads(output))
    # Newton's method for the logistic regression of staying, which is normal at this size.
    table = one_level_table(1200)
    design = np.column_stack([np.ones(1200), table.x, table.z])
    time = table.time.to_numpy()
    estimate = np.zeros(3)
    for _ in range(20):
        stay = expit(design @ estimate)
        covariance = np.linalg.inv(design.T * (time * stay * (1 - stay)) @ design)
        estimate += covariance @ design.T @ (time - 1 - time * stay)
    error = np.sqrt(covariance[1, 1])
    np.testing.assert_allclose(slopes.mean(1), estimate[1], atol=0.3 * error)
    np.testing.assert_allclose(slopes.std(1), error, rtol=0.25)


@pytest.mark.slow
def test_chains_side_by_side_make_the_draws_that_they_make_in_turn():
    def few_draws(schedule):
        with (
            pytest.warns(rr.FitWarning, match="not identify escalation"),
            pytest.warns(rr.FitWarning, match="not reliable"),
        ):
            return rr.sample_posterior(MODEL, TABLE, None, 3, 5, 10, schedule=schedule)

    serial, parallel = few_draws("serial"), few_draws("parallel")
    assert serial.draws.std(1).min() > 0
    np.testing.assert_allclose(parallel.draws, serial.draws, atol=1e-3)


def test_only_a_narrow_miss_is_worth_more_draws():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    sound, diverged = np.zeros((4, 500), bool), np.eye(4, 500, dtype=bool)
    a_little_apart, far_apart = (draws + x * np.eye(4, 1)[..., None] for x in (0.36, 2.0))
    assert 1.01 < convergence.r_hat_and_ess(a_little_apart)[0] < 1.02
    assert convergence.is_near_miss(a_little_apart, sound)
    assert not convergence.is_near_miss(a_little_apart, diverged)
    assert not convergence.is_near_miss(far_apart, sound)
    assert not convergence.is_near_miss(draws, sound)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rrdph_jax.support.errors.FitWarning")
def test_after_a_narrow_miss_every_second_draw_of_a_longer_run_is_kept(monkeypatch):
    def run(draws, is_near_miss):
        monkeypatch.setattr(convergence, "is_near_miss", lambda *_: is_near_miss)
        return rr.sample_posterior(MODEL, TABLE, None, 3, 5, draws, schedule="serial")

    longer, thinned = run(24, False), run(12, True)
    np.testing.assert_array_equal(thinned.draws, longer.draws[:, 1::2])
    assert (thinned.n_steps.sum(), thinned.divergences) == (
        longer.n_steps.sum(),
        longer.divergences,
    )
    # This posterior is nearly normal.
    assert longer.n_steps.max() == 3


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["serial", "parallel"])
def test_two_modes_are_sampled_in_the_right_proportions(schedule, tmp_path):
    case = posterior_modes.CASES[1]
    posterior = posterior_modes.sampled(case, schedule)
    found = posterior_modes.figures(case, posterior)
    assert found["rising"] == pytest.approx(case["rising"], abs=0.05)
    assert found["worst_mean_in_sds"] < 0.15
    assert posterior.converged
    np.testing.assert_allclose(np.hstack(list(posterior.params.values())), posterior.pooled.mean(0))

    modes = posterior.modes
    is_rising = modes["reward [top]"] > modes["reward [bottom]"]
    assert modes.share[is_rising].item() == pytest.approx(found["rising"], abs=0.01)
    peak = modes.iloc[0, 2:].to_numpy()
    likelihood = rr.Likelihood(posterior.model, posterior.data)(posterior.family.unflatten(peak))
    prior = stats.norm.logpdf(peak, [0, 0, 1, 1], 1.5).sum()
    assert modes.log_posterior[0] == pytest.approx(float(likelihood) + prior, abs=1e-6)
    assert "The posterior has 2 modes" in str(posterior)

    posterior.save(tmp_path / "posterior.json")
    loaded = rr.load(tmp_path / "posterior.json")
    pd.testing.assert_frame_equal(loaded.modes, modes)
    # Either visit may be the one that paid, although each mode by itself is sure which.
    paid = loaded.reward_path({"time": [2], "reward": [8], "event": [True]})
    np.testing.assert_allclose(paid, [4, 4], atol=0.3)

"""A table of counts gives what the same subjects give one a row."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.fitting import subjects
from rrdph_jax.fitting.selection.covariates import places_of
from rrdph_jax.fitting.subjects import screening_rows

REWARDS = {
    "poisson": lambda rng, time: rng.poisson(0.8 * time),
    "geometric": lambda rng, time: rng.negative_binomial(time, 0.6),
    "bernoulli": lambda rng, time: rng.binomial(time, 0.4),
    "negative_binomial": lambda rng, time: rng.negative_binomial(time, 0.4),
    "gamma": lambda rng, time: np.ceil(rng.gamma(2 * time)) / 2,
}
LAWS = [x if x == "poisson" else pytest.param(x, marks=pytest.mark.slow) for x in REWARDS]


def both(table, **reading):
    """A table with counts n, and its rows repeated by them."""
    repeated = table.loc[table.index.repeat(table.n)]
    return rr.read_observations(table, weights="n", **reading), rr.read_observations(
        repeated, **reading
    )


def drawn(law, seed):
    """Censored subjects with a covariate that does not matter, and a row of count 0."""
    rng = np.random.default_rng(seed)
    time = rng.geometric(0.5, 300)
    table = pd.DataFrame({"x": rng.integers(0, 3, 300), "time": time.clip(max=4)})
    table = table.assign(reward=REWARDS[law](rng, table.time), event=time <= 4)
    table = table.value_counts().rename("n").reset_index()
    table.loc[3, "n"] = 0
    return both(table, event="event")


def model_of(law):
    return rr.IEM(1, "scale(x)", law=law, reward_model="constant")


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
def test_fits_scores_and_folds_are_those_of_the_subjects(law):
    seed = list(REWARDS).index(law)
    table, rows = drawn(law, seed)
    options = {"starts": 1, "penalty": seed % 2 == 1, "seed": seed}
    a, b = (rr.fit(model_of(law), x, **options) for x in (table, rows))
    assert (a.n_obs, a.fingerprint) == (b.n_obs, b.fingerprint)
    assert (a.aic, a.bic, a.score()) == pytest.approx((b.aic, b.bic, b.score()))
    pd.testing.assert_frame_equal(a.summary(), b.summary(), atol=1e-5)

    a, b = (rr.cross_validate(model_of(law), x, 2 + seed, **options) for x in (table, rows))
    assert (a.score, a.std_error) == pytest.approx((b.score, b.std_error))
    np.testing.assert_allclose(a.scores, b.scores, atol=1e-6)
    np.testing.assert_allclose(a.log_prob.dropna(), b.log_prob.groupby(level=0).mean(), atol=1e-5)


@pytest.mark.slow
def test_a_parametric_bootstrap_draws_the_same_replicates():
    fits = (rr.fit(model_of("poisson"), x, starts=1) for x in drawn("poisson", 0))
    summaries = (rr.bootstrap(fit, None, 3, "parametric").summary() for fit in fits)
    pd.testing.assert_frame_equal(*summaries, atol=1e-5)


@pytest.mark.slow
def test_the_bootstrap_draws_subjects_and_not_rows():
    table, rows = drawn("poisson", 0)
    fit = rr.fit(model_of("poisson"), table, starts=1)
    # The estimate is the log of a ratio of sums, whose error the delta method gives.
    misses = rows.reward - rows.time * rows.reward.sum() / rows.time.sum()
    expected = np.linalg.norm(misses) / rows.reward.sum()
    found = rr.bootstrap(fit, replicates=60).summary().std_error["reward"].item()
    assert found == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("scale", [1, 10**6])
@pytest.mark.parametrize("fraction", [0, 0.5])
def test_a_folds_counts_vary_as_in_a_random_split(scale, fraction):
    weights = np.arange(20, 220) * float(scale)
    weights[-1] += fraction
    held_out = subjects.deal(weights, 5, seed=1)
    np.testing.assert_allclose(held_out.sum(0), weights, rtol=1e-15)
    assert (held_out >= 0).all()
    pearson = np.sum((held_out - weights / 5) ** 2 / (weights / 5))
    assert 1e-4 < stats.chi2.cdf(pearson, 4 * 199) < 1 - 1e-4
    assert subjects.sample(weights, 5000, seed=1).sum() == pytest.approx(5000, rel=0.06)


def test_a_fractional_count_leaves_the_score_as_it_was():
    table, _ = drawn("poisson", 0)
    whole = rr.cross_validate(model_of("poisson"), table, starts=1)
    for row in (0, len(table) - 1):
        other = table.with_weights(table.weights + 0.5 * (np.arange(len(table)) == row))
        found = rr.cross_validate(model_of("poisson"), other, starts=1)
        assert found.score == pytest.approx(whole.score, abs=0.02)
        assert found.std_error == pytest.approx(whole.std_error, rel=0.05)


def test_rows_with_shares_or_survey_weights_are_held_out_whole():
    weights = np.random.default_rng(0).uniform(0.5, 30, 40)
    assert ((subjects.deal(weights, 5, seed=0) > 0).sum(0) == 1).all()
    table, _ = drawn("poisson", 0)
    shares = table.with_weights(table.weights / table.n_obs)
    with pytest.warns(rr.DataWarning, match="takes each row for one subject"):
        rr.cross_validate(model_of("poisson"), shares, starts=1)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_screens_and_rounds_alike(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"fee": np.exp(rng.normal(3, 1, 400)), "plan": rng.choice([*"ab"], 400)})
    table["time"] = rng.integers(1, [60, 900][seed % 2], 400)
    table["reward"] = rng.poisson(table.time * table.fee)
    table["n"] = np.where((table.fee < 20) & (table.time < 200), rng.integers(20, 90, 400), 1)
    counts, rows = both(table)
    a, b = screening_rows(counts, seed), screening_rows(rows, seed)
    assert a.n_obs == b.n_obs < rows.n_obs
    for name in ("index", "time", "reward", "event"):
        repeated = np.repeat(getattr(a, name), a.weights.astype(int))
        np.testing.assert_array_equal(repeated, getattr(b, name))
    assert places_of(["fee", "plan"], counts, a) == places_of(["fee", "plan"], rows, b)


@pytest.mark.slow
def test_the_search_ends_alike():
    options = {"n_states": 1, "laws": "poisson", "criterion": "cv"}
    a, b = (rr.select_model(x, ["x"], **options) for x in drawn("poisson", 0))
    assert dataclasses.asdict(a.best.model) == dataclasses.asdict(b.best.model)
    tables = (x.table.drop(columns="seconds") for x in (a, b))
    pd.testing.assert_frame_equal(*tables, rtol=0, atol=0.01)
    assert a.best.optima.starts.sum() == 6

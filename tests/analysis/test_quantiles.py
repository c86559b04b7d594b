"""A quantile agrees with the distribution function, or is NaN with a warning."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import rrdph_jax as rr
from rrdph_jax.models.iem_family import IEMFamily
from tests.support.references import iem_matrices, total_law

SHARES = np.array([1e-12, 1e-7, 1e-3, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999, 1 - 1e-7, 1 - 1e-12])
TOLERANCE = 2e-3  # of the smaller tail, as the manual says


def estimate_of(fit, model, params, **changes):
    """A fit with another model's parameters, for which no likelihood has to be compiled."""
    family = IEMFamily.train(model, pd.DataFrame(index=[0]))
    theta, held = np.asarray(family.flatten(params)), family.held(None)
    return dataclasses.replace(fit, family=family, theta=theta, held=held, data=None, **changes)


def endings(params, d):
    """The time, the sum of the levels less 1, and the probability of every way to end."""
    nu, eta = (special.expit(params[name][0]) for name in ("inertia", "escalation"))
    initial, transition, exit = iem_matrices(nu, eta, d)
    cells, found = initial[:, None], []
    while cells.sum() > 1e-18:
        cells = np.array([np.pad(row, (j, d - 1 - j)) for j, row in enumerate(cells)])
        found += [(len(cells[0]) // (d - 1) - (d == 2), *x) for x in enumerate(exit @ cells)]
        cells = transition.T @ cells
    return np.array([way for way in found if way[2] > 1e-22]).T


def tail_of_draws(model, params, mean, total, upper):
    """P(draws > total) or P(draws <= total), for paths with these sums of means."""
    phi = np.exp(params["dispersion"][0]) if "dispersion" in params else None
    h = np.exp(-params["frailty"][0]) if model.frailty else None
    if model.law != "negative_binomial" or h is None:
        law = total_law(model.law, mean, phi, h)
        if model.law == "gamma" and h is not None and upper:
            # SciPy's own rounds the total's odds, on one side or the other.
            odds = total / (h * phi)
            near = special.betaincc(mean / phi, h, odds / (1 + odds))
            return np.where(odds < 1, near, special.betainc(h, mean / phi, 1 / (1 + odds)))
        return law.sf(total) if upper else law.cdf(total)
    logit = np.arange(-70, 70, 0.125)[:, None]
    weights = np.exp(h * phi * logit - (h + h * phi) * np.logaddexp(0, logit))
    law = stats.nbinom(mean / phi, special.expit(-logit))
    return (weights * (law.sf(total) if upper else law.cdf(total))).sum(0) / weights.sum()


def misses(model, params, shares, found):
    """The shares whose quantiles of the total disagree with SciPy's mixture over the paths."""
    time, levels, weight = endings(params, model.n_states)
    bottom, top = np.exp(params["reward"])[[0, -1]]
    if model.reward_model == "constant":
        time, place = np.unique(time, return_inverse=True)
        levels, weight = 0, np.bincount(place, weight)
    in_top = levels / (model.n_states - 1)
    mean = bottom * (time - in_top) + top * in_top

    def tail(total, upper):
        draws = total - model.least_reward * time
        return weight @ tail_of_draws(model, params, mean, draws, upper)

    return disagreeing(tail, shares, found, step=model.law != "gamma")


def disagreeing(tail, shares, found, step=1, tolerance=TOLERANCE):
    wrong = []
    for share, total in zip(shares, found, strict=True):
        upper = share > 0.5
        ratios = [tail(x, upper) / min(share, 1 - share) for x in (total - step, total)]
        less, more = ratios[::-1] if upper else ratios
        if not (less <= 1 + tolerance and more >= 1 - tolerance):
            wrong.append((share, total, *ratios))
    return wrong


def quantiles(estimate, outcome="reward", shares=SHARES):
    table = estimate.predict(1, quantiles=shares, level=None)
    return table.filter(like=f"{outcome}_q").to_numpy()[0]


def draw_params(rng, model):
    """Short times, means from nearly 0 to millions, and tail indices from 1.05 to 30."""
    n_means = 1 if model.reward_model == "constant" else 2
    params = {
        "inertia": [rng.uniform(-3, 0)],
        "escalation": [rng.uniform(-1, 1)],
        "reward": rng.uniform(-3, 13) + rng.uniform(-2, 2, n_means),
    }
    if model.least_reward:
        params["reward"] = rng.uniform(-6, 3, n_means)
    if model.law != "poisson":
        # SciPy's tails and the quadrature above need moderate shapes.
        params["dispersion"] = [max(params["reward"].max() + rng.uniform(-1, 1), 0.0)]
    if model.law == "gamma":
        params["dispersion"] = [params["reward"].min() + rng.uniform(-6, 1)]
    if model.frailty:
        params["frailty"] = [-rng.uniform(0.05, 3.4)]
    if model.frailty and model.law == "negative_binomial":
        params["reward"] = rng.uniform(-2, 2, n_means)
        params["dispersion"] = [rng.uniform(0, 2)]
    return params


MODELS = [
    rr.IEM(2, law="poisson"),
    rr.IEM(2, law="poisson", least_reward=10**6),
    rr.IEM(2, law="poisson", least_reward=40, frailty=True),
    rr.IEM(2, law="negative_binomial"),
    rr.IEM(2, law="negative_binomial", reward_model="free", least_reward=300),
    rr.IEM(2, law="negative_binomial", reward_model="constant", frailty=True, least_reward=2),
    rr.IEM(2, law="gamma"),
    rr.IEM(2, law="gamma", frailty=True),
]


def name_of(model):
    return f"{model.law}-{model.reward_model}-{model.frailty}-{model.least_reward}"


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", MODELS, ids=name_of)
def test_the_totals_quantiles_agree_with_its_distribution_function(small_fit, model, seed):
    params = draw_params(np.random.default_rng([seed, MODELS.index(model)]), model)
    # Free means have only the transform, which does not reach tails of 1e-12.
    shares = SHARES[1:-1] if model.reward_model == "free" else SHARES
    found = quantiles(estimate_of(small_fit, model, params), shares=shares)
    assert not misses(model, params, shares, found)


def chain_tail(initial, transition):
    """A tail of the number of visits, by plain matrix powers."""
    d = len(initial)
    whole = np.block([[transition, 1 - transition.sum(1, keepdims=True)], [np.eye(d + 1)[-1]]])

    def tail(n, upper):
        if n < 0:
            return float(upper)
        state = np.append(initial, 0) @ np.linalg.matrix_power(whole, int(n))
        return state[:-1].sum() if upper else state[-1]

    return tail


@pytest.mark.parametrize("law", ["geometric", "bernoulli"])
@pytest.mark.parametrize("seed", range(2))
def test_so_do_those_of_the_time_and_of_the_papers_laws(small_fit, law, seed):
    rng = np.random.default_rng(seed)
    inertia, escalation, logit = rng.uniform([-2, -1, -9], [4, 1, 3])
    params = {"inertia": [inertia], "escalation": [escalation], "reward": [logit]}
    model = rr.IEM(2, law=law, reward_model="constant")
    estimate = estimate_of(small_fit, model, params, reward_unit=2.5)
    initial, transition, exit = iem_matrices(special.expit(inertia), special.expit(escalation), 2)
    time = np.arange(1, 6000)
    weight = np.array([initial @ np.linalg.matrix_power(transition, t - 1) @ exit for t in time])
    given_time = (stats.nbinom if law == "geometric" else stats.binom)(time, special.expit(logit))

    def tail(total, upper):
        return weight @ (given_time.sf(total) if upper else given_time.cdf(total))

    totals, times = quantiles(estimate) / 2.5, quantiles(estimate, "time")
    assert not disagreeing(tail, SHARES, totals)
    assert not disagreeing(chain_tail(initial, transition), SHARES, times)
    np.testing.assert_array_equal(estimate.distribution().time_marginal().quantile(SHARES), times)


def test_lumps_of_the_least_reward_are_told_apart(small_fit):
    model = rr.IEM(2, law="poisson", reward_model="constant", least_reward=1999)
    params = {"inertia": [special.logit(0.7)], "escalation": [0.0], "reward": [np.log(0.5)]}
    shares = np.arange(1, 20) / 20
    found = quantiles(estimate_of(small_fit, model, params), shares=shares)
    assert found.min() >= 1999
    assert not misses(model, params, shares, found)


def test_a_quantile_out_of_reach_is_nan_with_a_warning(small_fit):
    """At a tail index of 0.01, the second is about 1e700."""
    model = rr.IEM(2, law="gamma", frailty=True)
    params = {"inertia": [-1.0], "escalation": [0.0], "reward": [0.0, 1.0], "dispersion": [0.0]}
    params["frailty"] = [np.log(100)]
    with pytest.warns(rr.FitWarning), pytest.warns(rr.DataWarning, match="quantiles.*at 0.9999999"):
        found = quantiles(estimate_of(small_fit, model, params), shares=[0.9, 1 - 1e-7])
    assert not misses(model, params, [0.9], found[:1])
    assert np.isnan(found[1])


def test_close_shares_each_have_a_column(small_fit):
    table = small_fit.predict({"x": [0]}, quantiles=[0.5, 1 - 1e-11, 1 - 1e-12], level=None)
    times = table.filter(like="time_q").iloc[0]
    assert list(times.index) == ["time_q50", "time_q99.999999999", "time_q99.9999999999"]
    assert times.is_unique

"""Interpolating the law of the total gives the numbers of `core`, or gives way to every cell."""

import jax
import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.fast.ladders import interpolation
from rrdph_jax.fast.ladders.interpolation import Interpolated
from rrdph_jax.fast.plan import NO_FALLBACK
from rrdph_jax.inference.likelihood.planning import plan_problems
from rrdph_jax.inference.likelihood.problem import information
from rrdph_jax.inference.likelihood.pure_function import value_and_gradient
from rrdph_jax.models.setup import set_up
from tests.fast.test_against_core import MAX_TIME, plain_log_probs

pytestmark = pytest.mark.slow


def bills(model, n, seed, fee=30):
    """Three times, so that a block is full, or nearly empty. A few totals are missing."""
    rng = np.random.default_rng(seed)
    time, z = rng.choice([1, 12, MAX_TIME], n, p=[0.1, 0.2, 0.7]), rng.normal(0, 0.3, n)
    reward = np.ceil(time * fee * np.exp(z + rng.normal(0, 0.1, n)))
    table = {"x": rng.integers(0, 2, n), "z": z, "time": time, "event": rng.random(n) < 0.4}
    table |= {"reward": np.where(rng.random(n) < 0.02, np.nan, reward), "w": rng.integers(1, 4, n)}
    return set_up(model, rr.read_observations(pd.DataFrame(table), event="event", weights="w"))


def theta_of(setup, bottom, top):
    params = {"inertia": [0.5, 0.4], "escalation": [0.6, -0.3], "reward": [bottom, top]}
    params |= {"reward_effects": [0.9], "dispersion": [-1.0], "frailty": [-3.0]}
    return np.asarray(setup.family.flatten({x: params[x] for x in setup.family.terms}))


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(interpolation, "_LEAST_SECONDS_SAVED", -np.inf)
    monkeypatch.setattr(interpolation, "_LEAST_SHARE_SAVED", -np.inf)
    monkeypatch.setattr(interpolation, "_BLOCKS_IN_CACHE", 8)


@pytest.mark.parametrize(
    ("law", "frailty"), [("negative_binomial", True), ("gamma", True), ("poisson", False)]
)
def test_values_and_gradients_are_cores(always, law, frailty):
    model = rr.IEM(4, "x", "x", law=law, reward_effects="z", frailty=frailty)
    setups = [bills(model, 300, 0), bills(model, 170, 1)]
    problems = plan_problems(setups)
    fast = jax.jit(lambda theta, problem: value_and_gradient(theta, problem, NO_FALLBACK))

    @jax.jit
    def by_nodes(theta, problem):
        plan = jax.tree.map(lambda x: x[0], problem.terms[0].plan)
        table = problem.link.chains(problem.link.probabilities(theta)).table
        return plan._by_nodes(table, None, theta[5] - theta[4] + 1e-9).log_prob

    for k, setup in enumerate(setups):
        problem, weights = problems.one(k), setup.data.weights
        assert [type(term.plan) for term in problem.terms] == [Interpolated]
        plain = jax.jit(jax.value_and_grad(lambda x, s=setup, w=weights: w @ plain_log_probs(s, x)))
        # Equal means, rising and falling ones, and some too far apart for the nodes.
        for bottom, top, is_close in (3.4, 3.4, 1), (3.1, 3.8, 1), (3.7, 3.2, 1), (-3.0, 4.0, 0):
            theta = theta_of(setup, bottom, top)
            assert np.isfinite(by_nodes(theta, problem)).all() == is_close
            (value, gradient), (expected, slopes) = fast(theta, problem), plain(theta)
            np.testing.assert_allclose(value, expected, rtol=1e-11, equal_nan=False)
            np.testing.assert_allclose(gradient, slopes, rtol=1e-8, atol=1e-7)


def test_totals_too_sharp_for_the_nodes_keep_their_digits(always):
    setup = bills(rr.IEM(4, "x", "x", law="poisson", reward_effects="z"), 300, 0, fee=1e9)
    theta = theta_of(setup, np.log(0.7e9), np.log(1.6e9))
    found = rr.Likelihood(setup).pointwise(setup.family.unflatten(theta))
    np.testing.assert_allclose(found, plain_log_probs(setup, theta), rtol=1e-10, equal_nan=False)


def test_the_hessian_is_cores(always):
    setup = bills(rr.IEM(4, "x", "x", law="poisson", reward_effects="z"), 300, 0)
    theta, basis = theta_of(setup, 3.1, 3.8), setup.basis
    problem = plan_problems([setup]).one()
    found = jax.jit(information)(problem, theta, NO_FALLBACK)
    hessian = jax.jit(jax.hessian(lambda x: setup.data.weights @ plain_log_probs(setup, x)))(theta)
    np.testing.assert_allclose(found, -basis.T @ hessian @ basis, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("n", "is_taken"), [(300, False), (30_000, True)])
def test_only_large_plans_take_it(n, is_taken):
    setup = bills(rr.IEM(4, "x", "x", law="poisson", reward_effects="z"), n, 0)
    assert isinstance(plan_problems([setup]).one().terms[0].plan, Interpolated) == is_taken

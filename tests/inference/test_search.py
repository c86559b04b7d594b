"""The parts of a search that only large or hard data reach."""

import numpy as np
import pytest

import rrdph_jax as rr
from rrdph_jax.fast.plan import NO_FALLBACK
from rrdph_jax.inference.likelihood.placement import Placement
from rrdph_jax.inference.likelihood.planning import plan_problems
from rrdph_jax.inference.optimisers.lbfgs import LBFGS
from rrdph_jax.inference.optimisers.options import Options
from rrdph_jax.inference.optimisers.run import Status
from rrdph_jax.inference.optimisers.runner import Runner, Start
from rrdph_jax.inference.search import multistart
from rrdph_jax.models.setup import set_up
from tests.support.examples import SMALL_MODEL


@pytest.mark.slow
def test_screening_on_a_sample_ends_at_the_optimum_of_all_rows(monkeypatch):
    model = rr.IEM(2, "x", "1", "linear", "bernoulli")
    truth = {"inertia": [0.5, 0.8], "escalation": [0.6], "reward": [-3.0, 2.0]}
    table = rr.simulate(model, truth, {"x": np.random.default_rng(0).normal(size=900)})
    sizes = []
    sample = multistart.screening_sample

    def recording(setup, n_starts, seed):
        chosen = sample(setup, n_starts, seed)
        sizes.append(len(chosen.data))
        return chosen

    monkeypatch.setattr(multistart, "screening_sample", recording)
    found = rr.fit(model, table)
    assert sizes == [400]
    from_truth = rr.fit(model, table, init=truth)
    assert found.log_likelihood == pytest.approx(from_truth.log_likelihood, abs=1e-6)


@pytest.mark.slow
def test_a_run_that_needs_the_fallback_resumes_and_converges(small_data, small_fit):
    setup = set_up(SMALL_MODEL, small_data)
    runner = Runner(plan_problems([setup]).stacked, LBFGS, Placement.of().alone())
    options = Options()
    # Rewards are all but impossible here, so the grid underflows.
    start = [Start(0, np.array([0.2, 0.6, 0.4, -0.7, 9.0, 0.9]))]
    without = options.polishing._replace(fallback=NO_FALLBACK)
    (paused,) = runner.optimise(start, without)
    assert paused.status == Status.NEEDS_FALLBACK
    (ending,) = runner.optimise(start, options.polishing)
    assert ending.status == Status.CONVERGED
    likelihood = rr.Likelihood(SMALL_MODEL, small_data)
    at_start = likelihood.pointwise(setup.family.unflatten(start[0].theta)).sum()
    assert ending.trace[0] == pytest.approx(float(at_start), rel=1e-12)
    assert np.all(np.diff(ending.trace) > -1e-9)
    assert ending.value == pytest.approx(small_fit.log_likelihood, abs=1e-5)


def test_a_run_that_goes_on_uses_the_curvature_that_it_has_learnt(small_data, small_fit):
    setup = set_up(SMALL_MODEL, small_data)
    runner = Runner(plan_problems([setup]).stacked, LBFGS, Placement.of().alone())
    options = Options()
    start = Start(0, small_fit.theta + 0.2)
    (screened,) = runner.optimise([start], options.screening)
    starts = [Start(0, screened.theta), Start(0, screened.theta, screened.memory)]
    afresh, going_on = runner.optimise(starts, options.polishing)
    assert going_on.status == Status.CONVERGED
    assert going_on.value == pytest.approx(small_fit.log_likelihood, abs=1e-7)
    assert going_on.n_evals < 0.7 * afresh.n_evals


@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.parametrize("method", ["mle", "em"])
def test_a_category_that_the_sample_lacks_is_still_fitted(method):
    model = rr.IEM(2, "x + rare", "1", "linear", "bernoulli")
    truth = {"inertia": [0.5, 0.8, 1.0], "escalation": [0.6], "reward": [-3.0, 2.0]}
    rare = np.isin(np.arange(3000), [10, 11, 12, 13])
    covariates = {"x": np.random.default_rng(0).normal(size=3000), "rare": rare}
    table = rr.simulate(model, truth, covariates)
    sample = multistart.screening_sample(set_up(model, table), n_starts=24, seed=0)
    assert not sample.data.covariates.rare.any()
    found, from_truth = rr.fit(model, table, method), rr.fit(model, table, init=truth)
    assert found.log_likelihood == pytest.approx(from_truth.log_likelihood, abs=1e-5)

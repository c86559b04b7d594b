import functools

import jax
import numpy as np
import pytest

import rrdph_jax as rr
from rrdph_jax.inference.mle.lanes import Runner, map_lanes
from rrdph_jax.inference.mle.options import Options
from rrdph_jax.inference.mle.run import advance, begin
from rrdph_jax.likelihood.planning import plan_problems
from rrdph_jax.models.censored import redraw
from rrdph_jax.models.setup import set_up
from tests.examples import SMALL_MODEL, SMALL_TRUTH, small_table


def observations(seed, n):
    return rr.read_observations(small_table(seed, n), event="event")


def test_each_data_set_gets_its_own_result_and_status(small_data, small_fit):
    other = observations(1, 250)
    datasets = {"a": small_data, "bad": {"time": [1, -2], "reward": [0, 0]}, "b": other}
    with pytest.warns(rr.FitWarning, match="1 of 3 fits"):
        batch = rr.fit_many(SMALL_MODEL, datasets)
    assert list(batch.converged) == [True, False, True]
    assert "row 2" in batch.status[1]
    assert np.isnan([batch.params["reward"][1], batch.std_errors["reward"][1]]).all()
    for i, alone in ((0, small_fit), (2, rr.fit(SMALL_MODEL, other))):
        assert batch.log_likelihood[i] == pytest.approx(alone.log_likelihood, abs=1e-7)
        np.testing.assert_allclose(batch[i].theta, alone.theta, atol=1e-4)
    np.testing.assert_allclose(
        batch.std_errors["inertia"][0], small_fit.std_errors["inertia"], 1e-4
    )
    assert list(batch.summary().index.unique("data")) == list(datasets)


def test_lanes_side_by_side_equal_lanes_in_turn():
    """An accelerator's way of running a batch, tried on the CPU."""
    setups = [set_up(SMALL_MODEL, observations(seed, 60)) for seed in (0, 1)]
    stacked, options = plan_problems(setups, "contour").stacked, Options(tol=0, max_iter=3)
    theta = setups[0].family.flatten(SMALL_TRUTH)
    starts = [(0, theta), (1, theta), (1, theta + 0.2)]
    runners = Runner(stacked, None, vectorise=True), Runner(stacked, None, vectorise=False)
    runners[0].width = 3
    together, apart = (r.optimise(options.optimiser, starts, options.polishing) for r in runners)
    np.testing.assert_allclose([e.trace for e in together], [e.trace for e in apart], rtol=1e-11)


@pytest.mark.parametrize("kind", ["cases", "parametric"])
def test_the_bootstrap_agrees_with_the_information(small_fit, small_data, kind):
    table = rr.bootstrap(small_fit, small_data, replicates=40, kind=kind).summary()
    ratio = table.std_error / small_fit.summary().std_error
    assert ratio.between(0.6, 1.6).all()
    assert (table.bias.abs() < 0.6 * table.std_error).all()


def test_new_outcomes_keep_the_censoring(small_fit, small_data):
    new = redraw(
        small_fit.family, small_fit.theta, small_fit.held, small_data, np.random.default_rng(0)
    )
    assert new.time.max() == 10
    assert (new.time[~new.event] == 10).all()
    assert new.event.mean() == pytest.approx(small_data.event.mean(), abs=0.07)
    with pytest.raises(rr.DataError, match="not the outcomes"):
        rr.bootstrap(small_fit, new)


def test_everything_lowers_for_cuda_without_a_host_callback(small_data):
    likelihood = rr.Likelihood(SMALL_MODEL, small_data, "contour")
    params = {block: np.array(values) for block, values in SMALL_TRUTH.items()}
    setup = set_up(SMALL_MODEL, small_data)
    problems, theta = plan_problems([setup, setup], "contour"), setup.family.flatten(params)

    def run(options, problem, theta):
        method = options.optimiser
        return advance(method, problem, begin(method, problem, theta), options.polishing)[0].theta

    def batched_fit(stacked, lanes):
        return map_lanes(functools.partial(run, Options("mle")), stacked, lanes, vectorise=True)

    programs = [
        (likelihood, params),
        (jax.grad(likelihood), params),
        (functools.partial(run, Options("em", max_iter=1)), problems.one(), theta),
        (batched_fit, problems.stacked, (np.arange(2), np.stack([theta, theta]))),
    ]
    for function, *arguments in programs:
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        assert "stablehlo.while" in text
        for host_work in (
            "python_cpu_callback",
            "python_gpu_callback",
            "stablehlo.send",
            "outfeed",
        ):
            assert host_work not in text

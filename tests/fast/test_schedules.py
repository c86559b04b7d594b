"""The serial and the parallel schedule give the same results, and the parallel one few kernels."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import rrdph_jax as rr
from rrdph_jax.fast import schedules
from rrdph_jax.fast.plan import NO_FALLBACK
from rrdph_jax.fast.schedules import Parallel
from rrdph_jax.inference.likelihood.batches import Batches, Member, map_members
from rrdph_jax.inference.likelihood.planning import plan_problems
from rrdph_jax.inference.likelihood.problem import score
from rrdph_jax.inference.optimisers.options import Options
from rrdph_jax.models.setup import set_up
from tests.fast.kernels import count_kernels
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table
from tests.support.references import differences, iem_matrices, log_space

MODEL = rr.IEM(3, "x", "1", "linear")
TRUTH = np.array([1.5, 0.5, 0.3, -2.0, -0.5])
# Here the grid's rows underflow and contours fail their check.
EXTREME = np.array([1.5, 0.5, -25.0, 12.0, -11.0])
PARAMETER_SETS = np.stack([TRUTH, TRUTH + 0.3, EXTREME])


def as_params(x):
    return {"inertia": x[:2], "escalation": x[2:3], "reward": x[3:]}


def table(n, seed=0, model=MODEL, continuous=False):
    """Censored rows with times to 40, so that every route and group of contours has some."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n) if continuous else np.arange(n) % 2
    rows = rr.simulate(model, as_params(TRUTH), {"x": x}, seed)
    rows["event"] = rows.time <= 40
    rows["reward"] = rows.reward * np.minimum(40 / rows.time, 1) // 1
    rows["time"] = rows.time.clip(upper=40)
    return rr.read_observations(rows, event="event")


def value_and_gradient(likelihood):
    return jax.value_and_grad(lambda x: likelihood(as_params(x)))


@functools.cache
def batched(schedule):
    likelihood = rr.Likelihood(MODEL, table(300), schedule=schedule)
    return jax.jit(jax.vmap(value_and_gradient(likelihood)))


def plain_rows(data, x, law="geometric"):
    rewards = x[3] + x[4] * np.arange(1, 4)
    rows = zip(data.covariates.x, data.time, data.reward, data.event, strict=True)
    return [
        log_space(*iem_matrices(expit(x[0] + x[1] * z), expit(x[2]), 3), law, rewards, *row)
        for z, *row in rows
    ]


@pytest.mark.slow
def test_values_gradients_and_rows_that_fall_back_agree():
    serial, parallel = (batched(name)(PARAMETER_SETS) for name in ("serial", "parallel"))
    np.testing.assert_allclose(parallel[0], serial[0], rtol=1e-12, atol=1e-9)
    np.testing.assert_allclose(parallel[1], serial[1], rtol=1e-9, atol=1e-9)
    wanted = [sum(plain_rows(table(300), x)) for x in PARAMETER_SETS]
    np.testing.assert_allclose(parallel[0], wanted, rtol=1e-12)


@pytest.mark.slow
def test_the_fallback_does_not_run_if_no_member_needs_it():
    easy = np.stack([TRUTH] * 3)
    assert count_kernels(batched("parallel"), easy) < 3000


def first_routes(data, schedule="parallel"):
    problem = rr.Likelihood(MODEL, data, schedule=schedule)._plan(share=True)[0]
    return jax.jit(lambda x: score(problem, x, NO_FALLBACK)[:2])


@pytest.mark.slow
def test_the_kernel_count_is_flat_as_rows_grow_tenfold():
    few, many = (count_kernels(first_routes(table(n, continuous=True)), TRUTH) for n in (300, 3000))
    assert many <= 1.1 * few


@pytest.mark.slow
def test_little_memory_makes_chunks_and_changes_nothing(monkeypatch):
    monkeypatch.setattr(schedules, "device_memory", lambda device: 1e6)
    likelihood = rr.Likelihood(MODEL, table(300), schedule="parallel")
    plan = likelihood._plan(share=True)[0].terms[0].plan
    assert any(group.first_row.size > group.shape.chunk for group in plan.contours)
    found = jax.jit(jax.vmap(value_and_gradient(likelihood)))(PARAMETER_SETS)
    for chunked, whole in zip(found, batched("serial")(PARAMETER_SETS), strict=True):
        np.testing.assert_allclose(chunked, whole, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "engine"), [("geometric", "auto"), ("geometric", "grid"), ("bernoulli", "auto")]
)
def test_each_rows_derivatives_on_the_parallel_schedule(law, engine):
    model = rr.IEM(3, "x", "1", "linear", law)
    data = table(30, model=model, continuous=True)
    likelihood = rr.Likelihood(model, data, engine, schedule="parallel")
    np.testing.assert_allclose(
        likelihood.pointwise(as_params(TRUTH)), plain_rows(data, TRUTH, law), rtol=0, atol=1e-9
    )
    slopes = jax.jit(jax.jacfwd(lambda x: likelihood.pointwise(as_params(x))))(TRUTH)
    wanted = differences(lambda x: plain_rows(data, x, law), TRUTH)
    np.testing.assert_allclose(slopes, wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_hessians_agree():
    def hessian(schedule):
        likelihood = rr.Likelihood(MODEL, table(60), schedule=schedule)
        return jax.jit(jax.hessian(lambda x: likelihood(as_params(x))))(TRUTH)

    np.testing.assert_allclose(hessian("parallel"), hessian("serial"), rtol=1e-9, atol=1e-9)


@pytest.fixture
def batches_run(monkeypatch):
    """Each batch's schedule, and the data sets of the members that were side by side in it."""
    seen, call = [], Batches._call

    def noting(self, function, members, *rest):
        seen.append((self.stacked.schedule.name, [member.dataset for member in members]))
        return call(self, function, members, *rest)

    monkeypatch.setattr(Batches, "_call", noting)
    return seen


@pytest.mark.slow
def test_the_default_search_reaches_the_same_fit(small_data, small_fit, batches_run):
    fit = rr.fit(SMALL_MODEL, small_data, schedule="parallel")
    assert {schedule for schedule, _ in batches_run} == {"parallel"}
    assert max(len(members) for _, members in batches_run) > 1
    assert fit.log_likelihood == pytest.approx(small_fit.log_likelihood, abs=1e-7)
    pd.testing.assert_frame_equal(fit.covariance, small_fit.covariance, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "em"])
def test_data_sets_side_by_side_take_the_steps_that_they_take_in_turn(method, batches_run):
    datasets = [table(n, seed=n) for n in (200, 250, 300)]
    options = {"init": as_params(TRUTH), "max_iter": 20, "tol": 0}
    serial, parallel = (
        rr.fit_many(MODEL, datasets, method, schedule=name, **options)
        for name in ("serial", "parallel")
    )
    assert ("serial", [2]) in batches_run
    assert ("parallel", [0, 1, 2]) in batches_run
    for one, other in zip(serial, parallel, strict=True):
        np.testing.assert_allclose(one.trace[:8], other.trace[:8], rtol=1e-11)
        assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)


def test_an_unknown_schedule_is_named(small_data):
    for call in (rr.Likelihood, rr.fit, rr.sample_posterior):
        with pytest.raises(rr.ParameterError, match="schedule must be one of auto, serial"):
            call(SMALL_MODEL, small_data, schedule="fast")


@pytest.mark.slow
def test_the_parallel_schedule_lowers_for_cuda_without_a_host_callback(small_data):
    setup = set_up(SMALL_MODEL, rr.read_observations(small_table(), event="event"))
    problems = plan_problems([setup, setup], "contour", schedule=Parallel(1e9))
    theta = setup.family.flatten(SMALL_TRUTH)

    def batched_fit(options, thetas):
        def one(problem, theta):
            run = options.optimiser.new_run(problem, theta)
            return options.optimiser.advance(problem, run, options.polishing)[0].theta

        return map_members(one, jax.device_put(problems.stacked), Member(np.arange(2), (thetas,)))

    for method in ("mle", "em"):
        function = jax.jit(functools.partial(batched_fit, Options(method)))
        text = jax.export.export(function, platforms=["cuda"])(np.stack([theta] * 2)).mlir_module()
        assert "stablehlo.while" in text
        for host_work in ("cpu_callback", "gpu_callback", "stablehlo.send", "outfeed"):
            assert host_work not in text


def test_the_first_routes_have_no_loop_of_unknown_length():
    program = str(jax.make_jaxpr(first_routes(table(300)))(TRUTH))
    assert "scan[" in program
    assert "while[" not in program
    # The choice of a platform is made when compiling.
    assert program.count("cond[") == program.count("branches_platforms=")

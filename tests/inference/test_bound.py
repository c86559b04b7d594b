"""The model as pure functions gives what the fits on the host give, under every transformation."""

import dataclasses
import functools
import math
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rrdph_jax as rr
from experiments.paper import reported
from rrdph_jax.fast.schedules import Parallel
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH

N_ROWS, MAX_TIME = 120, 12
MOVES = {"inertia": [0.3, 0.5], "escalation": [0.4]}
RICH = {"initial": "free", "move_model": "linear", "reward_effects": "z", "frailty": True}
OF_RICH = {"initial": [-0.5, -0.8], "inertia_levels": [0.2], "escalation_levels": [-0.3]}
OF_RICH |= {"reward_effects": [0.4], "frailty": [-2.5]}
# For each law: the model's options, and its parameters beside MOVES.
CASES = {
    "geometric": ({"reward_model": "linear"}, {"reward": [-3.0, 0.9]}),
    "bernoulli": ({"reward_model": "linear"}, {"reward": [-2.0, 1.0]}),
    "poisson": ({"rungs": (0, 1, 3), "least_reward": 2}, {"reward": [0.5, 3.0]}),
    "negative_binomial": (RICH, {"reward": [1.5, 4.0], "dispersion": [0.7], **OF_RICH}),
    "gamma": ({}, {"reward": [0.2, 2.0], "dispersion": [-0.5]}),
    "zero_inflated_poisson": ({"reward_model": "linear"}, {"reward": [-1, 0.6], "zero": [-1.0]}),
}
QUICK = {"negative_binomial"}
LAWS = [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in CASES]
ROWS = pd.DataFrame({"x": np.arange(N_ROWS) % 2, "z": np.arange(N_ROWS) % 3 - 1})
KEYS = jax.random.split(jax.random.key(0), 2)


@functools.cache
def case(law, schedule="auto"):
    """The model, its parameters, the bound model, and two draws of its outcomes."""
    options, params = CASES[law]
    model = rr.IEM(3, "x", law=law, **options)
    params = {block: np.array(x, float) for block, x in (MOVES | params).items()}
    bound = model.bind(ROWS, MAX_TIME, max_reward=40, schedule=schedule)
    return model, params, bound, jax.jit(jax.vmap(bound.sample, (0, None)))(KEYS, params)


def member(tree, k=0):
    return jax.tree.map(lambda x: np.asarray(x)[k], tree)


def observations(outcomes, rows=ROWS):
    return rr.read_observations(rows.assign(**outcomes._asdict()), event="event")


def flat(params):
    return np.hstack([params[block] for block in sorted(params)])


def with_offset_columns(model):
    """The model whose formulas take the columns a, b and c as offsets."""
    effects = f"{model.reward_effects} + offset(c)" if model.reward_effects else "offset(c)"
    formulas = {"inertia": "x + offset(a)", "escalation": "offset(b)", "reward_effects": effects}
    return rr.IEM(**vars(model) | formulas)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.slow
def test_draws_follow_the_model_and_are_censored_at_the_bound(law):
    model, params, bound, outcomes = case(law)
    rows = pd.concat([ROWS] * 100, ignore_index=True)
    many = jax.jit(jax.vmap(bound.sample, (0, None)))(jax.random.split(KEYS[0], 100), params)
    many = jax.tree.map(np.ravel, many)
    assert many.time.max() == MAX_TIME
    assert set(many.time[~many.event]) == {MAX_TIME}
    assert many.event[many.time == MAX_TIME].any()

    whole = rr.simulate(model, params, rows, seed=1)
    counts = [np.bincount(x) for x in (many.time + ~many.event, whole.time.clip(0, MAX_TIME + 1))]
    assert stats.chi2_contingency(np.array(counts)[:, 1:]).pvalue > 1e-3
    ended = many.reward[many.event], whole.reward[whole.time <= MAX_TIME]
    assert stats.ks_2samp(*ended).pvalue > 1e-3
    assert not np.array_equal(*outcomes.time)


@pytest.mark.parametrize("law", LAWS)
def test_log_probabilities_and_gradients_with_offsets_are_those_of_offset_columns(law):
    model, params, bound, outcomes = case(law)
    # Some totals are unknown.
    outcomes = outcomes._replace(reward=jnp.where(np.arange(N_ROWS) % 7, outcomes.reward, np.nan))
    columns = dict(zip("abc", np.random.default_rng(0).normal(0, 0.3, (3, N_ROWS)), strict=True))
    offsets = dict(zip(("inertia", "escalation", "reward_effects"), columns.values(), strict=True))

    def total(params, offsets, outcomes):
        log_prob = bound.log_prob(params, outcomes, offsets)
        return log_prob.sum(), log_prob

    both = jax.jit(jax.vmap(jax.grad(total, (0, 1), has_aux=True), (None, None, 0)))
    (in_params, in_offsets), log_prob = member(both(params, offsets, outcomes), 1)

    data = observations(member(outcomes, 1), ROWS.assign(**columns))
    likelihood = rr.Likelihood(with_offset_columns(model), data)
    np.testing.assert_allclose(log_prob, likelihood.pointwise(params), rtol=1e-9, equal_nan=False)
    direction = jax.tree.map(lambda x: np.cos(7 * x), params)
    ends = [jax.tree.map(lambda x, d, h=h: x + h * d, params, direction) for h in (1e-5, -1e-5)]
    slope = np.subtract(*(likelihood.pointwise(x).sum() for x in ends)) / 2e-5
    assert flat(in_params) @ flat(direction) == pytest.approx(slope, rel=1e-6)
    # An offset moves its own row as an intercept moves them all.
    np.testing.assert_allclose(in_offsets["inertia"] @ ROWS.x, in_params["inertia"][1], rtol=1e-9)
    np.testing.assert_allclose(in_offsets["escalation"].sum(), in_params["escalation"], rtol=1e-9)

    plain = rr.Likelihood(model, data)
    np.testing.assert_allclose(plain.pointwise(params, offsets), log_prob, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["geometric", "negative_binomial"])
@pytest.mark.parametrize("block", ["inertia", "reward_effects"])
def test_a_likelihoods_gradient_in_its_offsets(law, block):
    model, params, _, outcomes = case(law)
    table = ROWS.assign(**member(outcomes)._asdict(), w=np.arange(N_ROWS) % 3)
    likelihood = rr.Likelihood(model, rr.read_observations(table, event="event", weights="w"))
    at = np.linspace(-0.5, 0.5, N_ROWS)
    value, slopes = jax.value_and_grad(lambda x: likelihood(params, {block: x}))(at)
    assert value == pytest.approx(likelihood.pointwise(params, {block: at}) @ table.w.to_numpy())
    ends = (likelihood.pointwise(params, offsets={block: at + h}) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes, table.w * np.subtract(*ends) / 2e-5, atol=1e-6)


@pytest.mark.slow
def test_offsets_move_the_draws():
    _, params, bound, outcomes = case("negative_binomial")
    richer = bound.sample(KEYS[0], params, {"reward_effects": np.log(100) * ROWS.x.to_numpy()})
    np.testing.assert_array_equal(richer.time, outcomes.time[0])
    ratios = [
        richer.reward[ROWS.x.to_numpy() == x].sum() / outcomes.reward[0, x::2].sum() for x in (0, 1)
    ]
    np.testing.assert_allclose(ratios, [1, 100], rtol=0.5)
    stuck = bound.sample(KEYS[0], params, {"inertia": np.full(N_ROWS, 50.0)})
    assert not stuck.event.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "schedule"), [*((x, "serial") for x in CASES), ("gamma", "parallel")]
)
def test_a_traced_study_equals_the_fits_on_the_host(law, schedule):
    model, params, bound, outcomes = case(law, schedule)

    def replicate(bound, outcomes, tol):
        found = bound.fit(params, outcomes, tol=tol)
        return found, bound.std_errors(found.params, outcomes), bound.em_step(params, outcomes)

    study = jax.jit(jax.vmap(replicate, (None, 0, None)))
    found, errors, stepped = member(study(bound, outcomes, 1e-9), 1)
    data = observations(member(outcomes, 1))
    fit = rr.fit(model, data, init=params)
    assert found.converged
    assert found.n_iter > 2
    assert found.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    known = np.isfinite(flat(fit.std_errors))
    assert known.sum() >= 4
    distance = (flat(found.params) - flat(fit.params)) / flat(fit.std_errors)
    assert np.abs(distance[known]).max() < 0.02
    np.testing.assert_allclose(flat(errors), flat(fit.std_errors), rtol=2e-3)
    once = rr.fit(model, data, "em", params, accelerate=False, tol=0, max_iter=1)
    np.testing.assert_allclose(flat(stepped), flat(once.params), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_many_starts_of_em_and_what_cannot_be_fitted():
    model, params, bound, outcomes = case("bernoulli")
    starts = jax.tree.map(lambda x: np.stack([x, x / 2]), params)
    run = jax.jit(jax.vmap(functools.partial(bound.fit, method="em"), (0, None)))
    found = run(starts, member(outcomes))
    best = rr.fit(model, observations(member(outcomes)), init=params).log_likelihood
    np.testing.assert_allclose(found.log_likelihood, best, atol=1e-5)
    assert found.converged.all()

    too_long = member(outcomes)._replace(time=np.append(MAX_TIME + 1, outcomes.time[0, 1:]))
    failed = run(starts, too_long)
    assert not failed.converged.any()
    assert np.isnan([*flat(failed.params).ravel(), *failed.log_likelihood]).all()


@pytest.mark.slow
def test_the_gradients_of_an_em_step_and_of_the_errors():
    _, params, bound, outcomes = case("bernoulli")
    direction = jax.tree.map(lambda x: np.cos(7 * x), params)
    for method in bound.em_step, bound.std_errors:
        both = jax.jit(jax.value_and_grad(lambda x, f=method: f(x, member(outcomes))["inertia"][1]))
        ends = [jax.tree.map(lambda x, d, h=h: x + h * d, params, direction) for h in (1e-3, -1e-3)]
        slope = np.subtract(*(both(x)[0] for x in ends)) / 2e-3
        assert flat(both(params)[1]) @ flat(direction) == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
def test_a_coefficient_that_the_rows_do_not_identify_has_no_error():
    model = rr.IEM(2, "x + I(2 * x)", law="poisson")
    params = {"inertia": [0.3, 0.2, 0.1], "escalation": [0.4], "reward": [0.5, 2.0]}
    bound = model.bind(ROWS, MAX_TIME)
    outcomes = bound.sample(KEYS[0], params)
    fit = rr.fit(model, observations(outcomes), init=params)
    errors = bound.std_errors(fit.params, outcomes)
    assert np.isnan(errors["inertia"]).tolist() == [False, True, True]
    np.testing.assert_allclose(flat(errors), flat(fit.std_errors), rtol=1e-4)


def test_outcomes_outside_the_support_or_the_bounds():
    model, params, _, _ = case("bernoulli")
    rows = [(3, 2, 1), (13, 2, 1), (3, 4, 1), (0, 0, 0), (0, 0, 1), (-1, 0, 1), (3, -1, 1)]
    bound = model.bind({"x": np.zeros(len(rows))}, MAX_TIME)
    found = bound.log_prob(params, rr.Outcomes(*np.transpose(rows)))
    law = rr.Bernoulli(logits=[-1.0, 0.0, 1.0])
    first = rr.iem_distribution(0.3, 0.4, law, logits=True).log_prob(3, 2)
    np.testing.assert_allclose(found, [first, np.nan, -np.inf, 0, -np.inf, -np.inf, -np.inf])


@pytest.mark.slow
@pytest.mark.parametrize("law", ["poisson", "zero_inflated_poisson", "geometric"])
def test_long_and_unlikely_rows_within_wide_bounds(law):
    """Rows of many lengths take different chunks and sizes, and some need the fallback."""
    model, params, _, _ = case(law)
    rng = np.random.default_rng(0)
    longest, largest = (40, 200) if law == "zero_inflated_poisson" else (150, 10**5)
    time = np.geomspace(1, longest, 40).astype(int)
    reward = 2 * time + (largest * time / longest * rng.random(40) ** 4).astype(int)
    outcomes, rows = rr.Outcomes(time, reward, time % 3 > 0), pd.DataFrame({"x": time % 5})
    bound, likelihood = (
        model.bind(rows, longest + 10, 2 * largest),
        rr.Likelihood(model, observations(outcomes, rows)),
    )
    for inertia in ([0.3, 0.5], [12.0, 0.0], [-30.0, 0.0]):
        at = params | {"inertia": np.array(inertia)}
        np.testing.assert_allclose(
            bound.log_prob(at, outcomes), likelihood.pointwise(at), rtol=1e-9, equal_nan=False
        )


def test_bind_says_what_is_missing_or_too_large():
    with pytest.raises(rr.ParameterError, match="pass max_reward"):
        rr.IEM(3, law="poisson", reward_model="free").bind(10, 20)
    with pytest.raises(rr.LimitError, match=r"20,000 x 60,001 cells.* 38.401 GB.*lower max_time"):
        rr.IEM(4, law="gamma").bind(10, 20_000)
    with pytest.raises(rr.LimitError, match="max_time or max_reward"):
        rr.IEM(3, law="zero_inflated_poisson").bind(10, 20, 10**6)
    with pytest.raises(rr.DataError, match="is missing"):
        SMALL_MODEL.bind({"x": [1.0, np.nan]}, 20)
    with pytest.raises(rr.ParameterError, match="max_time"):
        SMALL_MODEL.bind(ROWS, 0)


def test_wrong_arguments_are_named():
    bound = SMALL_MODEL.bind(ROWS, MAX_TIME)
    ones = np.ones(N_ROWS, int)
    outcomes = rr.Outcomes(ones, ones, True)
    with pytest.raises(rr.DataError, match=r"outcomes.reward: expected shape \(120,\)"):
        bound.log_prob(SMALL_TRUTH, outcomes._replace(reward=ones[1:]))
    with pytest.raises(rr.DataError, match="expected Outcomes"):
        bound.fit(SMALL_TRUTH, ROWS)
    with pytest.raises(rr.ParameterError, match="keys among inertia, escalation, reward_effects"):
        bound.log_prob(SMALL_TRUTH, outcomes, {"reward": ones})
    with pytest.raises(rr.ParameterError, match=r"offsets\['inertia'\]: expected shape \(120,\)"):
        bound.sample(KEYS[0], SMALL_TRUTH, {"inertia": ones[:, None]})
    with pytest.raises(rr.ParameterError, match="method must be"):
        bound.fit(SMALL_TRUTH, outcomes, "bayes")
    with pytest.raises(rr.ParameterError, match="free-form"):
        rr.Likelihood(rr.coxian(1), {"time": [1], "reward": [0]})(
            {"initial": [1.0], "transition": [[0.5]]}, {"inertia": [0.0]}
        )


def test_two_bindings_of_one_model_share_a_program():
    first, second = (SMALL_MODEL.bind({"x": x}, MAX_TIME) for x in ([0, 1, 1], [2, 2, 5]))
    assert jax.tree.structure(first) == jax.tree.structure(second)


SHARDED = """
import jax, numpy as np
from jax.sharding import PartitionSpec as P
import rrdph_jax as rr

bound = rr.IEM(2, law="poisson").bind(40, max_time=8)
params = {"inertia": np.array([0.3]), "escalation": np.array([0.4]), "reward": np.array([0.5, 2])}
keys = jax.random.split(jax.random.key(0), 4)
mesh = jax.sharding.Mesh(np.array(jax.devices()), "devices")
assert mesh.size == 2

def replicate(key, params):
    outcomes = bound.sample(key, params)
    best = bound.fit(jax.lax.stop_gradient(params), outcomes).log_likelihood
    return bound.log_prob(params, outcomes).sum() - best

study = jax.vmap(replicate, (0, None))
sharded = jax.shard_map(study, mesh=mesh, in_specs=(P("devices"), P()), out_specs=P("devices"))
found, expected = (
    jax.jit(jax.value_and_grad(lambda x: f(keys, x) @ np.arange(1.0, 5)))(params)
    for f in (sharded, study)
)
jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, expected)
assert found[0] < 0
"""


@pytest.mark.slow
def test_a_study_and_its_gradient_over_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)


@pytest.mark.slow
def test_a_warm_start_takes_few_passes_and_traced_rows_may_share_contours():
    x = np.resize(reported.X_VALUES, 1000)
    bound = reported.MODEL.bind({"x": x}, max_time=100)
    outcomes = jax.vmap(bound.sample, (0, None))(jax.random.split(KEYS[0], 4), reported.TRUTH)
    found = jax.vmap(bound.fit, (None, 0))(reported.TRUTH, outcomes)
    datasets = [observations(member(outcomes, k), pd.DataFrame({"x": x})) for k in range(4)]
    warm = rr.fit_many(reported.MODEL, datasets, init=reported.TRUTH, progress=False)
    cold = rr.fit_many(reported.MODEL, datasets, starts=1, tol=1e-9, progress=False)
    assert max(*found.n_iter, *(fit.n_evals for fit in warm)) <= 12
    for own in found, warm:
        np.testing.assert_allclose(own.log_likelihood, cold.log_likelihood, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_a_long_study_is_fitted_in_chunks():
    _, params, bound, outcomes = case("negative_binomial")
    bound = dataclasses.replace(bound, schedule=Parallel(1e9))
    many = jax.tree.map(lambda x: jax.ShapeDtypeStruct((10**5, N_ROWS), x.dtype), outcomes)
    text = str(jax.make_jaxpr(jax.vmap(lambda own: bound.fit(params, own)))(many))
    sizes = [math.prod(map(int, x.split(","))) for x in set(re.findall(r"f64\[([\d,]+)\]", text))]
    assert 8 * max(sizes) < bound.schedule.memory

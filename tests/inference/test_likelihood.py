import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import rrdph_jax as rr
from rrdph_jax.core import Chain
from rrdph_jax.fast.contours.exact import exact_log_prob
from rrdph_jax.fast.layout import Layout, Rows
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table
from tests.support.references import differences, enumerated, iem_matrices, log_space

# Short and long, narrow and wide, ended and censored, near and far from what any chain expects.
ROWS = {
    "time": [1, 1, 2, 3, 3, 9, 9, 10, 24, 25, 30, 30],
    "reward": [0, 700, 33, 500, 2, 40, 260, 300, 0, 35, 1000, 120],
    "event": [1, 1, 0, 1, 0, 1, 1, 1, 1, 0, 1, 0],
}
MODEL = rr.IEM(4)


def as_params(x):
    return {"inertia": x[:1], "escalation": x[1:2], "reward": x[2:]}


@functools.cache
def compiled(engine):
    likelihood = rr.Likelihood(MODEL, rr.read_observations(ROWS, event="event"), engine)
    return jax.jit(jax.value_and_grad(lambda x: likelihood(as_params(x))))


def plain(x):
    chain = iem_matrices(*expit(x[:2]), 4)
    return sum(
        log_space(*chain, "geometric", x[2:], *row) for row in zip(*ROWS.values(), strict=True)
    )


logits = st.one_of(st.floats(-5, 3), st.sampled_from([-20.0, -9.0, 15.0, 40.0]))


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.tuples(st.floats(-9, 9), st.floats(-9, 9), logits, logits, logits, logits))
def test_engines_agree_with_each_other_and_with_log_space(x):
    x = np.array(x)
    (value, gradient), (other, slopes) = compiled("grid")(x), compiled("contour")(x)
    np.testing.assert_allclose([value, other], plain(x), rtol=1e-11, atol=1e-8)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("engine", ["grid", "contour"])
def test_gradients_match_differences(engine):
    x = np.array([0.4, 0.8, -2.0, -1.0, -9.0, 1.0])
    np.testing.assert_allclose(compiled(engine)(x)[1], differences(plain, x), rtol=1e-6, atol=1e-6)


def test_parameters_that_are_nan_give_nan():
    value, gradient = compiled("contour")(np.array([np.nan, 0, 0, 0, 0, 0]))
    assert np.isnan(value)
    assert np.isnan(gradient).all()


@pytest.mark.parametrize("law", [rr.Geometric, rr.Bernoulli])
def test_the_exact_route_by_itself(law):
    layout, name = Layout.dense(3, law), law.__name__.lower()

    def table(x):
        dist = rr.iem_distribution(x[0], x[1], law(logits=x[2:]), logits=True)
        return layout.pack(Chain(dist.initial, dist.transition, dist.exit, dist.reward_law))

    exact = jax.jit(lambda numbers, row: exact_log_prob(layout, numbers, row, 40, True))
    x = np.array([0.3, -0.5, -1.0, 2.0, 0.1])
    for row in [(1, 0, True), (30, 7, False), (30, 29, True), (400, 3, True)]:
        value, slope = exact(table(x), Rows(0, *row))

        def wanted(x, row=row):
            return log_space(*iem_matrices(*expit(x[:2]), 3), name, x[2:], *row)

        assert value == pytest.approx(wanted(x), rel=1e-12)
        np.testing.assert_allclose(
            slope @ differences(table, x), differences(wanted, x), 1e-6, 1e-7
        )


@pytest.mark.parametrize("law", ["geometric", "bernoulli"])
def test_covariates_censoring_weights_and_missing_rewards(law):
    rows = {
        "time": [1, 3, 3, 4, 5, 2],
        "reward": [0, 2, 2, np.nan, 3, np.nan],
        "event": [1, 0, 0, 1, 1, 0],
        "w": [1, 2, 0.5, 1, 0, 3],
        "x": [0.3, -1.0, -1.0, 2.0, 0.7, 0.1],
    }
    model = rr.IEM(3, "x", "x", "linear", law)
    likelihood = rr.Likelihood(model, rr.read_observations(rows, event="event", weights="w"))
    wanted, prob = [], expit(-2 + 0.9 * np.arange(1, 4))
    for time, reward, event, _, x in zip(*rows.values(), strict=True):
        chain = iem_matrices(expit(0.2 + 0.6 * x), expit(0.4 - 0.7 * x), 3)
        wanted.append(
            enumerated(*chain, law, prob, time, None if np.isnan(reward) else reward, event)
        )
    np.testing.assert_allclose(likelihood.pointwise(SMALL_TRUTH), np.log(wanted), rtol=1e-12)
    assert likelihood(SMALL_TRUTH) == pytest.approx(np.log(wanted) @ rows["w"], rel=1e-12)


@pytest.mark.slow
def test_unequal_lengths_and_a_hessian_in_the_tail():
    times = np.array([1, 2, 500, 600, 2000])
    likelihood = rr.Likelihood(
        rr.DPH([1.0], [[0.5]]), rr.read_observations({"time": times}, reward=None)
    )
    found = likelihood.pointwise({"initial": [1.0], "transition": [[0.5]]})
    np.testing.assert_allclose(found, times * np.log(0.5), rtol=1e-13)
    second = jax.hessian(lambda p: likelihood({"initial": [1.0], "transition": [[p]]}))
    assert jax.jit(second)(0.5) == pytest.approx(-4 * times.sum(), rel=1e-10)


@pytest.mark.slow
def test_vmap_and_the_rows_own_gradients(small_data):
    likelihood = rr.Likelihood(SMALL_MODEL, small_data)
    params = jax.tree.map(np.array, SMALL_TRUTH, is_leaf=lambda x: isinstance(x, list))
    both = jax.tree.map(lambda x: np.stack([x, x + 0.3]), params)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(likelihood)))(both)
    for k in range(2):
        one = jax.tree.map(lambda x, k=k: x[k], both)
        assert values[k] == pytest.approx(float(likelihood.pointwise(one).sum()), rel=1e-12)
    rows = jax.jit(jax.jacfwd(likelihood.pointwise))(params)
    for block in params:
        np.testing.assert_allclose(rows[block].sum(0), gradients[block][0], rtol=1e-8)


def test_the_same_shapes_do_not_compile_again(small_fit, caplog):
    table = {name: values[::-1] for name, values in small_table().items()}
    table["x"] = 3.0 * table["x"]
    with jax.log_compiles():
        again = rr.fit(SMALL_MODEL, rr.read_observations(table, event="event"), seed=4, tol=1e-9)
    assert "Compiling" not in caplog.text
    assert again.log_likelihood == pytest.approx(small_fit.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "row", "engine", "message"),
    [
        (MODEL, (300, 2 * 10**9), "grid", r"300 times x 2,000,000,001 rewards.* GB.*reward_unit"),
        (MODEL, (10**6, 3), "auto", "limit is 100,000"),
        (MODEL, (3, 10**14), "auto", "reward_unit"),
        (MODEL, (3, 3), "fast", "engine must be"),
        (rr.IEM(4, law="bernoulli"), (3, 3), "contour", "needs geometric"),
    ],
)
def test_refusals(model, row, engine, message):
    with pytest.raises(rr.RRDPHError, match=message):
        rr.Likelihood(model, {"time": [row[0]], "reward": [row[1]]}, engine)


def test_wrong_parameters_are_named(small_data):
    likelihood = rr.Likelihood(SMALL_MODEL, small_data)
    with pytest.raises(rr.ParameterError, match=r"inertia: expected shape \(2,\) for Intercept, x"):
        likelihood(SMALL_TRUTH | {"inertia": [1.0]})
    with jax.enable_x64(False), pytest.raises(rr.ParameterError, match="float64"):
        rr.fit(SMALL_MODEL, small_data)


def test_many_bernoulli_chains_take_grids_of_their_own_widths():
    model = rr.IEM(2, "x", law="bernoulli")
    params = {"inertia": [0.5, 1.0], "escalation": [0.2], "reward": [0.3, 1.0]}
    table = rr.simulate(model, params, {"x": np.random.default_rng(0).normal(size=2000)})
    table.loc[0, ["time", "reward"]] = 300, 200
    likelihood = rr.Likelihood(model, table)
    assert len(likelihood._plan(share=True)[0].terms[0].plan.grids) > 1
    found = likelihood.pointwise(params)
    for i in table.reward.drop_duplicates().index:
        chain = iem_matrices(expit(0.5 + table.x[i]), expit(0.2), 2)
        wanted = log_space(*chain, "bernoulli", params["reward"], table.time[i], table.reward[i])
        assert found[i] == pytest.approx(wanted, abs=1e-9)


@pytest.mark.slow
def test_long_and_rich_at_once():
    dist = rr.iem_distribution(0.999, 0.5, rr.Geometric([0.5, 0.01]))
    assert dist.log_prob(2500, 30000) == pytest.approx(-21.427183383169, abs=1e-9)
    outcomes = np.array([[2500, 2600], [2500, 200_000], [1200, 30_000], [3000, 9000]])
    matrices = iem_matrices(0.999, 0.5, 2)
    wanted = [log_space(*matrices, "geometric", logit([0.5, 0.01]), *x) for x in outcomes[[0, 2]]]
    found = dist.log_prob(*outcomes.T)
    np.testing.assert_allclose(found[::2], wanted, rtol=0, atol=1e-8)
    assert np.isfinite(found).all()


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["serial", "parallel"])
def test_one_level_with_long_times(schedule):
    """The time is geometric and the reward negative binomial, so the slopes are in closed form."""
    time, reward = np.array([20, 150, 400]), np.array([900, 7000, 21000])
    likelihood = rr.Likelihood(rr.IEM(1), {"time": time, "reward": reward}, schedule=schedule)
    params = {"inertia": np.array([4.0]), "escalation": np.zeros(1), "reward": np.array([-4.0])}
    slopes = jax.grad(likelihood)(params)
    stay, q = expit(4.0), expit(-4.0)
    np.testing.assert_allclose(slopes["inertia"], np.sum((time - 1) * (1 - stay) - stay), rtol=1e-9)
    np.testing.assert_allclose(slopes["reward"], np.sum(time * (1 - q) - reward * q), rtol=1e-9)

"""The likelihood of several rewards: reference values, every path, slopes and pure functions."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy import stats
from scipy.special import logsumexp

import rrdph_jax as rr
from tests.support.references import FOLDER, differences
from tests.support.several import CASES, NAMES, joint_case, listed_jointly, read_both

REFERENCE = json.loads((FOLDER / "several.json").read_text())
slow = pytest.mark.slow
COUNTS = rr.IEM(2, rewards={"a": rr.Reward("poisson"), "b": rr.Reward("poisson")})
MOVES = {"inertia": [0.3], "escalation": [0.2]}


def rows_of(case):
    return pd.DataFrame(case["rows"]).astype(dict.fromkeys(case["model"]["rewards"], float))


def model_of(case):
    rewards = {name: rr.Reward(**own) for name, own in case["model"]["rewards"].items()}
    return rr.IEM(**case["model"] | {"rewards": rewards})


@pytest.mark.parametrize("k", [0, *(pytest.param(k, marks=slow) for k in (1, 2, 3))])
def test_reference_values(k):
    case = REFERENCE[k]
    model, table = model_of(case), rows_of(case)
    # The order of the columns is not that of the model.
    data = rr.read_observations(table, reward=list(model.rewards)[::-1], event="event")
    found = rr.Likelihood(model, data).pointwise(case["params"])
    np.testing.assert_allclose(found, case["log_probs"], 0, 1e-8)


@slow
@pytest.mark.parametrize("k", [1, 2])
def test_a_bound_model_gives_the_reference_values(k):
    case = REFERENCE[k]
    model, table = model_of(case), rows_of(case)
    bound = model.bind(table, int(table.time.max()))
    totals = {name: table[name].to_numpy() for name in model.rewards}
    outcomes = rr.Outcomes(table.time.to_numpy(), totals, table.event.to_numpy())
    found = jax.jit(bound.log_prob)(case["params"], outcomes)
    np.testing.assert_allclose(found, case["log_probs"], 0, 1e-8)
    late = outcomes._replace(time=outcomes.time + 100 * (np.arange(len(table)) == 1))
    assert np.isnan(bound.log_prob(case["params"], late)).tolist() == [False, True, False, False]
    assert set(bound.sample(jax.random.key(0), case["params"]).reward) == set(model.rewards)


@slow
@pytest.mark.parametrize("case", CASES)
def test_histories_agree_with_every_path(case):
    model, params, table = joint_case(case)
    likelihood = rr.Likelihood(model, read_both(table))
    expected = [np.log(own.joint().sum()) for own in listed_jointly(case).values()]
    np.testing.assert_allclose(likelihood.pointwise(params), expected, 0, 1e-8)
    if case in ("one axis", "constant steps"):
        theta, unravel = ravel_pytree({x: np.array(v) for x, v in params.items()})
        slopes = differences(lambda x: likelihood.pointwise(unravel(x)).sum(), theta)
        np.testing.assert_allclose(
            ravel_pytree(jax.grad(likelihood)(unravel(theta)))[0], slopes, 1e-5, 1e-6
        )


@slow
def test_a_bound_model_takes_a_reading_at_each_step():
    model, params, _ = joint_case("one axis")
    covariates = pd.DataFrame({"x": np.linspace(-1, 1, 12), "z": 0.3})
    bound = model.bind(covariates, 5, readings=1)
    time, paid, event = jax.device_get(bound.sample(jax.random.key(1), params))
    paid["b"] = np.where(np.arange(5) == 1, np.nan, paid["b"])
    row, step = np.nonzero(np.arange(5) < time[:, None])
    table = covariates.iloc[row].assign(id=row, time=step + 1, event=event[row])
    table = table.assign(**{name: x[row, step] for name, x in paid.items()})
    offsets = {"reward_effects.b": np.linspace(0, 1, 12)}
    expected = rr.Likelihood(model, read_both(table)).pointwise(params, offsets)
    found = bound.log_prob(params, rr.Outcomes(time, paid, event), offsets)
    np.testing.assert_allclose(found, expected, 1e-11)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_two_poisson_rewards_in_proportion_are_one_that_is_split(logs):
    """Their sum is a Poisson reward, and given that, the first is binomial."""
    table = pd.DataFrame({"time": [1, 4, 9], "a": [0, 5, 30], "b": [2, 0, 11]})
    bottom, top, share, inertia = logs
    moves, means, p = (
        MOVES | {"inertia": [inertia]},
        np.array([bottom, top]),
        stats.logistic.cdf(share),
    )
    both = {"reward.a": means + np.log(p), "reward.b": means + np.log1p(-p)}
    one = rr.Likelihood(rr.IEM(2, law="poisson"), table.assign(reward=table.a + table.b))
    expected = one.pointwise(moves | {"reward": means}) + stats.binom.logpmf(
        table.a, table.a + table.b, p
    )
    np.testing.assert_allclose(
        rr.Likelihood(COUNTS, table).pointwise(moves | both), expected, 1e-11
    )


@slow
@pytest.mark.parametrize("law", ["geometric", "poisson"])
def test_one_named_reward_is_the_plain_model(law):
    table = {"time": [1, 4, 9, 3], "reward": [0, 5, 30, np.nan], "cost": [0, 5, 30, np.nan]}
    plain = rr.Likelihood(rr.IEM(2, law=law), table).pointwise(MOVES | {"reward": [0.1, 1.0]})
    named = rr.Likelihood(rr.IEM(2, rewards={"cost": rr.Reward(law)}), table)
    np.testing.assert_allclose(named.pointwise(MOVES | {"reward.cost": [0.1, 1.0]}), plain, 1e-13)


@slow
def test_a_joint_grid_is_right_where_floats_underflow():
    """With equal means at both levels, the two totals are independent given the time."""
    model = rr.IEM(2, rewards={"a": rr.Reward("geometric"), "b": rr.Reward("bernoulli")})
    table = pd.DataFrame({"time": [30, 30], "a": [400, 3], "b": [30, 2]})
    params = MOVES | {"reward.a": [3.0, 3.0], "reward.b": [-9.0, -9.0]}
    alone = table.assign(reward=np.nan)
    expected = rr.Likelihood(rr.IEM(2), alone).pointwise(MOVES | {"reward": [0.0, 0.0]})
    expected += stats.nbinom.logpmf(table.a, table.time, stats.logistic.cdf(3))
    expected += stats.binom.logpmf(table.b, table.time, stats.logistic.cdf(-9))
    assert expected[0] < -1000
    likelihood = rr.Likelihood(model, table)
    np.testing.assert_allclose(likelihood.pointwise(params), expected, 1e-12)
    slopes = jax.grad(likelihood)({x: np.array(v) for x, v in params.items()})
    assert float(slopes["reward.b"].sum()) == pytest.approx(
        32 - 60 * stats.logistic.cdf(-9), rel=1e-9
    )


@slow
def test_an_unknown_total_is_summed_over():
    model = rr.IEM(2, rewards={"a": rr.Reward("poisson"), "b": rr.Reward("bernoulli")})
    table = pd.DataFrame({"time": 5, "a": 9, "b": [*range(7), np.nan]})
    found = rr.Likelihood(model, table).pointwise(
        MOVES | {"reward.a": [0.0, 1], "reward.b": [-1.0, 1]}
    )
    assert found[6] == -np.inf
    assert logsumexp(found[:6]) == pytest.approx(float(found[7]), abs=1e-12)


def test_a_grid_past_the_limit_is_refused_at_once():
    model = rr.IEM(4, rewards=dict.fromkeys(NAMES, rr.Reward("geometric")))
    with pytest.raises(rr.LimitError, match=r"adds an axis to the grid.*additive|axis.*such means"):
        rr.fit(model, {"time": [60], "a": [9000], "b": [8000]})
    with pytest.raises(rr.LimitError, match="adds an axis"):
        model.bind(1, 60, {"a": 9000, "b": 8000})
    with pytest.raises(rr.ParameterError, match="pass max_reward"):
        model.bind(1, 60, {"a": 10})


def test_two_frailties_need_the_same_readings():
    model, _, table = joint_case("two frailties")
    table.loc[1, "b"] = np.nan
    with pytest.raises(rr.DataError, match=r"same readings.*'each step'"):
        rr.Likelihood(model, read_both(table))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rewards": {}}, "expected a dict"),
        ({"rewards": {"a": "poisson"}}, "expected a Reward"),
        ({"rewards": {"time": rr.Reward("poisson")}}, "cannot name a reward"),
        ({"rewards": COUNTS.rewards, "frailty": True}, "give frailty to each Reward"),
        ({"rewards": {"a": rr.Reward("bernoulli")}, "rungs": (0, 1, 3)}, "additive means"),
        ({"rewards": COUNTS.rewards, "initial": "last"}, "initial must be"),
    ],
)
def test_options_that_are_refused(options, message):
    with pytest.raises(rr.ParameterError, match=message):
        rr.IEM(3, **options)


def test_rows_that_are_refused():
    table = {"time": [2, 3], "a": [1, 2.5], "b": [3, 1]}
    with pytest.raises(rr.DataError, match=r"Column 'a', row 2.*not a whole number"):
        rr.fit(COUNTS, table)
    with pytest.raises(rr.DataError, match=r"the reward 'a'.*reward=\['a', 'b'\]"):
        rr.fit(COUNTS, rr.read_observations(table, reward="b"))
    with pytest.raises(rr.DataError, match="For several rewards"):
        rr.fit(rr.IEM(2), rr.read_observations(table, reward=["a", "b"], reward_unit=1))
    model = rr.IEM(2, rewards={"a": rr.Reward("gamma"), "b": rr.Reward("bernoulli")})
    with pytest.raises(rr.DataError, match=r"row 1.*reward 'b' is more than"):
        rr.fit(model, table)


def test_each_reward_has_its_unit_and_its_empty_cells():
    table = {"time": [2, 3], "a": [10.0, None], "b": [None, 7.5]}
    data = rr.read_observations(table, reward=["a", "b"], reward_unit={"a": 5, "b": 2.5})
    np.testing.assert_array_equal(data.paid, [[2, np.nan], [np.nan, 3]])
    with pytest.raises(rr.RRDPHError, match="'c'"):
        rr.read_observations(table, reward=["a", "b"], reward_unit={"c": 5})


def test_stretches_are_joined_where_no_running_total_is_known():
    def value(cumulative=False, **columns):
        table = pd.DataFrame({"id": 1, "time": [1, 2, 3]} | columns)
        data = rr.read_observations(table, reward=["a", "b"], subject="id", cumulative=cumulative)
        params = MOVES | {"reward.a": [0, 1], "reward.b": [1, 0.5]}
        return float(rr.Likelihood(COUNTS, data)(params))

    found = value(True, a=[1, np.nan, 5], b=[4, np.nan, 9])
    assert found == pytest.approx(value(time=[1, 3], a=[1, 4], b=[4, 5]), rel=1e-12)
    with pytest.warns(rr.DataWarning, match="counts as unknown"):
        found = value(True, a=[1, np.nan, 5], b=[4, 6, 9])
    assert found == pytest.approx(value(a=[1, np.nan, np.nan], b=[4, 2, 3]), rel=1e-12)

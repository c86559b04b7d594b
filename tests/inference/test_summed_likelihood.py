"""The likelihood of the IEM with summed laws, reward effects, a free start and moves by level."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import rrdph_jax as rr
from tests.support.examples import RICH_MODEL, RICH_TRUTH
from tests.support.references import RICH_CASES, differences, paths_of, total_law

CASES = {f"{kind} {k}": x for kind, cases in RICH_CASES.items() for k, x in enumerate(cases)}
QUICK = "short 5", "short 8", "short 10", "long 2", "schemes 1", "schemes 4"
TRUTH = {block: np.array(values) for block, values in RICH_TRUTH.items()}


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_reference_values(name):
    case = CASES[name]
    rows = pd.DataFrame(case["rows"])
    columns = {x: x for x in ("event", "exit", "entry", "deadline") if x in rows}
    data = rr.read_observations(rows, **columns)
    found = rr.Likelihood(rr.IEM(**case["model"]), data).pointwise(case["params"])
    np.testing.assert_allclose(found, case["log_probs"], atol=1e-8, rtol=0)


def test_probabilities_sum_to_one():
    """Over those who end by time 3 and those censored then; and for each, to its time's own."""
    totals = np.append(np.arange(3000.0), np.nan)
    times = pd.DataFrame({"time": [1, 2, 3, 3], "event": [1, 1, 1, 0], "x": 1, "z": -1})
    data = rr.read_observations(
        times.merge(pd.Series(totals, name="reward"), "cross"), event="event"
    )
    found = np.exp(rr.Likelihood(RICH_MODEL, data).pointwise(TRUTH)).reshape(4, -1)
    np.testing.assert_allclose(found[:, :-1].sum(1), found[:, -1], rtol=1e-11)
    assert found[:, -1].sum() == pytest.approx(1, abs=1e-13)


def test_uneven_rungs_match_path_enumeration():
    model = rr.IEM(4, law="poisson", frailty=True, rungs=[0, 0, 2, 6])
    assert model.rungs == (0, 0, 1, 3)
    params = {"inertia": [0.0], "escalation": [1.0], "reward": np.log([1, 7]), "frailty": [-1.0]}
    means = np.array([1, 1, 3, 7])
    paths, weights = paths_of(rr.iem_distribution(0.0, 1.0, rr.Poisson(means), logits=True), 6)
    expected = weights @ total_law("poisson", means[paths].sum(1), h=np.e).pmf(20)
    found = rr.Likelihood(model, {"time": [6], "reward": [20]})(params)
    assert float(found) == pytest.approx(np.log(expected), abs=1e-11)


def test_a_least_reward_shifts_the_totals(rich_data):
    shifted = rich_data.covariates.eval("reward = reward + 3 * time")
    shifted.loc[0, "reward"] = 3 * shifted.time[0] - 1
    data = rr.read_observations(shifted, event="event")
    model = dataclasses.replace(RICH_MODEL, least_reward=3)
    found = rr.Likelihood(model, data).pointwise(TRUTH)
    assert found[0] == -np.inf
    np.testing.assert_allclose(found[1:], rr.Likelihood(RICH_MODEL, rich_data).pointwise(TRUTH)[1:])
    with pytest.raises(rr.DataError, match=r"row 1\b.*less than least_reward times"):
        rr.fit(model, data)


def test_a_row_that_underflows_is_redone_in_logs():
    """Only the path that stays at level 1 can pay so little, and its chance is exp(-2,000)."""
    model = rr.IEM(2, law="poisson")
    params = {"inertia": [-20.0], "escalation": [0.0], "reward": np.log([1.0, 1e4])}
    found = rr.Likelihood(model, {"time": [101], "reward": [95]})(params)
    stay = -np.logaddexp(0, 20)
    expected = 100 * stay + np.log(-np.expm1(stay) / 2) + stats.poisson.logpmf(95, 101)
    assert float(found) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["serial", "parallel"])
def test_transformations(rich_data, schedule):
    likelihood = rr.Likelihood(RICH_MODEL, rich_data.take(np.arange(60)), schedule=schedule)
    point, unflatten = ravel_pytree(TRUTH)
    both = jax.value_and_grad(lambda x: likelihood(unflatten(x)))
    batched = jax.jit(jax.vmap(both))
    steps = 1e-5 * np.eye(len(point))
    values, slopes = batched(point + np.vstack([0 * point, steps, -steps]))
    up, down = np.split(np.arange(1, len(values)), 2)
    np.testing.assert_allclose(slopes[0], (values[up] - values[down]) / 2e-5, atol=1e-6)
    hessian = jax.jit(jax.hessian(lambda x: likelihood(unflatten(x))))(point)
    np.testing.assert_allclose(hessian, (slopes[up] - slopes[down]) / 2e-5, atol=1e-5)


@pytest.mark.slow
def test_free_means_reach_totals_of_5000():
    """Means that happen to lie on a line have a second route to compare with."""
    table = {"time": [1, 4, 9], "reward": [0, 900, 5000]}
    moves = {"inertia": [0.5], "escalation": [0.3], "dispersion": [3.0]}
    free, additive = (
        rr.Likelihood(rr.IEM(3, reward_model=name, law="negative_binomial"), table)
        for name in ("free", "additive")
    )
    logs = np.log([100.0, 400.0, 700.0])
    value, slopes = jax.value_and_grad(lambda x: free(moves | {"reward": x}))(logs)
    assert value == pytest.approx(float(additive(moves | {"reward": logs[::2]})), abs=1e-8)
    expected = differences(lambda x: float(free(moves | {"reward": x})), logs)
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "row", "error", "message"),
    [
        (rr.IEM(3, "1", "1", "free", "poisson"), (5, 10**5), rr.LimitError, "limit is 20,000"),
        (rr.IEM(4, law="poisson"), (5000, 3), rr.LimitError, "the limit is 3,200"),
        (rr.IEM(2, law="gamma"), (2, 0), rr.DataError, "is 0.*negative_binomial"),
        (rr.IEM(2, law="poisson"), (2, 1.5), rr.DataError, "not a whole number.*gamma"),
        (rr.IEM(2), (2, 1.5), rr.DataError, "not a whole number.*reward_unit"),
    ],
)
def test_rows_that_a_model_cannot_take_are_refused_at_once(model, row, error, message):
    with pytest.raises(error, match=message):
        rr.Likelihood(model, {"time": [1, row[0]], "reward": [1, row[1]]})

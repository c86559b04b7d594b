"""The likelihood of histories: reference values, every path, derivatives and the pure functions."""

import json
from pathlib import Path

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
from rrdph_jax.fast.histories import planning
from tests.support.examples import SMALL_MODEL, SMALL_TRUTH, small_table
from tests.support.histories import OPTIONS, Listed, listed, model_and_params, read, table_of
from tests.support.references import differences

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "histories.json").read_text())
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=f"{kind}-{k}", marks=[slow] * ((kind, k) != ("long", 1)))
        for kind, cases in REFERENCE.items()
        for k, case in enumerate(cases)
    ],
)
def test_reference_values(case):
    likelihood = rr.Likelihood(rr.IEM(**case["model"]), read(pd.DataFrame(case["rows"])))
    np.testing.assert_allclose(likelihood.pointwise(case["params"]), case["log_probs"], 0, 1e-8)


@slow
@pytest.mark.parametrize(
    ("case", "schedule"), [*((x, "serial") for x in OPTIONS), ("frail poisson", "parallel")]
)
def test_exits_windows_and_weights(case, schedule):
    table = table_of(case)
    schemes = {
        "exit": ["top", None, "bottom", None, None, None],
        "entry": [2, 4, 1, 0, 0, 1],
        "deadline": [9, np.nan, 4, np.nan, np.nan, 3],
        "weights": [2, 1, 0, 0.5, 3, 1],
    }
    by_subject = pd.DataFrame(schemes, table.id.unique())
    shuffled = table.join(by_subject, on="id").sample(frac=1, random_state=0)
    data = read(shuffled, **{name: name for name in schemes})
    assert data.index.tolist() == shuffled.id.unique().tolist()
    expected = {}
    for name, own in listed(case).items():
        side, entry, deadline, _ = by_subject.loc[name]
        closing = {"top": own.after[:, -1], "bottom": own.after[:, 0]}.get(side)
        expected[name] = np.log(own.joint(closing).sum() / own.within(entry, deadline))
    model, params = model_and_params(case)
    found = rr.Likelihood(model, data, schedule=schedule).pointwise(params)
    np.testing.assert_allclose(found, pd.Series(expected)[data.index], 0, 1e-8)
    assert data.n_obs == 7.5


@slow
@pytest.mark.parametrize("case", ["geometric", "frail poisson"])
def test_derivatives(case):
    model, params = model_and_params(case)
    table = table_of(case).query("id != 'total'")
    theta, unravel = ravel_pytree({name: np.array(x) for name, x in params.items()})
    likelihood = rr.Likelihood(model, read(table))

    def by_listing(theta):
        own = jax.tree.map(np.asarray, unravel(theta))
        return sum(
            np.log(Listed(model, own, rows).joint().sum()) for _, rows in table.groupby("id")
        )

    gradient = jax.jit(jax.grad(lambda x: likelihood(unravel(x))))
    np.testing.assert_allclose(
        gradient(theta), differences(by_listing, np.asarray(theta)), atol=1e-7
    )
    of_rows = jax.grad(lambda x: likelihood.pointwise(unravel(x)).sum())(theta)
    np.testing.assert_allclose(of_rows, gradient(theta), atol=1e-10)
    along = np.random.default_rng(0).normal(size=len(theta))
    expected = (gradient(theta + 1e-5 * along) - gradient(theta - 1e-5 * along)) / 2e-5
    np.testing.assert_allclose(jax.jvp(gradient, (theta,), (along,))[1], expected, atol=1e-6)


def test_one_reading_a_subject_is_a_table_of_totals():
    table = pd.DataFrame(small_table()).rename_axis("id").reset_index()
    totals, readings = (
        rr.Likelihood(SMALL_MODEL, x)
        for x in (rr.read_observations(table, event="event"), read(table))
    )
    np.testing.assert_array_equal(readings.pointwise(SMALL_TRUTH), totals.pointwise(SMALL_TRUTH))


@slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(-6, 6), min_size=10, max_size=10))
def test_the_ways_to_split_a_total_add_up_to_its_probability(theta):
    (model, params), lengths, total, event = model_and_params("frail poisson"), [1, 3], 5, True
    params = ravel_pytree({name: np.array(x) for name, x in params.items()})[1](np.array(theta))
    splits = [
        {"id": first, "time": time, "reward": reward}
        for first in range(total + 1)
        for time, reward in zip(np.cumsum(lengths), [first, total - first], strict=True)
    ]
    whole = {"id": -1, "time": sum(lengths), "reward": total}
    table = pd.DataFrame([*splits, whole]).assign(x=0.5, z=1.0, event=event)
    *parts, together = np.array(rr.Likelihood(model, read(table)).pointwise(params))
    assert logsumexp(parts) == pytest.approx(together, abs=1e-10)


@slow
def test_groups_and_chunks_change_no_value(monkeypatch):
    model, params = model_and_params("frail poisson")
    covariates = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2)), columns=["x", "z"])
    parts = [rr.simulate(model, params, covariates[k::2], readings=k + 1) for k in (0, 1)]
    data = rr.read_observations(pd.concat(parts), subject="subject")
    whole = rr.Likelihood(model, data, schedule="parallel").pointwise(params)
    monkeypatch.setattr(planning, "_WORTH_A_GROUP", 0)
    monkeypatch.setattr(planning, "_MOST_HALVINGS", 1)
    monkeypatch.setattr(planning, "_MOST_LANES", 2)
    likelihood = rr.Likelihood(model, data)
    plans = [term.plan for term in likelihood._plan(share=True)[0].terms]
    assert sum(plan.chunks.event.shape[-2] > 1 for plan in plans if hasattr(plan, "chunks")) == 2
    np.testing.assert_allclose(likelihood.pointwise(params), whole, rtol=1e-11)


@slow
@pytest.mark.parametrize("law", ["geometric", "negative_binomial"])
def test_single_steps_take_any_size_and_any_tail(law):
    # The levels' laws differ by billions of nats, so only one path counts: 1, 2, 1.
    model = rr.IEM(2, law=law, reward_model="free")
    logs = np.log([3.0, 1e11])
    params = {"inertia": [0.0], "escalation": [0.0], "reward": -logs}
    own = stats.geom(1 / (1 + np.exp(logs[[0, 1, 0]])), loc=-1)
    if law == "negative_binomial":
        params |= {"reward": logs, "dispersion": [0.0]}
        own = stats.nbinom(np.exp(logs[[0, 1, 0]]), 0.5)
    rewards = [5000 * (law != "geometric"), 10**11, 2]
    table = {"id": [1, 1, 1, 2], "time": [1, 2, 3, 1], "reward": [*rewards, 10**12], "event": 1}
    found = rr.Likelihood(model, read(pd.DataFrame(table))).pointwise(params)
    assert found[0] == pytest.approx(own.logpmf(rewards).sum() + 3 * np.log(0.25), abs=1e-3)
    assert -np.inf < found[1] < -1e11


def test_frailty_needs_effects_that_stay():
    model, _ = model_and_params("frail poisson")
    with pytest.raises(rr.DataError, match="column 'z' changes for subjects 'each step', 'sparse'"):
        rr.Likelihood(model, read(table_of("geometric")))


def test_a_long_stretch_of_a_huge_total_is_refused_at_once():
    table = pd.DataFrame({"id": 1, "time": [30, 60], "reward": 10**7, "event": 0})
    with pytest.raises(rr.LimitError, match="coarser unit"):
        rr.Likelihood(rr.IEM(3), read(table))


@slow
def test_offsets_go_by_subject():
    (model, params), data = model_and_params("geometric"), read(table := table_of("geometric"))
    offsets = pd.Series(np.linspace(-1, 1, len(data)), data.index)
    found = rr.Likelihood(model, data).pointwise(params, {"reward_effects": offsets.to_numpy()})
    moved = table.assign(z=table.z + table.id.map(offsets) / params["reward_effects"][0])
    np.testing.assert_allclose(found, rr.Likelihood(model, read(moved)).pointwise(params))


@slow
@pytest.mark.parametrize("case", ["geometric", "frail negative binomial"])
def test_a_bound_model_draws_and_fits_readings(case):
    (model, params), n, rng = model_and_params(case), 400, np.random.default_rng(0)
    plan = pd.DataFrame({"id": np.arange(n).repeat(2), "time": np.tile([2, 3], n)})
    plan = plan.assign(x=rng.normal(size=2 * n), z=rng.normal(size=n).repeat(2))
    bound = model.bind(rr.read_observations(plan, reward=None, subject="id"), 6, readings=1)
    time, reward, event = outcomes = jax.jit(bound.sample)(jax.random.key(0), params)
    assert reward.shape == (n, 6)
    assert np.all((time == 6) | event)
    row, step = np.nonzero(np.arange(6) < np.asarray(time)[:, None])
    assert np.asarray(reward)[row, step].sum() == reward.sum()
    reward = np.where(rng.random(reward.shape) < 0.1, np.nan, reward)
    table = plan.iloc[2 * row + (step >= 2)]
    table = table.assign(time=step + 1, reward=reward[row, step], event=np.asarray(event)[row])
    outcomes = outcomes._replace(reward=reward)
    expected = rr.Likelihood(model, read(table)).pointwise(params)
    np.testing.assert_allclose(bound.log_prob(params, outcomes), expected, rtol=1e-10)
    offsets = {"inertia": np.broadcast_to(0.3, (n, 6))}
    moved = params | {"inertia": np.add(params["inertia"], [-0.3, 0])}
    np.testing.assert_allclose(bound.log_prob(moved, outcomes, offsets), expected, rtol=1e-10)

    found = bound.fit(params, outcomes)
    assert found.converged
    assert 0 < 2 * (found.log_likelihood - expected.sum()) < stats.chi2.ppf(0.999, 11)
    reward[1, 0] = 2
    wrong = outcomes._replace(
        time=time.at[0].set(7), reward=reward - (np.arange(n) == 1)[:, None] / 2
    )
    values = bound.log_prob(params, wrong)
    assert np.isnan(values[0])
    assert values[1] == -np.inf
    np.testing.assert_allclose(values[2:], expected[2:], rtol=1e-10)

"""`fast` gives the values and gradients of `core`, for every law, option and schedule."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax import core
from rrdph_jax.fast.ladders.row_ladders import RowLadders
from rrdph_jax.inference.likelihood.placement import known_options
from rrdph_jax.inference.likelihood.planning import plan_problems
from rrdph_jax.laws.base import Recursion
from rrdph_jax.laws.registry import LAWS, law_class
from rrdph_jax.laws.summed import summed_means
from rrdph_jax.models.setup import set_up

MAX_TIME, MAX_TOTAL, N_ROWS = 20, 150, 30
# Each law with every way for its rewards to depend on the level, with and without frailty.
KINDS = [
    (name, reward_model, law is not law_class(name))
    for name in LAWS
    for law in filter(None, (law_class(name), law_class(name).with_frailty()))
    for reward_model in law.reward_models
]
# The schedules take turns, so each law meets both.
CASES = [(*kind, ("serial", "parallel")[k % 2]) for k, kind in enumerate(KINDS)]
QUICK = {("geometric", "free", False)}


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["serial", "parallel"])
def test_the_ladder_for_each_row_is_cores(schedule):
    rng = np.random.default_rng(0)
    model = rr.IEM(3, "x", "z", law="poisson", initial="free", move_model="free", rungs=(0, 1, 3))
    rows = random_rows(rng, model).take(np.arange(150) % N_ROWS)
    rows = dataclasses.replace(rows, covariates=rows.covariates.assign(x=rng.normal(size=150)))
    setup = set_up(model, rows)
    assert isinstance(plan_problems([setup]).one().terms[0].plan, RowLadders)
    assert_fast_is_core(setup, schedule, rng)


def random_model(rng, law, reward_model, frailty):
    n_levels = int(rng.integers(2, 5))
    uneven = (0, *np.sort(rng.integers(1, 4, n_levels - 1)))
    return rr.IEM(
        n_levels,
        "x",
        rng.choice(["1", "x + offset(z)"]),
        reward_model,
        law,
        reward_effects=rng.choice([None, "z"]),
        frailty=frailty,
        initial=rng.choice(["first", "free"]),
        move_model=rng.choice(["constant", "linear", "free"]),
        rungs=uneven if reward_model == "additive" and rng.random() < 0.5 else None,
        least_reward=rng.integers(2) * law_class(law).takes_least_reward,
    )


def random_rows(rng, model):
    """Outcomes that owe nothing to the model, so that some lie far out in its tails."""
    time = np.append(MAX_TIME, rng.integers(1, MAX_TIME, N_ROWS - 1))
    most = np.minimum(model.layout.law.largest_total(time), MAX_TOTAL)
    total = np.ceil(most * rng.random(N_ROWS) ** 3) + model.least_reward * time
    event = rng.random(N_ROWS) < 0.7
    sides = np.where(time < model.n_states, "bottom", rng.choice(["bottom", "top", ""], N_ROWS))
    table = {"x": rng.integers(0, 2, N_ROWS), "z": rng.choice([-0.5, 0.4], N_ROWS), "time": time}
    table |= {"reward": np.where(rng.random(N_ROWS) < 0.15, np.nan, total), "event": event}
    table |= {"exit": np.where(event, sides, ""), "weight": rng.integers(1, 4, N_ROWS)}
    return rr.read_observations(pd.DataFrame(table), event="event", exit="exit", weights="weight")


def plain_log_probs(setup, theta):
    layout, data = setup.family.layout, setup.data
    table = setup.link.chains_by_side(setup.link.probabilities(theta)).table

    def grids(numbers):
        """Of the times alone, and with the rewards or the sums of rungs."""
        chain = layout.unpack(numbers)
        moves = core.log(chain.initial), chain.transition
        flat = core.ladder(*moves, (0,) * layout.n_states, MAX_TIME)
        if layout.recursion is Recursion.LADDER:
            return flat, core.ladder(*moves, layout.rungs, MAX_TIME)
        return flat, chain.law.grid(*moves, MAX_TIME, MAX_TOTAL)

    def of_row(numbers, flat, cells, time, total, event, seen):
        chain = layout.unpack(numbers)
        closing = chain.closing(event)
        if layout.recursion is Recursion.LADDER:
            ends = chain.law.means[0], chain.law.means[-1]
            means = summed_means(layout.span, *ends, time, jnp.arange(cells.shape[1]))
            law = jax.tree.map(lambda x: x[0], chain.law).with_means(means)
            joint = core.log_sum(core.close(cells, closing) + law.log_pmf(1.0 * total))
        else:
            joint = core.close(cells[:, total], closing)
        return jnp.where(seen, joint, core.close(flat[:, 0], closing))

    drawn = np.where(data.has_reward, data.totals - layout.least * data.time, 1)
    numbers = table[setup.chain + setup.link.n_chains * data.sides]
    last = (x[setup.chain, data.time - 1] for x in jax.vmap(grids)(table[: setup.link.n_chains]))
    return jax.vmap(of_row)(numbers, *last, data.time, drawn, data.event, data.has_reward)


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=() if x[:3] in QUICK else pytest.mark.slow, id=str(x)) for x in CASES],
)
def test_fast_is_core(case):
    rng = np.random.default_rng(CASES.index(case))
    model = random_model(rng, *case[:3])
    assert_fast_is_core(set_up(model, random_rows(rng, model)), case[3], rng)


def assert_fast_is_core(setup, schedule, rng):
    likelihood, family = rr.Likelihood(setup, schedule=schedule), setup.family
    weights = setup.data.weights
    # A convolution in logs takes longer to run than to optimise.
    level = 2 * (family.layout.recursion is Recursion.CONVOLUTION)
    options = known_options({"xla_backend_optimization_level": level})
    plain = jax.jit(jax.value_and_grad(lambda x: weights @ plain_log_probs(setup, x)))
    fast = jax.jit(
        jax.value_and_grad(lambda x: likelihood(family.unflatten(x))), compiler_options=options
    )
    # At the last, the moves are so unlikely that plain floats underflow, and rows fall back.
    far = np.isin(np.arange(len(family.labels)), family.places("inertia")[0]) * -90
    for theta in (*rng.normal(0, 1, (4, len(far))), rng.normal(0, 1, len(far)) + far):
        (value, gradient), (expected, expected_gradient) = fast(theta), plain(theta)
        np.testing.assert_allclose(value, expected, rtol=1e-10, equal_nan=False)
        np.testing.assert_allclose(gradient, expected_gradient, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("share_missing", "n_plans"), [(0.03, 1), (0.5, 2)])
def test_a_few_rows_with_no_total_share_the_others_ladder(share_missing, n_plans):
    time = np.resize(np.arange(1, MAX_TIME + 1), 200)
    reward = np.where(np.arange(200) < 200 * share_missing, np.nan, np.arange(200))
    setup = set_up(rr.IEM(3, law="poisson"), pd.DataFrame({"time": time, "reward": reward}))
    assert len(plan_problems([setup]).one().terms) == n_plans
    theta = np.array([0.5, 0.3, 0.1, 2.0])
    found = rr.Likelihood(setup).pointwise(setup.family.unflatten(theta))
    expected = jax.jit(lambda x: plain_log_probs(setup, x))(theta)
    np.testing.assert_allclose(found, expected, rtol=1e-11, equal_nan=False)

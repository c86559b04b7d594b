import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rrdph_jax.core import atom
from rrdph_jax.core.moments import visit_moments, weighted_pgf
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.sampling import sample_visits
from rrdph_jax.support.errors import LimitError, ParameterError

PEERS = json.loads((Path(__file__).parents[1] / "reference" / "peers.json").read_text())["cases"]
DENSE = np.array([[0.4, 0.25, 0.1], [0.15, 0.5, 0.2], [0.05, 0.3, 0.35]])
DEFECTIVE = np.array([0.4, 0.25, 0.15])


def peers(*kinds):
    cases = [case for case in PEERS if case["kind"] in kinds]
    assert cases
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["id"])


def assert_matches_peer(actual, expected):
    assert_allclose(actual, expected, rtol=1e-10, atol=1e-15)


def at(method, outcomes):
    """Evaluate at 15 outcomes whatever their number, so that tests share compiled kernels."""
    assert len(outcomes) <= 15
    return np.asarray(method(np.resize(outcomes, 15)))[: len(outcomes)]


def assert_law_matches_peer(dph, case):
    inputs, outputs = case["inputs"], case["outputs"]
    assert_matches_peer(at(dph.prob, inputs["x"]), outputs["pmf"])
    assert_matches_peer(np.exp(at(dph.log_prob, inputs["x"])), outputs["pmf"])
    assert_matches_peer(at(dph.cdf, inputs["x"]), outputs["cdf"])
    assert_matches_peer(dph.mean(), outputs["mean"])
    assert_matches_peer(dph.variance(), outputs["var"])
    if "quantile" in outputs:
        assert_array_equal(at(dph.quantile, inputs["p"]), outputs["quantile"])
        assert_matches_peer(atom(dph.initial), outputs["defect"])


def random_chain(seed):
    """Three states, with zeros among the moves and perhaps an atom."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(0.05, 1, (4, 4)) * (rng.random((4, 4)) < 0.7)
    rows[:3, 3] += 0.05
    rows[3, 0] += 0.05
    rows /= rows.sum(axis=1, keepdims=True)
    return rows[3, :3], rows[:3, :3]


@peers("dph", "reward", "tvr")
def test_law_matches_peers(case):
    dph = DPH(case["inputs"]["alpha"], case["inputs"]["T"])
    if "reward" in case["inputs"]:
        dph = dph.reward_transform(case["inputs"]["reward"])
    assert_law_matches_peer(dph, case)


@peers("pgf")
def test_pgf_and_factorial_moments_match_peers(case):
    inputs, outputs = case["inputs"], case["outputs"]
    dph = DPH(inputs["alpha"], inputs["T"])
    assert_matches_peer(at(dph.pgf, inputs["z"]), outputs["pgf"])
    assert_matches_peer(
        [dph.factorial_moment(k) for k in inputs["k"]], outputs["factorial_moments"]
    )
    assert dph.factorial_moment(0) == 1


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6))
def test_methods_agree_with_matrix_powers(seed):
    initial, transition = random_chain(seed)
    dph, n = DPH(initial, transition), np.arange(15)
    survival = np.array([initial @ np.linalg.matrix_power(transition, k) for k in n]).sum(axis=1)
    at_risk = np.append(1, survival[:-1])
    assert_allclose(dph.survival(n), survival, rtol=1e-13)
    assert_allclose(np.exp(dph.log_survival(n)), survival, rtol=1e-13)
    assert_allclose(dph.prob(n), at_risk - survival, atol=1e-15)
    alive = at_risk > 0
    assert_allclose(
        np.asarray(dph.hazard(n))[alive], 1 - survival[alive] / at_risk[alive], atol=1e-14
    )
    distinct = np.asarray(dph.prob(n)) > 1e-12
    assert_array_equal(np.asarray(dph.quantile(dph.cdf(n)))[distinct], n[distinct])


def test_far_tails():
    dph = DPH([1], [[0.5]])
    n = np.array([2000, 1e9, 1e18])
    assert_allclose(at(dph.log_prob, n), [-1386.2943611198905, *(n[1:] * math.log(0.5))], 1e-14)
    assert_allclose(at(dph.log_survival, n), n * math.log(0.5), rtol=1e-14)
    assert at(dph.survival, [200]) == 2.0**-200
    assert_array_equal(at(dph.hazard, n[:2]), 0.5)


def test_an_unreachable_state_sets_no_scale():
    dph = DPH([0, 1, 0], np.diag([1, 0.01, 0.999999]))
    assert_allclose(at(dph.log_prob, [1e9]), (1e9 - 1) * math.log(0.01) + math.log(0.99), 1e-14)
    assert_allclose([dph.mean(), dph.variance()], [1 / 0.99, 0.01 / 0.99**2], rtol=1e-14)
    assert_allclose(at(dph.pgf, [50.0]), 99, rtol=1e-12)


@pytest.mark.parametrize(
    "transition", [np.eye(3), np.roll(np.eye(3), 1, axis=1), np.ones((3, 3)) / 3]
)
def test_exits_below_rounding(transition):
    rate = 1e-20
    dph = DPH([1, 0, 0], transition, exit=[rate] * 3)
    n = np.array([1, 1000, 1e18, 3e21])
    assert_allclose(at(dph.log_survival, n), -rate * n, rtol=1e-12)
    assert_allclose(at(dph.cdf, n), -np.expm1(-rate * n), rtol=1e-12)
    assert_allclose([dph.mean(), dph.variance()], [1 / rate, 1 / rate**2], rtol=1e-10)
    assert_allclose(at(dph.quantile, [0.5, 0.99]), np.log([2, 100]) / rate, rtol=1e-12)


def test_variance_of_a_nearly_constant_time():
    dph = DPH([1, 0, 0], [[0, 1, 0], [0, 0, 1e-18], [0, 0, 0]])
    assert_allclose(dph.variance(), 1e-18, rtol=1e-12)


def test_outcomes_off_the_support():
    dph = DPH([1], [[0.5]])
    n = [-np.inf, -1, 0, 0.5, 2.5, np.inf, np.nan]
    assert_array_equal(at(dph.log_prob, n), [-np.inf] * 6 + [np.nan])
    assert_array_equal(at(dph.cdf, n), [0, 0, 0, 0, 0.75, 1, np.nan])
    assert_array_equal(at(dph.survival, n), [1, 1, 1, 1, 0.25, 0, np.nan])


def test_quantile_has_no_ceiling():
    p = [0, 0.99, 1, -0.1, 1.1, np.nan]
    assert_array_equal(at(DPH([1], [[0.9999]]).quantile, p), [0, 46050, np.inf] + [np.nan] * 3)
    assert_array_equal(at(DPH([1, 0, 0], np.eye(3, k=1)).quantile, [1e-300, 1]), [3, 3])


def test_pgf_outside_its_radius():
    values = at(DPH([1], [[0.5]]).pgf, [1.5, 2, 3, -3, np.nan])
    assert_allclose(values, [3, np.inf, np.inf, np.nan, np.nan])
    assert_allclose(at(DPH([1, 0, 0], np.eye(3, k=1)).pgf, [1e20, -7]), [1e60, -343])
    assert_allclose(DPH([1], [[0.5]]).pgf(1j), 1j / (2 - 1j))


def test_derivatives_in_the_tail_and_at_zeros():
    def ours(x, n):
        return DPH(x[:3], x[3:].reshape(3, 3)).log_prob(n)

    def plain(x, n):
        transition = x[3:].reshape(3, 3)
        return jnp.log(x[:3] @ jnp.linalg.matrix_power(transition, n - 1) @ (1 - transition.sum(1)))

    hessian = jax.jit(jax.jacfwd(lambda x, n: (jax.grad(ours)(x, n),) * 2, has_aux=True))
    x = np.array([1, 0, 0, 0.5, 0.5, 0, 0, 0.3, 0.6, 0, 0, 0.8])
    second, first = hessian(x, 6)
    assert_allclose(first, jax.jit(jax.grad(plain), static_argnums=1)(x, 6), rtol=1e-11)
    assert_allclose(second, jax.jit(jax.hessian(plain), static_argnums=1)(x, 6), 1e-10, 1e-10)

    x = np.append([1, 0, 0], np.diag([0.5, 0.999, 1]))
    for n in (600, 10**9):
        second, first = hessian(x, n)
        assert np.isfinite(second).all()
        assert np.isfinite(first).all()
        assert_allclose([first[3], second[3, 3]], [2 * (n - 1) - 2, -4 * n], rtol=1e-12)


def test_moments_and_transforms_have_derivatives():
    @jax.jit
    def summary(scale):
        dph = DPH(DEFECTIVE, scale * DENSE)
        return jnp.stack([dph.variance(), dph.pgf(0.7), dph.reward_transform([2, 0, 1]).mean()])

    slope = (summary(1 + 1e-6) - summary(1 - 1e-6)) / 2e-6
    assert_allclose(jax.jacrev(summary)(1.0), slope, rtol=1e-7)


def test_traced_outcomes_and_batches_of_chains():
    def law(stay, n):
        return DPH([1], stay.reshape(1, 1)).prob(n, max_time=4)

    values = jax.jit(jax.vmap(law))(np.array([0.5, 0.25]), np.array([[1, 4, 5], [2, 0, 99]]))
    assert_array_equal(values, [[0.5, 0.0625, np.nan], [0.1875, 0, np.nan]])


def test_same_shapes_do_not_compile_again(caplog):
    DPH([1], [[0.5]]).log_prob(np.arange(15))
    with jax.log_compiles():
        DPH([1], [[0.25]]).cdf(np.arange(15) * 10**9)
    assert not caplog.records


def test_rounding_leaves_no_exit_and_no_atom():
    row = [0.7, 0.2, 0.1]
    assert sum(np.array(row)) != 1

    def remainders(row):
        dph = DPH(row, jnp.diag(jnp.full(3, 0.5)).at[0].set(row))
        return dph.exit[0], atom(dph.initial)

    assert remainders(jnp.array(row)) == jax.jit(remainders)(jnp.array(row)) == (0, 0)


def test_samples_match_moments():
    dph, size = DPH(DEFECTIVE, DENSE), 100_000
    chain = dph.initial, dph.transition, dph.exit
    visits = np.asarray(sample_visits(jax.random.key(0), *chain, (size,)))
    mean, covariance = visit_moments(*chain)
    assert_allclose(visits.mean(axis=0), mean, rtol=0.02)
    assert_allclose(np.cov(visits.T), covariance, rtol=0.05)
    factors = np.array([0.9, -0.5, 1.0])
    assert_allclose((factors**visits).prod(axis=1).mean(), weighted_pgf(*chain, factors), atol=0.01)
    times = np.asarray(dph.sample(jax.random.key(1), size))
    assert_allclose(np.bincount(times)[:15] / size, dph.prob(np.arange(15)), atol=0.005)

    sticky = DPH([1, 0, 0], np.eye(3), exit=[1e-17, 0, 0])
    assert_allclose(np.mean(np.asarray(sticky.sample(jax.random.key(2), size))), 1e17, rtol=0.02)


def test_a_traced_chain_that_never_ends_does_not_hang():
    def summary(swap):
        dph = DPH([1, 0], swap * (1 - jnp.eye(2)))
        return dph.sample(jax.random.key(0)), dph.mean()

    times, means = jax.jit(jax.vmap(summary))(np.array([0.0, 1.0]))
    assert_array_equal(times, [1, np.iinfo(np.int64).max])
    assert_array_equal(means, [1, np.nan])


def test_reward_transform_at_the_edges():
    dph = DPH([1, 0, 0], [[0.5, 0, 0], [0, 0, 1], [0, 0, 1]])
    assert at(dph.reward_transform([0, 0, 0]).prob, [0]) == 1
    assert_array_equal(at(dph.reward_transform([2, 1, 0]).prob, [0, 1, 2, 4]), [0, 0, 0.5, 0.25])
    with pytest.raises(LimitError, match="1,000,002 states"):
        dph.reward_transform([10**6, 1, 1])
    with pytest.raises(ParameterError, match="concrete"):
        jax.jit(dph.reward_transform)(np.ones(3))


@pytest.mark.parametrize(
    ("initial", "transition", "exit", "message"),
    [
        ([], [], None, "non-empty vector"),
        ([1, 0], [[0.5]], None, r"expected shape \(2, 2\)"),
        ([1, 0], [[0.5], [0, 0.5]], None, "real numbers"),
        (["a"], [[0.5]], None, "real numbers"),
        ([np.nan], [[0.5]], None, "got nan"),
        ([1], [[-0.1]], None, r"got -0.1 at \[0, 0\]"),
        ([0.6, 0.6], np.eye(2) / 2, None, "at most 1, got 1.2"),
        ([1, 0], [[0.5, 0], [0.6, 0.6]], None, r"row sums of at most 1, got 1.2 at \[1\]"),
        ([1], [[0.5]], [0.4], "sum to 1, got 0.9"),
        ([1], [[0.5]], 0.5, r"exit: expected shape \(1,\)"),
        ([1, 0], [[0.5, 0.2], [0, 1]], None, r"no way out of states \[1\]"),
    ],
)
def test_mistakes_are_named(initial, transition, exit, message):
    with pytest.raises(ParameterError, match=message):
        DPH(initial, transition, exit=exit)

import itertools
import math
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rrdph_jax.distributions.lattice import lattice_log_prob
from rrdph_jax.distributions.mdph import MDPH
from rrdph_jax.support.errors import LimitError, ParameterError
from tests.distributions.test_dph import DEFECTIVE, DENSE, assert_matches_peer, at, peers

REWARDS = [[1, 0], [0, 0], [1, 2]]


def enumerated(initial, transition, rewards, longest):
    """The law of the totals, over every path of at most `longest` visits."""
    rewards, exit = np.array(rewards), 1 - transition.sum(axis=1)
    law = defaultdict(float, {(0,) * rewards.shape[1]: 1 - initial.sum()})
    for length in range(1, longest + 1):
        for path in itertools.product(range(len(initial)), repeat=length):
            moves = math.prod(transition[i, j] for i, j in itertools.pairwise(path))
            law[tuple(rewards[list(path)].sum(axis=0))] += initial[path[0]] * moves * exit[path[-1]]
    return law


@peers("mdph", "bivdph")
def test_matches_peers(case):
    inputs, outputs = case["inputs"], case["outputs"]
    mdph = MDPH(inputs["alpha"], inputs["T"], inputs["R"])
    assert_matches_peer(mdph.mean(), outputs["mean"])
    assert_matches_peer(mdph.covariance(), outputs["cov"])
    for j, expected in enumerate(outputs.get("marginal_pmf", [])):
        assert_matches_peer(at(mdph.marginal(j).prob, inputs["x"]), expected)
    if "points" in inputs:
        assert_matches_peer(mdph.prob(inputs["points"]), outputs["joint_pmf"])


@pytest.mark.parametrize(
    "rewards",
    [[[2], [0], [3]], [[0, 0], [0, 0], [0, 0]], [[1, 0, 2], [0, 1, 1], [9, 0, 0]]],
    ids=["one column", "no rewards", "three columns"],
)
def test_joint_law_matches_all_paths(rewards):
    transition = np.triu(DENSE, 1)
    law = enumerated(DEFECTIVE, transition, rewards, 3)
    cells = list(itertools.product(*(range(n) for n in (6, 3, 4)[: len(rewards[0])])))
    expected = np.array([law[cell] for cell in cells])
    values = np.asarray(MDPH(DEFECTIVE, transition, rewards).log_prob(cells))
    assert_allclose(np.exp(values), expected, rtol=1e-13)
    assert_array_equal(values == -np.inf, expected == 0)


def test_joint_law_agrees_with_the_other_methods():
    mdph = MDPH(DEFECTIVE, DENSE * 0.6, REWARDS)
    cells = np.stack(np.meshgrid(np.arange(60), np.arange(100), indexing="ij"), axis=-1)
    law = np.asarray(mdph.prob(cells))
    assert_allclose(law.sum(), 1, rtol=1e-13)
    assert_allclose(law.sum(axis=0)[:15], mdph.marginal(1).prob(np.arange(15)), rtol=1e-12)
    assert_allclose(np.tensordot(law, cells, 2), mdph.mean(), rtol=1e-12)
    z = np.array([[0.5, -0.8], [0, 0], [1, 1]])
    assert_allclose(mdph.pgf(z), [(law * (point**cells).prod(axis=-1)).sum() for point in z])
    draws = np.asarray(mdph.sample(jax.random.key(0), (100_000,)))
    assert_allclose(draws.mean(axis=0), mdph.mean(), rtol=0.02)
    assert_allclose(np.cov(draws.T), mdph.covariance(), rtol=0.05)


def test_tails_and_tiny_exits():
    y = [[0, 0], [1, 0], [3000, 0], [2, 1], [-1, 0], [1.5, 0], [np.inf, 0], [np.nan, 0]]
    mdph = MDPH([1, 0, 0], np.diag([0.5, 1, 0.999]), REWARDS)
    expected = [-np.inf, math.log(0.5), 3000 * math.log(0.5)] + [-np.inf] * 4 + [np.nan]
    assert_allclose(mdph.log_prob(y), expected, rtol=1e-14)
    sticky = MDPH([0, 1, 0], [[0, 0, 0], [3e-30, 1, 0], [0, 0, 0]], REWARDS, exit=[1, 1e-30, 1])
    assert_allclose(np.asarray(sticky.prob(y))[:3], [0.25, 0.75, 0], rtol=1e-14)


def test_derivatives_are_expected_counts():
    rewards = [[1, 0], [0, 0], [0, 0], [1, 2]]

    @jax.jit
    def log_prob(x, y):
        return lattice_log_prob(x[:4], x[4:20].reshape(4, 4), x[20:], rewards, y, (2000, 4))

    derivatives = jax.jit(jax.jacfwd(lambda x, y: (jax.grad(log_prob)(x, y),) * 2, has_aux=True))
    rows = np.array([[3, 2, 0, 1, 4], [1, 8, 1, 0, 0], [2, 1, 2, 3, 2], [0, 2, 1, 4, 3]]) / 10
    x = np.concatenate([[0.6, 0.4, 0, 0], rows[:, :4].ravel(), rows[:, 4]])
    for y in (np.array([2000, 4]), np.array([3, 2])):
        second, first = map(np.asarray, derivatives(x, y))
        assert np.isfinite(second).all()
        starts, moves, exits = np.split(x * first, [4, 20])
        visits = starts + moves.reshape(4, 4).sum(axis=0)
        assert_allclose([starts.sum(), exits.sum()], 1, rtol=1e-12)
        assert_allclose(visits, exits + moves.reshape(4, 4).sum(axis=1), rtol=1e-12)
        assert_allclose(visits @ rewards, y, rtol=1e-12)

    # Each step changes zeros too, and leaves rows that no longer sum to 1.
    for step in np.random.default_rng(0).uniform(0, 1e-7, (3, x.size)):
        change = log_prob(x + step, y) - log_prob(x, y)
        assert_allclose(change, first @ step + step @ second @ step / 2, rtol=1e-7)
        assert_allclose(derivatives(x + step, y)[1] - first, second @ step, rtol=1e-3)


def test_traced_chains_and_outcomes():
    def law(scale, y):
        mdph = MDPH(DEFECTIVE, scale * DENSE, REWARDS)
        assert_array_equal(mdph.rewards, REWARDS)
        return mdph.prob(y, max_reward=(3, 2))

    y = np.array([[0, 0], [3, 2], [4, 0], [2, 4]])
    values = np.asarray(jax.jit(jax.vmap(law, (0, None)))(np.array([0.0, 1.0]), y))
    assert_allclose(values[0], [0.45, 0, np.nan, np.nan])
    assert_allclose(values[1], law(1.0, y))


def test_a_huge_lattice_is_refused():
    with pytest.raises(LimitError, match="2,000,003,000,001 cells"):
        MDPH(DEFECTIVE, DENSE, REWARDS).log_prob([10**6, 10**6])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: MDPH(DEFECTIVE, DENSE, [1, 2, 3]), r"expected shape \(3, k\)"),
        (lambda _: MDPH(DEFECTIVE, DENSE, [[1], [0.5], [3]]), r"integers, got 0.5 at \[1, 0\]"),
        (lambda _: MDPH(DEFECTIVE, DENSE, [[1], [-1], [3]]), "non-negative"),
        (lambda mdph: mdph.log_prob([1, 2, 3]), r"y: expected shape \(..., 2\)"),
        (lambda mdph: mdph.log_prob([1, 2], max_reward=[3]), "one integer or 2"),
        (lambda mdph: mdph.log_prob([1, 2], max_reward=2.5), "concrete integer"),
        (lambda mdph: jax.jit(mdph.log_prob)(jnp.ones(2)), "max_reward"),
        (lambda mdph: mdph.marginal(2), "from 0 to 1"),
        (lambda mdph: mdph.pgf(0.5), "z: expected shape"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ParameterError, match=message):
        mistake(MDPH(DEFECTIVE, DENSE, REWARDS))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import rrdph_jax as rr
from rrdph_jax.core.sampling import poisson
from tests.support.references import (
    IEM_VALUES,
    differences,
    enumerated,
    iem_matrices,
    log_space,
    peer_cases,
)

LAWS = {"geometric": rr.Geometric, "bernoulli": rr.Bernoulli}
PEERS = {"rtol": 1e-10, "atol": 1e-15}
INITIAL = np.array([0.4, 0.3, 0.1])
MOVES = np.array([[0.2, 0.25, 0.1], [0.15, 0.2, 0.2], [0.05, 0.3, 0.15]])
PROB = [0.3, 0.6, 0.45]


def dense(law):
    return rr.RRDPH(INITIAL, MOVES, LAWS[law](PROB))


@pytest.mark.parametrize("case", peer_cases("random_reward"), ids=lambda case: case["id"])
def test_peers(case):
    given, wanted = case["inputs"], case["outputs"]
    dist = rr.RRDPH(given["alpha"], given["T"], LAWS[given["law"]](given["prob"]))
    np.testing.assert_allclose(
        dist.prob(*np.transpose(given["points"])), wanted["joint_pmf"], **PEERS
    )
    np.testing.assert_allclose(dist.mean(), wanted["mean"], **PEERS)
    np.testing.assert_allclose(dist.covariance(), wanted["cov"], **PEERS)
    marginals = [m.prob(given["x"]) for m in (dist.time_marginal(), dist.reward_marginal())]
    np.testing.assert_allclose(marginals, wanted["marginal_pmf"], **PEERS)


@pytest.mark.parametrize("law", LAWS)
def test_the_theorems_and_path_enumeration(law):
    dist, (time, reward) = dense(law), np.mgrid[1:5, 0:4]
    for event in (False, True):
        wanted = np.vectorize(
            lambda t, r, e: enumerated(INITIAL, MOVES, dist.exit, law, PROB, t, r, e)
        )
        np.testing.assert_allclose(
            dist.prob(time, reward, event), wanted(time, reward, event), 1e-12
        )
    expansion, z_time, z_reward = dist.to_mdph(), 0.7, 0.4
    second = time if law == "geometric" else time - reward
    joint = expansion.prob(np.stack([reward, second], axis=-1))
    np.testing.assert_allclose(joint, dist.prob(time, reward), 1e-12)
    z = [z_reward if law == "geometric" else z_reward * z_time, z_time]
    np.testing.assert_allclose(expansion.pgf(z), dist.pgf(z_time, z_reward), 1e-12)


@pytest.mark.parametrize(
    ("engine", "largest"), [("contour", np.inf), ("auto", np.inf), ("grid", 3000)]
)
def test_reference_points(engine, largest):
    """As one batch of 7-state chains, in which the spare states cannot be reached."""
    points = [p for p in IEM_VALUES["points"] if p["reward"] < largest]
    points = [p for p in points if engine != "grid" or p["time"] < 80]

    def padded(point):
        spare = 7 - len(point["q"])
        initial, moves, exit = iem_matrices(point["inertia"], point["escalation"], 7 - spare)
        law = rr.Geometric(point["q"] + [1e-12] * spare)
        exit = np.pad(exit, (0, spare), constant_values=1)
        return rr.RRDPH(np.pad(initial, (0, spare)), np.pad(moves, (0, spare)), law, exit=exit)

    batch = jax.tree.map(lambda *x: np.stack(x), *map(padded, points))
    *outcomes, wanted = ([p[k] for p in points] for k in ("time", "reward", "event", "log_prob"))
    error = np.abs(batch.log_prob(*outcomes, engine=engine) - np.array(wanted))
    assert np.all(error <= np.maximum(1e-8, 1e-11 * np.abs(wanted)))


def test_large_counts_keep_their_precision():
    dist = rr.RRDPH([1.0], [[0.5]], rr.Geometric([5e-5]))
    given_time = dist.log_prob(50, 1_000_000) - 50 * np.log(0.5)
    assert given_time == pytest.approx(-12.780129295, abs=1e-8)
    huge = rr.RRDPH([1.0], [[0.5]], rr.Geometric([5e-11])).log_prob(50, 10**12) - 50 * np.log(0.5)
    assert huge == pytest.approx(np.log(stats.nbinom.pmf(10**12, 50, 5e-11)), abs=1e-8)


def test_impossible_outcomes_and_the_atom():
    dist = dense("bernoulli")
    found = dist.log_prob([2, -1, 1.5, 0, 1, 0, np.nan], [3, 0, 0, 1, -1, 0, 0])
    np.testing.assert_allclose(found, [-np.inf] * 5 + [np.log(0.2), np.nan])
    assert dist.prob(0, 0, event=False) == pytest.approx(0.8)
    silent = rr.RRDPH(INITIAL, MOVES, rr.Geometric([1, 1, 1]))
    assert np.array_equal(silent.log_prob([2, 2], [1, 5]), [-np.inf] * 2)


def test_bernoulli_far_tails():
    logits, (time, reward) = [-3.0, 0.5, 40.0], np.array([[900, 900, 900], [0, 450, 900]])
    dist = rr.iem_distribution(0.1, 0.7, rr.Bernoulli(logits=logits))
    chain = iem_matrices(0.1, 0.7, 3)
    wanted = [
        log_space(*chain, "bernoulli", logits, t, r) for t, r in zip(time, reward, strict=True)
    ]
    assert max(wanted) < np.log(1e-100)
    np.testing.assert_allclose(dist.log_prob(time, reward), wanted, rtol=1e-11)


@pytest.mark.slow
def test_derivatives_with_traced_outcomes():
    """At (2, 0) two states cannot be reached yet, and (30, 900) needs the contour."""

    def log_prob(x, time, reward):
        dist = rr.iem_distribution(x[0], x[1], rr.Geometric(logits=x[2:]), logits=True)
        return dist.log_prob(time, reward, max_time=3000, max_reward=3000)

    def with_derivatives(*arguments):
        def first(*arguments):
            value, gradient = jax.value_and_grad(log_prob)(*arguments)
            return gradient, (value, gradient)

        hessian, rest = jax.jacrev(first, has_aux=True)(*arguments)
        return *rest, hessian

    compiled = jax.jit(with_derivatives)
    ordinary = logit([0.6, 0.7, 0.1, 0.2, 0.4, 0.6])
    for x, outcome in (
        (ordinary, (2, 0)),
        (ordinary, (30, 900)),
        (np.r_[0, 0, -2, 40, -40, 1.0], (3, 2)),
    ):
        value, gradient, hessian = compiled(x, *outcome)

        def plain(x, outcome=outcome):
            return log_space(*iem_matrices(*expit(x[:2]), 4), "geometric", x[2:], *outcome)

        assert value == pytest.approx(plain(x), abs=1e-9)
        np.testing.assert_allclose(gradient, differences(plain, x), rtol=1e-6, atol=1e-6)
        second = differences(lambda x, outcome=outcome: compiled(x, *outcome)[1], x)
        np.testing.assert_allclose(hessian, second, rtol=1e-5, atol=1e-6)
    assert np.isnan(compiled(ordinary, 3001, 5)[0])
    assert np.isnan(compiled(ordinary, 5, 3001)[0])
    with pytest.raises(rr.ParameterError, match="max_time and max_reward"):
        jax.jit(dense("geometric").log_prob)(2, 3)


@pytest.mark.parametrize(
    ("law", "prob"), [("geometric", [1, 0.35]), ("bernoulli", [0, 0.4, 1, 0.7])]
)
def test_gradients_at_probabilities_of_0_and_1(law, prob):
    prob, chain = np.array(prob), iem_matrices(0.6, 0.7, len(prob))
    time, reward = np.array([[1, 3, 4], [0, 1, 1]])

    def total(p):
        return rr.iem_distribution(0.6, 0.7, LAWS[law](p)).log_prob(time, reward).sum()

    def plain(p):
        return sum(
            np.log(enumerated(*chain, law, p, t, r)) for t, r in zip(time, reward, strict=True)
        )

    np.testing.assert_allclose(
        jax.jit(jax.grad(total))(prob), differences(plain, prob, 1e-7), 1e-6, 1e-7
    )


@pytest.mark.parametrize("law", LAWS)
def test_samples_follow_the_law(law):
    dist, n = dense(law), 40_000
    time, reward = map(np.asarray, dist.sample(jax.random.key(0), (n,)))
    cells = np.mgrid[0:5, 0:4].reshape(2, -1)
    counts = ((time == cells[0, :, None]) & (reward == cells[1, :, None])).sum(1)
    expected = n * np.asarray(dist.prob(*cells))
    assert np.all(np.abs(counts - expected) <= 4 * np.sqrt(expected))


def test_paths_are_never_cut():
    dist = rr.iem_distribution(0.999, 0.9, rr.Bernoulli([0, 1, 1]))
    states, rewards = map(np.asarray, dist.sample_path(jax.random.key(1)))
    assert len(states) > 256
    assert states[0] == 0
    assert states[-1] in (0, 2)
    assert np.abs(np.diff(states)).max() == 1
    assert np.array_equal(rewards, states > 0)


def test_poisson_draws_at_huge_rates():
    rate = 1e13
    draws = np.asarray(jax.jit(poisson)(jax.random.key(0), jnp.full(4000, rate)))
    assert stats.kstest((draws - rate) / rate**0.5, "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rr.Geometric([0.5, 0.0]), r"q in \(0, 1\]"),
        (lambda: rr.Bernoulli([1.2]), r"p in \[0, 1\]"),
        (lambda: rr.Geometric([0.5], logits=[0.0]), "not both"),
        (lambda: rr.RRDPH(INITIAL, MOVES, rr.Geometric([0.5])), "each of the 3 states"),
        (lambda: rr.RRDPH(INITIAL, MOVES, PROB), "expected Geometric"),
        (lambda: rr.iem_distribution(1.0, 0.5, rr.Geometric(PROB)), "never ends"),
        (lambda: rr.iem_distribution(0.5, -0.1, rr.Geometric(PROB)), "escalation"),
    ],
)
def test_constructors_say_what_is_wrong(build, message):
    with pytest.raises(rr.ParameterError, match=message):
        build()


@pytest.mark.slow
def test_long_paths_through_unlike_states_need_no_exact_route():
    """Past 2,048 visits only the contour can serve. The second state pays nothing."""
    nu, q, time, reward = 0.999, 0.05, 2500, 9000
    initial, transition, exit = iem_matrices(nu, 0.7, 2)
    by_visits = np.zeros((2, time + 1))
    by_visits[0, 1] = initial[0]
    for _ in range(time - 1):
        by_visits = transition.T @ by_visits
        by_visits[0] = np.roll(by_visits[0], 1)
    wanted = (exit @ by_visits)[1:] @ stats.nbinom.pmf(reward, np.arange(1, time + 1), q)
    found = rr.iem_distribution(nu, 0.7, rr.Geometric([q, 1.0])).log_prob(time, reward)
    assert found == pytest.approx(np.log(wanted), abs=1e-8)

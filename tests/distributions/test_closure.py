import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rrdph_jax.distributions.closure import compound, convolve, maximum, minimum, mixture
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.structures import coxian, general_dph, geometric_mixture
from rrdph_jax.support.errors import ParameterError
from tests.distributions.test_dph import (
    DEFECTIVE,
    DENSE,
    assert_law_matches_peer,
    peers,
    random_chain,
)

N = np.arange(15)


def pmf(dph):
    """P(0), ..., P(14), from plain matrix powers."""
    initial, transition, exit = map(np.asarray, (dph.initial, dph.transition, dph.exit))
    positive = [initial @ np.linalg.matrix_power(transition, n) @ exit for n in N[:-1]]
    return np.array([1 - initial.sum(), *positive])


@peers("closure")
def test_matches_peers(case):
    inputs = case["inputs"]
    operation = {"sum": convolve, "min": minimum, "compound": compound}[inputs["op"]]
    a, b = (DPH(inputs[name]["alpha"], inputs[name]["T"]) for name in ("first", "second"))
    assert_law_matches_peer(operation(a, b), case)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.8, 1.0]))
def test_operations_keep_atoms(seed, mass):
    a, b = DPH(*random_chain(seed)), DPH([0.6 * mass, 0.4 * mass], [[0.3, 0.45], [0.1, 0.55]])
    p, q = pmf(a), pmf(b)
    assert_allclose(pmf(convolve(a, b)), np.convolve(p, q)[:15], atol=1e-14)
    assert_allclose(pmf(maximum(a, b)).cumsum(), p.cumsum() * q.cumsum(), atol=1e-14)
    both_running = (1 - p.cumsum()) * (1 - q.cumsum())
    assert_allclose(1 - pmf(minimum(a, b)).cumsum(), both_running, atol=1e-14)
    assert_allclose(pmf(mixture([a, b], [0.3, 0.7])), 0.3 * p + 0.7 * q, atol=1e-14)
    z = np.linspace(-1, 1, 15)
    assert_allclose(compound(a, b).pgf(z), a.pgf(b.pgf(z)), atol=1e-13)


def test_tiny_exits_survive():
    slow = DPH([1], [[1]], exit=[1e-20])
    means = [operation(slow, slow).mean() for operation in (convolve, minimum, maximum, compound)]
    assert_allclose(means, [2e20, 0.5e20, 1.5e20, 1e40], rtol=1e-13)


def test_operations_have_derivatives():
    def mean(weight):
        a = DPH(DEFECTIVE, DENSE)
        return compound(a, mixture([a, convolve(a, a)], [1 - weight, weight])).mean()

    assert_allclose(jax.jit(jax.grad(mean))(0.3), DPH(DEFECTIVE, DENSE).mean() ** 2, rtol=1e-12)


@pytest.mark.parametrize("structure", [coxian, geometric_mixture, general_dph])
@pytest.mark.parametrize("n_states", [1, 4])
def test_structures_have_the_mean_and_no_ties(structure, n_states):
    for mean in (1, 1.2, 30, 1e12):
        assert_allclose(structure(n_states, mean=mean).mean(), mean, rtol=1e-12)
    dph = structure(n_states, mean=30)
    assert np.unique(np.round(np.diag(dph.transition), 3)).size == n_states
    assert np.all(np.asarray(dph.exit) > 0)


def test_structures_have_their_zeros():
    assert_array_equal(coxian(3).initial, [1, 0, 0])
    assert_array_equal(np.sign(coxian(3).transition), np.eye(3) + np.eye(3, k=1))
    assert_array_equal(np.sign(geometric_mixture(3).transition), np.eye(3))
    assert np.all(general_dph(3).transition)
    assert_array_equal(general_dph(3, seed=1).transition, general_dph(3, seed=1).transition)
    assert not np.allclose(general_dph(3, seed=1).transition, general_dph(3).transition)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda a: convolve(a, 3), "b: expected a DPH, got int"),
        (lambda a: mixture(a, [1]), "sequence"),
        (lambda a: mixture([], []), "at least one"),
        (lambda a: mixture([a, a], [1]), r"shape \(2,\)"),
        (lambda a: mixture([a, a], [0.5, 0.4]), "sum of 1, got 0.9"),
        (lambda a: mixture([a, a], [-0.5, 1.5]), "between 0 and 1"),
        (lambda _: coxian(0), "at least 1"),
        (lambda _: coxian(2, mean=0.5), "mean: expected"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ParameterError, match=message):
        mistake(DPH(DEFECTIVE, DENSE))

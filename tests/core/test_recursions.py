"""The plain recursions, against sums over every path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from rrdph_jax import core
from tests.support.references import enumerated, iem_matrices, log_space, paths_of

D, TIME, TOTAL = 3, 4, 6
GRIDS = {"geometric": core.geometric_grid, "bernoulli": core.bernoulli_grid}


def random_chain(rng):
    """Any chain, with some moves that cannot occur."""
    rows = rng.dirichlet(np.ones(D + 1), D) * (rng.random((D, D + 1)) > 0.2)
    rows[:, -1] += 1 - rows.sum(1)
    return core.Chain(*map(jnp.asarray, (rng.dirichlet(np.ones(D)), rows[:, :-1], rows[:, -1])))


def by_paths(chain, pmf, time, event):
    """Every path, and the chance of it and of each total, for visits that pay by `pmf`."""
    paths, chances = paths_of(chain, time, event)
    totals = [functools.reduce(np.convolve, pmf[path])[: pmf.shape[1]] for path in paths]
    return paths, chances[:, None] * totals


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("law", GRIDS)
def test_the_papers_grid(law, seed):
    rng = np.random.default_rng(seed)
    chain, prob, event = random_chain(rng), rng.uniform(0.1, 1, D), bool(seed % 2)
    prob[seed % D] = 1.0
    cells = GRIDS[law](core.log(chain.initial), chain.transition, core.both(prob), TIME, TOTAL)
    found = np.exp(core.close(cells[-1], chain.closing(event)))
    arrays = map(np.asarray, chain[:3])
    expected = np.vectorize(functools.partial(enumerated, *arrays, law, prob, TIME, event=event))
    np.testing.assert_allclose(found, expected(np.arange(TOTAL + 1)), rtol=1e-12)


def test_the_grid_does_not_underflow():
    initial, transition, exit = iem_matrices(0.6, 0.7, D)
    logits = np.array([6.0, 5.0, 4.0])
    q = jax.nn.sigmoid(jnp.array([logits, -logits]))
    cells = core.geometric_grid(core.log(initial), jnp.asarray(transition), q, 20, 400)
    expected = log_space(initial, transition, exit, "geometric", logits, 20, 400)
    assert expected < -1000
    assert core.close(cells[-1, :, -1], jnp.asarray(exit)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_convolution_and_its_hidden_path(seed):
    rng = np.random.default_rng(seed)
    chain, event, total = random_chain(rng), bool(seed % 2), rng.integers(TOTAL + 1)
    pmf = rng.dirichlet(np.ones(TOTAL + 2), D)[:, :-1]
    grid = functools.partial(core.convolution, log_pmf=jnp.log(pmf), max_time=TIME + 1)
    forward = grid(core.log(chain.initial), chain.transition)
    paths, joint = by_paths(chain, pmf, TIME, event)
    found = np.exp(core.close(forward[TIME - 1], chain.closing(event)))
    np.testing.assert_allclose(found, joint.sum(0), rtol=1e-12)

    backward = core.backward(grid, chain.closing(event), chain.transition)
    expected = np.tensordot(joint[:, total], np.eye(D)[paths], 1) / joint[:, total].sum()
    found = core.smooth_grid(forward, backward, TIME, total)
    np.testing.assert_allclose(found[:TIME], expected, rtol=1e-10)
    assert np.isnan(found[TIME]).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_ladder_and_its_hidden_path(seed):
    rng = np.random.default_rng(seed)
    chain, event, total, rungs = random_chain(rng), bool(seed % 2), rng.integers(TOTAL), (0, 1, 3)
    bottom, step = rng.uniform(0.1, 1, 2)
    pmf = stats.poisson.pmf(np.arange(TOTAL + 1), bottom + step * np.array(rungs)[:, None])
    paths, joint = by_paths(chain, pmf, TIME, event)

    cells = core.ladder(core.log(chain.initial), chain.transition, rungs, TIME + 1)
    weights = stats.poisson.logpmf(total, bottom * TIME + step * np.arange(cells.shape[2]))
    found = core.log_sum(core.close(cells[TIME - 1], chain.closing(event)) + weights)
    assert np.exp(found) == pytest.approx(joint[:, total].sum(), rel=1e-12)

    ending = core.log(chain.closing(event))[:, None] + weights
    expected = np.tensordot(joint[:, total], np.eye(D)[paths], 1) / joint[:, total].sum()
    found = core.smooth_ladder(cells, chain.transition, rungs, TIME, ending)
    np.testing.assert_allclose(found[:TIME], expected, rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_stretches_chain(seed):
    """Over every way to split a total between two stretches, they give the one long stretch."""
    rng = np.random.default_rng(seed)
    chain, q = random_chain(rng), core.both(rng.uniform(0.1, 1, D))

    def grid(start):
        return core.geometric_grid(start, chain.transition, q, TIME, TOTAL)

    whole = grid(core.log(chain.initial))
    splits = [grid(core.move(whole[0, :, y], chain.transition))[-2, :, -1 - y] for y in range(7)]
    np.testing.assert_allclose(np.exp(splits).sum(0), np.exp(whole[-1, :, -1]), rtol=1e-12)


def test_a_sampled_path_follows_the_chain():
    chain = random_chain(np.random.default_rng(0))
    keys = jax.random.split(jax.random.key(0), 20_000)
    states = jax.vmap(lambda key: core.sample_path(key, chain, 3))(keys)
    expected = chain.initial @ chain.transition @ chain.transition
    shares = np.bincount(states[:, 2], minlength=D + 1)[:D] / len(keys)
    np.testing.assert_allclose(shares, expected, atol=4 * 0.5 / np.sqrt(len(keys)))

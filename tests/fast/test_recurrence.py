"""Leaps give the states that single steps give, and batches in chunks what one batch gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rrdph_jax.fast.derivatives import Batching
from rrdph_jax.fast.recurrence import every_state


def advance(weights, cells):
    """A step that moves between 3 states, and adds 0, 1 or 2 to the sum."""
    width = cells.shape[-1]
    shifted = jnp.stack([jnp.pad(cells, ((0, 0), (0, 0), (k, 0)))[..., :width] for k in range(3)])
    return (weights[..., None] * shifted[:, :, None]).sum((0, 1))


def one_by_one(weights, first, n_steps):
    return jax.lax.scan(lambda x, _: (advance(weights, x), x), first, length=n_steps)


@pytest.mark.parametrize(("n_steps", "width"), [(48, 9), (61, 130)])
def test_leaps_keep_every_digit_of_the_cells_and_their_gradient(n_steps, width):
    rng = np.random.default_rng(n_steps)
    # The cells span hundreds of orders of size.
    weights = rng.uniform(size=(3, 3, 3, 2)) * np.array([0.2, 1e-2, 1e-4])[:, None, None, None]
    first = rng.uniform(size=(3, 2, width)) * (np.arange(width) < 2)

    def both(states):
        def score(weights, first):
            last, before = states(weights, first)
            return jnp.log(last[..., :9]).sum() + jnp.log(before[..., 1]).sum(), (last, before)

        return jax.jit(jax.grad(score, (0, 1), has_aux=True))(weights, first)

    found = both(lambda *x: every_state(advance, *x, n_steps, reach=2))
    expected = both(lambda *x: one_by_one(*x, n_steps))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-290), found, expected)


@pytest.mark.parametrize("size", [1, 3, 4, 11])
def test_a_batch_of_any_length_goes_in_chunks(size):
    def work(x):
        return jnp.outer(x, x).cumsum(0).sum(0)

    batch = np.random.default_rng(0).normal(size=(11, 5))
    chunked = jax.vmap(Batching(size)(work))
    np.testing.assert_allclose(chunked(batch), jax.vmap(work)(batch), rtol=1e-13)
    assert ("f64[11,5,5]" in str(jax.make_jaxpr(chunked)(batch))) == (size == 11)

"""A large grid is run in segments, which changes its memory and none of its numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rrdph_jax as rr
from rrdph_jax.core import Chain
from rrdph_jax.fast.ladders import visits
from rrdph_jax.fast.layout import Layout
from rrdph_jax.fast.loops import Fixed, Loop
from rrdph_jax.inference.likelihood.problem import information
from tests.support.references import iem_matrices


@pytest.mark.parametrize(
    ("loop", "recursion"),
    [(Loop(), visits.ladder), (Fixed(), visits.convolution), (None, visits.ladder)],
)
def test_segments_give_the_whole_grids_cells_and_slopes(monkeypatch, loop, recursion):
    monkeypatch.setattr(visits, "_CELLS_AT_ONCE", 100)
    layout = Layout(2, rr.Poisson, (-1, 0, 1), (0, 1))
    place = jnp.asarray(np.random.default_rng(0).permutation(11 * 2 * 3))
    moves = np.stack([iem_matrices(nu, 0.6, 2)[1] for nu in (0.3, 0.8)], axis=-1)

    def tiles(moves, in_segments):
        law = rr.Poisson.of(jnp.array([[0.2, 0.5], [1.0, 0.7]]))
        grid = recursion(loop, layout, Chain(jnp.full((2, 2), 0.5), moves, None, law), 11, 12)
        assert grid.n_segments == 3
        whole = [cells.reshape(-1, 4)[place] for cells in grid.cells()]
        found = jnp.maximum(jnp.stack(grid.tiles(place, 4) if in_segments else whole), -1e3)
        return jnp.sum(found * jnp.cos(jnp.arange(found.size)).reshape(found.shape))

    both = jax.jit(jax.value_and_grad(tiles), static_argnums=1)
    for found, expected in zip(both(moves, True), both(moves, False), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.slow
def test_the_hessian_at_the_longest_time_takes_under_half_the_manuals_2_gb():
    table = {"time": [3200], "reward": [12_000]}
    problem, _ = rr.Likelihood(rr.IEM(4, law="poisson"), table)._plan(share=True)
    compiled = jax.jit(information).lower(problem, np.zeros(len(problem.basis))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e9

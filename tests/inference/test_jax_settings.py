"""JAX's usual ways to shard arrays and to make keys give the results of the plain ones."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import rrdph_jax as rr

ON_A_MESH = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec as P
import rrdph_jax as rr

model = rr.IEM(2, law="poisson")
params = {"inertia": np.array([0.5]), "escalation": np.array([0.5]), "reward": np.array([0.5, 2])}
table = rr.simulate(model, params, 200)
bound, mesh = model.bind(8, max_time=6), jax.make_mesh((2,), ("d",))
keys = jax.random.split(jax.random.key(0), 4)
sharded = jax.device_put(keys, NamedSharding(mesh, P("d")))
chain = rr.iem_distribution(0.5, 0.5, rr.Geometric([0.5, 0.2]))

def study(params, keys):
    return jax.vmap(lambda key: bound.log_prob(params, bound.sample(key, params)))(keys).sum()

def results(keys):
    fit = rr.fit(model, table, init=params, progress=False)
    return (
        jax.jit(jax.value_and_grad(study))(params, keys),
        jax.jit(jax.vmap(lambda key: chain.sample(key, 3)))(keys),
        (fit.params, fit.std_errors, rr.Likelihood(model, table)(params)),
    )

expected, without_context = results(keys), results(sharded)
with jax.set_mesh(mesh):
    within = results(sharded)
for found in without_context, within:
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, expected)
"""


@pytest.mark.slow
def test_a_mesh_with_explicit_axes_changes_no_number():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", ON_A_MESH], env=environment, check=True)


def test_counts_are_drawn_with_any_kind_of_key():
    key = jax.random.key(0, impl="rbg")
    chain = rr.iem_distribution(0.5, 0.5, rr.Poisson([3.0, 3.0]))
    time, reward = chain.sample(key, 20_000)
    assert reward.sum() / time.sum() == pytest.approx(3, abs=0.04)
    assert np.var(reward - 3 * time) / time.mean() == pytest.approx(3, abs=0.25)

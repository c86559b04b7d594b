"""The distributions keep NumPyro's rules for shapes."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import rrdph_jax as rr
from tests.support.references import enumerated, iem_matrices

Q = [0.3, 0.6]
EVENT = np.array([True, False, True])
PAIRS = np.array([[2, 1], [3, 4], [1, 0]])
KEY = jax.random.key(0)


def subjects(inertia=0.5):
    return rr.iem_distribution(inertia, 0.7, rr.Geometric(Q))


def enumerated_log_probs(inertia=0.5):
    chain = iem_matrices(inertia, 0.7, 2)
    rows = zip(PAIRS, EVENT, strict=True)
    return np.log([enumerated(*chain, "geometric", Q, *pair, ended) for pair, ended in rows])


@pytest.mark.parametrize(
    ("inertia", "event", "batch"),
    [
        (0.5, EVENT, (3,)),
        (0.5, EVENT.tolist(), (3,)),
        pytest.param(np.array([[0.1], [0.9]]), EVENT, (2, 3), marks=pytest.mark.slow),
    ],
)
def test_the_batch_includes_the_events(inertia, event, batch):
    site = subjects(inertia).to_numpyro(event=event)
    assert site.batch_shape == batch
    assert site.mean.shape == site.variance.shape == (*batch, 2)
    draws = np.asarray(site.sample(KEY, (2000,)))
    assert draws.shape == (2000, *batch, 2)
    assert np.all(np.abs(draws.mean(0) - site.mean) < 4 * np.sqrt(site.variance / 2000))
    times = draws[..., 0].reshape(2000, -1)
    assert abs(stats.spearmanr(times[:, 0], times[:, 1]).statistic) < 0.1


@pytest.mark.slow
def test_draws_can_be_scored():
    site = subjects().to_numpyro(event=EVENT)
    assert site.log_prob(site.sample(KEY, (2000,))[:7]).shape == (7, 3)
    expanded = site.expand((4, 3))
    assert jax.eval_shape(lambda: expanded.sample(KEY, (7,))).shape == (7, 4, 3, 2)
    wanted = np.broadcast_to(enumerated_log_probs(), (4, 3))
    np.testing.assert_allclose(expanded.log_prob(PAIRS), wanted, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("plate_first", [True, False])
def test_a_masked_site_in_plates_under_jit_vmap_and_grad(plate_first):
    kept = np.array([True, True, False])
    outcomes = np.where(kept[:, None], PAIRS, np.nan)

    def model(inertia):
        around = [numpyro.plate("copy", 2, dim=-2), handlers.mask(mask=kept)]
        outer, inner = around[:: 1 if plate_first else -1]
        with outer, inner, numpyro.plate("row", 3, dim=-1):
            numpyro.sample("y", subjects(inertia).to_numpyro(event=EVENT), obs=outcomes)

    def density(inertia):
        return log_density(model, (inertia,), {}, {})[0]

    def wanted(inertia):
        return 2 * enumerated_log_probs(inertia)[kept].sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(density)))(np.array([0.5, 0.2]))
    np.testing.assert_allclose(values, [wanted(0.5), wanted(0.2)], rtol=1e-12)
    assert slopes[0] == pytest.approx((wanted(0.5 + 1e-6) - wanted(0.5 - 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("dist", "values"),
    [
        (rr.DPH([1.0], [[0.5]]), np.array([3, 1, 2])),
        (rr.MDPH([1.0], [[0.5]], [[1, 2]]), np.array([[3, 6], [1, 2], [2, 4]])),
    ],
)
def test_the_other_sites_expand_and_mask(dist, values):
    site = dist.to_numpyro().expand((3,)).mask(EVENT)
    assert jax.eval_shape(lambda: site.sample(KEY, (7,))).shape == (7, *values.shape)
    assert site.mean.shape == site.variance.shape == values.shape
    found = jax.jit(lambda: site.log_prob(values))()
    np.testing.assert_allclose(found, np.log([1 / 8, 1, 1 / 4]), rtol=1e-12)


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(rr.ParameterError, match=r"event: shape \(3,\)"):
        subjects(np.array([0.1, 0.9])).to_numpyro(event=EVENT)
    with pytest.raises(rr.ParameterError, match="on the last axis"):
        subjects().to_numpyro().log_prob(PAIRS.T)

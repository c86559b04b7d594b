"""The starts that vary an optimum, and the optima that only they lead to."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import rrdph_jax as rr
from experiments.evidence import optima
from rrdph_jax.inference.search.coefficients import inward, with_rewards_reversed
from rrdph_jax.inference.search.group_starts import GroupStarts
from rrdph_jax.inference.search.starts import Starts
from rrdph_jax.models.setup import set_up

MODEL = rr.IEM(4, "g", "g", "constant", "poisson")
TRUTH = {"inertia": [1.0, 1.5], "escalation": [0.3, 3.2], "reward": [0.0]}
WRONG = {"inertia": [1.0, 3.5], "escalation": [0.3, -2.0], "reward": [0.0]}


def censored(model, truth, covariates, watched=40):
    """The levels pay alike, and most lives outlast the watch."""
    table = rr.simulate(model, truth, covariates)
    rng = np.random.default_rng(0)
    cut = rng.integers(1, watched + 1, len(table))
    time = np.minimum(table.time, cut)
    return table.assign(time=time, event=table.time <= cut, reward=rng.poisson(time))


@pytest.fixture(scope="module")
def table():
    return censored(MODEL, TRUTH, {"g": np.arange(3000) % 2})


def test_a_groups_times_point_to_its_true_moves(table):
    setup = set_up(MODEL, table)
    first, *_ = GroupStarts(setup).around(setup.family.flatten(WRONG))
    np.testing.assert_allclose(first[[0, 2]], [1.0, 0.3])
    assert first[:2].sum() == pytest.approx(2.5, abs=0.15)
    assert first[2:4].sum() == pytest.approx(3.5, abs=1)


def test_late_entrants_count_from_their_entry(table):
    late = table[(table.time > 10) | (table.g == 0)].assign(entry=10 * table.g)
    setup = set_up(MODEL, rr.read_observations(late, entry="entry"))
    first, *_ = GroupStarts(setup).around(setup.family.flatten(WRONG))
    assert first[:2].sum() == pytest.approx(2.5, abs=0.2)


def test_a_slope_is_tilted_towards_the_third_that_differs():
    model = rr.IEM(4, "x", "x", "constant", "poisson")
    setup = set_up(model, censored(model, TRUTH, {"x": np.linspace(0, 1, 3000)}))
    slopes = np.array(GroupStarts(setup).around(setup.family.flatten(WRONG)))[:, 3]
    assert slopes.max() > 1


def test_the_reverse_and_the_way_back_from_the_boundary():
    model = rr.IEM(3, law="gamma", frailty=True)
    setup = set_up(model, pd.DataFrame({"time": [3, 5, 9], "reward": [4.0, 7.0, 8.0]}))
    theta = np.array([0.5, 1.0, -1.0, 1.0, 0.0, -60.0])
    reverse, opposite = with_rewards_reversed(setup, theta)
    np.testing.assert_allclose(reverse, theta[[0, 1, 3, 2, 4, 5]], atol=1e-9)
    assert expit(opposite[1]) == pytest.approx(1 - expit(theta[1]))
    points = np.array(inward(setup, theta))
    np.testing.assert_allclose(points[:, :-1], np.tile(theta[:-1], (len(points), 1)), atol=1e-9)
    assert np.all(np.diff([-20, *points[:, -1], -4]) > 0)
    assert inward(setup, np.zeros(6)) == []


def test_levels_that_pay_nearly_alike_are_reversed_too():
    table = pd.DataFrame({"time": [3, 5, 9], "reward": [4.0, 7.0, 8.0]})
    setup = set_up(rr.IEM(3, law="gamma"), table)
    reverse, _ = with_rewards_reversed(setup, np.array([0.5, 1.0, -0.01, 0.01, -6.0]))
    np.testing.assert_allclose(reverse, [0.5, 1.0, 0.01, -0.01, -6.0], atol=1e-9)
    assert with_rewards_reversed(setup, np.array([0.5, 1.0, 0.2, 0.2, -6.0])) == []


def test_values_that_ran_out_together_can_come_back_along_their_ridge():
    model = rr.IEM(3, law="negative_binomial", frailty=True)
    setup = set_up(model, pd.DataFrame({"time": [3, 5, 9], "reward": [4, 9, 30]}))
    points = np.array(inward(setup, np.array([0.5, 1.0, 0.0, 0.3, -30.0, -34.0])))
    dispersion, frailty = points[points[:, -2] > -3, -2:].T
    assert np.isclose(dispersion - frailty, 4).any()


@pytest.mark.slow
def test_telcos_dispersion_and_frailty_come_back_from_the_boundary(data_dir):
    """With this seed, the screening sample sends both of them there."""
    load, model, best = optima.CASES["Telco, three contracts"]
    fit = rr.fit(model, load(), seed=2, progress=False)
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)


@pytest.mark.slow
def test_starts_that_agree_on_a_wrong_optimum_do_not_end_the_search(table, monkeypatch):
    wrong, right = (rr.fit(MODEL, table, init=x) for x in (WRONG, TRUTH))
    assert right.log_likelihood > wrong.log_likelihood + 50
    for name in "random", "central":
        monkeypatch.setattr(Starts, name, lambda _: wrong.theta)
    folds = rr.cross_validate(MODEL, table, folds=2, starts=2)
    for fit in rr.fit(MODEL, table), rr.fit_many(MODEL, [table], starts=2)[0], *folds.fits:
        assert fit.params["escalation"][1] > 2
        assert fit.optima.starts[0] == fit.optima.starts.sum()

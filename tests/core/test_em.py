"""The plain EM step, against counts over every path and against `fit`."""

import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logit

import rrdph_jax as rr
from rrdph_jax import core
from tests.support.references import iem_matrices, paths_of

NU, ETA, Q = 0.55, 0.6, np.array([0.7, 0.3])
TIME, TOTAL, EVENT = np.array([[1, 3, 4, 2], [0, 5, 2, 3], [1, 1, 0, 1]])


def one_step():
    choices = core.Choices(core.both(NU), core.both(ETA), core.both(Q))
    outcomes = jnp.asarray(TIME), jnp.asarray(TOTAL), jnp.asarray(EVENT > 0)
    return [pair[0] for pair in core.em_step(choices, *outcomes, max_time=4, max_total=5)]


def test_the_step_takes_the_expected_counts():
    chain = core.Chain(*iem_matrices(NU, ETA, 2))
    stays, ups, downs, visits, units = 0, 0, 0, 0, 0
    for time, total, event in zip(TIME, TOTAL, EVENT, strict=True):
        paths, chances = paths_of(chain, time, event)
        grid = np.indices((total + 1,) * time).reshape(time, -1).T
        pays = grid[grid.sum(1) == total]
        weights = chances[:, None] * np.prod(Q[paths, None] * (1 - Q[paths, None]) ** pays.T, 1)
        weights /= weights.sum()
        of_paths, at, moves = weights.sum(1), np.eye(2)[paths], np.diff(paths)
        # What follows the last visit: its exit, or for a censored row a stay or a move inward.
        top = paths[:, -1] == 1
        stayed = 0 if event else NU / chain.transition.sum(1)[paths[:, -1]]
        stays += of_paths @ ((moves == 0).sum(1) + stayed)
        ups += of_paths @ ((moves == 1).sum(1) + (top == event) * (1 - stayed))
        downs += of_paths @ ((moves == -1).sum(1) + (top != event) * (1 - stayed))
        visits += of_paths @ at.sum(1)
        units += np.einsum("pk,kt,ptj->j", weights, pays, at)
    expected = stays / (stays + ups + downs), ups / (ups + downs), visits / (visits + units)
    np.testing.assert_allclose(np.hstack(one_step()), np.hstack(expected), rtol=1e-11)


def test_a_fit_takes_the_same_step():
    data = rr.read_observations({"time": TIME, "reward": TOTAL, "event": EVENT}, event="event")
    start = {"inertia": [logit(NU)], "escalation": [logit(ETA)], "reward": logit(Q)}
    fit = rr.fit(rr.IEM(2), data, "em", start, accelerate=False, tol=0, max_iter=1)
    np.testing.assert_allclose(expit(fit.theta), np.hstack(one_step()), rtol=1e-10)

"""Each visit's expected reward, against a sum over every path and every split of the total."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rrdph_jax.analysis.paths import by_inversion, hidden_path
from tests.analysis.test_forecasts import CASES, certain
from tests.support.references import paths_of

ROW = {"x": 1, "z": 0}


def enumerated(fit, time, total, event):
    dist = fit.distribution(ROW)
    paths, weights = paths_of(dist, time, event)
    splits = np.array(
        [x for x in itertools.product(range(total + 1), repeat=time) if sum(x) == total]
    )
    law, least = dist.reward_law.without_least()
    if fit.model.frailty:
        # Poisson counts given their sum do not depend on the frailty, which only weighs the paths.
        means, h = np.asarray(law.means)[paths], np.exp(1.8)
        weights = weights * stats.nbinom.pmf(total, h, h / (h + means.sum(1)))
        return total * weights @ (means / means.sum(1, keepdims=True)) / weights.sum()
    pmf = np.exp(np.asarray(law.log_pmf_table(total + 1)))
    drawn = splits - least
    chances = weights @ np.where(drawn < 0, 0, pmf[paths[:, None], drawn.clip(0)]).prod(2)
    return chances @ splits / chances.sum()


@pytest.mark.parametrize("case", list(CASES)[:5])
def test_against_every_path(small_fit, case):
    fit = certain(small_fit, case)
    total = 2 if case == "bernoulli" else 11
    rows = pd.DataFrame({"time": 4, "reward": [total, total, None], "event": [1, 0, 0], **ROW})
    path = fit.reward_path(rows)
    assert path.index.equals(fit.state_probabilities(rows).index)
    for row, event in enumerate([True, False]):
        np.testing.assert_allclose(path[row], enumerated(fit, 4, total, event), rtol=1e-6)
    dist = fit.distribution(ROW)
    paths, weights = paths_of(dist, 4, False)
    expected = weights @ np.asarray(dist.reward_law.mean())[paths] / weights.sum()
    np.testing.assert_allclose(path[2], expected, rtol=1e-6)


@pytest.mark.parametrize("cost", [1e-9, 1e9])
def test_the_exact_routes_agree(small_fit, monkeypatch, cost):
    fit = certain(small_fit, "geometric")
    monkeypatch.setattr(by_inversion, "_TOLERANCE", 0)
    monkeypatch.setattr(by_inversion, "_MOST_CELLS", cost)
    path = fit.reward_path({"time": [4], "reward": [11], "event": [1], "x": [1], "z": [0]})
    np.testing.assert_allclose(path, enumerated(fit, 4, 11, True), rtol=1e-9)


def test_a_path_says_what_it_rests_on(small_fit, caplog):
    hidden_path._log_once.cache_clear()
    rows = {"x": [0], "time": [3], "reward": [10**7], "event": [True]}
    path, levels = small_fit.reward_path(rows), small_fit.state_probabilities(rows)
    assert path.sum() == pytest.approx(1e7)
    assert caplog.messages == [path.attrs["note"]] == [levels.attrs["note"]]
    assert "rests on the model's structure" in caplog.text

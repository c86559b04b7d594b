import dataclasses
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.fitting import bootstrap
from rrdph_jax.inference.uncertainty.standard_errors import BOUNDARY
from rrdph_jax.models import replicates
from rrdph_jax.results.resampling import Bootstrap
from tests.support.examples import SMALL_MODEL, small_table

SLOPES = [("inertia", "x"), ("escalation", "x")]


def read(table):
    return rr.read_observations(table, event="event", weights="n" if "n" in table else None)


def counted_table():
    return pd.DataFrame(small_table()).value_counts().rename("n").reset_index()


@pytest.fixture(scope="module")
def usual(small_fit):
    return rr.bootstrap(small_fit, replicates=3, seed=2**64 + 5)


@pytest.mark.parametrize(
    ("rare", "common", "lost", "named"),
    [("z", "m", [1], "g = 'z'"), ("a", "m", [0, 1], "g = 'a'"), (1, 0, [1], "g = 1")],
    ids=["a category", "the reference", "a number"],
)
def test_a_replicate_that_lacks_a_category_is_left_out(rare, common, lost, named):
    """With one level, each group's inertia is the logit of one less its ends a visit."""
    time = np.append(5, np.random.default_rng(0).geometric(0.3, 29))
    table = {"time": time, "g": [rare] + [common] * 29}
    fit = rr.fit(rr.IEM(1, "g"), rr.read_observations(table, reward=None), starts=1)
    counts = np.random.default_rng(0).multinomial(30, np.full(30, 1 / 30), 12)
    has_it = counts[:, 0] > 0
    with pytest.warns(rr.FitWarning, match=f"lack are {named} in {np.sum(~has_it)}"):
        result = rr.bootstrap(fit, replicates=12)

    of_common = np.log(counts[:, 1:] @ (time[1:] - 1) / counts[:, 1:].sum(1))
    of_rare = np.full(12, np.log(4))
    first, second = (of_rare, of_common) if rare < common else (of_common, of_rare)
    wanted = np.column_stack([first, second - first])
    wanted[np.ix_(~has_it, lost)] = np.nan
    np.testing.assert_allclose(result.params["inertia"], wanted, atol=1e-4)
    summary = result.summary(0.8)
    np.testing.assert_allclose(summary.std_error[:2], np.nanstd(wanted, 0, ddof=1), atol=1e-4)
    np.testing.assert_allclose(summary.lower[:2], np.nanquantile(wanted, 0.1, 0), atol=1e-4)
    assert list(summary.replicates) == [*np.isfinite(wanted).sum(0), 0, 0]


def test_an_end_that_falls_on_the_boundary_is_open(small_fit):
    def replicate(slope):
        theta = small_fit.theta.copy()
        theta[3] = slope
        edge = np.linalg.solve(small_fit.structure.basis, np.eye(6)[:, 3:4])
        unsound = {BOUNDARY: edge / np.linalg.norm(edge) * (slope > 10)}
        structure = small_fit.structure._replace(unsound=unsound)
        return dataclasses.replace(small_fit, theta=theta, structure=structure)

    result = Bootstrap(small_fit, [replicate(slope) for slope in (0, 1, 2, 3, 20)])
    wide, narrow = (result.summary(level).loc["escalation", "x"] for level in (0.9, 0.5))
    assert [wide.lower, wide.upper, wide.on_boundary] == pytest.approx([0.2, np.inf, 1])
    assert [narrow.lower, narrow.upper] == [1, 3]
    assert "lower bound: escalation [x] in 1" in next(bootstrap._about_boundary(result))
    around_infinity = Bootstrap(replicate(20), list(result)).summary()
    assert list(np.flatnonzero(around_infinity.std_error.isna())) == [3]


def test_the_origin_and_rows_of_weight_0_change_no_replicate(usual):
    table = pd.DataFrame(small_table()).assign(n=1)
    table = pd.concat([table, table.head(2).assign(n=0)], ignore_index=True)
    fit = rr.fit(SMALL_MODEL, read(table.assign(x=1.6e9 + 60 * table.x)), starts=2)
    summary = rr.bootstrap(fit, replicates=3, seed=2**64 + 5).summary()
    wanted = usual.summary().loc[SLOPES, :"upper"]
    np.testing.assert_allclose(60 * summary.loc[SLOPES, :"upper"], wanted, atol=1e-4)


def test_a_loaded_fit_has_the_same_replicates(usual, small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.json")
    result = rr.bootstrap(rr.load(tmp_path / "fit.json"), small_table(), 3, seed=2**64 + 5)
    pd.testing.assert_frame_equal(result.summary(), usual.summary(), check_exact=True)


@pytest.mark.slow
def test_large_resamples_are_not_kept(small_fit, monkeypatch):
    kept = rr.bootstrap(small_fit, replicates=1)
    monkeypatch.setattr(bootstrap, "_MOST_ROWS", 1)
    result = rr.bootstrap(small_fit, replicates=2)
    assert [fit.data for fit in result] == [None, None]
    assert result.log_likelihood[0] == kept.log_likelihood[0] != result.log_likelihood[1]
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(result[0])).summary(), kept[0].summary()
    )


def outcomes(rows):
    columns = {"time": rows.time, "reward": rows.reward, "event": rows.event, "n": rows.weights}
    table = pd.DataFrame(columns | {"x": rows.covariates.x.to_numpy()})
    return table.groupby(["x", "time", "reward", "event"]).n.sum()


def redrawn(fit, rows):
    return replicates.redraw(fit.family, fit.theta, fit.held, rows, np.random.default_rng(0))


def test_weighted_rows_draw_the_outcomes_of_their_subjects(small_fit):
    table = counted_table()
    unused = table.head(1).assign(n=0, time=2, event=False)
    weighted = read(pd.concat([unused, table], ignore_index=True))
    expanded = read(table.loc[table.index.repeat(table.n)].drop(columns="n"))
    found, wanted = (outcomes(redrawn(small_fit, rows)) for rows in (weighted, expanded))
    pd.testing.assert_series_equal(found, wanted)


def test_weighted_cases_vary_as_their_subjects_do():
    rows = read(counted_table())
    rng = np.random.default_rng(0)
    samples = [bootstrap._cases(rows, rng) for _ in range(400)]
    means = [np.average(sample.time, weights=sample.weights) for sample in samples]
    assert np.std(means) == pytest.approx(small_table()["time"].std() / 20, rel=0.12)


def test_many_subjects_are_drawn_in_bounded_memory(small_fit, monkeypatch):
    monkeypatch.setattr(replicates, "_SUBJECTS_AT_ONCE", 2000)
    rows = read(
        {"x": [1, 1], "time": [10, 10], "reward": [0, 0], "event": [True, False], "n": [1e5, 2000]}
    )
    redrawn(small_fit, rows.with_weights([1999, 1]))  # compiles
    tracemalloc.start()
    drawn = redrawn(small_fit, rows)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 30 * rows.n_obs
    assert drawn.n_obs == rows.n_obs
    at_once = drawn.weights[(drawn.time == 1) & drawn.event].sum() / rows.n_obs
    stay, up = (1 / (1 + np.exp(-small_fit.params[b].sum())) for b in ("inertia", "escalation"))
    assert at_once == pytest.approx((1 - stay) * (1 - up), abs=0.005)


def test_too_many_subjects_are_refused(small_fit):
    table = counted_table()
    fit = rr.fit(SMALL_MODEL, read(table.assign(n=table.n * 10**6)), init=small_fit.params)
    with pytest.raises(rr.LimitError, match="400,000,000 subjects"):
        rr.bootstrap(fit, kind="parametric")

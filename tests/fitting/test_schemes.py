"""Rows with an exit side, a late entry or a deadline."""

import dataclasses
import itertools

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import rrdph_jax as rr
from rrdph_jax.analysis.checks.curves import expected_endings, observed_endings
from rrdph_jax.models.replicates import redraw
from rrdph_jax.models.setup import set_up
from rrdph_jax.results.storage.digests import fingerprint
from tests.support.references import differences, iem_matrices, paths_of

COLUMNS = {name: name for name in ("event", "exit", "entry", "deadline")}
MODEL = rr.IEM(2, law="poisson", initial="free")
TRUTH = {"inertia": [0.8], "escalation": [-0.3], "initial": [-0.6], "reward": [0.0, 1.8]}
GOOD = {"time": 5, "reward": 3, "event": 1, "exit": "top", "entry": 2, "deadline": 9}


def collected(n, seed=0):
    """Subjects of whom only those within their windows are kept. Some without one are censored."""
    rng = np.random.default_rng(seed)
    table = rr.simulate(MODEL, TRUTH, n, seed, exits=True)
    table["entry"] = rng.integers(0, 4, n)
    table["deadline"] = table.entry + rng.choice([3, 8, np.inf], n)
    table = table.query("entry < time <= deadline")
    running = (table.time > table.entry + 9).to_numpy()
    table = table.assign(event=~running, time=np.minimum(table.time, table.entry + 9))
    return table.assign(reward=table.reward.mask(running), exit=table.exit.mask(running))


@pytest.fixture(scope="module")
def fit():
    return rr.fit(MODEL, rr.read_observations(collected(1500), **COLUMNS), starts=3, progress=False)


@pytest.fixture(scope="module")
def true_fit(fit):
    return dataclasses.replace(fit, theta=fit.family.flatten(TRUTH))


@pytest.mark.parametrize(
    ("changes", "column", "message"),
    [
        ({"entry": 5}, "entry", "5 is not below the row's time"),
        ({"deadline": 4}, "deadline", "4 is below the row's time"),
        ({"event": 0, "exit": None}, "deadline", "had ended, but the row is censored"),
        ({"event": 0, "deadline": None}, "exit", "how the subject ended, but the row is censored"),
        ({"exit": "left"}, "exit", "not one of top/bottom, 1/0"),
        ({"entry": 1.5}, "entry", "not a whole number"),
        ({"deadline": -1}, "deadline", "negative"),
    ],
)
def test_a_contradiction_names_its_row(changes, column, message):
    with pytest.raises(rr.DataError, match=f"Column '{column}', row 2: .*{message}"):
        rr.read_observations(pd.DataFrame([GOOD, GOOD | changes]), **COLUMNS)


@pytest.mark.parametrize(
    "words", [("TOP", " Bottom"), ("True", "false"), ("1", "0"), ("1.0", "0.0"), ("y", "No")]
)
def test_every_spelling_is_read(tmp_path, words):
    lines = [f"5,3,1,{words[0]},2,9", f"5,3,1,{words[1]},0,inf", "5,3,0,,,", "5,3,1,NA,NA,NA"]
    (tmp_path / "rows.csv").write_text("\n".join([",".join(GOOD), *lines]))
    data = rr.read_observations(tmp_path / "rows.csv", **COLUMNS)
    assert data.exit.tolist() == [2, 1, 0, 0]
    assert data.entry.tolist() == [2, 0, 0, 0]
    assert data.deadline.tolist() == [9, np.inf, np.inf, np.inf]


def test_what_a_model_cannot_take_is_refused():
    data = rr.read_observations(pd.DataFrame([GOOD]), **COLUMNS)
    with pytest.raises(
        rr.DataError, match=r'row 1\b.*6 visits to leave at the top.*initial="free"'
    ):
        rr.fit(rr.IEM(6), data)
    with pytest.raises(rr.DataError, match="Only an IEM has a bottom and a top"):
        rr.fit(rr.coxian(2), data)


@pytest.mark.slow
def test_tiny_divisors_keep_their_digits():
    """Without a reward, a row's probability is P(time) / P(entry < time <= deadline)."""
    rows = pd.DataFrame({"time": [4003, 5, 1500], "entry": [4000, 2, 1499], "x": [0, 1, 0]})
    rows["deadline"] = [4010, 7, None]
    data = rr.read_observations(rows, reward=None, entry="entry", deadline="deadline")
    likelihood = rr.Likelihood(rr.IEM(2, "x", reward_model="constant", law="poisson"), data)

    def found(logits):
        return likelihood.pointwise({"inertia": logits[:2], "escalation": logits[2], "reward": 0.0})

    def exact(logits):
        for time, entry, x, deadline in rows.itertuples(index=False):
            stay, up = (1 / (1 + mpmath.exp(-v)) for v in (logits[0] + x * logits[1], logits[2]))
            moves = mpmath.matrix([[stay, (1 - stay) * up], [(1 - stay) * (1 - up), stay]])
            ends = time - 1, time, entry, 10**9 if np.isnan(deadline) else int(deadline)
            before, after, entered, outlasting = (sum((moves**t)[0, :]) for t in ends)
            yield float(mpmath.log((before - after) / (entered - outlasting)))

    # The second row's divisor is about 1e-200 for want of exits, and the first's 1e-500.
    logits = np.array([0.0, 460.0, 0.4])
    with mpmath.workdps(260):
        np.testing.assert_allclose(found(logits), list(exact(logits)), atol=1e-9, rtol=0)
        expected = differences(lambda x: sum(exact(x)), logits)
    np.testing.assert_allclose(jax.grad(lambda x: found(x).sum())(logits), expected, atol=1e-7)


def test_a_declared_scheme_gives_the_truth_and_normal_residuals(fit):
    assert fit.converged
    scores = (fit.theta - fit.family.flatten(TRUTH)) / np.concatenate(list(fit.std_errors.values()))
    assert np.abs(scores).max() < 3.5
    for _, residuals in rr.quantile_residuals(fit).items():
        assert stats.kstest(residuals.dropna(), "norm").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["serial", "parallel"])
def test_em_never_descends_and_meets_mle(fit, schedule):
    model = rr.IEM(2, reward_model="linear")
    data = rr.read_observations(fit.data.covariates.query("time > 1 or exit != 'top'"), **COLUMNS)
    options = {"starts": 1, "schedule": schedule, "progress": False}
    by_em = rr.fit(model, data, "em", accelerate=False, **options)
    assert np.diff(by_em.trace).min() > -1e-9
    assert by_em.log_likelihood == pytest.approx(
        rr.fit(model, data, starts=1).log_likelihood, abs=1e-4
    )


def test_the_hidden_path_and_the_forecasts_know_the_sides(true_fit):
    dist = true_fit.distribution()
    paths, weights = paths_of(dist, 4)
    weights *= stats.poisson.pmf(9, np.exp(TRUTH["reward"])[paths].sum(1)) * (paths[:, -1] == 0)
    row = {"time": [4], "reward": [9], "event": [1], "exit": ["bottom"]}
    expected = [np.bincount(step, weights / weights.sum(), 2) for step in paths.T]
    np.testing.assert_allclose(true_fit.state_probabilities(row), expected, atol=1e-12)
    assert true_fit.exit_probabilities(row).bottom[0] == 1

    by_time = (paths_of(dist, time) for time in range(1, 5))
    incidence = np.cumsum([np.bincount(path[:, -1], p, 2) for path, p in by_time], axis=0)
    curves = true_fit.predict_survival(times=[1, 2, 3, 4, 900], exits=True)
    np.testing.assert_allclose(curves[["bottom_incidence", "top_incidence"]][:4], incidence)
    new = true_fit.predict().iloc[0]
    assert new.top_probability == pytest.approx(curves.top_incidence.iloc[-1])
    assert new.top_probability_lower < new.top_probability < new.top_probability_upper


@pytest.mark.parametrize(("entry", "deadline"), [(1, 6), (150, 153), (200, np.inf)])
def test_subjects_are_drawn_within_their_windows(entry, deadline):
    """The last two are far too rare to find by trying again."""
    params = {"inertia": [0.0], "escalation": [1.0], "reward": [0.0, 0.0, 0.0]}
    bounds = pd.DataFrame({"a": entry, "b": deadline}, range(3000))
    table = rr.simulate(rr.IEM(3), params, bounds, exits=True, entry="a", deadline="b")
    initial, moves, exit = iem_matrices(0.5, 1 / (1 + np.exp(-1)), 3)
    times = range(entry + 1, int(min(deadline, entry + 300)) + 1)
    chances = np.array([initial @ np.linalg.matrix_power(moves, t - 1) * exit for t in times])
    cells = itertools.product(times[:3], ["bottom", "top"])
    counts = [np.sum((table.time == time) & (table.exit == side)) for time, side in cells]
    expected = 3000 * chances[:3, [0, 2]].ravel() / chances.sum()
    assert table.time.between(entry + 1, deadline).all()
    assert (np.abs(counts - expected) <= 4 * np.sqrt(expected)).all()


def test_redrawn_rows_keep_their_scheme(true_fit):
    rows = true_fit.data
    drawn = redraw(true_fit.family, true_fit.theta, true_fit.held, rows, np.random.default_rng(0))
    assert np.all((drawn.time > rows.entry) & (drawn.time <= rows.deadline))
    assert np.array_equal(drawn.exit > 0, drawn.event)
    assert drawn.event[np.isfinite(rows.deadline)].all()
    assert stats.ks_2samp(drawn.time, rows.time).pvalue > 0.01
    assert np.mean(drawn.exit == 2) == pytest.approx(np.mean(rows.exit == 2), abs=0.07)


def test_the_estimates_of_incidence():
    rows = {"time": [2, 3, 3, 4], "event": [1, 1, 0, 1], "entry": [0, 0, 2, 3]}
    rows["exit"] = ["top", "bottom", None, "top"]
    data = rr.read_observations(rows, reward=None, event="event", exit="exit", entry="entry")
    times, survival, incidence = observed_endings(data)
    assert times.tolist() == [0, 2, 3, 4]
    np.testing.assert_allclose(survival, [1, 0.5, 0.25, 0])
    np.testing.assert_allclose(incidence, [[0, 0], [0, 0.5], [0.25, 0.5], [0.25, 0.75]])


def test_fitted_curves_follow_the_estimates_under_the_truth(true_fit):
    rows = rr.read_observations(collected(60_000, seed=1), **COLUMNS)
    fitted = expected_endings(true_fit, rows, by_side=True)
    # Censoring thins out those without a deadline from step 10 on.
    np.testing.assert_allclose(
        observed_endings(rows).incidence[:9], fitted.incidence[:9], atol=0.012
    )
    ax = rr.plot_incidence(true_fit, rows, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), fitted.incidence[:, 1])


def test_a_saved_fit_keeps_its_scheme_and_compares_only_with_its_like(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = rr.load(tmp_path / "fit.json")
    assert loaded.score(fit.data.covariates) * fit.n_obs == pytest.approx(fit.log_likelihood)
    assert not fit.report(tmp_path / "fit.html").misfits
    assert "Aalen-Johansen" in (tmp_path / "fit.html").read_text()
    blank = fit.data.covariates.assign(blank=None)
    rows = (rr.read_observations(blank, **COLUMNS | {"exit": x}) for x in (None, "blank"))
    prints = {fingerprint(set_up(MODEL, data)) for data in rows}
    assert len(prints | {fit.fingerprint}) == 3

"""Moves that change with age, against every path listed and against lives drawn visit by visit."""

import functools
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from scipy import stats
from scipy.special import expit

import rrdph_jax as rr

LAST = 4
INERTIA, ESCALATION = f"x * log(step({LAST}))", "step()"
MODEL = rr.IEM(2, INERTIA, ESCALATION, law="poisson", reward_effects="z")
TRUTH = {
    "inertia": [0.2, 0.6, 0.8, -1.1],
    "escalation": [0.9, -0.3],
    "reward": [0.3, 1.5],
    "reward_effects": [0.4],
}


def moves(x, visit):
    """The chances of going down, staying and going up after a visit."""
    s = np.minimum(visit, LAST)
    stay, up = expit(0.2 + 0.6 * x + (0.8 - 1.1 * x) * np.log(s)), expit(0.9 - 0.3 * s)
    return np.array([(1 - stay) * (1 - up), stay + 0 * up, (1 - stay) * up])


def means(levels, z):
    return np.exp(np.array(TRUTH["reward"])[levels] + 0.4 * z)


def paths(x, time, event, side=None):
    """Each path of levels with its chance. `x` may have a value for each visit."""
    x = np.broadcast_to(x, time)
    for rest in itertools.product((0, 1), repeat=time - 1):
        path = np.array([0, *rest])
        chance = np.prod([moves(x[s], s + 1)[1 + path[s + 1] - path[s]] for s in range(time - 1)])
        exit = moves(x[-1], time)[2 * path[-1]]
        yield path, chance * (exit * (side in (None, path[-1])) if event else 1 - exit)


def chance_of(row, side=None):
    pay = (
        (lambda _: 1) if np.isnan(row.reward) else functools.partial(stats.poisson.pmf, row.reward)
    )
    return sum(
        p * pay(means(path, row.z).sum()) for path, p in paths(row.x, row.time, row.event, side)
    )


def lives(x, z, n=200_000, steps=150, seed=0):
    """The level (or -1 and 2, past either end) and the pay at each step."""
    rng, level, levels = np.random.default_rng(seed), np.zeros(n, int), []
    for visit in range(1, steps + 1):
        levels.append(level)
        own = x(visit) if callable(x) else x
        step = (rng.random(n)[:, None] > np.cumsum(moves(own, visit))[:2]).sum(1) - 1
        level = np.where((level == 0) | (level == 1), level + step, level)
    levels = np.transpose(levels)
    alive = (levels == 0) | (levels == 1)
    return levels, alive, rng.poisson(means(levels.clip(0, 1), z) * alive)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    time = np.resize(np.arange(1, 8), 28)
    table = pd.DataFrame({"x": rng.integers(0, 2, 28), "z": rng.integers(-1, 2, 28), "time": time})
    paid = np.where(np.arange(28) % 9, rng.poisson(2.5 * time), np.nan)
    return table.assign(reward=paid, event=rng.random(28) < 0.6)


@pytest.fixture(scope="module")
def known(rows):
    return rr.fit(MODEL, rr.read_observations(rows, event="event"), init=TRUTH, fixed=TRUTH)


def readings(rows, every):
    """The rows as histories, whose x changes after step 2."""
    parts = []
    for k, row in enumerate(rows.itertuples()):
        time = np.unique([*range(every, row.time, every), row.time])
        paid = np.where((np.arange(len(time)) + k) % 5, (time * 7 + k) % 6, np.nan)
        own = {"time": time, "reward": paid, "x": (row.x + (time > 2)) % 2, "z": row.z}
        parts.append(pd.DataFrame(own).assign(id=k, event=row.event))
    return pd.concat(parts, ignore_index=True)


def histories_paths(own):
    steps = np.diff(own.time, prepend=0)
    for path, chance in paths(np.repeat(own.x.to_numpy(), steps), steps.sum(), own.event.iloc[0]):
        paid = np.add.reduceat(means(path, own.z.iloc[0]), own.time - steps)
        yield path, chance * np.nanprod(stats.poisson.pmf(own.reward, paid))


def test_totals_and_their_gradient(rows):
    likelihood = rr.Likelihood(MODEL, rr.read_observations(rows, event="event"))
    expected = np.log([chance_of(row) for row in rows.itertuples()])
    np.testing.assert_allclose(likelihood.pointwise(TRUTH), expected, rtol=1e-11)
    at = {block: np.array(x) for block, x in TRUTH.items()}
    slopes, way = jax.grad(likelihood)(at), jax.tree.map(lambda x: np.cos(7 * x), at)
    up, down = (jax.tree.map(lambda x, d, h=h: x + h * d, at, way) for h in (1e-5, -1e-5))
    change = (likelihood.pointwise(up) - likelihood.pointwise(down)).sum() / 2e-5
    assert sum(slopes[x] @ way[x] for x in at) == pytest.approx(float(change), rel=1e-7)


@pytest.mark.parametrize("schedule", ["serial", pytest.param("parallel", marks=pytest.mark.slow)])
def test_exits_entries_and_deadlines(rows, schedule):
    side = np.where(rows.event & (rows.time > 1), rows.index % 2, -1)
    table = rows.assign(
        exit=np.array(["bottom", "top", None])[side],
        entry=(rows.time - 1) * (rows.index % 3 == 0),
        deadline=np.where(rows.event & (rows.index % 4 < 2), rows.time + 2, np.inf),
    )
    data = rr.read_observations(
        table, event="event", exit="exit", entry="entry", deadline="deadline"
    )

    def outlasts(x, time):
        return 0 if np.isinf(time) else sum(p for _, p in paths(x, int(time), False)) if time else 1

    expected = [
        chance_of(x, None if s < 0 else s) / (outlasts(x.x, x.entry) - outlasts(x.x, x.deadline))
        for x, s in zip(table.itertuples(), side, strict=True)
    ]
    found = rr.Likelihood(MODEL, data, schedule=schedule).pointwise(TRUTH)
    np.testing.assert_allclose(found, np.log(expected), rtol=1e-10)


@pytest.mark.parametrize("every", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_histories_and_their_paths(rows, every):
    table = readings(rows, every)
    data = rr.read_observations(table, subject="id", event="event", cumulative=False)
    model = rr.IEM(2, INERTIA, "time", law="poisson", reward_effects="z")
    fit = rr.fit(model, data, init=TRUTH, fixed=TRUTH)
    assert fit.model == MODEL
    listed = [list(zip(*histories_paths(own), strict=True)) for _, own in table.groupby("id")]
    assert fit.log_likelihood == pytest.approx(sum(np.log(sum(p)) for _, p in listed), abs=1e-9)
    at_top = np.hstack([np.average(each, axis=0, weights=p) for each, p in listed])
    np.testing.assert_allclose(fit.state_probabilities()["state 2"], at_top, atol=1e-10)
    for (_, best), (each, p) in zip(fit.most_likely_path().groupby("subject"), listed, strict=True):
        assert np.all(each == best.to_numpy() - 1, axis=1) @ p == pytest.approx(max(p), rel=1e-9)
    # What lies ahead follows from the last level and the moves from then on.
    for (_, own), (each, p) in list(zip(table.groupby("id"), listed, strict=True))[:8]:
        if not own.event.iloc[0]:
            top, time, x = np.average(each, axis=0, weights=p)[-1], own.time.max(), own.x.iloc[-1]
            down, stay, up = moves(x, time)
            next_top = (1 - top) * up / (1 - down) + top * stay / (1 - up)
            ending = moves(x, time + 1)[[0, 2]] @ [1 - next_top, next_top]
            found = fit.forecast(own, horizon=1, draws=0).subjects.end_probability.item()
            assert found == pytest.approx(ending, rel=1e-9)


@pytest.mark.slow
def test_any_law_with_a_reading_at_each_step_and_constant_ones_on_totals(rows):
    table, moving = readings(rows, 1), {x: TRUTH[x] for x in ("inertia", "escalation")}
    data = rr.read_observations(table, subject="id", event="event", cumulative=False)
    logits = np.array([-0.5, -1.5])

    def of_history(own):
        each = paths(own.x.to_numpy(), len(own), own.event.iloc[0])
        return sum(
            p * np.nanprod(stats.geom.pmf(own.reward + 1, expit(logits[x]))) for x, p in each
        )

    found = rr.Likelihood(rr.IEM(2, INERTIA, ESCALATION), data).pointwise(
        moving | {"reward": logits}
    )
    np.testing.assert_allclose(np.exp(found), [of_history(x) for _, x in table.groupby("id")])

    totals, params = rr.read_observations(rows, event="event"), moving | {"reward": [-1.0]}
    fit = rr.fit(rr.IEM(2, INERTIA, ESCALATION, "constant"), totals, init=params, fixed=params)
    times = [chance_of(row._replace(reward=np.nan)) for row in rows.itertuples()]
    paid = np.nan_to_num(stats.nbinom.pmf(rows.reward, rows.time, expit(-1)), nan=1)
    np.testing.assert_allclose(np.exp(fit.log_prob()), times * paid)
    ahead = fit.predict_remaining(level=None)
    np.testing.assert_allclose(ahead.expected_reward, np.e * ahead.expected_time)
    assert rr.quantile_residuals(fit).count().tolist() == [28, rows.reward.count()]


@pytest.mark.slow
def test_free_means_take_totals_but_for_their_residuals(rows):
    model = rr.IEM(2, INERTIA, ESCALATION, "free", "poisson", reward_effects="z")
    fit = rr.fit(model, rr.read_observations(rows, event="event"), init=TRUTH, fixed=TRUTH)
    np.testing.assert_allclose(np.exp(fit.log_prob()), list(map(chance_of, rows.itertuples())))
    same = rr.fit(MODEL, fit.data, init=TRUTH, fixed=TRUTH)
    for answer in (
        lambda x: x.reward_path(),
        lambda x: x.most_likely_path(),
        lambda x: x.predict_remaining(level=None),
        lambda x: x.check().rewards,
        lambda x: x.predict({"x": [0, 1], "z": 1}, quantiles=[0.5, 0.9], level=None),
    ):
        np.testing.assert_allclose(answer(fit), answer(same), rtol=1e-8)
    with pytest.raises(rr.ParameterError, match=r"additive or constant.*at each step"):
        rr.quantile_residuals(fit)


def test_paths_from_totals(rows, known):
    listed = [
        [
            (path, p * np.nan_to_num(stats.poisson.pmf(x.reward, means(path, x.z).sum()), nan=1))
            for path, p in paths(x.x, x.time, x.event)
        ]
        for x in rows.itertuples()
    ]
    listed = [list(zip(*own, strict=True)) for own in listed]
    at_top = [np.average(each, axis=0, weights=p) for each, p in listed]
    np.testing.assert_allclose(
        known.state_probabilities()["state 2"], np.hstack(at_top), atol=1e-10
    )
    best = np.hstack([each[np.argmax(p)] for each, p in listed])
    np.testing.assert_array_equal(known.most_likely_path() - 1, best)
    left_at_top = np.array([x[-1] for x in at_top])[rows.event]
    np.testing.assert_allclose(known.exit_probabilities().top[rows.event], left_at_top, atol=1e-10)


def test_predictions_for_a_new_subject(known):
    levels, alive, pay = lives(1, 1)
    time, total, shares = alive.sum(1), pay.sum(1), [0.3, 0.6, 0.97]
    new = {"x": [1], "z": [1]}
    found = known.predict(new, quantiles=shares, level=None, exits=True).iloc[0]
    expected = time.mean(), total.mean(), np.mean(levels[:, -1] == 2)
    names = ["expected_time", "expected_reward", "top_probability"]
    np.testing.assert_allclose(found[names], expected, rtol=0.012)
    for name, values in ("time_q", time), ("reward_q", total):
        ends = found.filter(like=name).to_numpy()[:, None]
        assert np.all(np.mean(values <= ends, axis=1) > np.array(shares) - 0.003)
        assert np.all(np.mean(values < ends, axis=1) < np.array(shares) + 0.003)
    curves = known.predict_survival(new, [0, 2, 3, 9], level=None, exits=True)
    np.testing.assert_allclose(curves.survival, alive.mean(0)[[0, 2, 3, 9]], atol=0.003)
    np.testing.assert_allclose(
        curves.top_incidence, (levels == 2).mean(0)[[0, 2, 3, 9]], atol=0.003
    )
    with pytest.raises(rr.ParameterError, match="predict"):
        known.distribution(new)


@pytest.mark.parametrize("time", [0, 1, 5])
def test_forecasts_with_a_plan(known, time):
    """The subject's x is 0, then 1 from its second step from now, and 0 again from its fourth."""
    levels, alive, pay = lives(lambda s: int(time + 2 <= s < time + 4), 0, 400_000, 30)
    paid = 3 * time
    same = alive[:, time] & (pay[:, :time].sum(1) == paid)
    alive, worth = alive[same, time:], pay[same, time : time + 6] / 1.1 ** np.arange(1, 7)
    so_far = {"x": [0], "z": [0], "time": [time], "reward": [paid], "event": [False]}
    plan = {"x": {2: 1, 4: 0}}
    ahead = known.forecast(so_far, 6, 0.1, changes=plan, quantiles=[0.5, 0.9], draws=20_000)
    noise = 4 / np.sqrt(same.sum())
    expected = alive[:, :6].sum(1).mean(), worth.sum(1).mean(), 1 - alive[:, 6].mean()
    np.testing.assert_allclose(ahead.subjects.iloc[0, :3], expected, rtol=noise)
    np.testing.assert_allclose(ahead.steps.expected_running, alive[:, :6].mean(0), atol=noise / 2)
    np.testing.assert_allclose(ahead.steps.expected_reward, worth.mean(0), atol=3 * noise)
    assert ahead.steps.expected_reward.sum() == pytest.approx(ahead.total.expected_reward.item())
    assert ahead.draws["all"].mean() == pytest.approx(ahead.total.expected_reward.item(), rel=0.03)
    assert ahead.draws["all"].std() == pytest.approx(worth.sum(1).std(), rel=0.03 + noise)

    levels, alive, pay = lives(0, 0)
    same = alive[:, time] & (pay[:, :time].sum(1) == paid)
    rest = known.predict_remaining(so_far, horizon=2, level=None).iloc[0]
    expected = (
        alive[same, time:].sum(1).mean(),
        pay[same, time:].sum(1).mean(),
        1 - alive[same, time + 2].mean(),
    )
    np.testing.assert_allclose(rest, expected, rtol=6 / np.sqrt(same.sum()))
    top = known.exit_probabilities(so_far).top.item() if time else None
    assert top is None or top == pytest.approx(np.mean(levels[same, -1] == 2), abs=0.03)


def assert_drawn_alike(time, total, x=1, z=1, entry=0, deadline=np.inf):
    _, alive, pay = lives(x, z, 50_000)
    own = (alive.sum(1) > entry) & (alive.sum(1) <= deadline)
    assert stats.ks_2samp(time, alive[own].sum(1)).pvalue > 1e-3
    assert stats.ks_2samp(total, pay[own].sum(1)).pvalue > 1e-3


def test_simulations_and_their_residuals(known):
    alike = pd.DataFrame({"x": [1], "z": 1, "entry": 6, "deadline": 7}).iloc[[0] * 8000]
    alike = alike.reset_index(drop=True)
    whole = known.simulate(alike)
    assert_drawn_alike(whole.time, whole.reward)
    within = known.simulate(alike, entry="entry", deadline="deadline", seed=1)
    assert_drawn_alike(within.time, within.reward, entry=6, deadline=7)
    table = known.simulate(alike, readings=2)
    read = table.groupby("subject")
    assert_drawn_alike(read.time.max(), read.reward.sum())
    for data in whole[:3000].assign(event=True), rr.read_observations(table, subject="subject"):
        residuals = rr.quantile_residuals(known, data)
        assert stats.kstest(residuals.reward, "norm").pvalue > 1e-3
        firsts = residuals.time.groupby(level=0).first()
        assert stats.kstest(firsts, "norm").pvalue > 1e-3


@pytest.mark.slow
def test_a_bound_model_and_offsets(rows):
    data = rr.read_observations(rows, event="event")
    bound, likelihood = MODEL.bind(rows, max_time=9), rr.Likelihood(MODEL, data)
    expected = np.log([chance_of(row) for row in rows.itertuples()])
    np.testing.assert_allclose(bound.log_prob(TRUTH, bound.outcomes(data)), expected, rtol=1e-10)
    offsets = {"inertia": 0.6 * rows.x.to_numpy(), "reward_effects": 0.4 * rows.z.to_numpy()}
    without = TRUTH | {"inertia": [0.2, 0, 0.8, -1.1], "reward_effects": [0.0]}
    np.testing.assert_allclose(likelihood.pointwise(without, offsets), expected, rtol=1e-10)
    found = bound.log_prob(without, bound.outcomes(data), offsets)
    np.testing.assert_allclose(found, expected, rtol=1e-10)

    table = readings(rows, 1)
    data = rr.read_observations(table, subject="id", event="event", cumulative=False)
    bound = MODEL.bind(data, max_time=9, readings=1)
    expected = [sum(p for _, p in histories_paths(own)) for _, own in table.groupby("id")]
    np.testing.assert_allclose(np.exp(bound.log_prob(TRUTH, bound.outcomes(data))), expected)

    alike, key = pd.DataFrame({"x": np.ones(8000), "z": 1}), jax.random.key(0)
    assert_drawn_alike(*MODEL.bind(alike, max_time=60).sample(key, TRUTH)[:2])
    drawing = rr.numpyro_model(MODEL, alike.assign(time=1, reward=1), predictive=True)
    drawn = Predictive(drawing, {x: np.array([own]) for x, own in TRUTH.items()})(key)
    assert_drawn_alike(drawn["time"][0], drawn["reward"][0])


@pytest.mark.slow
def test_every_method_finds_the_truth_and_the_fit_is_saved(tmp_path):
    frame = pd.DataFrame({"x": np.arange(3000) % 2, "z": np.arange(3000) % 3 - 1})
    table = rr.simulate(MODEL, TRUTH, frame, seed=3)
    fit = rr.fit(MODEL, table, progress=False)
    for block, truth in TRUTH.items():
        assert np.all(np.abs(fit.params[block] - truth) < 3.5 * fit.std_errors[block])
    by_em = rr.fit(MODEL, table, "em", TRUTH)
    assert by_em.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    posterior = rr.sample_posterior(MODEL, table[:600], chains=2, draws=400, init=TRUTH)
    gaps = np.abs(posterior.params["inertia"] - TRUTH["inertia"])
    assert np.all(gaps < 3.5 * posterior.std_errors["inertia"])
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        rr.load(tmp_path / "fit.json").predict(frame[:6]), fit.predict(frame[:6])
    )
    assert not fit.check().misfits


def test_the_step_stops_at_the_longest_time_and_transforms_do_not_depend_on_the_data():
    model = rr.IEM(1, "bs(step(), df=4) + C(step() > 2)", "1", "constant", "poisson")
    params = {"inertia": [1, 0.5, -1, 2, -1.5, 0.3], "escalation": [0.0], "reward": [0.0]}
    table = {"time": [3, 3, 4, 10], "reward": [1, 2, 3, 4]}
    fit = rr.fit(model, table, init=params, fixed=params)
    lasting = fit.predict_survival(1, np.arange(15), level=None).survival.to_numpy()
    staying = lasting[1:] / lasting[:-1]
    np.testing.assert_allclose(staying[[0, 9, 13]], expit([1, -0.2, -0.2]))
    drawn = rr.simulate(model, params, 40_000, max_time=10)
    outlast = [np.mean((drawn.time > t) | ~drawn.event) for t in range(11)]
    np.testing.assert_allclose(outlast, lasting[:11], atol=0.01)
    assert drawn.time.max() == 10
    sides = rr.simulate(model, params, 50, exits=True, max_time=10)
    assert list(sides.exit != "") == list(sides.event)
    with pytest.raises(rr.ParameterError, match=r"step\(72\), or pass max_time"):
        rr.simulate(model, params, 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inertia": "step(0)"}, r"as in step\(72\)"),
        ({"inertia": "step(x)"}, "must be a number"),
        ({"inertia": "step(5)", "escalation": "step(6)"}, "one time"),
        ({"reward_effects": "log(step())"}, "not in reward_effects"),
    ],
)
def test_misuses_of_step_are_named(options, message):
    with pytest.raises(rr.FormulaError, match=message):
        rr.IEM(2, **options)

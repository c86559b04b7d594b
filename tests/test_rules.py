"""The four rules of the manual's page on data, across the entry points.

The model has one level and Poisson rewards, so that each right answer has a closed form.
"""

import dataclasses
import functools
import os

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import rrdph_jax as rr
from rrdph_jax.cli.app import main
from tests.results.test_arviz import posterior_of
from tests.support.examples import bills

MODEL = rr.IEM(1, law="poisson", reward_model="constant")
NAMES = {"time": "Month", "reward": "Billed", "event": "Left", "weights": "Count", "subject": "Who"}
SEEDS = [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2))]
ENTRY_POINTS = {
    "score": lambda fit, rows: fit.score(rows),
    "log_prob": lambda fit, rows: fit.log_prob(rows),
    "forecast": lambda fit, rows: fit.forecast(rows, horizon=3, draws=0).total,
    "predict_remaining": lambda fit, rows: fit.predict_remaining(rows, level=None),
    "reward_path": lambda fit, rows: fit.reward_path(rows),
    "residuals": lambda fit, rows: rr.quantile_residuals(fit, rows),
}


def ledger(seed):
    table = bills(seed).rename(columns=NAMES | {"id": "Who"})
    return table.assign(Count=table.Who.map(lambda x: 1 + int(x[1:]) % 3))


@functools.cache
def fitted():
    return rr.fit(MODEL, rr.read_observations(ledger(0), **NAMES), starts=1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("rules") / "fit.json"
    fitted().save(path)
    return path


def run(*words):
    with pytest.raises(SystemExit) as ending:
        main(list(map(str, words)))
    return ending.value.code or 0


def worth(fit, steps):
    """Of one running subject."""
    stay = jax.nn.sigmoid(fit.params["inertia"][0])
    return float(np.exp(fit.params["reward"][0]) * sum(stay**k for k in range(steps)))


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize("column", NAMES.values())
def test_a_later_table_is_read_alike_or_refused_by_name(entry, column, saved):
    answer, table = functools.partial(ENTRY_POINTS[entry], rr.load(saved)), ledger(len(column))
    expected = ENTRY_POINTS[entry](fitted(), rr.read_observations(table, **NAMES))
    np.testing.assert_allclose(answer(table.rename(columns={column: column.upper()})), expected)
    for lacking in table.drop(columns=column), table.rename(columns={column: "other"}):
        if column == "Count" and entry not in ("score", "forecast"):
            np.testing.assert_allclose(answer(lacking), expected)
            continue
        with pytest.raises(rr.DataError, match=f"no column '{column}'"):
            answer(lacking)


def test_the_command_line_refuses_it_too(saved, tmp_path, capsys):
    ledger(1).drop(columns="Left").to_csv(tmp_path / "t.csv", index=False)
    assert run("forecast", saved, tmp_path / "t.csv") == 2
    assert "'Left'" in capsys.readouterr().err


def test_a_table_from_a_pipe_is_read_once(saved, capsys):
    source, sink = os.pipe()
    os.write(sink, b"n\n4\n5\n")
    os.close(sink)
    assert run("predict", saved, f"/dev/fd/{source}") == 0
    os.close(source)
    assert [line[0] for line in capsys.readouterr().out.splitlines()] == ["n", "4", "5"]


def test_a_table_may_declare_that_its_rows_are_running_single_and_whole():
    totals = pd.DataFrame({"Month": [2, 5], "Billed": [9, 31]})
    declared = totals.assign(Left=False, Count=1, Who=[1, 2])
    new = {"Month": [0, 0], "Count": 1}
    for rows in declared, new:
        found = fitted().forecast(rows, horizon=1.5 * 2, draws=0).total.expected_reward
        assert found.item() == pytest.approx(2 * worth(fitted(), 3))


@pytest.mark.filterwarnings("ignore:.*comes after")
@pytest.mark.parametrize("delimiter", ["\t", ";"])
def test_a_fit_remembers_its_decimal_comma(delimiter, tmp_path):
    def file(name, cells):
        pd.DataFrame({"time": 3, "reward": cells}).to_csv(tmp_path / name, sep=delimiter)
        return tmp_path / name

    data = rr.read_observations(file("a.txt", ["1.204,50", "988,10"]), reward_unit=1)
    rr.fit(MODEL, data, fixed=fitted().params).save(tmp_path / "fit.json")
    ahead = rr.load(tmp_path / "fit.json").forecast(file("b.txt", ["1.234"]), horizon=1, draws=0)
    assert (
        ahead.subjects.ultimate_reward - ahead.subjects.expected_reward
    ).item() == pytest.approx(1234)


def test_rows_that_were_read_without_their_events_are_refused():
    rows = rr.read_observations(ledger(1), **NAMES | {"event": None})
    with pytest.raises(rr.DataError, match="event='Left'"):
        fitted().forecast(rows)


def test_a_fit_and_its_forecast_agree_on_who_is_running(tmp_path):
    table = bills(0).groupby("id").agg({"time": "max", "reward": "sum", "event": "last"})
    fit = rr.fit(MODEL, table, starts=1)
    assert jax.nn.sigmoid(-fit.params["inertia"][0]) == pytest.approx(
        table.event.sum() / table.time.sum(), rel=1e-4
    )
    for rows in None, table:
        assert fit.forecast(rows, horizon=2, draws=0).checks.running.item() == sum(~table.event)
    ended = rr.fit(MODEL, rr.read_observations(table, event=None), starts=1)
    assert ended.forecast(horizon=2, draws=0).checks.running.item() == 0
    ended.save(tmp_path / "fit.json")
    assert rr.load(tmp_path / "fit.json").score(table) == pytest.approx(ended.score())


LABELS = {
    "signed": lambda k: f"+999{k:04d}",
    "decimal": lambda k: f"410.{k:02d}0",
    "percent": lambda k: f"{k}%",
    "gaps": lambda k: ["NA", "null", "true", "None"][k] if k < 4 else str(k),
    "padded": lambda k: f"{k:03d}",
    "plain": str,
}


@pytest.mark.parametrize("kind", LABELS)
def test_a_label_comes_back_as_it_was_written(kind, saved, tmp_path):
    table = ledger(2)
    numbers = table.Who.str[1:].astype(int)
    table = table.assign(Who=numbers.map(LABELS[kind]), Group=(numbers % 5).map(LABELS[kind]))
    table.to_csv(file := tmp_path / "t.csv", index=False)
    for source in table, file:
        ahead = fitted().forecast(source, horizon=2, by="Group", draws=0)
        assert list(map(str, ahead.subjects.index)) == list(table.Who.unique())
        assert set(map(str, ahead.total.index)) == set(table.Group)
        assert rr.read_observations(source, **NAMES).index.equals(ahead.subjects.index)
    assert set(fitted().forecast(table, 1, by="Group", draws=0).total.index) == set(table.Group)
    assert list(fitted().log_prob(table).index) == list(table.Who.unique())

    def as_text(path):
        return pd.read_csv(path, dtype=str, keep_default_na=False)

    out = tmp_path / "out.csv"
    assert run("forecast", saved, file, "--horizon", 2, "--draws", 0, "--subjects", out) == 0
    assert as_text(out).Who.tolist() == list(table.Who.unique())
    assert run("predict", saved, file, "--output", out) == 0
    assert as_text(out)[["Who", "Group"]].equals(as_text(file)[["Who", "Group"]])


@pytest.mark.filterwarnings("ignore:.*comes after")
@pytest.mark.parametrize("seed", SEEDS)
def test_an_expectation_is_the_mean_of_its_draws(seed):
    posterior = posterior_of(fitted(), draws=30)
    noise = np.random.default_rng(seed).normal(0, [0.8, 0, 0.3], posterior.draws.shape)
    posterior = dataclasses.replace(posterior, draws=fitted().theta + noise)
    life = 1 + np.exp(posterior.samples["inertia"].ravel())
    pay = np.exp(posterior.samples["reward"].ravel())
    for table in posterior.predict(1), posterior.predict(1, level=None):
        found = table[["expected_time", "expected_reward"]].iloc[0]
        np.testing.assert_allclose(found, [life.mean(), np.mean(life * pay)])
    survival = posterior.predict_survival(1, [4]).survival.item()
    assert survival == pytest.approx(np.mean((1 - 1 / life) ** 4))
    rows = pd.DataFrame({"Month": 2, "Billed": 9, "Left": 0, "Count": 4, "Who": range(5)})
    ahead, each = posterior.forecast(rows, draws=1200), np.mean(life * pay)
    np.testing.assert_allclose(posterior.predict_remaining(rows).expected_reward, each)
    np.testing.assert_allclose(ahead.subjects.expected_reward, each)
    assert ahead.total.expected_reward.item() == pytest.approx(20 * each)
    assert ahead.steps.expected_reward.sum() == pytest.approx(20 * each)
    assert ahead.draws.mean().item() == pytest.approx(20 * each, rel=0.04)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_equivalent_table_gives_the_same_answers(seed, tmp_path):
    table = ledger(seed)
    copies = table.loc[table.index.repeat(table.Count)]
    copies = copies.assign(Who=copies.Who + "-" + copies.groupby(level=0).cumcount().astype(str))
    table.set_index("Who").to_parquet(tmp_path / "t.parquet")
    forms = [
        (table, {}),
        (table.sample(frac=1, random_state=seed), {}),
        (table.set_index(["Who", "Month"]), {}),
        (tmp_path / "t.parquet", {}),
        (copies.drop(columns="Count"), {"weights": None}),
        (table.assign(Billed=table.groupby("Who").Billed.cumsum()), {"cumulative": True}),
    ]
    last = table.groupby("Who").last()
    for source, options in forms:
        fit = rr.fit(MODEL, rr.read_observations(source, **NAMES | options), starts=1)
        mean = np.average(table.Billed, weights=table.Count)
        assert np.exp(fit.params["reward"][0]) == pytest.approx(mean, rel=1e-4)
        assert fit.score(source) * fit.n_obs == pytest.approx(fit.log_likelihood)
        found = fit.forecast(source, horizon=3, draws=0).total.expected_reward.item()
        assert found == pytest.approx(last.Count[~last.Left].sum() * worth(fit, 3))


@functools.cache
def with_lawyers():
    table = bills(5)
    table = table.assign(lawyer=table.index % 2, reward=table.groupby("id").reward.cumsum())
    model = dataclasses.replace(MODEL, reward_effects="lawyer")
    return rr.fit(model, rr.read_observations(table, subject="id", cumulative=True), starts=1)


def test_the_ultimate_starts_from_the_last_known_running_total():
    fit = with_lawyers()
    claim = {"id": "a", "time": [1, 2, 3, 4], "reward": [4, None, 90, None], "event": 0}
    found = fit.forecast(claim | {"lawyer": [0, 0, 1, 1]}, horizon=2, draws=0).subjects.iloc[0]
    a_step = np.exp(fit.params["reward"][0] + fit.params["reward_effects"][0])
    assert found.ultimate_reward == pytest.approx(90 + a_step + found.expected_reward)


def test_changes_are_matched_by_label():
    fit = with_lawyers()
    new = pd.Series(np.arange(60) % 3, fit.data.index)
    answers = (
        fit.forecast(horizon=1, changes={"lawyer": x}, draws=0).subjects
        for x in (new.to_numpy(), new.sort_index())
    )
    pd.testing.assert_frame_equal(*answers)


def test_a_covariate_that_moves_with_the_time_is_not_held_still():
    table = bills(0).assign(lawyer=lambda x: 30 + x.time / 12, reward=np.nan)
    for ask in with_lawyers().forecast, with_lawyers().predict_remaining:
        with pytest.raises(rr.DataError, match="'lawyer' moves with the time"):
            ask(table)


def held(model, params, table):
    return rr.fit(model, rr.read_observations(table), fixed=params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*comes after")
@pytest.mark.filterwarnings("ignore:The model fits .* badly")
def test_a_groups_quantiles_do_not_depend_on_the_weights_of_others():
    model = rr.IEM(1, law="negative_binomial", reward_model="constant")
    params = {"inertia": [1.0], "escalation": [0.0], "reward": [3.0], "dispersion": [6.0]}
    table = {"time": 2, "reward": 40, "event": 0, "weights": [2e6, 100], "g": ["big", "small"]}
    shares = [0.05, 0.5, 0.95]
    ahead = held(model, params, table).forecast(horizon=1, by="g", quantiles=shares)
    for group, n in zip(table["g"], table["weights"], strict=True):
        expected = stats.nbinom.ppf(shares, n * np.exp(-3), 1 / (1 + np.exp(6)))
        found = ahead.total.loc[group].filter(like="reward_q")
        np.testing.assert_allclose(found, expected, rtol=0.1 if n == 100 else 1e-3)


@pytest.mark.slow
def test_large_weights_keep_a_heavy_tail():
    index, n = 1.3, 2e7
    model = rr.IEM(1, law="gamma", reward_model="constant", frailty=True)
    params = {"inertia": [1.0], "escalation": [0.0], "reward": [0.0], "dispersion": [0.0]}
    fit = held(model, params | {"frailty": [-np.log(index)]}, {"time": [2], "reward": [4.0]})
    ahead = fit.forecast({"time": [0], "weights": [n]}, horizon=1, quantiles=[0.95], draws=1000)
    # A step pays more than y with probability (1 + y / index)^-index, so the sum is nearly stable.
    spread = special.gamma(1 - index) * np.cos(np.pi * index / 2)
    scale = index * (n * spread) ** (1 / index)
    excess = (ahead.total.reward_q95 - ahead.total.expected_reward).item()
    assert excess == pytest.approx(scale * stats.levy_stable.ppf(0.95, index, 1), rel=0.35)


def test_work_past_a_limit_is_refused_at_once():
    slow = dataclasses.replace(fitted(), theta=np.array([7.0, 0, 1]))
    rows = {"Month": 0, "Count": 1, "k": np.arange(8000)}
    with pytest.raises(rr.LimitError, match="horizon of at most 1,250"):
        slow.forecast(rows, by="k", draws=0)
    with pytest.raises(rr.LimitError, match="draws to at most 9,98"):
        slow.forecast(rows, horizon=2, draws=20_000_000)


def test_the_data_are_not_written_over(tmp_path, saved):
    ledger(0).to_csv(path := tmp_path / "t.csv", index=False)
    (link := tmp_path / "link").symlink_to(path)
    before = path.read_bytes()
    fit = dataclasses.replace(fitted(), data=rr.read_observations(path, **NAMES))
    for write in fit.save, fit.report, functools.partial(rr.load(saved).report, data=path):
        with pytest.raises(rr.StorageError, match="the data were read from it"):
            write(link)
    assert path.read_bytes() == before


def test_groups_may_not_split_a_history(tmp_path, capsys):
    bills(0).assign(plan=lambda x: x.time > 3).to_csv(tmp_path / "t.csv", index=False)
    assert run("fit", tmp_path / "t.csv", "--subject", "id", "--by", "plan") == 2
    assert "'plan' changes within subjects" in capsys.readouterr().err


@pytest.mark.slow
def test_a_report_counts_new_subjects_and_tells_of_a_search_cut_short(tmp_path):
    dataclasses.replace(fitted(), not_tried=("simpler models",)).save(tmp_path / "fit.json")
    fit, new = rr.load(tmp_path / "fit.json"), {"Month": 0, "Billed": 0, "Left": False, "Count": 7}
    table = pd.concat([ledger(0), pd.DataFrame(new | {"Who": ["new"]})], ignore_index=True)
    ahead = fit.forecast(table, horizon=2, draws=0)
    said = " ".join(fit.report(tmp_path / "r.html", table, forecast=ahead))
    assert "cut short" in said
    assert "Set aside" not in said
    assert f"{fit.n_obs + 7} subjects" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("readings", [None, 1])
def test_observations_become_outcomes_and_nan_offsets_after_the_end_do_no_harm(readings):
    table = bills(1).assign(reward=lambda x: x.reward.mask(x.index % 9 == 0))
    data = rr.read_observations(table, subject="id")
    data = data if readings else data.as_totals()
    bound, params = MODEL.bind(60, max_time=10, readings=readings), fitted().params
    outcomes = bound.outcomes(data)
    after = np.where(np.arange(10) < data.time[:, None], 0.0, np.nan)
    offsets = {"reward_effects": after if readings else after[:, 0]}
    found = jax.value_and_grad(lambda x: bound.log_prob(x, outcomes, offsets).sum())(params)
    expected = jax.value_and_grad(rr.Likelihood(MODEL, data))(params)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-9), found, expected)


@pytest.mark.parametrize("prior", [dist.ZeroSumNormal(1.0, (3,)), dist.Dirichlet(np.ones(3))])
def test_a_prior_with_fewer_free_values_is_refused(prior):
    table = {"time": [1, 2, 3], "reward": [1, 3, 2], "g": list("abc")}
    with pytest.raises(rr.ParameterError, match="fixed sum"):
        rr.numpyro_model(rr.IEM(2, "0 + g"), table, {"inertia": prior})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rrdph_jax.FitWarning")
def test_a_short_warm_up_leaves_a_sound_step():
    posterior = rr.sample_posterior(MODEL, fitted().data, warmup=20, draws=100)
    assert (np.diff(posterior.draws, axis=1) != 0).any(2).mean() > 0.85

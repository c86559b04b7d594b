import concurrent.futures
import dataclasses
import errno
import inspect
import io
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
import typer

import rrdph_jax as rr
from experiments.paper import reported
from rrdph_jax.cli import cache, check, flags
from rrdph_jax.cli.app import app, main
from rrdph_jax.cli.saved import csv_text
from rrdph_jax.inference.optimisers.options import METHODS
from rrdph_jax.models.specification import REWARD_MODELS
from rrdph_jax.support.options import option
from tests.support.examples import small_table

SAVED = Path(__file__).parents[1] / "saved"
FIT = "fit data.csv --states 3 --inertia '1 + x' --escalation '1 + x' --reward-model linear"
FIT += " --event event --quiet"
KEYS = {"log_likelihood", "params", "converged", "n_obs", "terms", "std_errors", "notes"}
KEYS |= {"aic", "bic", "status", "optima"}


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        record = json.loads(self.out, parse_constant=pytest.fail)
        assert set(record) >= KEYS
        return record

    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


@pytest.fixture
def rrdph(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds data.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rrdph_jax.cli.app.use_cache", lambda: None)
    pd.DataFrame(small_table()).to_csv("data.csv", index=False)

    def run(line):
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(line))
        return Result(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def instant(monkeypatch, small_fit):
    """Every fit is `small_fit`."""
    monkeypatch.setitem(vars(rr), "fit", lambda *_, **__: small_fit)


def test_fit_gives_the_librarys_result_and_saves_it(rrdph, small_fit):
    result = rrdph(f"{FIT} --json --save fit.json")
    record = result.json()
    assert (result.status, result.err, record["n_obs"], record["converged"]) == (0, "", 400, True)
    assert record["terms"]["inertia"] == ["Intercept", "x"]
    np.testing.assert_equal(record["params"], {k: list(v) for k, v in small_fit.params.items()})
    assert rr.load("fit.json").log_likelihood == record["log_likelihood"]


def test_warnings_come_once_and_text_is_not_markup(rrdph, instant, small_fit):
    table = pd.DataFrame(small_table()).rename(columns={"time": "[/t]"})
    table.loc[0, "[/t]"] = 0
    table.to_csv("data.csv", index=False, sep=";")
    result = rrdph(f"{FIT} --time [/t] --delimiter ';'")
    assert (result.status, result.out) == (0, f"{small_fit}\n")
    (line,) = result.err.splitlines()
    assert line.startswith("warning: Set aside 1 row with time 0 in column '[/t]'")


def test_no_convergence_prints_and_exits_with_1(rrdph):
    result = rrdph(f"{FIT} --max-iter 1 --json")
    assert (result.status, result.json()["converged"]) == (1, False)
    assert result.err == "warning: The fit did not converge within --max-iter iterations.\n"
    # Programs read the status, so it keeps the keyword. People read the printout.
    assert result.json()["status"].startswith("did not converge within max_iter iterations")
    assert "within --max-iter iterations" in rrdph(f"{FIT} --max-iter 1").out


def test_options_are_flags_in_every_thread_and_the_data_are_left_alone(rrdph, monkeypatch):
    def fit(*_, **__):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            name = pool.submit(option, "reward_unit").result()
        raise rr.DataError(f"Give {name}. The cell is 'my max_iter or reward_unit'.")

    monkeypatch.setitem(vars(rr), "fit", fit)
    assert (
        rrdph(FIT).err == "error: Give --reward-unit. The cell is 'my max_iter or reward_unit'.\n"
    )
    assert option("reward_unit") == "reward_unit"


def test_the_terminal_gives_the_reports_misfits(rrdph, monkeypatch, small_fit):
    steady = pd.DataFrame(small_table()).assign(reward=lambda table: 4 * table.time)
    rows = rr.read_observations(steady, event="event")
    report = rr.Fit.report
    monkeypatch.setitem(vars(rr), "fit", lambda *_, **__: small_fit)
    monkeypatch.setattr(rr.Fit, "report", lambda fit, path: report(fit, path, rows))
    result = rrdph(f"{FIT} --json --report fit.html")
    assert (result.status, result.json()["converged"]) == (0, True)
    assert result.err
    for line in result.err.splitlines():
        assert line.startswith("warning: The model fits reward badly")
        assert line.removeprefix("warning: ") in Path("fit.html").read_text(encoding="utf-8")


def test_a_range_of_states_describes_the_best(rrdph, monkeypatch, small_fit):
    def fit(model, *_, **__):
        if model.n_states == 4:
            raise rr.LimitError("Too large.")
        worse = {"log_likelihood": small_fit.log_likelihood - 50, "n_params": 9}
        return small_fit if model.n_states == 3 else rr.Fit(**fields | worse)

    fields = {x.name: getattr(small_fit, x.name) for x in dataclasses.fields(small_fit)}
    monkeypatch.setitem(vars(rr), "fit", fit)
    result = rrdph(f"{FIT} --states 2-4 --json --save fit.json")
    assert result.err == "warning: Left out --states 4: Too large.\n"
    assert [row["delta_aic"] for row in result.json()["comparison"]] == pytest.approx([0, 106])
    assert result.json()["aic"] == rr.load("fit.json").aic == small_fit.aic
    assert "Best by AIC: 3 levels" in rrdph(f"{FIT} --states 2-3").out


def test_each_group_has_its_own_status(rrdph, small_fit):
    table = pd.DataFrame(small_table())
    parts = table.assign(shop="[/a]"), table.head(3).assign(shop="b", x=np.inf), table.head(1)
    pd.concat(parts).to_csv("data.csv", index=False)
    result = rrdph(f"{FIT} --by Shop --json")
    record = result.json()
    good, bad = record["groups"]
    assert (result.status, record["converged"], record["log_likelihood"]) == (1, False, None)
    assert (good["group"], good["converged"], bad["status"][:6]) == ("[/a]", True, "failed")
    assert good["log_likelihood"] == pytest.approx(small_fit.log_likelihood)
    assert record["params"]["reward"] == [good["params"]["reward"], [None, None]]
    assert "no value in column 'shop'" in result.err
    assert "== shop = [/a] ==" in rrdph(f"{FIT} --by shop --save b.json --report b.html").out
    assert "shop [/a]" in Path("b.html").read_text()
    parts[0].to_csv("later.csv", index=False)
    rrdph("forecast b.json later.csv --horizon 3 --draws 0 -o totals.csv --subjects each.csv")
    with pytest.warns(rr.FitWarning, match="Most of"):
        expected = small_fit.forecast(horizon=3, draws=0).subjects.expected_reward
    assert pd.read_csv("totals.csv").shop.tolist() == ["[/a]", "all groups"]
    np.testing.assert_allclose(pd.read_csv("each.csv").expected_reward, expected, rtol=1e-4)
    assert "only rrdph forecast" in rrdph("predict b.json later.csv").err


def test_bayes_passes_its_flags_and_prints_the_posterior(rrdph, monkeypatch):
    posterior, seen = rr.load(SAVED / "posterior-v1.json"), {}
    monkeypatch.setitem(vars(rr), "sample_posterior", lambda *_, **k: seen.update(k) or posterior)
    result = rrdph(f"{FIT} --method bayes --chains 2 --draws 25 --seed 3 --json --save p.json")
    assert seen == {"chains": 2, "draws": 25, "seed": 3, "progress": False, "schedule": "auto"}
    assert (result.status, result.json()["draws"], result.json()["aic"]) == (1, 25, None)
    assert rrdph(f"{FIT} --method bayes").out == f"{rr.load('p.json')}\n"


@pytest.fixture
def searches(monkeypatch, small_fit):
    """The rows and keywords of each call of `select_model`, whose winner is always `small_fit`."""
    calls = []

    def select_model(data, **keywords):
        bound = inspect.signature(real).bind(data, **keywords)
        bound.apply_defaults()
        calls.append(bound.arguments)
        scores = {"n_params": 6, "log_likelihood": -1.5, "criterion": 15.0, "delta": 0.0}
        row = dataclasses.asdict(small_fit.model) | scores | {"is_paper": True, "status": "ok"}
        criterion = bound.arguments["criterion"]
        return rr.Selection(small_fit, pd.DataFrame([row]), {0: small_fit}, criterion, False)

    real = rr.select_model
    monkeypatch.setitem(vars(rr), "select_model", select_model)
    return calls


USUAL_SEARCH = {
    "covariates": None,
    "n_states": None,
    "laws": None,
    "criterion": "aic",
    "seed": 0,
    "penalty": 3.0,
    "progress": None,
    "devices": None,
    "schedule": "auto",
    "max_seconds": None,
}


@pytest.mark.parametrize(
    ("words", "changed"),
    [
        ("", {}),
        ("--covariates 'x, poly(x, 2),`a,b`'", {"covariates": ["x", "poly(x, 2)", "a,b"]}),
        ("--states 4", {"n_states": range(4, 5)}),
        ("--states 2-3", {"n_states": range(2, 4)}),
        ("--laws poisson,gamma", {"laws": ["poisson", "gamma"]}),
        ("--criterion bic", {"criterion": "bic"}),
        ("--criterion cv", {"criterion": "cv"}),
        ("--penalty 0", {"penalty": 0.0}),
        ("--penalty 1.5", {"penalty": 1.5}),
        ("--penalty --seed 7", {"seed": 7}),
        ("--schedule parallel", {"schedule": "parallel"}),
        ("--max-seconds 90", {"max_seconds": 90.0}),
        ("--quiet", {"progress": False}),
        ("-q", {"progress": False}),
    ],
)
def test_each_flag_of_select_changes_its_own_keyword(rrdph, searches, words, changed):
    assert rrdph(f"select data.csv {words}").status == 0
    (keywords,) = searches
    assert len(keywords.pop("data")) == 400
    # By repr, since an enum equals its text but would show in messages and saved files.
    assert repr(keywords) == repr(USUAL_SEARCH | changed)


def test_select_reads_the_file_as_its_flags_say(rrdph, searches):
    lines = ["t:сумма:ended:n:side:from:until", "3:1,500:yes:2:top:1:9", "5:2,250:no:4::2:"]
    Path("odd.txt").write_text("\n".join(lines), encoding="cp1251")
    words = "--time t --reward сумма --event ended --weights n --exit side --entry from "
    words += "--deadline until --encoding cp1251 --delimiter : --decimal , --reward-unit 0.25"
    result = rrdph(f"select odd.txt {words} --json")
    data = searches[0]["data"]
    found = data.time, data.reward, data.event, data.weights, data.exit, data.entry, data.deadline
    expected = [[3, 5], [6, 9], [True, False], [2, 4], [2, 0], [1, 2], [9, np.inf]]
    assert [values.tolist() for values in found] == expected
    assert shlex.split(result.json()["command"])[3:25] == words.split()

    with pd.ExcelWriter("book.xlsx") as book:
        for name, time in (("first", 1), ("second", 2)):
            pd.DataFrame({"time": [time], "reward": 1}).to_excel(book, sheet_name=name)
    assert rrdph("select book.xlsx --sheet second").status == 0
    assert searches[1]["data"].time.tolist() == [2]


def test_select_prints_and_writes_the_winner(rrdph, searches, monkeypatch, small_fit):
    pages = []
    no_misfits = SimpleNamespace(misfits=[])
    monkeypatch.setattr(rr.Fit, "report", lambda *given: pages.append(given) or no_misfits)
    line = "select data.csv --criterion bic"
    record = rrdph(f"{line} --json --save fit.json --report fit.html").json()
    assert (record["criterion"], record["interrupted"]) == ("bic", False)
    assert [row["criterion"] for row in record["candidates"]] == [15]
    assert rr.load("fit.json").aic == record["aic"] == small_fit.aic
    assert pages == [(small_fit, Path("fit.html"))]
    table, _, rest = rrdph(line).out.partition("\n\nBest by BIC: ")
    assert "geometric" in table
    assert rest == f"{small_fit}\n\nTo fit it again:\n{record['command']}\n"


def test_an_interrupted_search_keeps_the_best_so_far(rrdph, searches, monkeypatch):
    whole = rr.select_model

    def cut_short(data, **keywords):
        return dataclasses.replace(whole(data, **keywords), interrupted=True)

    monkeypatch.setitem(vars(rr), "select_model", cut_short)
    result = rrdph("select data.csv --json --save fit.json")
    assert (result.status, result.json()["interrupted"]) == (130, True)
    assert rr.load("fit.json").converged


def demo_table(text):
    """The columns truth, estimate, error, lower and upper, and how many are said to cover."""
    rows = re.findall(r"((?: +-?\d+\.\d+){5}) *$", text, re.MULTILINE)
    covered = re.search(r"(\d) of the 6 intervals hold", text)
    return np.loadtxt(rows).T, int(covered[1])


def test_the_demo_shows_the_truth_beside_the_estimates(rrdph, monkeypatch, small_fit):
    fitted = []
    monkeypatch.setitem(vars(rr), "fit", lambda *given, **_: fitted.append(given) or small_fit)
    result = rrdph("demo --seed 5")
    assert result.status == 0
    ((model, subjects),) = fitted
    assert model == reported.MODEL
    pd.testing.assert_frame_equal(subjects, reported.replicate(5))

    (truth, *found), covered = demo_table(result.out)
    np.testing.assert_allclose(truth, np.hstack(list(reported.TRUTH.values())), atol=1e-4)
    expected = small_fit.summary()[["estimate", "std_error", "lower", "upper"]]
    np.testing.assert_allclose(found, expected.T, atol=1e-4)
    assert covered == sum((expected.lower < truth) & (truth < expected.upper))


@pytest.mark.slow
def test_the_demo_recovers_the_truth(rrdph):
    result = rrdph("demo --quiet")
    (truth, estimate, error, _, _), covered = demo_table(result.out)
    assert (result.status, result.err) == (0, "")
    assert (np.abs(estimate - truth) < 3.5 * error).all()
    assert (error < 0.1).all()
    assert covered >= 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "Cannot read 'absent.csv'"),
        (f"{FIT} --time tmie", "Did you mean 'time'?"),
        (f"{FIT} --inertia '1 +* x'", "1 +* x"),
        (f"{FIT} --reward-unit 0", "--reward-unit must be"),
        (f"{FIT} --states 6-2", "rising range"),
        (f"{FIT} --states 2-999999999", "states"),
        (f"{FIT} --draws 10", "--draws needs --method bayes"),
        (f"{FIT} --method bayes --starts 3", "--starts does not go with"),
        (f"{FIT} --method bayes --states 2-3", "AIC"),
        (f"{FIT} --by g --states 2-3", "--by does not go with a range"),
        (f"{FIT} --by x", "cannot also be in a formula"),
        (f"{FIT} --by event", "is the event column"),
        (f"{FIT} --save ./data.csv", "an input"),
        (f"{FIT} --save absent/fit.json", "folder does not exist"),
        (f"{FIT} --report .", "is a folder"),
        (f"{FIT} --save a --report a", "also given to --save"),
        ("select data.csv --states 0", "from 1 up"),
        ("select data.csv --save data.csv", "an input"),
        ("predict data.csv data.csv", "not a saved fit"),
        ("predict m data.csv --output data.csv", "an input"),
        ("predict m data.csv --output a.xlsx", ".csv or .tsv"),
        ("predict m data.csv --horizon 3", "needs --remaining"),
        ("predict m data.csv --quantiles 50", "between 0 and 1"),
        ("simulate m --rows 3 --covariates data.csv", "not both"),
        (f"simulate {shlex.quote(str(SAVED / 'iem-v1.json'))} --rows 3", "--covariates"),
    ],
)
def test_a_mistake_is_one_line_before_any_fitting(rrdph, monkeypatch, line, message):
    for name in ("fit", "sample_posterior", "select_model"):
        monkeypatch.setitem(vars(rr), name, None)
    monkeypatch.setattr("rrdph_jax.fitting.fits.fit_jobs", None)
    result = rrdph(line)
    assert (result.status, result.out, result.err[:7]) == (2, "", "error: ")
    assert message in result.err
    assert result.err.count("\n") == 1


def test_the_result_is_printed_even_if_saving_fails(rrdph, instant, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    result = rrdph(f"{FIT} --json --save fit.json")
    assert (result.status, result.json()["converged"]) == (2, True)
    assert "No space left" in result.err


@pytest.mark.parametrize(("cause", "status"), [(KeyboardInterrupt, 130), (BrokenPipeError, 141)])
def test_interruptions_are_quiet(rrdph, instant, monkeypatch, cause, status):
    def interrupt(_):
        raise cause

    monkeypatch.setattr("rrdph_jax.cli.fitting.show", interrupt)
    assert rrdph(f"{FIT} --save fit.json") == (status, "", "")
    assert rr.load("fit.json").converged


def raising_in_a_worker(error):
    def fail():
        raise error

    def call(*_, **__):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(fail).result()

    return call


def caused_by(error, cause):
    error.__cause__ = cause
    return error


EXHAUSTED = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")
NO_MEMORY = "There is not enough memory. Try fewer rows or levels.\n"
COMMANDS = [
    "demo",
    FIT,
    f"{FIT} --states 2-3",
    f"{FIT} --method bayes",
    "fit data.csv --by x",
    "predict fit.json data.csv",
    "simulate fit.json",
]


def break_the_library(monkeypatch, error):
    for name in ("fit", "fit_many", "sample_posterior", "load"):
        monkeypatch.setitem(vars(rr), name, raising_in_a_worker(error))


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        EXHAUSTED,
        jax.errors.JaxRuntimeError("INTERNAL: Error dispatching computation: Out of memory"),
        ValueError("RESOURCE_EXHAUSTED: Failed to allocate request for 8.00GiB"),
        RuntimeError("std::bad_alloc"),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        caused_by(rr.DataError("Cannot read the file."), MemoryError()),
    ],
    ids=repr,
)
def test_a_lack_of_memory_is_one_line_from_every_command(rrdph, monkeypatch, error):
    break_the_library(monkeypatch, error)
    for line in COMMANDS:
        result = rrdph(line)
        assert (result.status, result.err) == (2, f"error: {NO_MEMORY}"), line


def test_a_real_lack_of_memory_is_known(rrdph, monkeypatch):
    for attempt in (lambda: jax.numpy.ones(2**55).block_until_ready(), lambda: np.ones(2**62)):
        monkeypatch.setitem(vars(rr), "fit", lambda *_, attempt=attempt, **__: attempt())
        assert rrdph(FIT) == (2, "", f"error: {NO_MEMORY}")


def test_a_cell_that_speaks_of_memory_is_only_a_cell(rrdph, monkeypatch):
    break_the_library(monkeypatch, rr.DataError("'Out of memory' is not a number."))
    assert rrdph(FIT).err == "error: 'Out of memory' is not a number.\n"


def test_a_lack_of_memory_costs_only_the_part_that_met_it(rrdph, monkeypatch, small_fit):
    def fit(model, *_, **__):
        if model.n_states == 4:
            raise EXHAUSTED
        return small_fit

    monkeypatch.setitem(vars(rr), "fit", fit)
    monkeypatch.setattr(rr.Fit, "report", raising_in_a_worker(EXHAUSTED))
    result = rrdph(f"{FIT} --states 3-4 --json --save fit.json --report fit.html")
    assert result.status == 2
    assert result.err == f"warning: Left out --states 4: {NO_MEMORY}error: --report: {NO_MEMORY}"
    assert rr.load("fit.json").aic == result.json()["aic"] == small_fit.aic


@pytest.mark.parametrize(
    "error", [KeyError("odd"), EOFError("odd"), jax.errors.JaxRuntimeError("INTERNAL: odd")]
)
def test_a_bug_has_a_status_of_its_own_and_a_traceback(rrdph, monkeypatch, error):
    break_the_library(monkeypatch, error)
    for line in COMMANDS:
        result = rrdph(line)
        assert result.status == 3, line
        assert re.match(r"error: .*unexpectedly.*Traceback.*odd", result.err, re.DOTALL)


def test_predict_keeps_every_row_and_column(rrdph, small_fit):
    small_fit.save("fit.json")
    Path("new.csv").write_text("name,x,time,reward,event\n=1+1,0,2,3,0\nb,1,4,9,0\n")
    table = rrdph("predict fit.json new.csv").table()
    assert list(table.name) == ["'=1+1", "b"]
    assert list(table.expected_time) == list(small_fit.predict({"x": [0, 1]}).expected_time)
    assert len(rrdph("predict fit.json new.csv --quantiles 0.5").table().columns) > table.shape[1]
    assert rrdph("predict fit.json new.csv --remaining --horizon 3 -o out.tsv") == (0, "", "")
    expected = small_fit.predict_remaining("new.csv", horizon=3)
    pd.testing.assert_frame_equal(pd.read_table("out.tsv")[expected.columns], expected)


def test_forecast_prints_and_writes_the_librarys(rrdph, small_fit):
    small_fit.save("fit.json")
    Path("now.csv").write_text("plan,x,time,reward,event\n=a,0,2,3,0\nb,1,4,9,0\nb,1,4,9,1\n")
    words = "--horizon 3 --discount 0.1 --by plan --quantiles 0.9 --draws 9 --seed 2 --level 0.8"
    result = rrdph(f"forecast fit.json now.csv {words} --set x=1 -o sums.csv --subjects each.csv")
    ahead = small_fit.forecast("now.csv", 3, 0.1, "plan", [0.9], {"x": 1}, 9, 2, level=0.8)
    assert result == (0, f"{ahead}\n", "")
    sums, each = pd.read_csv("sums.csv"), pd.read_csv("each.csv")
    assert (list(sums.plan), list(each.plan)) == (["'=a", "b", "all groups"], ["'=a", "b", "b"])
    np.testing.assert_allclose(sums[ahead.total.columns][:2], ahead.total)
    np.testing.assert_allclose(sums[ahead.overall.columns][2:], ahead.overall)
    np.testing.assert_allclose(each[ahead.subjects.columns], ahead.subjects)
    for given, message in {
        "--set plan=b": "--set: the model does not use 'plan'",
        "--set x": "--set: expected COL=VALUE",
        "--discount -1": "--discount: expected a rate",
        "--subjects now.csv": "it is an input",
    }.items():
        status, out, err = rrdph(f"forecast fit.json now.csv {given}")
        assert (status, out) == (2, "")
        assert message in err


@pytest.mark.parametrize("seed", [4, 2**64 + 5])
def test_simulate_follows_the_seed(rrdph, small_fit, seed):
    small_fit.save("fit.json")
    table = rrdph(f"simulate fit.json --covariates data.csv --seed {seed}").table()
    pd.testing.assert_frame_equal(table, small_fit.simulate("data.csv", seed))


def test_a_spreadsheet_finds_no_formula():
    cells = ["=A1", " +A1", "-A1", "@A1", "\tA1", "-1.5e3", "a-b", "a\r=A1"]
    table = pd.DataFrame({"=head": cells, "level": pd.Categorical(cells), "n": -2.5})
    found = pd.read_csv(io.StringIO(csv_text(table)))
    assert list(found["'=head"]) == [*("'" + x for x in cells[:5]), "-1.5e3", "a-b", "a\n=A1"]
    assert list(found.level) == list(found["'=head"])
    assert (found.n == -2.5).all()


def test_the_choices_are_the_librarys():
    assert flags._REWARD_MODELS == REWARD_MODELS
    assert tuple(flags.Methods) == (*METHODS, "bayes")


def test_the_cache_directory(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for given, expected in (("own", str(tmp_path / "own")), ("file/own", None)):
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / given))
        assert cache.cache_directory() == expected
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert cache.cache_directory() == str(tmp_path / "rrdph-jax")


def new_process(arguments, **options):
    """Runs Python in the checkout."""
    return subprocess.run([sys.executable, *arguments], cwd=SAVED.parents[1], **options)


INTERRUPTED_WHILE_BUSY = """
import threading
from rrdph_jax.cli import app

def interrupted(*_, **__):
    threading.Thread(target=threading.Event().wait).start()
    print("the best so far")
    raise KeyboardInterrupt

app.example_file = interrupted
app.main()
"""


def test_ctrl_c_does_not_wait_for_other_threads():
    result = new_process(["-c", INTERRUPTED_WHILE_BUSY, "example"], capture_output=True, timeout=60)
    assert (result.returncode, result.stdout) == (130, b"the best so far\n")


# Prints how many of three programs each run finds in the cache. They all have one name.
MENDING = """
import pathlib, sys, zlib
import jax, numpy
from rrdph_jax.cli.cache import use_cache
from rrdph_jax.cli.terminal import showing_warnings

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))

def run():
    jax.clear_caches()
    events.clear()
    for n in (1, 2, 3):
        assert float(jax.jit(lambda x: x.sum())(numpy.ones(n))) == n
    print(sum(name.endswith("/cache_hits") for name in events))

def damage(change, count):
    for entry in sorted(pathlib.Path(sys.argv[1]).glob("*-cache"))[:count]:
        entry.write_bytes(change(entry.read_bytes()))
    run()
    run()

with showing_warnings():
    use_cache()
    run()
    damage(lambda old: b"", 3)
    damage(lambda old: old[: len(old) // 2], 3)
    damage(lambda old: bytes(len(old)), 1)
    damage(lambda old: zlib.compress(b"not a program"), 3)
"""


def test_a_damaged_cache_heals_in_one_run(tmp_path):
    (tmp_path / "notes").touch()
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    result = new_process(["-c", MENDING, tmp_path], env=os.environ | settings, capture_output=True)
    # On some CPUs, jaxlib 0.10.0 logs a false alarm for every program that it loads.
    assert [x for x in result.stderr.splitlines() if b"cpu_aot_loader" not in x] == []
    assert [int(hits) for hits in result.stdout.split()] == [0, 0, 3, 0, 3, 2, 3, 0, 3]
    assert (tmp_path / "notes").exists()


@pytest.mark.parametrize(
    ("line", "status"), [("--help", 0), ("--version", 0), ("fit", 2), ("fit a --states x", 2)]
)
def test_help_and_usage_errors_import_nothing_slow(line, status):
    arguments = ["-X", "importtime", "-m", "rrdph_jax", *line.split()]
    result = new_process(arguments, capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    imported = set(re.findall(r"\| +(\w+)", result.stderr))
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas"}


def on_terminal(monkeypatch, encoding, line):
    """Runs a command line whose streams refuse all that their encoding lacks."""
    streams = {name: io.TextIOWrapper(io.BytesIO(), encoding) for name in ("stdout", "stderr")}
    with monkeypatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        with pytest.raises(SystemExit) as ending:
            main(shlex.split(line))
    # typer takes ASCII for a terminal that is set up wrongly, and may write UTF-8 to it.
    written = "utf-8" if encoding == "ascii" else encoding
    texts = [stream.buffer.getvalue().decode(written) for stream in streams.values()]
    return Result(ending.value.code, *texts)


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "cp437", "utf-8"])
@pytest.mark.parametrize("columns", [10, 40, 80])
def test_help_is_whole_on_any_terminal(monkeypatch, encoding, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    commands = typer.main.get_command(app).commands
    overview = on_terminal(monkeypatch, encoding, "--help")
    assert overview.status == 0
    for name, command in commands.items():
        assert name in overview.out
        result = on_terminal(monkeypatch, encoding, f"{name} --help")
        assert result.status == 0
        assert not re.search(r"…|\\u", result.out)
        declared = {word for each in command.params for word in each.opts if word[:2] == "--"}
        assert declared <= set(re.findall(r"--[\w-]+", result.out))
    for line in ("fit a --law 東京", "東京", "fit a --states 東京", "fit \udcff --save a/\udcff"):
        result = on_terminal(monkeypatch, encoding, line)
        assert result.status == 2
        assert re.search(r"東京|\\u(6771|dcff)", result.err)


def test_text_that_the_terminal_lacks_is_never_changed_in_silence(rrdph, monkeypatch, small_fit):
    small_fit.save("fit.json")
    Path("new.csv").write_text("name,x\né,0\n東,1\n", encoding="utf-8")
    result = on_terminal(monkeypatch, "latin-1", "predict fit.json new.csv")
    assert list(result.table().name) == ["é", "\\u6771"]
    assert "Use --output" in result.err
    assert on_terminal(monkeypatch, "ascii", "predict fit.json new.csv -o out.csv") == (0, "", "")
    assert list(pd.read_csv("out.csv").name) == ["é", "東"]


@pytest.mark.parametrize("closed", ["stdout", "stderr"])
def test_a_closed_stream_changes_no_status(rrdph, instant, monkeypatch, closed):
    with monkeypatch.context() as patch:
        patch.setattr(sys, closed, None)
        statuses = [rrdph(line).status for line in (f"{FIT} --save fit.json", "fit absent.csv")]
        getattr(sys, closed).close()
    assert statuses == [0, 2]
    assert rr.load("fit.json").converged


@pytest.mark.skipif(sys.platform != "linux", reason="uses /dev/full")
@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_output_that_cannot_be_written_is_not_a_failure_to_converge(flag):
    arguments = ["-m", "rrdph_jax", flag]
    with open("/dev/full", "w") as full:
        result = new_process(arguments, stdout=full, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (2, b"error: No space left on device.\n")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        result = new_process(arguments, stdout=pipe, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (141, b"")


@pytest.mark.skipif(sys.platform == "win32", reason="has no names for streams")
@pytest.mark.parametrize(("number", "name"), [(1, "/dev/stdout"), (2, "/dev/stderr")])
def test_output_to_a_stream_by_name_keeps_a_logs_lines(rrdph, instant, small_fit, number, name):
    small_fit.save("fit.json")
    simulate = "simulate fit.json --covariates data.csv"
    log = Path("log.txt")
    log.write_text("earlier\n")
    original = os.dup(number)
    try:
        with log.open("a") as file:
            os.dup2(file.fileno(), number)
        statuses = [rrdph(f"{simulate} -o {name}").status, rrdph(f"{FIT} --save {name}").status]
    finally:
        os.dup2(original, number)
        os.close(original)
    assert statuses == [0, 0]
    assert log.read_text() == "earlier\n" + rrdph(simulate).out + Path("fit.json").read_text()


def test_the_schedule_flag_reaches_the_fit(rrdph, monkeypatch, small_fit):
    seen = {}
    monkeypatch.setitem(vars(rr), "fit", lambda *_, **options: seen.update(options) or small_fit)
    assert rrdph(f"{FIT} --schedule parallel").status == 0
    assert seen["schedule"] == "parallel"
    assert rrdph(f"{FIT} --schedule fast").status == 2


@pytest.mark.slow
def test_check_holds_the_schedules_to_one_another(rrdph):
    result = rrdph("check")
    assert result.status == 0
    assert "Devices: cpu:0" in result.out
    assert "float64: on" in result.out
    rows = re.findall(r"cpu:0 +(\w+) .* ms +(\S+)", result.out)
    assert [schedule for schedule, _ in rows] == ["serial", "parallel"]
    assert float(rows[1][1]) < 1e-9


@pytest.mark.parametrize("wrong", [1 + 1e-8, np.nan])
def test_check_fails_if_a_schedule_disagrees(rrdph, monkeypatch, wrong):
    def trial(table, device, schedule):
        return check._Measurement(np.array([2.0, 1.0 if schedule == "serial" else wrong]), 1.0, 0.1)

    monkeypatch.setattr(check, "_try", trial)
    result = rrdph("check")
    assert result.status == 1
    assert "Do not rely on this set-up" in result.out


@pytest.mark.slow
def test_histories_from_a_file_to_a_forecast(rrdph):
    Path("bills.csv").write_text(rrdph("example --histories").out)
    bills = pd.read_csv("bills.csv")
    bills.assign(Billed=bills.groupby("Customer").Billed.cumsum()).to_csv("sums.csv", index=False)
    line = "--time Month --reward Billed --event Cancelled --states 2 --starts 1 --json"
    unnamed = rrdph(f"fit bills.csv {line} --cumulative")
    assert (unnamed.status, "--cumulative needs --subject" in unnamed.err) == (2, True)
    steps, sums = (
        json.loads(rrdph(f"fit {x} {line} --subject Customer --save fit.json").out)
        for x in ("bills.csv", "sums.csv --cumulative")
    )
    assert (sums["n_obs"], sums["log_likelihood"]) == (300, steps["log_likelihood"])

    assert rrdph("forecast fit.json sums.csv --horizon 2 --draws 0 --subjects a.csv").status == 0
    ahead = pd.read_csv("a.csv", index_col="Customer")
    paid = bills.groupby("Customer").Billed.sum()
    np.testing.assert_allclose(ahead.ultimate_reward - ahead.expected_reward, paid[ahead.index])
    assert len(rrdph("predict fit.json sums.csv --remaining").out.splitlines()) == 301
    assert rrdph("simulate fit.json --rows 5 --readings 2 -o b.csv").status == 0
    drawn = rr.read_observations("b.csv", subject="subject")
    assert (len(drawn), drawn.stretches.time.max()) == (5, 2)


def test_a_dated_log_goes_to_a_forecast_and_newer_records_take_their_own_until(rrdph):
    Path("bills.csv").write_text(rrdph("example --histories").out)
    dates = "--subject Customer --time Date --step month --until 2025-12-31 --event Cancelled"
    model = "--states 1 --law negative_binomial --reward-model constant --starts 1"
    assert rrdph(f"fit bills.csv {dates} --reward Billed {model} --save fit.json -q").status == 0
    then = rrdph("forecast fit.json bills.csv --horizon 2 --draws 0")
    assert "over the next 2 months from 2026-01" in then.out
    assert "Readings after 2025-12, the last whole month of the records, are ignored" in then.err
    now = rrdph("forecast fit.json bills.csv --horizon 2 --draws 0 --until 2026-06-30")
    assert "from 2026-07" in now.out
    assert "ignored" not in now.err
    Path("list.csv").write_text(rrdph("example").out)
    dates = "--start Started --end Stopped --step month --until 2026-06 --reward-unit 1"
    assert rrdph(f"fit list.csv {dates} --reward Billed {model} --json").json()["n_obs"] == 797

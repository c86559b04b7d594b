import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr
from rrdph_jax.cli import cache, flags, launcher
from rrdph_jax.cli.app import main
from rrdph_jax.cli.spreadsheet import csv_text
from rrdph_jax.inference.mle.options import METHODS
from rrdph_jax.laws.registry import LAWS
from rrdph_jax.models.iem import REWARD_MODELS
from tests.examples import small_table

SAVED = Path(__file__).parent / "saved"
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


def test_a_range_of_states_describes_the_best(rrdph, monkeypatch, small_fit):
    def fit(model, *_, **__):
        if model.n_states == 4:
            raise rr.LimitError("Too large.")
        worse = {"log_likelihood": small_fit.log_likelihood - 50, "n_params": 9}
        return small_fit if model.n_states == 3 else rr.Fit(**fields | worse)

    fields = {name: getattr(small_fit, name) for name in rr.Fit.__dataclass_fields__}
    monkeypatch.setitem(vars(rr), "fit", fit)
    result = rrdph(f"{FIT} --states 2-4 --json --save fit.json")
    assert result.err == "warning: Left out --states 4: Too large.\n"
    assert [row["delta_aic"] for row in result.json()["comparison"]] == pytest.approx([0, 106])
    assert result.json()["aic"] == rr.load("fit.json").aic == small_fit.aic
    assert "Best by AIC: 3 states" in rrdph(f"{FIT} --states 2-3").out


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
    assert "== shop = [/a] ==" in rrdph(f"{FIT} --by shop").out


def test_bayes_passes_its_flags_and_prints_the_posterior(rrdph, monkeypatch):
    posterior, seen = rr.load(SAVED / "posterior-v1.json"), {}
    monkeypatch.setitem(vars(rr), "sample_posterior", lambda *_, **k: seen.update(k) or posterior)
    result = rrdph(f"{FIT} --method bayes --chains 2 --draws 25 --seed 3 --json --save p.json")
    assert seen == {"chains": 2, "draws": 25, "seed": 3, "progress": False}
    assert (result.status, result.json()["draws"], result.json()["aic"]) == (1, 25, None)
    assert rrdph(f"{FIT} --method bayes").out == f"{rr.load('p.json')}\n"


def test_the_demo_shows_the_truth_beside_the_estimates(rrdph, instant):
    result = rrdph("demo")
    assert result.status == 0
    assert all(word in result.out for word in ("truth", "estimate", "-3.0648"))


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
        (f"{FIT} --by g --save fit.json", "--by does not go with --save"),
        (f"{FIT} --by g --states 2-3", "--by does not go with a range"),
        (f"{FIT} --by x", "cannot also be in a formula"),
        (f"{FIT} --by event", "is the event column"),
        (f"{FIT} --save ./data.csv", "an input"),
        (f"{FIT} --save absent/fit.json", "folder does not exist"),
        (f"{FIT} --report .", "is a folder"),
        (f"{FIT} --save a --report a", "also given to --save"),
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
    for name in ("fit", "fit_many", "sample_posterior"):
        monkeypatch.setitem(vars(rr), name, None)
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


def test_simulate_follows_the_seed(rrdph, small_fit):
    small_fit.save("fit.json")
    table = rrdph("simulate fit.json --covariates data.csv --seed 4").table()
    pd.testing.assert_frame_equal(table, small_fit.simulate("data.csv", 4))


def test_a_spreadsheet_finds_no_formula():
    cells = ["=A1", " +A1", "-A1", "@A1", "\tA1", "-1.5e3", "a-b", "a\r=A1"]
    table = pd.DataFrame({"=head": cells, "level": pd.Categorical(cells), "n": -2.5})
    found = pd.read_csv(io.StringIO(csv_text(table)))
    assert list(found["'=head"]) == [*("'" + x for x in cells[:5]), "-1.5e3", "a-b", "a\n=A1"]
    assert list(found.level) == list(found["'=head"])
    assert (found.n == -2.5).all()


def test_the_choices_are_the_librarys():
    assert tuple(flags.RewardModels) == REWARD_MODELS
    assert set(flags.Laws) == set(LAWS)
    assert tuple(flags.Methods) == (*METHODS, "bayes")


def test_the_cache_directory(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for given, expected in (("own", str(tmp_path / "own")), ("file/own", None)):
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / given))
        assert cache.cache_directory() == expected
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert cache.cache_directory() == str(tmp_path / "rrdph-jax")


@pytest.mark.parametrize(
    ("line", "status"), [("--help", 0), ("--version", 0), ("fit", 2), ("fit a --states x", 2)]
)
def test_help_and_usage_errors_import_nothing_slow(line, status):
    program = "import runpy, sys; sys.modules.update(jax=None, pandas=None, numpy=None); "
    program += f"runpy.run_path({launcher.__file__!r})['main']()"
    command = [sys.executable, "-c", program, *line.split()]
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    result = subprocess.run(command, capture_output=True, env=environment, cwd=SAVED.parents[1])
    assert result.returncode == status, result.stderr

"""Each experiment runs at its quick size, and writes its results."""

import importlib
import sys

import pandas as pd
import pytest

import common
import inputs
from run_all import SCRIPTS

SIMULATED = {"random_against_fixed", "toys", "regression", "calibration", "group_intercepts"}


def launch(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(folder)])
    common.launch(importlib.import_module(name).main)


# So few rows and draws cannot be expected to give sound fits.
@pytest.mark.filterwarnings("ignore::rrdph_jax.errors.FitWarning")
@pytest.mark.parametrize(
    "name",
    [
        x if x in SCRIPTS[:2] else pytest.param(x, marks=pytest.mark.slow)
        for x in (*SCRIPTS, "benchmark")
    ],
)
def test_quick_runs(name, tmp_path, monkeypatch, request):
    if name not in SIMULATED:
        request.getfixturevalue("data_dir")
    launch(name, tmp_path, monkeypatch)
    tables = [pd.read_csv(path) for path in tmp_path.glob("*.csv")]
    assert tables
    assert all(table.select_dtypes("number").notna().any(axis=None) for table in tables)


def test_a_missing_file_says_where_to_get_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("RRDPH_DATA_DIR", str(tmp_path))
    with pytest.raises(SystemExit, match="2"):
        launch("telco", tmp_path, monkeypatch)
    assert f"{inputs.TELCO} is missing. Get it from" in capsys.readouterr().err

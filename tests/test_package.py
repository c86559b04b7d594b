"""The package as it is imported and started."""

import ast
import importlib.metadata
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import rrdph_jax as rr
from rrdph_jax.support.public import public_names

ROOT = Path(rr.__file__).parent
CHECKOUT = Path(__file__).parents[1]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]


def python(*arguments, **variables):
    """What a new interpreter prints, when no one has chosen a precision for it."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, env=inherited | variables, cwd=CHECKOUT, text=True)


def test_the_exports_are_those_of_the_stub():
    stub = ast.parse((ROOT / "__init__.pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    homes = {alias.asname: node.module for node in imports for alias in node.names}
    assert sorted(homes) == rr.__all__
    for name, module in homes.items():
        assert getattr(rr, name) is getattr(importlib.import_module(module), name)


def test_every_export_has_a_docstring_and_is_in_the_manual():
    manual = (CHECKOUT / "docs" / "api.md").read_text()
    for name in rr.__all__:
        assert getattr(rr, name).__doc__
        assert re.search(rf"`{name}\b", manual), name


def test_every_library_that_is_imported_is_a_dependency():
    imported = set()
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    declared = {line.split(">=")[0].replace("-", "_") for line in PROJECT["dependencies"]}
    # These are part of the interfaces of ArviZ and Jinja2, or come with a user's own frame.
    brought = {"xarray", "markupsafe", "polars"}
    assert imported - sys.stdlib_module_names - declared - brought == {"rrdph_jax"}


@pytest.mark.parametrize(
    ("imports", "setting", "dtype"),
    [
        ("rrdph_jax, jax.numpy", {}, "float64"),
        ("jax.numpy, rrdph_jax", {}, "float64"),
        ("rrdph_jax, jax.numpy", {"JAX_ENABLE_X64": "0"}, "float32"),
    ],
)
def test_importing_turns_on_float64_unless_the_user_chose(imports, setting, dtype):
    code = f"import os, {imports}; print(jax.numpy.result_type(float), os.getenv('JAX_ENABLE_X64'))"
    assert python("-c", code, **setting).split() == [dtype, str(setting.get("JAX_ENABLE_X64"))]


def test_importing_changes_nothing_else():
    code = """
import json, logging, os, sys, warnings
def state():
    return dict(os.environ), repr(warnings.filters), repr(logging.root.handlers)
before = state()
import rrdph_jax
print(json.dumps([before, state(), "jax" in sys.modules]))
"""
    before, after, has_jax = json.loads(python("-c", code))
    assert after == before
    assert not has_jax


def test_the_module_and_the_script_are_the_command_line():
    script = importlib.metadata.EntryPoint("rrdph", PROJECT["scripts"]["rrdph"], "console_scripts")
    assert script.module.startswith("rrdph_jax.")
    as_script = ["-c", f"from {script.module} import {script.attr}; {script.attr}()"]
    for start in (as_script, ["-m", "rrdph_jax"]):
        assert f"version: {PROJECT['version']}\n" in (CHECKOUT / "CITATION.cff").read_text()
        assert python(*start, "--version") == f"rrdph {PROJECT['version']}\n"
        text = python(*start, "--help")
        assert all(word in text for word in ("rrdph", "demo", "fit", "predict", "simulate"))


def test_tab_completion_shows_only_what_the_reference_lists(small_fit):
    posterior = rr.load(CHECKOUT / "tests" / "saved" / "posterior-v1.json")
    bound = small_fit.model.bind(small_fit.data, 5)
    for public in small_fit, posterior, small_fit.data, small_fit.model, bound, rr.Geometric([0.5]):
        shown = {name for name in dir(public) if not name.startswith("_")}
        listed = {x for x in public_names(type(public)) if x[0] not in "_*"}
        assert shown == listed
        assert not shown & {"family", "theta", "layout", "totals", "steps"}

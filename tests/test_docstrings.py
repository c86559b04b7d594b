"""Every example in a docstring runs, and prints what it shows.

An example may use its module's names, `rr`, `np`, `pd`, and `fit`: the tests' small fit.
"""

import ast
import doctest
import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rrdph_jax as rr

ROOT = Path(rr.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): text
    for path in sorted(ROOT.rglob("*.py"))
    if ">>>" in (text := path.read_text(encoding="utf-8"))
}


def docstrings(source):
    """Read from the source, since doctest's own search misses what a decorator hides."""
    for node in ast.walk(ast.parse(source)):
        is_text = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if is_text and ">>>" in str(node.value.value):
            yield node.value.value, node.lineno


def run_examples(source, name, names):
    """How many examples ran, and the account of those that failed."""
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    failures = []
    for text, line in docstrings(source):
        test = doctest.DocTestParser().get_doctest(text, names, name, name, line - 1)
        runner.run(test, out=failures.append)
    return runner.tries, "".join(failures)


def test_a_wrong_example_is_caught():
    source = 'class A:\n    @hidden\n    def f():\n        """\n>>> two\n3\n"""'
    assert run_examples(source, "a", {"two": 3}) == (1, "")
    assert "Expected:\n    3\nGot:\n    2" in run_examples(source, "a", {"two": 2})[1]


@pytest.mark.parametrize("name", SOURCES)
def test_examples_print_what_they_show(name, request, tmp_path, monkeypatch):
    source = SOURCES[name]
    names = vars(importlib.import_module(name)) | {"rr": rr, "np": np, "pd": pd}
    if re.search(r"^ *(>>>|\.\.\.) .*(?<![.\w])fit\b", source, re.MULTILINE):
        names["fit"] = request.getfixturevalue("small_fit")
    monkeypatch.chdir(tmp_path)
    count, failures = run_examples(source, name, names)
    assert not failures, failures
    assert count == len(re.findall(r"^ *>>> (?!#)", source, re.MULTILINE))

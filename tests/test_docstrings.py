"""Every example in a docstring runs, and prints what it shows.

An example may use its module's names, and those that the opening lines of the reference define.
"""

import ast
import doctest
import importlib
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rrdph_jax as rr

ROOT = Path(rr.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): text
    for path in sorted(ROOT.rglob("*.py"))
    if ">>>" in (text := path.read_text(encoding="utf-8"))
}
REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.rst").read_text()
OPENING = textwrap.dedent(re.search(r"code-block:: python\n(.*?)\n\S", REFERENCE, re.DOTALL)[1])
SLOW = re.compile(r">>> .*rr\.(select_model|sample_posterior|bootstrap|cross_validate)\(")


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


@pytest.fixture(scope="module")
def opening():
    names = {}
    exec(OPENING, names)
    return names


# The posterior's examples are too short to converge.
@pytest.mark.filterwarnings("ignore:The sample is not reliable")
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] if SLOW.search(SOURCES[x]) else []) for x in SOURCES],
)
def test_examples_print_what_they_show(name, opening, tmp_path, monkeypatch):
    source = SOURCES[name]
    monkeypatch.chdir(tmp_path)
    count, failures = run_examples(source, name, vars(importlib.import_module(name)) | opening)
    plt.close("all")
    assert not failures, failures
    assert count == len(re.findall(r"^ *>>> (?!#)", source, re.MULTILINE))


@pytest.mark.parametrize("name", rr.__all__)
def test_every_public_name_has_an_example_and_is_in_the_reference(name):
    assert ">>> " in getattr(rr, name).__doc__
    assert re.search(rf"^\.\. auto\w+:: {name}$", REFERENCE, re.MULTILINE)

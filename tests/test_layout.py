"""Imports point only downward: between folders, and between the files of one folder."""

import ast
import graphlib
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxtyping
import pytest

import rrdph_jax as rr
from rrdph_jax.distributions.sampling import sample_visits
from rrdph_jax.fast import matrix_power
from rrdph_jax.laws.registry import LAWS

ROOT = Path(rr.__file__).parent
# From the bottom up. A name is a folder, or a file at the top of the package.
LAYERS = ["options", "errors", "warning", "runs", "arrays", "programs", "arguments", "atomic"]
LAYERS += ["progress", "core", "laws", "fast", "distributions", "data", "models", "inference"]
LAYERS += ["analysis", "results", "fitting", "cli", "__main__"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported_by(source):
    """The package's modules that some code imports, in functions and for type checking too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                names.add(inner if module_of(inner) else node.module)
    return set(filter(None, map(module_of, names)))


def module_of(name):
    own = name.removeprefix("rrdph_jax.")
    return next((x for x in (own, f"{own}.__init__") if own != name and x in MODULES), None)


GRAPH = {name: imported_by(path.read_text()) for name, path in MODULES.items()}


def test_every_form_of_import_is_seen():
    source = (
        "import rrdph_jax.errors\n"
        "from rrdph_jax.fast import costs\n"
        "from rrdph_jax import core\n"
        "def later():\n"
        "    from rrdph_jax.models.iem import IEM\n"
    )
    assert imported_by(source) == {"errors", "fast.costs", "core.__init__", "models.iem"}


def test_every_warning_finds_the_users_line_in_one_way():
    assert [x for x, path in MODULES.items() if "warnings.warn(" in path.read_text()] == ["warning"]


def test_imports_point_downward():
    def layer(module):
        return LAYERS.index(module.split(".")[0])

    upward = [(a, b) for a in GRAPH for b in GRAPH[a] if layer(b) > layer(a)]
    assert not upward


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_there_is_no_circle(depth):
    """At depth 1 the nodes are folders, at 2 subfolders and files, and at 3 all files."""

    def node(module):
        return ".".join(module.split(".")[:depth])

    sorter = graphlib.TopologicalSorter()
    for module, imports in GRAPH.items():
        sorter.add(node(module), *({node(name) for name in imports} - {node(module)}))
    assert set(sorter.static_order()) == {node(module) for module in MODULES}


def test_core_stands_alone():
    for name in MODULES:
        if name.startswith("core."):
            assert {x.split(".")[0] for x in GRAPH[name]} <= {"core", "arrays"}, name


def test_only_the_laws_know_their_kinds():
    """Other folders ask the law. They may check that an argument is a law at all."""
    kinds = {"StepLaw", "SummedLaw", "WithFrailty", "NamedLaw", "Shifted", *LAWS.values(), *LAWS}
    for name, path in MODULES.items():
        for node in () if name.startswith("laws.") else ast.walk(ast.parse(path.read_text())):
            is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
            if isinstance(node, ast.Compare) or (is_call and node.func.id.startswith("is")):
                words = {getattr(x, "id", getattr(x, "value", None)) for x in ast.walk(node)}
                assert not words & kinds, f"{name}, line {node.lineno}"


def test_only_the_command_line_goes_through_the_front_door():
    """`import rrdph_jax` reaches every layer, so it would hide a circle."""
    for name, path in MODULES.items():
        if not name.startswith("cli."):
            assert "import rrdph_jax\n" not in path.read_text().replace(" as rr", ""), name


def test_the_tests_check_the_annotated_shapes():
    assert matrix_power.count_squarings(jnp.array([2, 9])).tolist() == [1, 3]
    with pytest.raises(jaxtyping.TypeCheckError, match="skip"):
        matrix_power.count_squarings(jnp.array([2.0, 9.0]))
    two, three = jnp.ones(2), jnp.ones(3)
    with pytest.raises(jaxtyping.TypeCheckError, match="exit"):
        sample_visits(jax.random.key(0), two, jnp.eye(2), three)

"""Imports point only downward, never in a circle, and into a folder only by its door."""

import ast
import collections
import graphlib
import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxtyping
import pytest

import rrdph_jax as rr
from rrdph_jax.distributions.sampling import sample_visits
from rrdph_jax.fast import matrix_power
from rrdph_jax.laws.registry import LAWS
from rrdph_jax.support import names_in

ROOT = Path(rr.__file__).parent
# From the bottom up.
LAYERS = ["support", "core", "laws", "fast", "distributions", "data", "models", "inference"]
LAYERS += ["analysis", "results", "fitting", "cli", "__main__"]
MOST_FILES = 18
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imports_of(source):
    """Each (module, name) that some code imports, in functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.rpartition(".")[::2] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from ((node.module, alias.name) for alias in node.names)


def module_of(name):
    own = name.removeprefix("rrdph_jax.")
    return next((x for x in (own, f"{own}.__init__") if own != name and x in MODULES), None)


def home_of(module, name):
    """The file that an import comes from, behind any doors."""
    if (inner := module_of(f"{module}.{name}")) or (own := module_of(module)) is None:
        return inner
    is_door = own.endswith("__init__")
    return home_of(names_in(MODULES[own])[name], name) if is_door else own


def imported_by(source):
    return set(filter(None, (home_of(*x) for x in imports_of(source))))


FILES = {name: path for name, path in MODULES.items() if not name.endswith("__init__")}
GRAPH = {name: imported_by(path.read_text()) for name, path in FILES.items()}


def test_every_form_of_import_is_seen():
    source = (
        "import rrdph_jax.support.errors\n"
        "from rrdph_jax.fast import Plan\n"
        "from rrdph_jax import core\n"
        "def later():\n"
        "    from rrdph_jax.models.setup import Setup\n"
    )
    assert imported_by(source) == {"support.errors", "fast.plan", "core.__init__", "models.setup"}


def test_a_folder_is_entered_only_by_its_door():
    for name, path in FILES.items():
        folders = {
            ".".join(("rrdph_jax", *name.split(".")[:k])) for k in range(name.count(".") + 1)
        }
        for module, _ in imports_of(path.read_text()):
            if module_of(module):
                assert module.rpartition(".")[0] in folders, f"{name} imports {module}"


def test_a_door_opens_only_on_names_that_are_there_and_are_used():
    used = {
        x
        for path in [*MODULES.values(), ROOT / "__init__.py"]
        for x in imports_of(path.read_text())
    }
    for name in MODULES.keys() - FILES.keys() - {"core.__init__"}:
        package = importlib.import_module(f"rrdph_jax.{name.removesuffix('.__init__')}")
        for exported, home in names_in(MODULES[name]).items():
            if home.startswith(package.__name__):
                assert getattr(package, exported) is not None
                assert (package.__name__, exported) in used


@pytest.mark.parametrize("top", ["rrdph_jax", "experiments", "tests"])
def test_no_folder_lists_too_many_files(top):
    counts = collections.Counter(path.parent for path in (ROOT.parent / top).rglob("[!_]*.py"))
    assert max(counts.values()) <= MOST_FILES, counts.most_common(1)


def test_every_warning_finds_the_users_line_in_one_way():
    assert [x for x, path in MODULES.items() if "warnings.warn(" in path.read_text()] == [
        "support.warning"
    ]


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
    assert set(sorter.static_order()) >= {node(module) for module in FILES}


def test_core_stands_alone():
    for name in GRAPH:
        if name.startswith("core."):
            assert {x for x in GRAPH[name] if not x.startswith("core.")} <= {"support.arrays"}, name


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

"""A package's `__init__` is its door. It names what others may import, and loads it on first use.

So a command that needs no JAX, NumPyro or matplotlib does not wait for them.
"""

import ast
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def names_in(path: str | Path) -> dict[str, str]:
    """The module of each name that a file imports from this library."""
    imports = ast.walk(ast.parse(Path(path).read_bytes()))
    return {
        alias.name: node.module
        for node in imports
        if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith("rrdph_jax")
        for alias in node.names
    }


def loader(package: str, homes: dict[str, str] | None = None) -> Callable[[str], Any]:
    """A package's `__getattr__`. By default it has the names that its file imports."""
    module = sys.modules[package]
    known = homes or names_in(str(module.__file__))

    def load(name: str) -> Any:
        if name not in known:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if known[name] == package:
            return importlib.import_module(f"{package}.{name}")
        return getattr(__import__(known[name], fromlist=[name]), name)

    return load

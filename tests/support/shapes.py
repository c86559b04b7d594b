"""Check the package's jaxtyping annotations at every call, for as long as the tests run.

Other annotations are left to the type checker: many tests pass a wrong type on purpose.
"""

import typing

import beartype
import jaxtyping

PACKAGES = ["core", "laws", "fast", "distributions", "models", "inference", "analysis"]


def mentions_a_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(mentions_a_shape, typing.get_args(annotation)))


def shapes_only(function):
    annotations = function.__annotations__.items()
    function.__annotations__ = {name: x for name, x in annotations if mentions_a_shape(x)}
    return beartype.beartype(function)


def check_shapes():
    """Call this before the package is imported."""
    modules = [f"rrdph_jax.{name}" for name in PACKAGES]
    jaxtyping.install_import_hook(modules, "tests.support.shapes.shapes_only")

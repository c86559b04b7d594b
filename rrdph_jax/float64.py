"""Results are computed in float64, whatever JAX's setting is in the calling thread."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from rrdph_jax.forks import refuse_forked_worker

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that computes with JAX, and returns no JAX array."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        refuse_forked_worker()
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return call

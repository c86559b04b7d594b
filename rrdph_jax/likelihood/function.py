"""The log-likelihood as a function of `params`, for users' own optimisers and samplers."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.arguments import is_concrete
from rrdph_jax.likelihood.devices import on_device, row_mesh
from rrdph_jax.likelihood.planning import plan_problems, require_float64
from rrdph_jax.likelihood.problem import Problem
from rrdph_jax.models.family import Params, Theta
from rrdph_jax.models.setup import Model, Setup, set_up
from rrdph_jax.recursions.derivatives import with_derivatives
from rrdph_jax.routes.running import FIRST_ROUTES, FULL, Effort


class Likelihood:
    """The log-likelihood of a model on a data set, planned once.

    Calling it, and `pointwise`, are pure: they work under `jit`, `vmap`, `grad` and `hessian`. A
    row that no route can vouch for gives NaN, never an unchecked number.

    Args:
        model: An IEM, or a DPH, MDPH or RRDPH as the structure of a free-form model.
        data: Observations, or any source with the columns "time" and "reward".
        engine: "auto" takes the cheapest route for each group of rows. "grid" and "contour" force
            one where they can.
        devices: The devices over which to split the rows. By default a large data set uses all.

    Attributes:
        data: The rows that count, in the order of `pointwise`.
        terms: The names of each block's parameters.
    """

    def __init__(
        self,
        model: Model | Setup,
        data: Any = None,
        engine: str = "auto",
        *,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self._setup = model if isinstance(model, Setup) else set_up(model, data)
        self._engine, self._mesh = engine, row_mesh(self._setup, devices)
        self.data, self.terms = self._setup.data, self._setup.family.terms
        self._problem, self._places = self._plan(share=True)

    def __call__(self, params: Params) -> Float[Array, ""]:
        """The sum of the rows' log-probabilities, each times its weight."""
        return total(self._values(params), self._problem)

    def pointwise(self, params: Params) -> Float[Array, " rows"]:
        """Each row's log-probability, without its weight."""
        values = self._values(params)
        if is_concrete(values):
            return checked_rows(values, self._problem, self._places)
        return _differentiable_rows(values, *self._unshared)

    def _values(self, params: Params) -> Any:
        require_float64()
        return self._setup.family.flatten(params)

    def _plan(self, share: bool) -> tuple[Problem, Any]:
        problems = plan_problems([self._setup], self._engine, mesh=self._mesh, share=share)
        return on_device((problems.one(), problems.places[0]), self._mesh)

    @functools.cached_property
    def _unshared(self) -> tuple[Problem, Any]:
        """A plan that gives each row's own derivatives, which shared contours do not."""
        return self._plan(share=False)


def _value(values: Array, problem: Problem) -> Array:
    return problem.evaluate(problem.link.given(values), slope=False)[0]


def _value_and_gradient(values: Array, problem: Problem) -> tuple[Array, Array]:
    probabilities, pull_back = jax.vjp(problem.link.given, values)
    value, _, slopes = problem.evaluate(probabilities)
    return value, pull_back(slopes)[0]


total = jax.jit(with_derivatives(_value, _value_and_gradient, lambda g, dx, _: jnp.matmul(g, dx)))


def checked_rows(values: Theta, problem: Problem, places: Any) -> Float[Array, " rows"]:
    """Each row's log-probability at concrete values. The rescue compiles only if it is needed."""
    found = _rows(values, problem, places, FIRST_ROUTES)
    if is_concrete(found) and not np.isnan(found).any():
        return found
    return _rows(values, problem, places, FULL)


@jax.jit
def _rows(values: Array, problem: Problem, places: Array, effort: Effort) -> Array:
    return problem.evaluate(problem.link.given(values), effort, slope=False)[1][places]


@jax.jit
def _differentiable_rows(values: Array, problem: Problem, places: Array) -> Array:
    return problem.log_probs(problem.link.given(values))[places]

"""The log-likelihood as a function of `params`, for users' own optimisers and samplers."""

import dataclasses
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rrdph_jax.data import Observations
from rrdph_jax.fast import (
    FALLBACK,
    Differentiable,
    Fallback,
    in_callers_shards,
    with_fallback_if_needed,
)
from rrdph_jax.inference.likelihood.placement import Placement
from rrdph_jax.inference.likelihood.planning import plan_problems, require_float64
from rrdph_jax.inference.likelihood.problem import Problem
from rrdph_jax.models import IEMLink, Model, Offsets, Params, Setup, Theta, checked_offsets, set_up
from rrdph_jax.support import LARGE, AnyArray, is_concrete, program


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
            Inside a caller's own `pmap`, `shard_map` or mesh, the rows are not split.
        schedule: "serial" suits a CPU, and "parallel" an accelerator. "auto" goes by the devices.

    Attributes:
        data: The rows that count, in the order of `pointwise`.
        terms: The names of each block's parameters.

    Raises:
        ParameterError: An option or a starting value is not valid.
        DataError: The rows cannot be read.
        LimitError: The work is past a limit. The message gives the remedy.

    Example:
        >>> likelihood = rr.Likelihood(model, table)
        >>> likelihood.pointwise(fit.params).shape
        (400,)
    """

    def __init__(
        self,
        model: Model | Setup,
        data: Observations | object = None,
        engine: str = "auto",
        *,
        devices: Sequence[jax.Device] | None = None,
        schedule: str = "auto",
    ) -> None:
        self._placement = Placement.of(devices, schedule)
        self._setup = model if isinstance(model, Setup) else set_up(model, data)
        self._engine = engine
        self._plans: dict[Hashable, tuple[Problem, AnyArray]] = {}
        self.data = self._setup.data
        self.terms = self._setup.family.terms
        self._plan(share=True)

    def __call__(self, params: Params, offsets: Offsets | None = None) -> Float[Array, ""]:
        """The sum of the rows' log-probabilities, each times its weight. See `pointwise`."""
        if not checked_offsets(self._setup.family, offsets, len(self.data)):
            return in_callers_shards(total, self._values(params), self._plan(share=True)[0])
        weights = self.data.weights
        return jnp.where(weights > 0, self.pointwise(params, offsets), 0.0) @ weights

    def pointwise(self, params: Params, offsets: Offsets | None = None) -> Float[Array, " rows"]:
        """Each row's log-probability, without its weight.

        `offsets` maps "inertia", "escalation" or "reward_effects" to a number for each row of
        `data`, which is added to that linear predictor of an IEM. With readings, a row is a
        subject. Each of several rewards has its own key, such as "reward_effects.cost".
        """
        values, offsets = (
            self._values(params),
            checked_offsets(self._setup.family, offsets, len(self.data)),
        )
        # Shared contours do not give each row's own derivatives.
        is_known = is_concrete((values, offsets))
        problem, places = self._plan(is_known, tuple(sorted(offsets)))
        if offsets:
            owner = self.data.runs.owner
            problem = _with_offsets(problem, {x: own[owner] for x, own in offsets.items()})
        if is_known:
            return checked_rows(values, problem, places)
        return in_callers_shards(_differentiable_rows, values, problem, places)

    def _values(self, params: Params) -> Theta:
        require_float64()
        return self._setup.family.flatten(params)

    def _plan(self, share: bool, blocks: tuple[str, ...] = ()) -> tuple[Problem, AnyArray]:
        """The problem, and each row's place among its terms. These `blocks` will have offsets."""
        caller_has_the_devices = not jax.sharding.get_abstract_mesh().empty
        key = share, blocks, caller_has_the_devices
        if key not in self._plans:
            placement = self._placement
            setup = self._setup.for_offsets(blocks) if blocks else self._setup
            mesh = None if caller_has_the_devices else placement.row_mesh(setup)
            problems = plan_problems(
                [setup], self._engine, schedule=placement.schedule, mesh=mesh, share=share
            )
            arrays = problems.one(), problems.places[0]
            self._plans[key] = arrays if caller_has_the_devices else placement.put(arrays, mesh)
        return self._plans[key]


def _with_offsets(problem: Problem, offsets: Offsets) -> Problem:
    """The problem of a setup that has a chain for each stretch, and after those some spare ones."""
    link = problem.link
    assert isinstance(link, IEMLink)
    last = len(next(iter(offsets.values()))) - 1
    source = np.arange(link.n_chains).clip(max=last) if link.lives is None else link.lives.source
    padded = {block: jnp.asarray(own)[source] for block, own in offsets.items()}
    return dataclasses.replace(problem, link=link.with_offsets(padded))


@program(store=LARGE)
def total(values: Array, problem: Problem) -> Float[Array, ""]:
    """The log-likelihood at the flattened `params`, differentiable in every way."""
    function: Differentiable[Problem] = Differentiable(
        value=lambda x, own: own.evaluate(own.link.given(x), slope=False).total,
        value_and_slope=value_and_gradient,
        contract=lambda gradient, tangent, _: jnp.matmul(gradient, tangent),
        batching=problem.batching(),
    )
    return function(values, problem)


def value_and_gradient(
    values: Array, problem: Problem, fallback: Fallback = FALLBACK
) -> tuple[Array, Array]:
    """The log-likelihood and its gradient in the flattened `params`, by one pass over the rows."""
    probabilities, pull_back = jax.vjp(problem.link.given, values)
    found = problem.evaluate(probabilities, fallback)
    return found.total, pull_back(found.slopes)[0]


def checked_rows(values: Theta, problem: Problem, places: AnyArray) -> Float[Array, " rows"]:
    """Each row's log-probability at concrete values."""
    return with_fallback_if_needed(lambda fallback: _rows(values, problem, places, fallback))


@program(store=LARGE)
def _rows(values: Array, problem: Problem, places: Array, fallback: Fallback) -> Array:
    found = problem.evaluate(problem.link.given(values), fallback, slope=False)
    return found.log_prob[places].sum(1)


@program(store=LARGE)
def _differentiable_rows(values: Array, problem: Problem, places: Array) -> Array:
    return problem.log_probs(problem.link.given(values))[places].sum(1)

"""Run a plan. Every row is checked, and one that fails moves on to the rescue."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from rrdph_jax.arrays import AnyArray
from rrdph_jax.fast.contour import Results, Task, integrate
from rrdph_jax.fast.derivatives import Differentiable
from rrdph_jax.fast.grid import grid_probabilities
from rrdph_jax.fast.layout import FLOOR, Rows, Table
from rrdph_jax.fast.rescue import FULL, Effort, rescue
from rrdph_jax.fast.slots import Slots
from rrdph_jax.fast.step_plan import Plan
from rrdph_jax.fast.strides import stride_probabilities

# The probabilities of rows, shaped (slots, rows), from the table row of each slot's chain.
Kernel = Callable[[Table, Rows], Array]
# A plan, and the rows that its grids have left.
_Rest = tuple[Plan, Bool[Array, " rows"]]


def evaluate(
    table: Table, plan: Plan, weights: Float[AnyArray, " rows"] | None, effort: Effort = FULL
) -> Results:
    """Each row's log-probability and, given weights, the gradient of their weighted sum.

    This can be differentiated again in forward mode only.
    """
    results = _on_grids(table, plan, weights)
    weights = jnp.zeros_like(results.log_prob) if weights is None else jnp.asarray(weights)
    task = Task(table, plan.rows, weights, plan.rows.chain, effort.tolerance)
    return _on_contours(plan, task, effort, results)


def log_probs(table: Table, plan: Plan) -> Float[Array, " rows"]:
    """Each row's log-probability, differentiable in every way. No contour may be shared."""
    found = _on_grids(table, plan, None).log_prob
    rest = Differentiable(_rest, _rest_and_slopes, _contract, plan.batching())
    return jnp.where(jnp.isnan(found), rest(table, (plan, jnp.isnan(found))), found)


def _rest(table: Table, rest: _Rest) -> Array:
    return _row_by_row(table, *rest, None).log_prob


def _rest_and_slopes(table: Table, rest: _Rest) -> tuple[Array, Array]:
    plan, todo = rest
    log_prob, slopes = _row_by_row(table, plan, todo, jnp.zeros((len(todo), table.shape[1])))
    assert slopes is not None
    return log_prob, slopes


def _contract(slopes: Array, tangent: Table, rest: _Rest) -> Array:
    return jnp.einsum("n...k,nk->n...", slopes, tangent[rest[0].rows.chain])


def _row_by_row(table: Table, plan: Plan, todo: Array, slopes: Array | None) -> Results:
    n = len(todo)
    task = Task(table, plan.rows, jnp.ones(n), jnp.arange(n), FULL.tolerance)
    return _on_contours(plan, task, FULL, Results(jnp.where(todo, jnp.nan, 0.0), slopes))


def _on_contours(plan: Plan, task: Task, effort: Effort, results: Results) -> Results:
    for contours in plan.contours:
        results = integrate(plan.layout, contours, task, results)
    return rescue(plan, task, effort, results)


def _on_grids(table: Table, plan: Plan, weights: AnyArray | None) -> Results:
    """The rows of the grid and of the strides that did not underflow."""
    nothing = jnp.full(plan.rows.time.shape, jnp.nan, table.dtype)
    results = Results(nothing, None if weights is None else jnp.zeros_like(table))
    for slots in plan.grids:
        kernel = functools.partial(_by_grid, plan, slots)
        results = _on_slots(kernel, slots, table, plan.rows, weights, results)
    for slots in plan.strides:
        kernel = functools.partial(_by_strides, plan, slots)
        results = _on_slots(kernel, slots, table, plan.rows, weights, results)
    return results


def _by_grid(plan: Plan, slots: Slots, numbers: Table, rows: Rows) -> Array:
    chain = plan.layout.unpack(numbers)
    return grid_probabilities(plan.layout, plan.schedule.loop, chain, rows, *slots.sizes)


def _by_strides(plan: Plan, slots: Slots, numbers: Table, rows: Rows) -> Array:
    bytes_a_row = 32.0 * slots.sizes[0] * plan.layout.n_states * len(numbers)
    rows_at_once = plan.schedule.at_once(rows.time.shape[1], bytes_a_row, in_cache=256)

    def one(numbers: Array, rows: Rows) -> Array:
        chain = plan.layout.unpack(numbers)
        loop = plan.schedule.loop
        return stride_probabilities(plan.layout, loop, rows_at_once, chain, rows, *slots.sizes)

    if len(numbers) == 1:
        return one(numbers[0], rows.take(0))[None]
    return jax.vmap(one)(numbers, rows)


def _on_slots(
    kernel: Kernel,
    slots: Slots,
    table: Table,
    rows: Rows,
    weights: AnyArray | None,
    results: Results,
) -> Results:
    def chunk(chain_and_member: tuple[Array, Array]) -> Results:
        chain, member = chain_and_member
        own = Rows(*(x.at[member].get(mode="fill", fill_value=0) for x in rows))

        def logs(numbers: Table) -> Array:
            p = kernel(numbers, own)
            return jnp.where(p > FLOOR, jnp.log(jnp.where(p > FLOOR, p, 1.0)), jnp.nan)

        if weights is None:
            again = jax.checkpoint(logs) if len(slots.chain) > 1 else logs
            return Results(again(table[chain]), None)
        log_prob, pull_back = jax.vjp(logs, table[chain])
        return Results(log_prob, pull_back(weights[member])[0])

    found = lax.map(chunk, (slots.chain, slots.member))
    log_prob = results.log_prob.at[slots.member].set(found.log_prob, mode="drop")
    if results.gradient is None:
        return Results(log_prob, None)
    return Results(log_prob, results.gradient.at[slots.chain].add(found.gradient))

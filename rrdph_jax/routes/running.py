"""Run a plan. Every row is checked, and one that fails moves on to a safer and slower route:

grid or strides --underflow--> careful contour --failed check--> exact route --too long--> NaN
contour ------failed check---> careful contour
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rrdph_jax.recursions.chain import FLOOR, Rows, Table
from rrdph_jax.recursions.contour import TOLERANCE, Contours, Results, Shape, integrate
from rrdph_jax.recursions.derivatives import with_derivatives
from rrdph_jax.recursions.exact import LONGEST_SERIES, exact_log_prob, exact_work
from rrdph_jax.recursions.grid import grid_probabilities
from rrdph_jax.recursions.strides import stride_probabilities
from rrdph_jax.routes.plan import Plan, Slots


class Effort(NamedTuple):
    """How hard to try. A search for starting values may settle for less than the default."""

    tolerance: float | Array = TOLERANCE
    exact_budget: float | Array | None = 1e11  # in the units of `exact_work`

    def without_rescue(self) -> "Effort":
        """The first routes alone, which compile in half the time and leave failed rows NaN."""
        return self._replace(exact_budget=None)


FULL = Effort()
FIRST_ROUTES = FULL.without_rescue()


def evaluate(
    table: Table, plan: Plan, weights: Float[Array, " rows"] | None, effort: Effort = FULL
) -> Results:
    """Each row's log-probability and, given weights, the gradient of their weighted sum.

    This can be differentiated again in forward mode only.
    """
    results = _on_grids(table, plan, weights)
    weights = jnp.zeros_like(results.log_prob) if weights is None else weights
    if plan.contours is not None:
        results = integrate(
            plan.layout, plan.shape, table, plan.contours, plan.rows, weights, effort[0], results
        )
    share = plan.shape.block > plan.shape.chunk
    return _rescue(table, plan, weights, plan.rows.chain, effort, results, share)


def log_probs(table: Table, plan: Plan) -> Float[Array, " rows"]:
    """Each row's log-probability, differentiable to any order and in any mode."""
    found = _on_grids(table, plan, None).log_prob
    rest = with_derivatives(_rest, _rest_and_slopes, _contract)
    return jnp.where(jnp.isnan(found), rest(table, (plan, jnp.isnan(found))), found)


def _rest(table: Table, constants: tuple[Plan, Array]) -> Array:
    return _row_by_row(table, *constants, slopes=False).log_prob


def _rest_and_slopes(table: Table, constants: tuple[Plan, Array]) -> tuple[Array, Array]:
    log_prob, slopes = _row_by_row(table, *constants, slopes=True)
    assert slopes is not None
    return log_prob, slopes


def _contract(slopes: Array, tangent: Table, constants: tuple[Plan, Array]) -> Array:
    return jnp.einsum("n...k,nk->n...", slopes, tangent[constants[0].rows.chain])


def _row_by_row(table: Table, plan: Plan, todo: Array, slopes: bool) -> Results:
    n = len(todo)
    weights, slots = jnp.ones(n), jnp.arange(n)
    gradient = jnp.zeros((n, table.shape[1])) if slopes else None
    results = Results(jnp.where(todo, jnp.nan, 0.0), gradient)
    if plan.shape.nodes:
        shape = dataclasses.replace(plan.shape, block=plan.shape.chunk)
        own = _gather_open(table, plan, slots, results, shape.chunk, share=False)
        results = integrate(plan.layout, shape, table, own, plan.rows, weights, TOLERANCE, results)
    return _rescue(table, plan, weights, slots, FULL, results, share=False)


def _on_grids(table: Table, plan: Plan, weights: Array | None) -> Results:
    """The rows of the grid and of the strides that did not underflow."""
    layout = plan.layout

    def by_grid(sizes: tuple[int, ...], numbers: Array, rows: Rows) -> Array:
        return grid_probabilities(layout, layout.unpack(numbers), rows, *sizes)

    def by_strides(sizes: tuple[int, ...], numbers: Array, rows: Rows) -> Array:
        row = Rows(*(x[0] for x in rows))
        return stride_probabilities(layout, layout.unpack(numbers[0]), row, *sizes)[None]

    def run(slots: Slots, kernel: functools.partial[Array], results: Results) -> Results:
        def chunk(_: None, chunk: tuple[Array, Array]) -> tuple[None, Results]:
            chain, member = chunk
            rows = Rows(*(x.at[member].get(mode="fill", fill_value=0) for x in plan.rows))

            def logs(numbers: Array) -> Array:
                p = kernel(numbers, rows)
                return jnp.where(p > FLOOR, jnp.log(jnp.where(p > FLOOR, p, 1.0)), jnp.nan)

            if weights is None:
                again = jax.checkpoint(logs) if len(slots.chain) > 1 else logs
                return None, Results(again(table[chain]), None)
            log_prob, pull_back = jax.vjp(logs, table[chain])
            return None, Results(log_prob, pull_back(weights[member])[0])

        found = lax.scan(chunk, None, (slots.chain, slots.member))[1]
        return Results(
            results.log_prob.at[slots.member].set(found.log_prob, mode="drop"),
            None if results[1] is None else results[1].at[slots.chain].add(found.gradient),
        )

    nothing = jnp.full(plan.rows.time.shape, jnp.nan, table.dtype)
    results = Results(nothing, None if weights is None else jnp.zeros_like(table))
    for slots, kernel in (*((grid, by_grid) for grid in plan.grids), (plan.strides, by_strides)):
        if slots is not None:
            results = run(slots, functools.partial(kernel, slots.sizes), results)
    return results


def _open_rows(table: Table, plan: Plan, results: Results) -> Array:
    """The rows still without a result. Parameters that are NaN have no result to look for."""
    sound = jnp.isfinite(table).all(1)[plan.rows.chain]
    return jnp.isnan(results.log_prob) & (plan.rows.time > 0) & sound


def _gather_open(
    table: Table, plan: Plan, slots: Array, results: Results, chunk: int, share: Array | bool
) -> Contours:
    """Contours for the open rows: the planned ones if they may `share`, else one for each row."""
    todo, rows = _open_rows(table, plan, results), plan.rows
    n, count = len(todo), todo.sum()
    label, top, least = -rows.time * n - jnp.arange(n), rows, rows.reward
    if share is not False and plan.contours is not None:
        owner = plan.contours.owner
        planned = owner, Rows(*(x[owner] for x in plan.contours.top)), plan.contours[1][owner]
        label, top, least = jax.tree.map(
            functools.partial(jnp.where, share & (owner >= 0)), planned, (label, top, least)
        )
    label, order = lax.sort_key_val(jnp.where(todo, label, n), jnp.arange(n))
    owner = jnp.cumsum(jnp.diff(label, prepend=label[0]) != 0)
    size = -(-n // chunk) * chunk
    starts = jnp.full(size + 1, count).at[owner].min(jnp.arange(n))
    first = order[jnp.minimum(starts[:-1], count - 1)]
    top, least, slots = jax.tree.map(lambda x: x[first], (top, least, slots))
    n_chunks = jnp.where(count > 0, owner[count - 1] // chunk + 1, 0)
    return Contours(top, least, slots, order, owner.at[order].set(owner), starts[::chunk], n_chunks)


def _rescue(
    table: Table,
    plan: Plan,
    weights: Array,
    slots: Array,
    effort: Effort,
    results: Results,
    share: bool,
) -> Results:
    """Redo the open rows. This costs nothing when there are none."""
    if (budget := effort.exact_budget) is None:
        return results
    layout, longest = plan.layout, plan.shape.max_time
    careful = Shape(longest, layout.law.careful_nodes(longest), 1, 16 if share else 1, careful=True)
    length = min(plan.max_reward + 1, LONGEST_SERIES)

    def exact_row(carry: tuple[Array, Results]) -> tuple[Array, Results]:
        todo, (log_prob, gradient) = carry
        i = todo.argmax()
        row = Rows(*(x[i] for x in plan.rows))
        value, slope = exact_log_prob(layout, table[row.chain], row, length, gradient is not None)
        gradient = None if gradient is None else gradient.at[slots[i]].add(weights[i] * slope)
        return todo.at[i].set(False), Results(log_prob.at[i].set(value), gradient)

    def attempt(number: Array, results: Results) -> Results:
        contours = _gather_open(table, plan, slots, results, 1, share and number == 0)
        return integrate(layout, careful, table, contours, plan.rows, weights, effort[0], results)

    def redo(results: Results) -> Results:
        results = lax.fori_loop(0, 1 + share, attempt, results)
        todo = _open_rows(table, plan, results)
        work = exact_work(layout, plan.rows)
        todo &= jnp.isfinite(work)
        todo &= jnp.where(todo, work, 0.0).sum() <= budget
        return lax.while_loop(lambda carry: carry[0].any(), exact_row, (todo, results))[1]

    return lax.cond(_open_rows(table, plan, results).any(), redo, lambda r: r, results)

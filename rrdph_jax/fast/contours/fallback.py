"""Safer and slower methods for the rows of the paper's grid that failed their check.

    finer contours --failed check--> the exact method --too long--> NaN

They run only if a row needs them, also under `vmap`, and then one member after another.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from rrdph_jax.fast.contours.exact import LONGEST_SERIES, exact_log_prob, exact_work
from rrdph_jax.fast.contours.integration import (
    Shape,
    Task,
    gather_contours,
    integrate,
    longest_first,
)
from rrdph_jax.fast.contours.planning import Shared
from rrdph_jax.fast.contours.sharing import own_targets
from rrdph_jax.fast.derivatives import IN_TURN, in_any_member
from rrdph_jax.fast.layout import Layout
from rrdph_jax.fast.plan import Fallback, Results


class FallbackPlan(eqx.Module):
    """What the fallback needs to know of a plan.

    Attributes:
        shared: How the rows shared their first contours, if they did.
        shapes: The contours to try in turn.
        max_reward: The largest total, or the longest time if that is less.
    """

    shared: Shared | None
    layout: Layout = eqx.field(static=True)
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    max_reward: int = eqx.field(static=True)


def redo_failed(plan: FallbackPlan, task: Task, fallback: Fallback, results: Results) -> Results:
    """Redo the rows that are still open."""
    if not fallback.is_on:
        return results

    def keep(plan: FallbackPlan, task: Task, budget: Array, results: Results) -> Results:
        return results

    def one_lane(plan: FallbackPlan, task: Task, budget: Array, results: Results) -> Results:
        return lax.cond(_open_rows(task, results).any(), _redo, keep, plan, task, budget, results)

    needed = in_any_member(_open_rows(task, results).any())
    return lax.cond(needed, IN_TURN(one_lane), keep, plan, task, fallback.exact_budget, results)


def _open_rows(task: Task, results: Results) -> Bool[Array, " rows"]:
    """The rows still without a result. Parameters that are NaN have no result to look for."""
    sound = jnp.isfinite(task.table).all(1)[task.rows.chain]
    return jnp.isnan(results.log_prob) & (task.rows.time > 0) & sound


def _redo(plan: FallbackPlan, task: Task, budget: Array, results: Results) -> Results:
    first, *later = plan.shapes
    results = _on_finer_contours(plan, first, task, results)
    alone = dataclasses.replace(plan, shared=None)
    for shape in later:
        # Even with no row to do, these would take the time to clear their large tapes.
        attempt = functools.partial(_on_finer_contours, alone, shape, task)
        results = lax.cond(_open_rows(task, results).any(), attempt, lambda found: found, results)
    return _exactly(plan, task, budget, results)


def _on_finer_contours(plan: FallbackPlan, shape: Shape, task: Task, results: Results) -> Results:
    """Rows that shared a contour first share a finer one. Those that still fail get one each."""
    alone = (
        own_targets(task.rows, 0 if shape.n_squarings else shape.steps),
        longest_first(task.rows),
    )

    def attempt(number: Array, results: Results) -> Results:
        targets, group = alone
        if plan.shared is not None:
            together = (number == 0) & (plan.shared.group >= 0)
            targets, group = jax.tree.map(
                lambda shared, own: jnp.where(together, shared, own), tuple(plan.shared), alone
            )
        contours = gather_contours(shape, targets, group, _open_rows(task, results))
        return integrate(plan.layout, contours, task, results)

    return lax.fori_loop(0, 1 if plan.shared is None else 2, attempt, results)


def _exactly(plan: FallbackPlan, task: Task, budget: Array, results: Results) -> Results:
    length = min(plan.max_reward + 1, LONGEST_SERIES)

    def next_row(carry: tuple[Array, Results]) -> tuple[Array, Results]:
        todo, (log_prob, gradient) = carry
        i = todo.argmax()
        row = task.rows.take(i)
        numbers = task.table[row.chain]
        value, slope = exact_log_prob(plan.layout, numbers, row, length, gradient is not None)
        if gradient is not None:
            gradient = gradient.at[task.indices[i]].add(task.weights[i] * slope)
        return todo.at[i].set(False), Results(log_prob.at[i].set(value), gradient)

    work = exact_work(plan.layout, task.rows)
    todo = _open_rows(task, results) & jnp.isfinite(work)
    affordable = jnp.where(todo, work, 0.0).sum() <= budget
    return lax.while_loop(lambda carry: carry[0].any(), next_row, (todo & affordable, results))[1]

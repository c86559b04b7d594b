"""The safer and slower routes, for rows that the first ones could not vouch for.

    careful contours --failed check--> exact route --too long--> NaN

They run only if a row needs them, also under `vmap`, and then one lane after another.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from rrdph_jax.arguments import is_concrete
from rrdph_jax.fast.contour import (
    TOLERANCE,
    Results,
    Shape,
    Task,
    gather_contours,
    integrate,
    longest_first,
)
from rrdph_jax.fast.derivatives import Batching, in_any_lane
from rrdph_jax.fast.exact import LONGEST_SERIES, exact_log_prob, exact_work
from rrdph_jax.fast.sharing import own_targets
from rrdph_jax.fast.step_plan import Plan

Found = TypeVar("Found")


class Effort(NamedTuple):
    """How hard to try. A search for starting values may settle for less than the default."""

    tolerance: ArrayLike = TOLERANCE
    exact_budget: ArrayLike | None = 1e11  # in the units of `exact_work`

    @property
    def rescues(self) -> bool:
        """Whether rows that fail are tried again."""
        return self.exact_budget is not None

    def without_rescue(self) -> "Effort":
        """The first routes alone, which compile in half the time and leave failed rows NaN."""
        return self._replace(exact_budget=None)


FULL = Effort()
FIRST_ROUTES = FULL.without_rescue()


def with_rescue_if_needed(
    compute: Callable[[Effort], Found], checked: Callable[[Found], Any] = lambda found: found
) -> Found:
    """Try the first routes, and compile the rescue only if what is `checked` then has a NaN."""
    found = compute(FIRST_ROUTES)
    if is_concrete(found) and not np.isnan(checked(found)).any():
        return found
    return compute(FULL)


def rescue(plan: Plan, task: Task, effort: Effort, results: Results) -> Results:
    """Redo the rows that are still open."""
    if not effort.rescues:
        return results

    def keep(plan: Plan, task: Task, budget: Array, results: Results) -> Results:
        return results

    def one_lane(plan: Plan, task: Task, budget: Array, results: Results) -> Results:
        return lax.cond(_open_rows(task, results).any(), _redo, keep, plan, task, budget, results)

    needed = in_any_lane(_open_rows(task, results).any())
    return lax.cond(needed, Batching(1)(one_lane), keep, plan, task, effort.exact_budget, results)


def _open_rows(task: Task, results: Results) -> Bool[Array, " rows"]:
    """The rows still without a result. Parameters that are NaN have no result to look for."""
    sound = jnp.isfinite(task.table).all(1)[task.rows.chain]
    return jnp.isnan(results.log_prob) & (task.rows.time > 0) & sound


def _redo(plan: Plan, task: Task, budget: Array, results: Results) -> Results:
    first, *later = plan.careful
    results = _on_careful_contours(plan, first, task, results)
    alone = dataclasses.replace(plan, shared=None)
    for shape in later:
        # Even with no row to do, these would take the time to clear their large tapes.
        attempt = functools.partial(_on_careful_contours, alone, shape, task)
        results = lax.cond(_open_rows(task, results).any(), attempt, lambda found: found, results)
    return _exactly(plan, task, budget, results)


def _on_careful_contours(plan: Plan, shape: Shape, task: Task, results: Results) -> Results:
    """Rows first keep the company that they were planned with, and then get a contour each."""
    alone = own_targets(task.rows, 0 if shape.levels else shape.steps), longest_first(task.rows)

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


def _exactly(plan: Plan, task: Task, budget: Array, results: Results) -> Results:
    length = min(plan.max_reward + 1, LONGEST_SERIES)

    def next_row(carry: tuple[Array, Results]) -> tuple[Array, Results]:
        todo, (log_prob, gradient) = carry
        i = todo.argmax()
        row = task.rows.take(i)
        numbers = task.table[row.chain]
        value, slope = exact_log_prob(plan.layout, numbers, row, length, gradient is not None)
        if gradient is not None:
            gradient = gradient.at[task.slots[i]].add(task.weights[i] * slope)
        return todo.at[i].set(False), Results(log_prob.at[i].set(value), gradient)

    work = exact_work(plan.layout, task.rows)
    todo = _open_rows(task, results) & jnp.isfinite(work)
    affordable = jnp.where(todo, work, 0.0).sum() <= budget
    return lax.while_loop(lambda carry: carry[0].any(), next_row, (todo & affordable, results))[1]

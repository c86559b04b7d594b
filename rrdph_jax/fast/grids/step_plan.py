"""The plan for the paper's grid: each row takes the plain grid or a contour."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rrdph_jax.fast.contours import (
    Contours,
    FallbackPlan,
    Task,
    fallback_shapes,
    integrate,
    node_cost,
    plan_contours,
    redo_failed,
    rows_cost,
)
from rrdph_jax.fast.derivatives import Differentiable
from rrdph_jax.fast.grids import costs
from rrdph_jax.fast.grids.groups import PaddedGroups, plan_grids
from rrdph_jax.fast.grids.sweep import grid_probabilities
from rrdph_jax.fast.layout import Layout, Rows, Subset, Table
from rrdph_jax.fast.plan import FALLBACK, Fallback, Plan, Results
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import AnyArray, pad, round_up, stack

# A plan, and the rows that its grids have left.
_Rest = tuple["StepPlan", Bool[Array, " rows"]]


class StepPlan(Plan):
    """Rows under a law of steps, each on its first route."""

    grids: tuple[PaddedGroups, ...]
    contours: tuple[Contours, ...]
    fallback_plan: FallbackPlan

    def log_probs(self, table: Table) -> Float[Array, " rows"]:
        table = self._silenced(table)
        found = self._on_grids(table, None).log_prob
        rest = Differentiable(_rest, _rest_and_slopes, _contract, self.batching())
        return jnp.where(jnp.isnan(found), rest(table, (self, jnp.isnan(found))), found)

    def evaluate(
        self, table: Table, weights: Float[AnyArray, " rows"] | None, fallback: Fallback
    ) -> Results:
        table, pull_back = jax.vjp(self._silenced, table)
        results = self._on_grids(table, weights)
        each = jnp.zeros_like(results.log_prob) if weights is None else jnp.asarray(weights)
        task = Task(table, self.rows, each, self.rows.chain, fallback.tolerance)
        log_prob, gradient = self._on_contours(task, fallback, results)
        return Results(log_prob, None if gradient is None else pull_back(gradient)[0])

    def _silenced(self, table: Table) -> Table:
        if not self.silent:
            return table
        chain = self.layout.unpack(table)
        return self.layout.pack(chain._replace(law=chain.law.silenced()))

    def _on_grids(self, table: Table, weights: AnyArray | None) -> Results:
        """The rows of the grid that did not underflow."""
        nothing = jnp.full(self.rows.time.shape, jnp.nan, table.dtype)
        results = Results(nothing, None if weights is None else jnp.zeros_like(table))
        for groups in self.grids:
            kernel = functools.partial(self._by_grid, groups.sizes)
            results = groups.run(kernel, table, self.rows, weights, results)
        return results

    def _by_grid(self, sizes: tuple[int, ...], numbers: Table, rows: Rows) -> Array:
        chain = self.layout.unpack(numbers)
        return grid_probabilities(self.layout, self.schedule.loop, chain, rows, *sizes)

    def _on_contours(self, task: Task, fallback: Fallback, results: Results) -> Results:
        for contours in self.contours:
            results = integrate(self.layout, contours, task, results)
        return redo_failed(self.fallback_plan, task, fallback, results)

    def _row_by_row(self, table: Table, todo: Array, slopes: Array | None) -> Results:
        """The rows to do, each with its own gradient if there is room for those."""
        task = Task(
            table, self.rows, jnp.ones(len(todo)), jnp.arange(len(todo)), FALLBACK.tolerance
        )
        return self._on_contours(task, FALLBACK, Results(jnp.where(todo, jnp.nan, 0.0), slopes))

    def working_bytes(self) -> float:
        groups = [x.chain.shape[-1] * x.group_bytes for x in self.grids]
        chunks = [x.shape.working_bytes(self.layout.n_states) for x in self.contours]
        return sum(groups) + sum(chunks) + 400.0 * self.rows.time.shape[-1]

    def fallback_bytes(self) -> float:
        return max(shape.working_bytes(self.layout.n_states) for shape in self.fallback_plan.shapes)

    def seconds(self) -> float:
        layout = self.layout
        cost = sum(x.chain.size * costs.cells_cost(layout, math.prod(x.sizes)) for x in self.grids)
        for x in self.contours:
            in_use = np.arange(x.first_row.shape[-1]) < x.count[..., None]
            a_node = node_cost(layout, x.target)[in_use].sum()
            cost += x.shape.rule.count * (a_node + rows_cost(int(x.bounds[..., -1].sum())))
        return 1e-9 * float(cost)


def _rest(table: Table, rest: _Rest) -> Array:
    plan, todo = rest
    return plan._row_by_row(table, todo, None).log_prob


def _rest_and_slopes(table: Table, rest: _Rest) -> tuple[Array, Any]:
    plan, todo = rest
    log_prob, slopes = plan._row_by_row(table, todo, jnp.zeros((len(todo), table.shape[1])))
    return log_prob, slopes


def _contract(slopes: Array, tangent: Table, rest: _Rest) -> Array:
    return rest[0].rows.changes(slopes, tangent)


def plan_steps(
    layout: Layout,
    datasets: Sequence[Rows],
    schedule: Schedule,
    engine: str,
    share: bool,
    silent: bool,
) -> StepPlan:
    """Plans of one shape for several sets of rows, stacked along a first axis."""
    is_narrow = costs.on_the_grid(layout, schedule, datasets, engine)
    n_rows = round_up(max(len(rows.time) for rows in datasets), least=16)
    max_time = round_up(max(rows.time.max(initial=1) for rows in datasets), least=32)
    max_reward = round_up(max(rows.reward.max(initial=0) for rows in datasets), least=32)

    whole = [Subset(rows, np.arange(len(rows.time))) for rows in datasets]
    narrow = [part.take(own) for part, own in zip(whole, is_narrow, strict=True)]
    wide = [part.take(~own) for part, own in zip(whole, is_narrow, strict=True)]
    contours, shared = plan_contours(layout, schedule, wide, n_rows, max_time, share)
    finer = fallback_shapes(layout, schedule, max_time, () if shared is None else contours)
    return StepPlan(
        stack([jax.tree.map(lambda x: pad(x, n_rows), rows) for rows in datasets]),
        layout,
        schedule,
        silent,
        grids=plan_grids(layout, schedule, narrow, n_rows),
        contours=contours,
        fallback_plan=FallbackPlan(shared, layout, finer, min(max_time, max_reward)),
    )

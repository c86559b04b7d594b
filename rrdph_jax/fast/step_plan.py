"""Give each row its route, and arrange the rows for it."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rrdph_jax.arrays import next_multiple, pad, round_up, stack
from rrdph_jax.fast import costs
from rrdph_jax.fast.contour import Contours, Shape, gather_contours, longest_first
from rrdph_jax.fast.contour_plans import (
    Shared,
    careful_shapes,
    chunked,
    plan_contours,
    quick_shape,
)
from rrdph_jax.fast.derivatives import Batching
from rrdph_jax.fast.layout import Layout, Route, Rows
from rrdph_jax.fast.schedules import Schedule, default_schedule
from rrdph_jax.fast.sharing import own_targets
from rrdph_jax.fast.slots import Part, Slots, plan_grids, plan_strides


class Plan(eqx.Module):
    """Rows, the route that each takes first, and the sizes of the rescue."""

    rows: Rows
    grids: tuple[Slots, ...]
    strides: tuple[Slots, ...]
    contours: tuple[Contours, ...]
    shared: Shared | None
    layout: Layout = eqx.field(static=True)
    schedule: Schedule = eqx.field(static=True)
    careful: tuple[Shape, ...] = eqx.field(static=True)
    max_reward: int = eqx.field(static=True)  # or the longest time, if that is less

    def working_bytes(self) -> float:
        """About how much memory a value and gradient need, if no row needs the rescue."""
        slots = [x.chain.shape[-1] * x.slot_bytes for x in (*self.grids, *self.strides)]
        chunks = [x.shape.working_bytes(self.layout.n_states) for x in self.contours]
        return sum(slots) + sum(chunks) + 400.0 * self.rows.time.shape[-1]

    def rescue_bytes(self) -> float:
        """About how much more memory the rescue needs."""
        return max(shape.working_bytes(self.layout.n_states) for shape in self.careful)

    def batching(self) -> Batching:
        """How many evaluations go side by side under a caller's `vmap`."""
        return Batching(self.schedule.lanes(self.working_bytes()))

    def seconds(self) -> float:
        """About how long a value and gradient take on one core, if no row needs the rescue."""
        layout = self.layout
        cost = sum(x.chain.size * costs.cells_cost(layout, math.prod(x.sizes)) for x in self.grids)
        cost += sum(x.chain.size * costs.stride_cost(layout, *x.sizes) for x in self.strides)
        for x in self.contours:
            in_use = np.arange(x.first_row.shape[-1]) < x.count[..., None]
            a_node = costs.node_cost(layout, x.target)[in_use].sum()
            cost += x.shape.rule.count * (a_node + costs.rows_cost(int(x.bounds[..., -1].sum())))
        return 1e-9 * float(cost)


def make_plans(
    layout: Layout,
    datasets: Sequence[Rows],
    schedule: Schedule,
    engine: str = "auto",
    share: bool = True,
) -> Plan:
    """Plans of one shape for several sets of rows, stacked along a first axis. This is host work.

    Rows that `share` a contour are quicker, but only their summed gradient is known.
    """
    routes = costs.choose_routes(layout, schedule, datasets, engine, share)
    n_rows = round_up(max(len(rows.time) for rows in datasets), least=16)
    max_time = round_up(max(rows.time.max(initial=1) for rows in datasets), least=32)
    max_reward = round_up(max(rows.reward.max(initial=0) for rows in datasets), least=32)

    def on(route: Route) -> list[Part]:
        whole = [Part(rows, np.arange(len(rows.time))) for rows in datasets]
        return [part.take(own == route) for part, own in zip(whole, routes, strict=True)]

    contours, shared = plan_contours(layout, schedule, on(Route.CONTOUR), n_rows, max_time, share)
    return Plan(
        rows=stack([jax.tree.map(lambda x: pad(x, n_rows), rows) for rows in datasets]),
        grids=plan_grids(layout, schedule, on(Route.GRID), n_rows),
        strides=plan_strides(layout, schedule, on(Route.STRIDES), n_rows),
        contours=contours,
        shared=shared,
        layout=layout,
        schedule=schedule,
        careful=careful_shapes(layout, schedule, max_time, () if shared is None else contours),
        max_reward=min(max_time, max_reward),
    )


def make_plan(layout: Layout, rows: Rows, engine: str = "auto", share: bool = True) -> Plan:
    """The plan for one set of rows, on the default device's schedule."""
    plans = make_plans(layout, [rows], default_schedule(), engine, share)
    return jax.tree.map(lambda x: x[0], plans)


def bounded_plan(
    layout: Layout, rows: Rows, schedule: Schedule, one_chain: bool, max_time: int, max_reward: int
) -> Plan:
    """A plan for traced rows, of which only bounds are known, and whether they share one chain."""
    n = len(rows.time)
    n_slots = 1 if one_chain else n
    width = costs.bounded_width(layout, schedule, n_slots, n, max_time, max_reward)
    sizes = int(layout.law.count_steps(max_time, width - 1)), width
    slot_bytes = costs.grid_bytes(layout, *sizes)
    at_once = schedule.at_once(n_slots, slot_bytes, costs.grids_in_cache(layout, width))
    places = jnp.arange(next_multiple(n, at_once)).reshape(-1, at_once, n // n_slots)
    member = jnp.where(rows.reward[places] < width, places, n)
    grid = Slots(rows.chain[places[..., 0]], member, sizes, slot_bytes)

    contours: tuple[Contours, ...] = ()
    if width <= max_reward:
        shape = quick_shape(layout, schedule, max_time, share=False, walked=True)
        targets = own_targets(rows, schedule.walking(layout, max_time).reach)
        shape = chunked(layout, schedule, shape, n, n)
        contours = (gather_contours(shape, targets, longest_first(rows), rows.reward >= width),)
    careful = careful_shapes(layout, schedule, max_time, ())
    return Plan(
        rows, (grid,), (), contours, None, layout, schedule, careful, min(max_time, max_reward)
    )

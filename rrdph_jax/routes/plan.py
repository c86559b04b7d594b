"""Arrange rows for the routes. This runs once, on the host.

Sizes are rounded up, so that similar data sets share their compiled programs.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from rrdph_jax.recursions.chain import Layout, Route, Rows
from rrdph_jax.recursions.contour import Contours, Shape
from rrdph_jax.routes import costs
from rrdph_jax.routes.costs import round_up
from rrdph_jax.routes.sharing import share_contours


class Slots(eqx.Module):
    """Rows dealt into slots that each hold one chain, and the slots into chunks."""

    chain: Int[Any, "chunks slots"]
    member: Int[Any, "chunks slots rows"]  # an index of the rows; past their end for padding
    sizes: tuple[int, ...] = eqx.field(static=True)


class Plan(eqx.Module):
    """Rows, and the route that each takes first."""

    rows: Rows
    grids: tuple[Slots, ...]
    strides: Slots | None
    contours: Contours | None
    layout: Layout = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)  # with no nodes if no row starts on a contour
    max_reward: int = eqx.field(static=True)

    def history_bytes(self) -> float:
        """About how much memory the contours' reverse passes need, the rescue's included."""
        time = self.shape.max_time
        lanes = costs.SHARED.chunk * costs.SHARED.nodes + self.layout.law.careful_nodes(time)
        return 16.0 * time * (self.layout.n_states + 2) * lanes

    def seconds(self) -> float:
        """About how long a value and gradient take on one core, if no row needs the rescue."""
        cells = sum(grid.chain.size * math.prod(grid.sizes) for grid in self.grids)
        products = visits = 0.0
        if self.strides is not None:
            products = self.strides.chain.size * costs.stride_cost(self.layout, *self.strides.sizes)
        if self.contours is not None:
            visits = self.shape.nodes * float(np.sum(self.contours.top.time))
        return costs.planned_cost(self.layout, cells, products, visits)


def make_plans(
    layout: Layout, datasets: Sequence[Rows], engine: str = "auto", share: bool = True
) -> Plan:
    """Plans of one shape for several sets of rows, stacked along a first axis.

    Rows that `share` a contour are quicker, but only their summed gradient is known.
    """
    routes = costs.choose_routes(layout, datasets, engine, share)
    n_rows = round_up(max(len(rows.time) for rows in datasets), least=16)
    on = [[np.flatnonzero(r == route) for r in routes] for route in Route]
    longest = round_up(max(rows.time.max(initial=1) for rows in datasets), least=32)
    contours, shape = _contours(datasets, on[Route.CONTOUR], n_rows, longest, share)
    by_width = _by_width(layout, datasets, on[Route.GRID])
    return Plan(
        rows=stack([jax.tree.map(lambda x: pad(x, n_rows), rows) for rows in datasets]),
        grids=tuple(_grid(layout, datasets, chosen, n_rows) for chosen in by_width),
        strides=_strides(layout, datasets, on[Route.STRIDES], n_rows),
        contours=contours,
        layout=layout,
        shape=shape,
        max_reward=min(longest, round_up(max(r.reward.max(initial=0) for r in datasets), least=32)),
    )


def bounded_plan(layout: Layout, rows: Rows, shared: bool, max_time: int, max_reward: int) -> Plan:
    """A plan for traced rows, of which only bounds are known, and whether they share one chain."""
    n = len(rows.time)
    width = costs.bounded_width(layout, 1 if shared else n, n, max_time, max_reward)
    sizes = layout.law.count_steps(max_time, width - 1), width
    at_once = 1 if shared else min(n, costs.slots_at_once(layout, *sizes))
    places = jnp.arange(-(-n // at_once) * at_once).reshape(-1, at_once, n if shared else 1)
    member = jnp.where(rows.reward[places] < width, places, n)
    nodes = costs.SINGLE.nodes if width <= max_reward else 0
    chunk = min(n, costs.SINGLE.chunk)
    shape = dataclasses.replace(costs.SINGLE, max_time=max_time, nodes=nodes, chunk=chunk)
    grid = Slots(rows.chain[places[..., 0]], member, sizes)
    return Plan(rows, (grid,), None, None, layout, shape, min(max_time, max_reward))


def make_plan(layout: Layout, rows: Rows, engine: str = "auto", share: bool = True) -> Plan:
    """The plan for one set of rows."""
    return jax.tree.map(lambda x: x[0], make_plans(layout, [rows], engine, share))


def pad(x: np.ndarray, length: int, value: int = 0) -> np.ndarray:
    """Lengthen the first axis."""
    return np.concatenate([x, np.full((length - len(x), *x.shape[1:]), value, x.dtype)])


def stack(trees: Sequence[Any]) -> Any:
    """Stack the arrays of like trees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _select(datasets: Sequence[Rows], chosen: Sequence[np.ndarray]) -> list[Rows]:
    return [Rows(*(x[at] for x in rows)) for rows, at in zip(datasets, chosen, strict=True)]


def _by_width(
    layout: Layout, datasets: Sequence[Rows], chosen: Sequence[np.ndarray]
) -> list[list[np.ndarray]]:
    """The rows of each grid. Many chains with small rewards should not pay for a few with large."""
    classes = costs.width_classes(layout, _select(datasets, chosen))
    return [
        [at[own == k] for at, own in zip(chosen, classes, strict=True)]
        for k in np.unique(np.concatenate(classes))
    ]


def _grid(
    layout: Layout, datasets: Sequence[Rows], chosen: Sequence[np.ndarray], n_rows: int
) -> Slots:
    parts = _select(datasets, chosen)
    steps = [layout.law.count_steps(rows.time, rows.reward) for rows in parts]
    sizes = costs.grid_sizes(
        max(s.max(initial=1) for s in steps), max(rows.reward.max(initial=0) for rows in parts)
    )
    cells = np.mean(np.concatenate(steps)) * sizes[1]
    return _deal(parts, chosen, steps, n_rows, sizes, cells, costs.slots_at_once(layout, *sizes))


def _strides(
    layout: Layout, datasets: Sequence[Rows], chosen: Sequence[np.ndarray], n_rows: int
) -> Slots | None:
    parts = _select(datasets, chosen)
    if not any(map(len, chosen)):
        return None
    sizes = costs.stride_sizes(
        layout,
        max(rows.time.max(initial=1) for rows in parts),
        max(rows.reward.max(initial=0) for rows in parts),
    )
    slot_cost = costs.stride_cost(layout, *sizes) / costs.join_cost(layout, sizes[0])
    return _deal(parts, chosen, [rows.reward for rows in parts], n_rows, sizes, slot_cost, 1)


def _deal(
    parts: Sequence[Rows],
    chosen: Sequence[np.ndarray],
    lengths: Sequence[np.ndarray],
    n_rows: int,
    sizes: tuple[int, ...],
    slot_cost: float,
    at_once: int,
) -> Slots:
    """Deal rows into slots, longest first. A slot costs as much as `slot_cost` places for rows."""
    counts = np.concatenate([np.unique(rows.chain, return_counts=True)[1] for rows in parts])
    places = min(
        (2**k for k in range(int(counts.max()).bit_length() + 1)),
        key=lambda n: np.ceil(counts / n).sum() * (slot_cost + n),
    )
    places = max(places, 16) if len(counts) <= 8 * len(parts) else places
    dealt = []
    for rows, at, length in zip(parts, chosen, lengths, strict=True):
        order = np.lexsort((-length, rows.chain))
        chain = rows.chain[order]
        place = (np.arange(len(chain)) - np.searchsorted(chain, chain)) % places
        member = np.full((np.sum(place == 0), places), n_rows)
        member[np.cumsum(place == 0) - 1, place] = at[order]
        ranking = np.argsort(-length[order][place == 0], kind="stable")
        dealt.append((chain[place == 0][ranking], member[ranking]))
    most = max(len(chain) for chain, _ in dealt)
    at_once = min(at_once, round_up(most))
    n_slots = round_up(-(-most // at_once)) * at_once
    chains, members = stack([(pad(c, n_slots), pad(m, n_slots, n_rows)) for c, m in dealt])
    chunks = len(dealt), -1, at_once
    return Slots(chains.reshape(chunks), members.reshape(*chunks, places), sizes)


def _contours(
    datasets: Sequence[Rows], chosen: Sequence[np.ndarray], n_rows: int, longest: int, share: bool
) -> tuple[Contours | None, Shape]:
    shape = dataclasses.replace(costs.SINGLE, max_time=longest)
    if not any(map(len, chosen)):
        return None, dataclasses.replace(shape, nodes=0)
    parts = _select(datasets, chosen)
    groups = [share_contours(rows, share) for rows in parts]
    if costs.sharing_pays(parts, [top for top, _, _ in groups]):
        shape = dataclasses.replace(costs.SHARED, max_time=longest)
    else:
        groups = [share_contours(rows, False) for rows in parts]
    most = max(len(least) for _, least, _ in groups)
    # Spare places cost nothing, since the loop stops at the last contour.
    n_contours = max(2 ** int(most - 1).bit_length(), 128)
    plans = []
    for (top, least, owner), at in zip(groups, chosen, strict=True):
        order = np.argsort(owner, kind="stable")
        # Padding repeats the shortest contour, so that it computes nothing unusual.
        filled = np.minimum(np.arange(n_contours), len(least) - 1)
        top, least = jax.tree.map(
            lambda x, i=filled: np.append(x, x.dtype.type(0))[i], (top, least)
        )
        bounds = np.searchsorted(owner[order], np.arange(0, n_contours + 1, shape.chunk))
        n_chunks = np.array(-(-(owner.max(initial=-1) + 1) // shape.chunk))
        owners = np.full(n_rows, -1)
        owners[at] = owner
        members = pad(at[order], n_rows)
        plans.append(Contours(top, least, top.chain, members, owners, bounds, n_chunks))
    return stack(plans), shape

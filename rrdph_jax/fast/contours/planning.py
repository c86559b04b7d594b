"""Arrange the rows of the contour route, and size its loops. This runs once, on the host."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from rrdph_jax.fast.contours import costs
from rrdph_jax.fast.contours.integration import Contours, Shape, Targets
from rrdph_jax.fast.contours.quadrature import Hyperbola, Rule, TaperedCircle, WholeCircle
from rrdph_jax.fast.contours.sharing import share_contours
from rrdph_jax.fast.layout import Layout, Subset
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import AnyArray, next_multiple, pad, stack

# What suits a CPU's cache: contours in a chunk, rows of shared ones in a block, and saddle points.
_CHUNK = 4
BLOCK = 64
_SADDLES = 32
# Where memory allows, so many rows are redone together.
_REDONE = 8
# On longer paths than this a hyperbola may fail, and the exact method is slow.
_LONG_PATH = 128


class Shared(NamedTuple):
    """For each row, the contour that it shares and that contour's number, or -1."""

    target: Targets
    group: Int[AnyArray, " rows"]


class _Assigned(NamedTuple):
    """A data set's contours, longest first, and the rows that they serve."""

    target: Targets
    owner: np.ndarray
    places: np.ndarray

    @property
    def size(self) -> int:
        return len(self.target.skip)

    def between(self, shortest: int, longest: int) -> "_Assigned":
        """The contours whose time is above `shortest`, and at most `longest`."""
        start, stop = np.searchsorted(-self.target.top.time, [-longest, -shortest])
        served = (self.owner >= start) & (self.owner < stop)
        target = self.target.take(np.arange(start, stop))
        return _Assigned(target, self.owner[served] - start, self.places[served])


def plan_contours(
    layout: Layout,
    schedule: Schedule,
    parts: Sequence[Subset],
    n_rows: int,
    max_time: int,
    may_share: bool,
) -> tuple[tuple[Contours, ...], Shared | None]:
    """Contours in groups of like length, stacked over the data sets, and how rows share them."""
    if not any(len(part.places) for part in parts):
        return (), None
    reach = schedule.reach(layout, max_time)

    def assign(share: bool) -> list[_Assigned]:
        return [_Assigned(*share_contours(p.rows, reach, share), p.places) for p in parts]

    assigned = assign(False)
    share = False
    if may_share:
        together = assign(True)
        targets = ([own.target for own in choice] for choice in (assigned, together))
        share = costs.sharing_pays(layout, *targets)
        assigned = together if share else assigned

    groups = []
    cuts = [cut for cut in reach.cuts if cut < max_time]
    for shortest, longest in zip([0, *cuts], [*cuts, max_time], strict=True):
        chosen = [own.between(shortest, longest) for own in assigned]
        if any(own.size for own in chosen):
            shape = quick_shape(layout, schedule, longest, share, short=shortest < reach.longest)
            groups.append(_group(layout, schedule, shape, chosen, share))
    return tuple(groups), stack([_shared(own, n_rows) for own in assigned]) if share else None


def quick_shape(
    layout: Layout, schedule: Schedule, max_time: int, share: bool, short: bool
) -> Shape:
    """The loops of first attempts, for one contour at a time. `short` ones take no power."""
    reach = schedule.reach(layout, max_time)
    rule = Hyperbola(costs.SHARED_NODES if share else costs.SINGLE_NODES)
    loop = schedule.contour_loop(layout)
    if max_time <= reach.longest:
        return Shape(rule, loop, max_time, steps=max_time, n_squarings=0)
    after_a_power = reach.window if share else 1
    steps = max(reach.longest, after_a_power) if short else after_a_power
    return Shape(rule, loop, max_time, steps, _count_squarings(max_time))


def chunked(layout: Layout, schedule: Schedule, shape: Shape, count: int, n_rows: int) -> Shape:
    """The shape with chunks for so many contours and rows, and a row of a block for each."""
    bytes_each = shape.bytes_a_contour(layout.n_states) + shape.bytes_a_row() * n_rows / count
    chunk = schedule.at_once(count, bytes_each, _CHUNK)
    saddles = next_multiple(schedule.at_once(count, bytes_each, _SADDLES), chunk)
    return dataclasses.replace(shape, chunk=chunk, block=chunk, saddles=saddles)


def fallback_shapes(
    layout: Layout, schedule: Schedule, max_time: int, shared: Sequence[Contours]
) -> tuple[Shape, ...]:
    """The fallback's contours. The first also serves the rows of `shared` contours together."""
    first, *later = _fallback_rules(layout, max_time)
    shapes = [_fallback_shape(layout, schedule, rule, max_time, ()) for rule in later]
    return _fallback_shape(layout, schedule, first, max_time, shared), *shapes


def _fallback_rules(layout: Layout, max_time: int) -> tuple[Rule, ...]:
    """The contours to try in turn. Bounded rewards give a polynomial, so a circle serves."""
    if not layout.law.is_unbounded:
        return (WholeCircle(max_time // 2 + 2),)
    # A multiple of 64 nodes would make a CPU's reads of them collide in its cache.
    hyperbola = Hyperbola(264, steep=True)
    if max_time <= _LONG_PATH:
        return (hyperbola,)
    return hyperbola, TaperedCircle(64 * math.ceil(0.9 * math.sqrt(max_time)) + 8)


def _fallback_shape(
    layout: Layout, schedule: Schedule, rule: Rule, max_time: int, shared: Sequence[Contours]
) -> Shape:
    reach = schedule.reach(layout, max_time).longest
    has_power = max_time > reach or any(x.shape.n_squarings for x in shared)
    steps = max([1 if has_power else max_time, *(x.shape.steps for x in shared)])
    n_squarings = _count_squarings(max_time) if has_power else 0
    shape = Shape(rule, schedule.stopping_loop(layout), max_time, steps, n_squarings, rounds=5)
    chunk = schedule.at_once(_REDONE, shape.bytes_a_contour(layout.n_states), in_cache=1)
    return dataclasses.replace(
        shape, chunk=chunk, block=chunk * (16 if shared else 1), saddles=chunk
    )


def _count_squarings(max_time: int) -> int:
    return (max_time - 1).bit_length() - 1


def _group(
    layout: Layout, schedule: Schedule, shape: Shape, assigned: Sequence[_Assigned], share: bool
) -> Contours:
    count = schedule.places(max(own.size for own in assigned))
    n_members = schedule.places(max(len(own.owner) for own in assigned))
    shape = chunked(layout, schedule, shape, count, n_members)
    count = next_multiple(count, shape.saddles)
    starts = np.arange(0, count + 1, shape.chunk)
    bounds = [np.searchsorted(np.sort(own.owner), starts) for own in assigned]
    if share:
        fullest = max(np.diff(own).max() for own in bounds)
        shape = dataclasses.replace(shape, block=schedule.rows_at_once(fullest, BLOCK))
    if count > shape.chunk or n_members != shape.block:
        n_members += shape.block

    def contours(own: _Assigned, bounds: np.ndarray) -> Contours:
        order = np.argsort(own.owner, kind="stable")
        member = pad(own.places[order], n_members)
        owner = pad(own.owner[order], n_members)
        # Padding repeats the shortest contour, so that it computes nothing unusual.
        filled = np.minimum(np.arange(count), own.size - 1)
        first_row = member[np.searchsorted(own.owner[order], filled)]
        target = _with_a_blank(own.target).take(filled)
        return Contours(target, first_row, member, owner, bounds, np.array(own.size), shape)

    return stack(list(map(contours, assigned, bounds)))


def _shared(assigned: _Assigned, n_rows: int) -> Shared:
    group = np.full(n_rows, -1)
    group[assigned.places] = assigned.owner
    return Shared(_with_a_blank(assigned.target).take(group), group)


def _with_a_blank(target: Targets) -> Targets:
    """With one more contour, which the position -1 takes."""
    return jax.tree.map(lambda x: pad(x, len(x) + 1), target)

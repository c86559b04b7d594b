"""Deal subjects with readings into groups, chunks and lanes. This runs once, on the host."""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rrdph_jax.fast.histories.chunks import Chunk, Pay, Sizes, Stretches
from rrdph_jax.fast.histories.costs import BYTES_A_CELL, check_pass, kept_cells, seconds_each
from rrdph_jax.fast.histories.forward_pass import HistoryPlan
from rrdph_jax.fast.ladders import grid_width
from rrdph_jax.fast.layout import NO_TOTAL, Layout, Rows
from rrdph_jax.fast.limits import check_limits, largest_count
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import (
    LimitError,
    Runs,
    first_of_each,
    label,
    pad,
    round_finely,
    round_up,
    split_by,
    stack,
)

MAX_SLOTS = 20_000_000

_CELLS_IN_CACHE, _FEWEST_LANES, _MOST_LANES = 2048, 8, 64
_USUAL_BYTES = 2e8
# Another group is worth compiling if it saves so many seconds a pass, and this share of them.
_WORTH_A_GROUP, _LEAST_SHARE, _MOST_HALVINGS = 0.03, 0.3, 2


class Histories(NamedTuple):
    """Subjects' stretches, end to end.

    Attributes:
        stretches: Each one's chain, its number of visits, and what each law itself paid or
            `NO_TOTAL`. A subject's last has its event.
        runs: Which are whose.
        moves: For each, a chain that has the same grid.
        by_age: See `Layout`. `moves` is then the chain of a stretch's first visit, in a run.
    """

    stretches: Rows
    runs: Runs
    moves: np.ndarray
    by_age: bool = False

    def take(self, subjects: np.ndarray) -> "Histories":
        """The subjects at these positions, or under this mask."""
        runs, chosen = self.runs.take(subjects)
        return Histories(self.stretches.take(chosen), runs, self.moves[chosen], self.by_age)

    def by_slot(self) -> tuple["Histories", Runs]:
        """With each unknown stretch as single visits; and which of the new ones each old one is."""
        rows = self.stretches
        is_unknown = np.all(np.equal(rows.totals, NO_TOTAL), axis=0)
        parts = Runs(np.where(is_unknown, rows.time, 1))
        if (count := parts.counts.sum()) > MAX_SLOTS:
            raise LimitError(
                f"Got {count:,} readings and steps of unknown reward, and the limit is "
                f"{MAX_SLOTS:,}. Take fewer subjects at a time, or count time in longer steps."
            )
        slots = rows._replace(time=np.where(is_unknown, 1, rows.time)).take(parts.owner)
        slots = slots._replace(event=slots.event & parts.is_last)
        moves = self.moves[parts.owner] + self.by_age * parts.place
        return Histories(slots, Runs(self.runs.sum(parts.counts)), moves, self.by_age), parts

    def known(self, reward: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """For each stretch, the visits in which a reward was seen, and what it came to."""
        paid = self.stretches.totals[reward]
        return self.stretches.time * (paid != NO_TOTAL), np.maximum(paid, 0.0)


class Places(NamedTuple):
    """Where some of a data set's subjects lie in a plan.

    Attributes:
        subjects: Their positions in the data set.
        rows: Theirs among the plan's rows.
        stretches: The positions of their stretches in the data set, as `by_slot` gives it.
        slots: Those stretches' positions among the plan's flattened slots.
    """

    subjects: np.ndarray
    rows: np.ndarray
    stretches: np.ndarray
    slots: np.ndarray


def plan_histories(
    layout: Layout, datasets: Sequence[Histories], schedule: Schedule, share: bool = True
) -> Iterator[tuple[HistoryPlan, list[Places]]]:
    """For each group of subjects: its plans of one shape, stacked, and each data set's places.

    The histories are as `by_slot` gives them. Without `share`, like stretches are kept apart, so
    that each has derivatives of its own.
    """
    needs = [_needs(layout, histories) for histories in datasets]
    of_all = jax.tree.map(lambda *x: np.concatenate(x), *needs)
    n_slots = np.concatenate([histories.runs.counts for histories in datasets])
    source = np.repeat(np.arange(len(datasets)), [len(histories.runs) for histories in datasets])
    number = np.arange(len(source)) - np.searchsorted(source, source)
    order = np.argsort(sum(seconds_each(layout, of_all)), kind="stable")
    kinds = split_by(order, of_all.is_whole[order])
    each = n_slots / len(datasets)
    for group in (x for own in kinds for x in _groups(layout, of_all, each, own, _MOST_HALVINGS)):
        sizes = _rounded(layout, jax.tree.map(lambda x, own=group: x[own].max().item(), of_all))
        members = [np.sort(number[group[source[group] == k]]) for k in range(len(datasets))]
        yield _plan_group(layout, sizes, schedule, list(zip(datasets, members, strict=True)), share)


def _needs(layout: Layout, histories: Histories) -> Sizes:
    """`Sizes`, with a number for each subject."""
    runs, rows = histories.runs, histories.stretches
    lives = runs.sum(rows.time)
    check_limits(layout, 0, int(lives.max(initial=0)), largest_count(layout, rows))
    climbed = np.max([0 * lives, *(runs.sum(histories.known(k)[0]) for k in layout.carried)], 0)
    totals = (runs.max(histories.known(k)[1] * (rows.time > 1)).astype(int) for k in layout.axes)
    is_whole = (runs.counts == 1) & (lives > 1)
    return Sizes(
        layout.span * climbed + 1, runs.max(rows.time), tuple(x + 1 for x in totals), is_whole
    )


def _rounded(layout: Layout, sizes: Sizes) -> Sizes:
    """With a little more room, so that like data sets share a program."""
    stretch, sums = round_finely(sizes.stretch), round_finely(sizes.sums)
    if sizes.is_whole and sums > 1:
        sums = layout.span * stretch + 1
    return Sizes(sums, stretch, tuple(map(grid_width, sizes.totals)), sizes.is_whole)


def _groups(
    layout: Layout, needs: Sizes, n_slots: np.ndarray, order: np.ndarray, halvings: int
) -> list[np.ndarray]:
    """Cut subjects, who come from cheap to dear, where that saves enough."""

    def seconds(order: np.ndarray) -> np.ndarray:
        """That of the first subject as a group, of the first two, and so on."""
        largest = jax.tree.map(lambda x: np.maximum.accumulate(x[order]), needs)
        of_slot, of_grid = seconds_each(layout, largest)
        # The grids number between one and one a slot, and the root lies between those.
        slots = np.cumsum(n_slots[order])
        return of_slot * slots + of_grid * np.sqrt(slots)

    if not halvings or len(order) < 2:
        return [order]
    first = seconds(order)
    saved = first[-1] - first[:-1] - seconds(order[::-1])[-2::-1]
    if saved.max() < max(_WORTH_A_GROUP, _LEAST_SHARE * first[-1]):
        return [order]
    halves = np.split(order, [saved.argmax() + 1])
    return [x for half in halves for x in _groups(layout, needs, n_slots, half, halvings - 1)]


def _plan_group(
    layout: Layout,
    sizes: Sizes,
    schedule: Schedule,
    members: list[tuple[Histories, np.ndarray]],
    share: bool,
) -> tuple[HistoryPlan, list[Places]]:
    """The plans for these subjects of each data set."""
    own = [histories.take(subjects) for histories, subjects in members]
    largest = max(own, key=lambda x: len(x.moves))
    n_slots, longest = len(largest.moves), max(x.runs.counts.max(initial=0) for x in own)
    n_grids = len(_grids(largest.moves[largest.stretches.time > 1], share)[0])
    of_slot, of_grid = kept_cells(layout, sizes)
    # Chunks that each had to make one large grid again would save no memory.
    room = max(_USUAL_BYTES / BYTES_A_CELL, 1.5 * of_grid)
    most_slots = room / (of_slot + of_grid * n_grids / n_slots)
    n_steps = int(np.clip(most_slots, longest, max(2 * longest, 32)))
    lane_bytes = n_steps * _USUAL_BYTES / most_slots
    n_lanes = lanes_at_once(layout, sizes, schedule, -(-n_slots // n_steps), lane_bytes)
    n_chunks = -(-n_slots // (n_steps * n_lanes))

    dealt = [_deal(histories, n_chunks, n_lanes) for histories in own]
    n_steps = round_finely(max(x.step.max(initial=0) for x in dealt) + 1, least=2)
    parts = [
        _chunk(layout, histories, slots, subjects, (n_steps, n_lanes), share, sizes.is_whole)
        for histories, slots in zip(own, dealt, strict=True)
        for subjects in slots.subjects
    ]
    chunks = jax.tree.map(lambda x: x.reshape(len(own), n_chunks, *x.shape[1:]), _stacked(parts))
    plan = checked_plan(layout, sizes, schedule, chunks)

    places = []
    for (histories, subjects), slots in zip(members, dealt, strict=True):
        rows = np.zeros(len(subjects), int)
        for k, chosen in enumerate(slots.subjects):
            rows[chosen] = k * chunks.event.shape[-1] + np.arange(len(chosen))
        runs, stretches = histories.runs.take(subjects)
        chunk = rows[runs.owner] // chunks.event.shape[-1]
        flat = (chunk * n_steps + slots.step) * n_lanes + slots.lane
        places.append(Places(subjects, rows, stretches, flat))
    return plan, places


def lanes_at_once(
    layout: Layout, sizes: Sizes, schedule: Schedule, count: int, bytes_each: float
) -> int:
    """How many of `count` lanes go side by side."""
    in_cache = np.clip(
        _CELLS_IN_CACHE // (layout.n_states * sizes.sums), _FEWEST_LANES, _MOST_LANES
    )
    in_cache = max(min(in_cache, _USUAL_BYTES // bytes_each), 1)
    return schedule.at_once(round_up(count), bytes_each, 2 ** int(np.log2(in_cache)))


def _grids(chain: np.ndarray, share: bool) -> tuple[np.ndarray, np.ndarray]:
    """For longer stretches of these chains: the chains of their grids, and each one's grid."""
    if share:
        return np.unique(chain, return_inverse=True)
    return chain, np.arange(len(chain))


class _Dealt(NamedTuple):
    """Each chunk's subjects, and each stretch's step and lane in its chunk."""

    subjects: list[np.ndarray]
    step: np.ndarray
    lane: np.ndarray


def _deal(histories: Histories, n_chunks: int, n_lanes: int) -> _Dealt:
    """Subjects of one chain share a chunk. The longest go first, each to the shortest lane."""
    runs = histories.runs
    order = np.lexsort((histories.stretches.chain[runs.firsts], histories.moves[runs.firsts]))
    ends = np.cumsum(runs.counts[order])
    cuts = np.searchsorted(ends, np.linspace(0, len(runs.owner), n_chunks + 1)[1:-1], "right")
    subjects = [x[np.argsort(-runs.counts[x], kind="stable")] for x in np.split(order, cuts)]
    starts = np.zeros((len(runs), 2), int)
    for chosen in subjects:
        lanes, found = [(0, lane) for lane in range(n_lanes)], []
        for count in runs.counts[chosen].tolist():
            found.append(heapq.heapreplace(lanes, (lanes[0][0] + count, lanes[0][1])))
        starts[chosen] = np.reshape(found, (-1, 2))
    step, lane = starts[runs.owner].T
    return _Dealt(subjects, step + runs.place, lane)


def _chunk(
    layout: Layout,
    histories: Histories,
    dealt: _Dealt,
    subjects: np.ndarray,
    shape: tuple[int, int],
    share: bool,
    is_whole: bool,
) -> Chunk:
    """The chunk of these subjects. Only its slots have their final shape."""
    own, chosen = histories.take(subjects), histories.runs.take(subjects)[1]
    runs, (_, time, _, event) = own.runs, own.stretches
    between = Runs(time if own.by_age else 0 * time + 1)
    chains = np.union1d(own.stretches.chain, own.moves[between.owner] + between.place)
    chain, grid_chain = np.searchsorted(chains, [own.stretches.chain, own.moves])

    def pay(k: int) -> Pay:
        known = (runs.sum(1.0 * x)[runs.owner] for x in own.known(k))
        has_frailty = layout.parts[k].law.has_frailty
        return Pay(1.0 * own.stretches.totals[k], *(x * has_frailty for x in known))

    stretches = Stretches(chain, time, tuple(map(pay, range(len(layout.parts)))))
    is_longer = time > 1

    def unseen(where: np.ndarray) -> Stretches:
        pays = (x._replace(reward=np.where(where, NO_TOTAL, x.reward)) for x in stretches.pay)
        return Stretches(chain, 0 * time + 1, tuple(pays))

    def distinct(columns: Any, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = (x[among] for x in jax.tree.leaves(columns))
        place = label(*own) if share else np.arange(len(among))
        return among[first_of_each(place)], place

    def in_slots(values: np.ndarray, among: np.ndarray, spare: int) -> np.ndarray:
        slots = np.full(shape, spare, values.dtype)
        slots[dealt.step[chosen[among]], dealt.lane[chosen[among]]] = values
        return slots

    everywhere, where_longer = np.arange(len(time)), np.flatnonzero(is_longer)
    visits = unseen(is_longer)
    kept_visits, visit_at = distinct(visits, everywhere)
    kept_longer, longer_at = distinct((stretches, grid_chain), where_longer)
    grids, grid = _grids(grid_chain[kept_longer], share)
    last, lasts = chosen[runs.lasts], stretches.take(runs.lasts)
    kept_totals, total_at = distinct(unseen(time > 0), runs.lasts)
    # A whole subject's frailty is in the law of its one total.
    sums = Runs(np.asarray(stretches.most_sum(layout))[kept_totals] * (not is_whole) + 1)
    totals = stretches.take(kept_totals[sums.owner])._replace(time=sums.place)
    return Chunk(
        chains=chains,
        visits=visits.take(kept_visits),
        longer=stretches.take(kept_longer),
        grid=grid,
        grids=grids,
        visit_at=in_slots(visit_at, everywhere, 0),
        moves_at=in_slots(grid_chain + time - 1 if own.by_age else chain, everywhere, 0),
        longer_at=in_slots(longer_at, where_longer, -1),
        is_first=in_slots(runs.is_first, everywhere, True),
        lasts=lasts,
        last_slot=dealt.step[last] * shape[1] + dealt.lane[last],
        event=event[runs.lasts],
        totals=totals,
        first_total=sums.firsts[total_at],
    )


def _stacked(chunks: list[Chunk]) -> Chunk:
    """Chunks padded to one shape. A spare stretch has no visit and no total."""

    def padded(*arrays: Any, least: int = 4) -> np.ndarray:
        size = round_finely(max(map(len, arrays)), least) if arrays[0].ndim == 1 else 0
        return stack([pad(x, size) if size else x for x in arrays])

    whole = jax.tree.map(padded, *chunks)
    for own in whole.visits, whole.longer:
        for pay in own.pay:
            pay.reward[own.time == 0] = NO_TOTAL
    return whole._replace(grids=padded(*(x.grids for x in chunks), least=1))


def checked_plan(layout: Layout, sizes: Sizes, schedule: Schedule, chunks: Chunk) -> HistoryPlan:
    """The plan of these chunks, unless it is past the limits."""
    counts = chunks.event.shape[-2], math.prod(chunks.is_first.shape[-2:]), chunks.grids.shape[-1]
    seconds, size = check_pass(layout, sizes, schedule, *counts)
    lasts = chunks.lasts.chain, chunks.lasts.time, chunks.lasts.pay[0].reward, chunks.event
    lasts = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), lasts)
    return HistoryPlan(Rows(*lasts), layout, schedule, False, chunks, sizes, seconds, size)

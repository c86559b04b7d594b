"""Deal subjects with readings into groups, chunks and lanes. This runs once, on the host."""

import heapq
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rrdph_jax.arrays import AnyArray, first_of_each, label, pad, round_finely, round_up, stack
from rrdph_jax.errors import LimitError
from rrdph_jax.fast.histories import Chunk, HistoryPlan, Sizes, Stretches
from rrdph_jax.fast.layout import NO_TOTAL, Layout, Rows
from rrdph_jax.fast.limits import MAX_BYTES, check_limits, coarser_rewards, shorter_ladder
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.laws.base import Recursion
from rrdph_jax.runs import Runs

MAX_SLOTS = 20_000_000
MAX_SECONDS = 600.0

# What a value and gradient take for a cell, and for one of the terms in a longer stretch's cell.
_SECONDS_A_CELL, _SECONDS_A_TERM, _BYTES_A_CELL = 9e-8, 1e-8, 120.0
_PLAIN_GAIN = 4
_CELLS_IN_CACHE, _FEWEST_LANES, _MOST_LANES = 2048, 8, 64
_USUAL_BYTES = 2e8
# Another group is worth compiling if it saves so many seconds a pass, and this share of them.
_WORTH_A_GROUP, _LEAST_SHARE, _MOST_HALVINGS = 0.03, 0.3, 2


class Histories(NamedTuple):
    """Subjects' stretches, end to end.

    Attributes:
        stretches: Each one's chain, its number of visits, and what the law itself paid or
            `NO_TOTAL`. A subject's last has its event.
        runs: Which are whose.
        moves: For each, a chain that has the same moves.
    """

    stretches: Rows
    runs: Runs
    moves: np.ndarray

    def take(self, subjects: np.ndarray) -> "Histories":
        """The subjects at these positions, or under this mask."""
        runs, chosen = self.runs.take(subjects)
        return Histories(self.stretches.take(chosen), runs, self.moves[chosen])

    def by_slot(self) -> tuple["Histories", Runs]:
        """With each unknown stretch as single visits; and which of the new ones each old one is."""
        rows = self.stretches
        is_unknown = rows.reward == NO_TOTAL
        parts = Runs(np.where(is_unknown, rows.time, 1))
        if (count := parts.counts.sum()) > MAX_SLOTS:
            raise LimitError(
                f"Got {count:,} readings and steps of unknown reward, and the limit is "
                f"{MAX_SLOTS:,}. Take fewer subjects at a time, or count time in longer steps."
            )
        slots = rows._replace(time=np.where(is_unknown, 1, rows.time)).take(parts.owner)
        slots = slots._replace(event=slots.event & parts.is_last)
        return Histories(slots, Runs(self.runs.sum(parts.counts)), self.moves[parts.owner]), parts

    def known(self) -> tuple[np.ndarray, np.ndarray]:
        """For each stretch, the visits whose pay was seen, and that pay."""
        _, time, reward, _ = self.stretches
        return time * (reward != NO_TOTAL), np.maximum(reward, 0.0)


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
    of_all = Sizes(*map(np.concatenate, zip(*needs, strict=True)))
    n_slots = np.concatenate([histories.runs.counts for histories in datasets])
    source = np.repeat(np.arange(len(datasets)), [len(histories.runs) for histories in datasets])
    number = np.arange(len(source)) - np.searchsorted(source, source)
    order = np.argsort(sum(_seconds(layout, of_all)), kind="stable")
    for group in _groups(layout, of_all, n_slots / len(datasets), order, _MOST_HALVINGS):
        sizes = _rounded(layout, Sizes(*(int(x[group].max()) for x in of_all)))
        members = [np.sort(number[group[source[group] == k]]) for k in range(len(datasets))]
        yield _plan_group(layout, sizes, schedule, list(zip(datasets, members, strict=True)), share)


def _needs(layout: Layout, histories: Histories) -> Sizes:
    """`Sizes`, with a number for each subject."""
    runs, (time, reward) = histories.runs, histories.known()
    largest = reward.max(initial=0) if layout.law.is_discrete else 0
    check_limits(layout, 0, int(runs.sum(histories.stretches.time).max(initial=0)), int(largest))
    longest = np.maximum(runs.max(time), 1)
    if layout.recursion is not Recursion.LADDER:
        return Sizes(np.ones_like(longest), longest, runs.max(reward * (time > 1)) + 1)
    sums = layout.span * layout.law.has_frailty * runs.sum(time) + 1
    return Sizes(sums, longest, layout.span * longest + 1)


def _rounded(layout: Layout, sizes: Sizes) -> Sizes:
    """With a little more room, so that like data sets share a program."""
    stretch = round_finely(sizes.stretch)
    on_ladder = layout.recursion is Recursion.LADDER
    totals = layout.span * stretch + 1 if on_ladder else round_finely(sizes.totals)
    return Sizes(round_finely(sizes.sums), stretch, totals)


def _cells(layout: Layout, sizes: Sizes) -> tuple[Any, Any]:
    """How many cells are kept for a slot, and for a grid."""
    d, is_longer = layout.n_states, sizes.stretch > 1
    parts = np.where(sizes.sums > 1, sizes.totals, 0)
    of_slot = d * sizes.sums * (1 + is_longer * (d + parts / 8)) + is_longer * d * d * parts / 4
    return of_slot, is_longer * d * d * (1.0 * sizes.stretch) * sizes.totals


def _seconds(layout: Layout, sizes: Sizes) -> tuple[Any, Any]:
    """About how long a slot and a grid take."""
    d, (_, of_grid) = layout.n_states, _cells(layout, sizes)
    terms = (sizes.stretch > 1) * d * np.where(sizes.sums > 1, sizes.totals, 1)
    convolved = (layout.recursion is Recursion.CONVOLUTION) * sizes.totals
    of_slot = d * sizes.sums * (_SECONDS_A_CELL + 2 * _SECONDS_A_TERM * terms)
    of_slot = of_slot / np.where(sizes.is_plain, _PLAIN_GAIN, 1)
    return of_slot, of_grid * (_SECONDS_A_CELL + _SECONDS_A_TERM * convolved)


def _groups(
    layout: Layout, needs: Sizes, n_slots: np.ndarray, order: np.ndarray, halvings: int
) -> list[np.ndarray]:
    """Cut subjects, who come from cheap to dear, where that saves enough."""

    def seconds(order: np.ndarray) -> np.ndarray:
        """That of the first subject as a group, of the first two, and so on."""
        of_slot, of_grid = _seconds(
            layout, Sizes(*(np.maximum.accumulate(x[order]) for x in needs))
        )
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
    n_grids = len(
        _grids(layout, _grid_chains(layout, largest)[largest.stretches.time > 1], share)[0]
    )
    of_slot, of_grid = _cells(layout, sizes)
    most_slots = _USUAL_BYTES / _BYTES_A_CELL / (of_slot + of_grid * n_grids / n_slots)
    n_steps = int(np.clip(most_slots, longest, max(2 * longest, 32)))
    lane_bytes = n_steps * _USUAL_BYTES / most_slots
    n_lanes = _lanes(layout, sizes, schedule, -(-n_slots // n_steps), lane_bytes)
    n_chunks = -(-n_slots // (n_steps * n_lanes))

    dealt = [_deal(histories, n_chunks, n_lanes) for histories in own]
    n_steps = round_finely(max(x.step.max(initial=0) for x in dealt) + 1, least=2)
    parts = [
        _chunk(layout, histories, slots, subjects, (n_steps, n_lanes), share)
        for histories, slots in zip(own, dealt, strict=True)
        for subjects in slots.subjects
    ]
    chunks = jax.tree.map(lambda x: x.reshape(len(own), n_chunks, *x.shape[1:]), _stacked(parts))
    plan = _plan(layout, sizes, schedule, chunks)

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


def _lanes(layout: Layout, sizes: Sizes, schedule: Schedule, count: int, bytes_each: float) -> int:
    """How many of `count` lanes go side by side."""
    in_cache = np.clip(
        _CELLS_IN_CACHE // (layout.n_states * sizes.sums), _FEWEST_LANES, _MOST_LANES
    )
    in_cache = max(min(in_cache, _USUAL_BYTES // bytes_each), 1)
    return schedule.at_once(round_up(count), bytes_each, 2 ** int(np.log2(in_cache)))


def _grid_chains(layout: Layout, histories: Histories) -> np.ndarray:
    """For each stretch, the chain whose grid it can be read off. A ladder has the moves alone."""
    return histories.moves if layout.recursion is Recursion.LADDER else histories.stretches.chain


def _grids(layout: Layout, chain: np.ndarray, share: bool) -> tuple[np.ndarray, np.ndarray]:
    """For longer stretches of these chains: the chains of their grids, and each one's grid."""
    if share or layout.recursion is not Recursion.LADDER:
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
    order = np.argsort(histories.stretches.chain[runs.firsts], kind="stable")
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
) -> Chunk:
    """The chunk of these subjects. Only its slots have their final shape."""
    own, chosen = histories.take(subjects), histories.runs.take(subjects)[1]
    runs, (_, time, reward, event) = own.runs, own.stretches
    both = np.append(own.stretches.chain, _grid_chains(layout, own))
    chains, place = np.unique(both, return_inverse=True)
    chain, grid_chain = place.reshape(2, -1)
    known = (runs.sum(1.0 * x)[runs.owner] * layout.law.has_frailty for x in own.known())
    stretches = Stretches(chain, time, 1.0 * reward, *known)
    is_longer = time > 1
    visits = stretches._replace(
        time=0 * time + 1, reward=np.where(is_longer, NO_TOTAL, 1.0 * reward)
    )

    def distinct(stretches: Stretches, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = label(*np.array(stretches)[:, among]) if share else np.arange(len(among))
        return among[first_of_each(place)], place

    def in_slots(values: np.ndarray, among: np.ndarray, spare: int) -> np.ndarray:
        slots = np.full(shape, spare, values.dtype)
        slots[dealt.step[chosen[among]], dealt.lane[chosen[among]]] = values
        return slots

    everywhere, where_longer = np.arange(len(time)), np.flatnonzero(is_longer)
    kept_visits, visit_at = distinct(visits, everywhere)
    kept_longer, longer_at = distinct(stretches, where_longer)
    grids, grid = _grids(layout, grid_chain[kept_longer], share)
    last, lasts = chosen[runs.lasts], Stretches(*(x[runs.lasts] for x in stretches))
    kept_totals, total_at = distinct(stretches._replace(time=0 * time, reward=0 * time), runs.lasts)
    sums = Runs(max(layout.rungs or (0,)) * np.asarray(stretches.known_time, int)[kept_totals] + 1)
    totals = Stretches(*(x[kept_totals][sums.owner] for x in stretches))._replace(time=sums.place)
    return Chunk(
        chains=chains,
        visits=Stretches(*(x[kept_visits] for x in visits)),
        longer=Stretches(*(x[kept_longer] for x in stretches)),
        grid=grid,
        grids=grids,
        visit_at=in_slots(visit_at, everywhere, 0),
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

    def padded(*arrays: np.ndarray) -> np.ndarray:
        size = round_finely(max(map(len, arrays)), least=4) if arrays[0].ndim == 1 else 0
        return stack([pad(x, size) if size else x for x in arrays])

    whole = jax.tree.map(padded, *chunks)
    for own in whole.visits, whole.longer:
        own.reward[own.time == 0] = NO_TOTAL
    return whole


def _plan(layout: Layout, sizes: Sizes, schedule: Schedule, chunks: Chunk) -> HistoryPlan:
    """The plan of these chunks, unless it is past the limits."""
    counts = np.array([np.prod(chunks.is_first.shape[-2:]), chunks.grids.shape[-1]])
    seconds = float(np.dot(counts, _seconds(layout, sizes)))
    size = _BYTES_A_CELL * float(np.dot(counts, _cells(layout, sizes)))
    in_all = seconds * chunks.event.shape[-2]
    if in_all > MAX_SECONDS or (size > MAX_BYTES and schedule.batch_size(size / 2) == 1):
        raise LimitError(
            f"A pass over these histories would take about {in_all:,.0f} s and {size / 1e9:,.1f} "
            f"GB, and the limits are {MAX_SECONDS:.0f} s and 2 GB. {_advice(layout, sizes)}"
        )
    lasts = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), (*chunks.lasts[:3], chunks.event))
    return HistoryPlan(Rows(*lasts), layout, schedule, False, chunks, sizes, seconds, size)


def _advice(layout: Layout, sizes: Sizes) -> str:
    if layout.recursion is not Recursion.LADDER:
        return f"A stretch of several steps needs a grid of its totals. Count {coarser_rewards()}."
    return ("Fit without frailty. Or: " if sizes.sums > 1 else "") + shorter_ladder(layout)


def plan_each_step(layout: Layout, schedule: Schedule, rows: Rows) -> HistoryPlan:
    """A plan for traced rows with a reward for each step. Its own rows are these, then padding.

    Their `chain` has a column for each step, or one for all. A row of time 0 is padding.
    """
    chain, (n, n_steps), frailty = rows.chain, rows.reward.shape, layout.law.has_frailty
    sizes = Sizes(layout.span * n_steps + 1 if frailty else 1, 1, 1)
    lane_bytes = n_steps * _BYTES_A_CELL * _cells(layout, sizes)[0]
    n_lanes = _lanes(layout, sizes, schedule, n, lane_bytes)
    n_chunks = -(-n // n_lanes)
    step, lane = np.indices((n_steps, n_lanes))
    own_chain = np.minimum(step, chain.shape[1] - 1) * n_lanes + lane

    def chunk(time: Any, reward: Any, event: Any, chain: Any) -> Chunk:
        reward = jnp.where(step < time, 1.0 * reward.T, NO_TOTAL)
        known = frailty * 1.0 * (reward != NO_TOTAL).sum(0), frailty * reward.clip(0).sum(0)
        in_slots = jnp.broadcast_arrays(own_chain, 1, reward, *known)
        visits = Stretches(*(x.ravel() for x in in_slots))
        last = jnp.maximum(time - 1, 0) * n_lanes + lane[0]
        lasts = Stretches(*(x[last] for x in visits))._replace(time=time)
        none, slots = jnp.zeros(0, int), step * n_lanes + lane
        longer = jax.tree.map(lambda x: x[:0], visits)
        arrays = visits, longer, none, none, slots, slots, step == 0, lasts, last, event
        totals = Stretches(*(x.repeat(sizes.sums) for x in lasts))
        totals = totals._replace(time=np.tile(np.arange(sizes.sums), n_lanes))
        return Chunk(chain.T.ravel(), *arrays, totals, lane[0] * sizes.sums)

    def in_chunks(x: AnyArray) -> AnyArray:
        padded = jnp.pad(x, [(0, n_chunks * n_lanes - n)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(n_chunks, n_lanes, *x.shape[1:])

    chunks = jax.vmap(chunk)(*map(in_chunks, (*rows[1:], chain)))
    return _plan(layout, sizes, schedule, chunks)

"""Run grids of whole visits, each as large as its own chain needs, and gather the cells in use.

Chains of about one size form a group, which is one piece of compiled code. A *tile* is a run of
neighbouring cells at one visit.
"""

import abc
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rrdph_jax.fast.ladders.visits import Grid, in_logs_if_needed
from rrdph_jax.fast.layout import Layout, Table
from rrdph_jax.fast.loops import Loop
from rrdph_jax.fast.plan import FALLBACK, Fallback, Plan, Results
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import AnyArray, label, next_multiple, round_finely

_CACHE_BYTES = 3e6
_MOST_GROUPS = 5
# A group of its own takes two seconds to compile, so it must save this much of each pass.
_LEAST_SECONDS_SAVED = 5e-3
_LEAST_SHARE_SAVED = 0.05


class Tiles(NamedTuple):
    """The tiles that one data set needs. They may repeat."""

    chain: np.ndarray
    time: np.ndarray
    tile: np.ndarray  # its position along the sums
    event: np.ndarray


class Sizing(NamedTuple):
    """What one chain's grid takes, as functions of its numbers of visits and of tiles."""

    seconds: Callable[[np.ndarray, np.ndarray], np.ndarray]
    bytes: Callable[[int, int], float]
    # The number of tiles to leave room for, given the visits and the tiles that are needed.
    room: Callable[[int, int], int]


class SizeClass(eqx.Module):
    """Chains whose grids have one size, in chunks, and the tiles to take from each chunk."""

    chain: Int[AnyArray, "*datasets chunks columns"]
    column: Int[AnyArray, "*datasets chunks tiles"]
    place: Int[AnyArray, "*datasets chunks tiles"]  # among the chunk's tiles
    event: Bool[AnyArray, "*datasets chunks tiles"]
    n_visits: int = eqx.field(static=True)
    n_tiles: int = eqx.field(static=True)
    seconds: float = eqx.field(static=True)
    bytes: float = eqx.field(static=True)


class _Needs(NamedTuple):
    """The distinct chains of one data set, the size of each one's grid, and each tile's chain."""

    chain: np.ndarray
    sizes: np.ndarray  # visits and tiles
    owner: np.ndarray

    @classmethod
    def of(cls, tiles: Tiles) -> "_Needs":
        chain, owner = np.unique(tiles.chain, return_inverse=True)
        sizes = np.ones((len(chain), 2), int)
        np.maximum.at(sizes, owner, np.column_stack([tiles.time, tiles.tile + 1]))
        return cls(chain, sizes, owner)


def plan_groups(
    datasets: Sequence[Tiles], sizing: Sizing, schedule: Schedule
) -> tuple[tuple[SizeClass, ...], list[np.ndarray]]:
    """Groups stacked over the data sets, and where each tile is among the results of `gather`."""
    needs = [_Needs.of(tiles) for tiles in datasets]
    sizes = np.concatenate([own.sizes for own in needs])
    membership = _sort_into_groups(sizes, sizing, len(datasets))
    own_membership = np.split(membership, np.cumsum([len(own.chain) for own in needs])[:-1])
    places = [np.zeros(len(tiles.chain), int) for tiles in datasets]
    groups = []
    offset = 0
    for number in np.unique(membership):
        n_visits, n_tiles = sizes[membership == number].max(0)
        n_visits = next_multiple(round_finely(n_visits), 4)
        members = [own == number for own in own_membership]
        shape = n_visits, sizing.room(n_visits, int(n_tiles))
        group, found = _plan_group(datasets, needs, members, shape, sizing, schedule)
        for place, (chosen, at) in zip(places, found, strict=True):
            place[chosen] = offset + at
        offset += group.column[0].size
        groups.append(group)
    return tuple(groups), places


def _sort_into_groups(sizes: np.ndarray, sizing: Sizing, n_datasets: int) -> np.ndarray:
    """A group for each grid. Those that cost least to join are joined, until few are left."""
    membership = label(*np.ceil(np.log2(sizes) * [2, 1]).T)
    while len(numbers := np.unique(membership)) > 1:
        counts = np.array([np.sum(membership == k) for k in numbers]) / n_datasets
        largest = np.array([sizes[membership == k].max(0) for k in numbers])
        apart = np.ceil(counts) * sizing.seconds(*largest.T)
        first, second = np.array(list(itertools.combinations(range(len(numbers)), 2))).T
        joined = sizing.seconds(*np.maximum(largest[first], largest[second]).T)
        added = np.ceil(counts[first] + counts[second]) * joined - apart[first] - apart[second]
        best = added.argmin()
        worthwhile = max(_LEAST_SECONDS_SAVED, _LEAST_SHARE_SAVED * apart.sum())
        if len(numbers) <= _MOST_GROUPS and added[best] > worthwhile:
            break
        membership[membership == numbers[second[best]]] = numbers[first[best]]
    return membership


def _plan_group(
    datasets: Sequence[Tiles],
    needs: list[_Needs],
    members: list[np.ndarray],
    shape: tuple[int, int],
    sizing: Sizing,
    schedule: Schedule,
) -> tuple[SizeClass, list[tuple[np.ndarray, np.ndarray]]]:
    """The group, and for each data set which tiles it holds and where."""
    n_tiles = shape[1]
    count = round_finely(max(own.sum() for own in members))
    bytes_each = sizing.bytes(*shape)
    # Chunks are run twice, which is more to compile than a few of them would save.
    room = _CACHE_BYTES * (4 if count * bytes_each < 4 * _CACHE_BYTES else 1)
    at_once = schedule.at_once(count, bytes_each, max(int(room // bytes_each), 1))
    n_chunks = -(-count // at_once)
    n_columns = -(-count // n_chunks)

    dealt = [_deal(*each, n_chunks) for each in zip(datasets, needs, members, strict=True)]
    n_wanted = round_finely(max(int(own.rank.max(initial=0)) + 1 for own in dealt), least=16)
    chain = np.zeros((len(datasets), n_chunks, n_columns), int)
    column, place = np.zeros((2, len(datasets), n_chunks, n_wanted), int)
    event = np.zeros(column.shape, bool)
    found = []
    for i, (tiles, own) in enumerate(zip(datasets, dealt, strict=True)):
        wanted = Tiles(*(x[own.chosen] for x in tiles))
        chain[i, own.chunk, own.column] = wanted.chain
        at = i, own.chunk, own.rank
        column[at] = own.column
        place[at] = ((wanted.time - 1) * n_columns + own.column) * n_tiles + wanted.tile
        event[at] = wanted.event
        found.append((own.chosen, own.chunk * n_wanted + own.rank))
    seconds = n_chunks * n_columns * float(sizing.seconds(*map(np.array, shape)))
    return SizeClass(chain, column, place, event, *shape, seconds, n_columns * bytes_each), found


class _Dealt(NamedTuple):
    """The tiles in a group, with their chunks, columns and ranks among a chunk's distinct ones."""

    chosen: np.ndarray
    chunk: np.ndarray
    column: np.ndarray
    rank: np.ndarray


def _deal(tiles: Tiles, needs: _Needs, members: np.ndarray, n_chunks: int) -> _Dealt:
    """Deal the chains out like cards, the busiest first, so that chunks have about equal work."""
    chosen = members[needs.owner]
    busy = np.bincount(needs.owner[chosen], minlength=len(members))
    turn = np.argsort(np.argsort(-busy, kind="stable"))
    column, chunk = np.divmod(turn[needs.owner[chosen]], n_chunks)
    number = label(chunk, *(x[chosen] for x in tiles))
    first_of_chunk = np.full(n_chunks, len(number))
    np.minimum.at(first_of_chunk, chunk, number)
    return _Dealt(chosen, chunk, column, number - first_of_chunk[chunk])


class TiledPlan(Plan):
    """A plan whose rows take tiles from the grids of its groups."""

    groups: tuple[SizeClass, ...]

    @abc.abstractmethod
    def compute(self, table: Table, loop: Loop | None) -> tuple[Array, Array]:
        """The log-probabilities, and which underflow may have harmed. No loop means in logs."""

    def log_probs(self, table: Table, fallback: Fallback = FALLBACK) -> Float[Array, " rows"]:
        compute = functools.partial(self.compute, table)
        return in_logs_if_needed(compute, self.schedule.loop, fallback)

    def evaluate(
        self, table: Table, weights: Float[AnyArray, " rows"] | None, fallback: Fallback
    ) -> Results:
        if weights is None:
            return Results(self.log_probs(table, fallback), None)
        log_prob, pull_back = jax.vjp(lambda x: self.log_probs(x, fallback), table)
        return Results(log_prob, pull_back(weights)[0])

    def seconds(self) -> float:
        return sum(group.seconds for group in self.groups)

    def working_bytes(self) -> float:
        return sum(group.bytes for group in self.groups)


def gather(
    groups: Sequence[SizeClass],
    recursion: Callable[..., Grid],
    layout: Layout,
    table: Table,
    loop: Loop | None,
    tile_width: int,
) -> Float[Array, "tiles tile"]:
    """The log-probabilities of the tiles' cells, each with what follows its last visit."""

    def of_chunk(both: tuple[Array, SizeClass]) -> Array:
        numbers, chunk = both
        chain = layout.unpack(numbers[0])
        each = jax.vmap(layout.unpack)(numbers)
        if layout.by_age:
            chain = chain._replace(transition=each.transition)
        grid = recursion(loop, layout, chain, chunk.n_visits, chunk.n_tiles * tile_width)
        visit = chunk.place // (len(chunk.chain) * chunk.n_tiles) if layout.by_age else 0
        ends, goes_on = (x[visit, :, chunk.column].T for x in (each.exit, each.transition.sum(2)))
        closing = jnp.where(chunk.event, ends, goes_on)
        return grid.closed(grid.tiles(chunk.place, tile_width), closing)

    def of_group(group: SizeClass) -> Array:
        visits = np.arange(group.n_visits if layout.by_age else 1)
        chunks = table[group.chain[:, None] + visits[:, None]], group
        if len(group.chain) == 1:
            return of_chunk(jax.tree.map(lambda x: x[0], chunks))
        # To run a chunk again is quicker than to fetch its grids from beyond the cache.
        return lax.map(jax.checkpoint(of_chunk), chunks).reshape(-1, tile_width)

    return jnp.concatenate([of_group(group) for group in groups])

"""Deal the rows of the grid into padded groups, each of one chain."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from rrdph_jax.fast.grids import costs
from rrdph_jax.fast.layout import FLOOR, Layout, Rows, Subset, Table
from rrdph_jax.fast.plan import Results
from rrdph_jax.fast.schedules import Schedule
from rrdph_jax.support import AnyArray, next_multiple, pad, round_up, stack

# The probabilities of rows, shaped (groups, rows), from the table row of each group's chain.
Kernel = Callable[[Table, Rows], Array]


class PaddedGroups(eqx.Module):
    """Rows dealt into groups that each hold one chain, and the groups into chunks."""

    chain: Int[AnyArray, "*datasets chunks groups"]
    # An index of the rows; past their end for padding.
    member: Int[AnyArray, "*datasets chunks groups rows"]
    sizes: tuple[int, ...] = eqx.field(static=True)
    group_bytes: float = eqx.field(static=True)

    def run(
        self, kernel: Kernel, table: Table, rows: Rows, weights: AnyArray | None, results: Results
    ) -> Results:
        """Fill in the rows that did not underflow, and add their weighted gradients."""

        def chunk(chain_and_member: tuple[Array, Array]) -> Results:
            chain, member = chain_and_member
            own = Rows(*(x.at[member].get(mode="fill", fill_value=0) for x in rows))

            def logs(numbers: Table) -> Array:
                p = kernel(numbers, own)
                return jnp.where(p > FLOOR, jnp.log(jnp.where(p > FLOOR, p, 1.0)), jnp.nan)

            if weights is None:
                again = jax.checkpoint(logs) if len(self.chain) > 1 else logs
                return Results(again(table[chain]), None)
            log_prob, pull_back = jax.vjp(logs, table[chain])
            return Results(log_prob, pull_back(weights[member])[0])

        found = lax.map(chunk, (self.chain, self.member))
        log_prob = results.log_prob.at[self.member].set(found.log_prob, mode="drop")
        if results.gradient is None:
            return Results(log_prob, None)
        return Results(log_prob, results.gradient.at[self.chain].add(found.gradient))


def plan_grids(
    layout: Layout, schedule: Schedule, parts: Sequence[Subset], n_rows: int
) -> tuple[PaddedGroups, ...]:
    """A few grids of rising size. Many small chains should not pay for a few large ones."""
    classes = costs.grid_classes(layout, schedule, [part.rows for part in parts])
    grids = []
    for size in np.unique(np.concatenate(classes)):
        chosen = [part.take(own == size) for part, own in zip(parts, classes, strict=True)]
        grids.append(_grid(layout, schedule, chosen, n_rows))
    return tuple(grids)


def _grid(layout: Layout, schedule: Schedule, parts: Sequence[Subset], n_rows: int) -> PaddedGroups:
    steps = [layout.law.count_steps(part.rows.time, part.rows.reward) for part in parts]
    longest = max(own.max(initial=1) for own in steps)
    sizes = costs.grid_sizes(longest, max(part.rows.reward.max(initial=0) for part in parts))
    places = _places_for(parts, np.mean(np.concatenate(steps)) * sizes[1])
    dealt = [_deal(part, own, places, n_rows) for part, own in zip(parts, steps, strict=True)]
    group_bytes = costs.grid_bytes(layout, schedule, *sizes) + 40.0 * places * layout.n_states
    return _chunk(
        schedule, dealt, n_rows, sizes, group_bytes, costs.grids_in_cache(layout, sizes[1])
    )


def places_in_a_group(counts: np.ndarray, group_cost: float) -> int:
    """The cheapest number of places, if a group costs as much as `group_cost` places for rows."""
    choices = [2**k for k in range(int(counts.max()).bit_length() + 1)]
    return min(choices, key=lambda n: np.ceil(counts / n).sum() * (group_cost + n))


def _places_for(parts: Sequence[Subset], group_cost: float) -> int:
    counts = np.concatenate([np.unique(part.rows.chain, return_counts=True)[1] for part in parts])
    few_chains = len(counts) <= 8 * len(parts)
    return max(places_in_a_group(counts, group_cost), 16 if few_chains else 1)


def deal(chain: np.ndarray, rows: np.ndarray, places: int, spare: int) -> np.ndarray:
    """The rows, which are sorted by their `chain`, in groups of one chain and so many places."""
    place = (np.arange(len(chain)) - np.searchsorted(chain, chain)) % places
    member = np.full((np.sum(place == 0), places), spare)
    member[np.cumsum(place == 0) - 1, place] = rows
    return member


def _deal(part: Subset, lengths: np.ndarray, places: int, n_rows: int) -> tuple[np.ndarray, ...]:
    """Each group's chain and members, longest first."""
    order = np.lexsort((-lengths, part.rows.chain))
    member = deal(part.rows.chain[order], order, places, len(order))
    member = member[np.argsort(-lengths[member[:, 0]], kind="stable")]
    return part.rows.chain[member[:, 0]], np.append(part.places, n_rows)[member]


def _chunk(
    schedule: Schedule,
    dealt: Sequence[tuple[np.ndarray, ...]],
    n_rows: int,
    sizes: tuple[int, ...],
    group_bytes: float,
    in_cache: int,
) -> PaddedGroups:
    most = max(len(chain) for chain, _ in dealt)
    at_once = schedule.at_once(round_up(most), group_bytes, in_cache)
    n_chunks = round_up(next_multiple(most, at_once) // at_once)
    n_groups = n_chunks * at_once
    padded = [(pad(chain, n_groups), pad(member, n_groups, n_rows)) for chain, member in dealt]
    chains, members = stack(padded)
    shape = len(dealt), n_chunks, at_once
    return PaddedGroups(chains.reshape(shape), members.reshape(*shape, -1), sizes, group_bytes)

"""The forward and backward passes over subjects' readings, with their results on the host.

The backward pass is the derivative of the forward one: see `core.history`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rrdph_jax import core
from rrdph_jax.analysis.paths.last_visits import LastVisit
from rrdph_jax.core import Chain
from rrdph_jax.data import Observations
from rrdph_jax.fast import (
    NO_TOTAL,
    Chunk,
    Layout,
    Marks,
    Pass,
    Pay,
    Sizes,
    Table,
    Weights,
    default_schedule,
    plan_histories,
    table_of,
    up_to,
)
from rrdph_jax.inference import histories_of
from rrdph_jax.support import Runs, program, scaled, split_by


class Part(NamedTuple):
    """A chunk, and where its contents belong.

    Attributes:
        subjects: The positions of its subjects, in the chunk's order.
        stretches: Those of its stretches among the `slots` of the passes.
        step: The step of each of these in the chunk.
        lane: Its lane.
    """

    sizes: Sizes
    chunk: Chunk
    subjects: np.ndarray
    stretches: np.ndarray
    step: np.ndarray
    lane: np.ndarray

    @property
    def visit_at(self) -> np.ndarray:
        """Each stretch's place among the chunk's visits."""
        return np.asarray(self.chunk.visit_at)[self.step, self.lane]

    @property
    def longer_at(self) -> np.ndarray:
        """Each stretch's place among the chunk's longer ones, or -1."""
        return np.asarray(self.chunk.longer_at)[self.step, self.lane]


class Smoothed(NamedTuple):
    """What a chunk's whole histories say of its stretches.

    Attributes:
        is_possible: For each subject.
        shares: The chance of each level at a visit, and of each entry of a longer stretch's matrix.
        learnt: The first of those times the mean factor of the first reward's frailty.
        is_infinite: For each subject, whether that mean is infinite.
        inner: For each visit of a longer stretch: the chance of each level, and what it is
            expected to pay of the first reward. If the stretch's total is known, that is only in
            proportion.
    """

    is_possible: Any
    shares: Weights
    learnt: Any
    is_infinite: Any
    inner: Marks | None


class Passes:
    """Subjects with a positive time, made ready for any number of parameter values.

    Attributes:
        slots: Their stretches, of which each unknown one is a run of single visits.
        of_reading: Which of the slots are each reading's.
    """

    def __init__(
        self,
        layout: Layout,
        rows: Observations,
        chain: np.ndarray,
        same_grid: np.ndarray | None = None,
    ) -> None:
        """`chain` has an entry for each stretch. Without `same_grid`, stretches share no work."""
        self.layout, share = layout, same_grid is not None
        histories, self.is_too_little = histories_of(layout, rows, chain, same_grid)
        self.slots, self.of_reading = histories.by_slot()
        self.parts: list[Part] = []
        for plan, (places,) in plan_histories(layout, [self.slots], default_schedule(), share):
            n_steps, n_lanes = plan.chunks.is_first.shape[-2:]
            in_chunk, slot = np.divmod(places.slots, n_steps * n_lanes)
            order = np.argsort(places.rows)
            of_subject = places.rows[order] // plan.chunks.event.shape[-1]
            subjects = split_by(places.subjects[order], of_subject)
            stretches = split_by(np.arange(len(slot)), in_chunk)
            for k, own, chosen in zip(np.unique(in_chunk), subjects, stretches, strict=True):
                chunk = jax.tree.map(lambda x, k=k: x[0, k], plan.chunks)
                where = np.divmod(slot[chosen], n_lanes)
                self.parts.append(Part(plan.sizes, chunk, own, places.stretches[chosen], *where))

    def at(self, chains: Chain) -> Iterator[LastVisit]:
        """The subjects' last visits, given their whole histories."""
        for part, numbers in self._each(chains):
            found = _last_visits(self.layout, part.sizes, part.chunk, numbers)
            cells, means, factors = (np.asarray(x)[: len(part.subjects)] for x in found)
            is_lost = np.isnan(cells).any((1, 2)) | self.is_too_little[part.subjects]
            weights = np.broadcast_to(np.where(is_lost, np.nan, 1.0)[:, None], means.shape)
            yield LastVisit(part.subjects, np.nan_to_num(cells), weights, means, factors)

    def filtered(self, chains: Chain) -> Iterator[tuple[Part, np.ndarray, np.ndarray | None]]:
        """The chance of each first level and sum K of a stretch, given the ones before it.

        With frailty there are also the chances of the longer ones' ladders, [stretch, i, j, k].
        """
        rewards = range(len(self.layout.parts))
        before = np.array(
            [[self.slots.runs.before(1.0 * x) for x in self.slots.known(k)] for k in rewards]
        )
        for part, numbers in self._each(chains):
            so_far = np.zeros((*before.shape[:2], *part.chunk.is_first.shape))
            so_far[..., part.step, part.lane] = before[..., part.stretches]
            arriving, paths = _filtered(self.layout, part.sizes, part.chunk, numbers, so_far)
            paths = None if paths is None else np.asarray(paths)[part.longer_at]
            yield part, np.asarray(arriving)[part.step, :, :, part.lane], paths

    def smoothed(self, chains: Chain) -> Iterator[tuple[Part, Smoothed]]:
        """What the whole histories say of each chunk."""
        for part, numbers in self._each(chains):
            yield part, jax.device_get(_smoothed(self.layout, part.sizes, part.chunk, numbers))

    def likeliest(
        self, chains: Chain, part: Part, longer: np.ndarray | None
    ) -> tuple[Any, Weights]:
        """Whether each subject is possible, and weights that are 1 along its likeliest path.

        `longer` has the matrices of the longer stretches, each entry for its own likeliest path.
        """
        numbers = table_of(self.layout, chains.take(part.chunk.chains))
        return jax.device_get(_likeliest(self.layout, part.sizes, part.chunk, numbers, longer))

    def _each(self, chains: Chain) -> Iterator[tuple[Part, np.ndarray]]:
        table = np.asarray(table_of(self.layout, chains))
        return ((part, table[part.chunk.chains]) for part in self.parts)


def _shares(logs: Array) -> Array:
    """Probabilities of (level, sum) in proportion to exp(logs); NaN where they are all 0."""
    whole = core.log_sum(logs, axis=(0, 1))
    return jnp.where(whole < core.LOG_ZERO / 2, jnp.nan, jnp.exp(logs - whole))


@program("layout", "sizes")
def _last_visits(layout: Layout, sizes: Sizes, chunk: Chunk, numbers: Table) -> list[Array]:
    own = Pass(layout, sizes, chunk, numbers)
    shares = _shares(own.closed(own.cells(own.weights())[1]))
    return [jnp.moveaxis(x, -1, 0) for x in (shares, *own.learnt())]


@program("layout", "sizes")
def _filtered(
    layout: Layout, sizes: Sizes, chunk: Chunk, numbers: Table, so_far: Array
) -> tuple[Array, Array | None]:
    own = Pass(layout, sizes, chunk, numbers)

    def of_step(step: tuple[Array, ...]) -> Array:
        arriving, visit_at, known = step
        visits = own.chunk.visits.take(visit_at)
        pay = [Pay(x.reward, *before) for x, before in zip(visits.pay, known, strict=True)]
        return _shares(arriving + own.log_frailty(visits, pay, up_to(sizes.sums)))

    steps = own.cells(own.weights())[0], chunk.visit_at, jnp.moveaxis(so_far, 2, 0)
    arriving = jax.lax.map(of_step, steps)
    if sizes.stretch == 1 or not layout.law.has_frailty:
        return arriving, None
    # The stretch's own other rewards are not among its earlier readings.
    first = layout.parts[0]
    alone = Pass(
        first, sizes._replace(totals=()), chunk, first.pack(own.chains._replace(others=()))
    )
    return arriving, jnp.exp(jnp.moveaxis(alone.paths(), -1, 0))


@program("layout", "sizes")
def _smoothed(layout: Layout, sizes: Sizes, chunk: Chunk, numbers: Table) -> Smoothed:
    own = Pass(layout, sizes, chunk, numbers)
    paths = share_out = None
    if sizes.has_longer:
        visits = jnp.zeros((sizes.stretch, layout.n_states, len(chunk.grids)))
        paths, share_out = jax.vjp(own.paths, Marks(visits, visits[:, 0]))
    logs, pull_back = jax.vjp(lambda x: own.closed(own.cells(x)[1]), own.weights(paths))
    at_last = _shares(logs)
    is_possible = ~jnp.isnan(at_last[0, 0])
    at_last = jnp.where(is_possible & (chunk.lasts.time > 0), at_last, 0.0)
    (shares,), factors = pull_back(at_last), own.learnt()[1]
    is_infinite = (jnp.isinf(factors) & (at_last > 0)).any((0, 1))
    learnt = shares
    if layout.law.has_frailty:
        (learnt,) = pull_back(at_last * jnp.where(jnp.isinf(factors), 1.0, factors))
    found = Smoothed(is_possible, shares, learnt.visits, is_infinite, None)
    if share_out is None:
        return found
    # Given the path, a visit expects its mean's share of a total that has a closed form.
    longer, is_seen = own.chunk.longer, own.chunk.longer.pay[0].is_seen
    whole = own.summed_means(longer, longer.time, layout.span * sizes.stretch + 1).clip(1e-300)
    (inner,), (weighed,) = map(
        share_out, (shares.longer, jnp.where(is_seen, shares.longer / whole, learnt.longer))
    )
    means = own.chains.law.nominal_mean()[:, longer.chain]
    pay = (weighed.level[..., chunk.grid] * means).sum(1)
    if 0 in layout.axes:
        pay = jnp.where(is_seen, inner.pay[:, chunk.grid], pay)
    return found._replace(inner=Marks(inner.level[..., chunk.grid], pay))


@program("layout", "sizes")
def _likeliest(
    layout: Layout, sizes: Sizes, chunk: Chunk, numbers: Table, longer: Array | None
) -> tuple[Array, Weights]:
    own = Pass(layout, sizes._replace(stretch=1), chunk, numbers)
    weights = own.weights()._replace(longer=longer)
    logs, pull_back = jax.vjp(lambda x: own.closed(own.cells(x, core.best_of)[1]), weights)
    flat = logs.reshape(-1, logs.shape[-1])
    is_possible = flat.max(0) > core.LOG_ZERO / 2
    best = jax.nn.one_hot(flat.argmax(0), len(flat), axis=0) * (chunk.lasts.time > 0)
    return is_possible, pull_back(best.reshape(logs.shape))[0]


class Visits(NamedTuple):
    """For each subject and visit: each level's probability, and the expected first reward."""

    levels: list[np.ndarray]
    rewards: list[np.ndarray]


def smooth(layout: Layout, rows: Observations, chains: Chain, chain: np.ndarray) -> Visits:
    """For subjects whose stretches follow the chains at `chain`. An impossible one gets NaN."""
    passes = Passes(layout, rows, chain)
    slots, owner = passes.slots.stretches, passes.slots.runs.owner
    slots = slots._replace(reward=slots.totals[0])
    visits = Runs(slots.time)
    levels = np.zeros((len(visits.owner), layout.n_states))
    # What each visit is expected to pay: an amount if that is unknown, and else a share.
    pay = np.ones(len(levels))
    means = np.asarray(chains.law.nominal_mean())
    is_possible, is_infinite = np.zeros((2, len(rows)), bool)
    for part, found in passes.smoothed(chains):
        is_possible[part.subjects] = found.is_possible[: len(part.subjects)]
        is_infinite[part.subjects] = found.is_infinite[: len(part.subjects)]
        own, first = slots.take(part.stretches), visits.firsts[part.stretches]
        levels[first] = found.shares.visits.T[part.visit_at]
        expected = scaled(found.learnt.T[part.visit_at], means[own.chain]).sum(1)
        pay[first] = np.where(own.reward == NO_TOTAL, expected, 1.0)
        if found.inner is not None:
            longer = part.longer_at >= 0
            steps, chosen = visits.take(part.stretches[longer])
            at = part.longer_at[longer][steps.owner]
            levels[chosen] = found.inner.level[steps.place, :, at]
            pay[chosen] = found.inner.pay[steps.place, at]

    reward, subject = slots.reward[visits.owner], owner[visits.owner]
    shares = pay / np.maximum(visits.sum(pay), 1e-300)[visits.owner]
    unknown = np.where(is_infinite[subject], np.inf, pay)
    pay = layout.least + np.where(reward == NO_TOTAL, unknown, reward * shares)
    is_lost = ~(is_possible & ~passes.is_too_little)[subject]
    levels[is_lost] = pay[is_lost] = np.nan
    lives = Runs(np.asarray(rows.time))
    return Visits(lives.split(levels), lives.split(pay))

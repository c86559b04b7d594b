"""The joint probability of time and reward under an `RRDPH`, for concrete or traced outcomes.

A summed law needs only the sum of a path's means. If the means lie on a line, one whole number
tells that. If not, the visits to each state are counted as the digits of one, which is far larger.
Rewards that are whole numbers can be convolved instead.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rrdph_jax.core import LOG_ZERO, Chain, atom, close, log_sum, or_impossible
from rrdph_jax.fast import (
    FALLBACK,
    MAX_BYTES,
    MOST_RUNG,
    Fallback,
    Layout,
    Limits,
    Plan,
    Rows,
    SharedGrids,
    Table,
    bounded_plan,
    check_convolution,
    check_limits,
    default_schedule,
    grid_width,
    in_callers_shards,
    ladder,
    make_plan,
    table_of,
    with_fallback_if_needed,
)
from rrdph_jax.laws import Recursion, RewardLaw, SummedLaw
from rrdph_jax.support import (
    LARGE,
    AnyArray,
    LimitError,
    ParameterError,
    checked_count,
    is_concrete,
    namespace,
    program,
    real_array,
    round_finely,
)

_CELLS_AT_ONCE = 1_000_000
# Clipping keeps huge counts from wrapping round, and the routes' limits then refuse them.
_HUGE = 2**62


class CheckedRows(NamedTuple):
    """Flat rows, in which those not `wanted` have time 0, and masks of the caller's shape."""

    rows: Rows
    wanted: AnyArray
    at_zero: AnyArray  # time 0 and no reward
    unknown: AnyArray  # NaN, or past the caller's bounds

    @classmethod
    def of(
        cls, law: RewardLaw | type[RewardLaw], given: tuple[Any, ...], bounds: "Bounds"
    ) -> "CheckedRows":
        """From (chain, time, reward, event), which broadcast together."""
        names = "chain", "time", "reward", "event"
        xp: Any = np if is_concrete(given) else jnp
        chain, time, reward, event = xp.broadcast_arrays(*map(real_array, given, names))
        unknown = xp.isnan(time) | xp.isnan(reward) | xp.isnan(event)
        for values, bound in zip((time, reward), bounds, strict=True):
            if bound is not None:
                unknown |= values > bound
        possible = (time == xp.floor(time)) & xp.isfinite(time) & xp.isfinite(reward)
        at_zero = possible & (time == 0) & (reward == 0)
        possible &= (
            ((reward == xp.floor(reward)) & (reward >= 0)) if law.is_discrete else reward > 0
        )
        wanted = possible & (reward <= law.largest_total(time)) & (time >= 1) & ~unknown

        def whole(x: AnyArray) -> AnyArray:
            return xp.where(wanted, xp.minimum(x, float(_HUGE)), 0).astype(int)

        reward = whole(reward) if law.is_discrete else xp.where(wanted, reward, 1.0)
        rows = Rows(*(x.ravel() for x in (chain.astype(int), whole(time), reward, event != 0)))
        return cls(rows, wanted, at_zero, unknown)


class Bounds(NamedTuple):
    """The caller's limits on outcomes, which give traced ones their sizes."""

    time: int | None
    reward: int | None

    @classmethod
    def of(cls, max_time: int | None, max_reward: int | None) -> "Bounds":
        """The checked arguments."""
        time = None if max_time is None else checked_count(max_time, "max_time", least=1)
        return cls(time, None if max_reward is None else checked_count(max_reward, "max_reward"))

    def for_traced(self, law: RewardLaw) -> Limits:
        """Both limits, or an error if the law needs one that is missing."""
        reward = np.inf if self.reward is None else self.reward
        if self.time is not None:
            reward = min(float(law.largest_total(self.time)), reward) if law.is_discrete else 0  # type: ignore[arg-type]
        if self.time is None or reward == np.inf:
            raise ParameterError(
                "The outcomes are traced, so their size is not known: pass max_time and max_reward."
            )
        return Limits(self.time, int(reward))


@program()
def assemble(initial: Float[Array, "*batch d"], outcomes: CheckedRows, found: Array) -> Array:
    """The log-probabilities of all the outcomes, given those of the wanted rows."""
    rows, wanted, at_zero, unknown = outcomes
    initial = initial.reshape(-1, initial.shape[-1])
    mass = jnp.where(rows.event, atom(initial)[rows.chain], initial.sum(1)[rows.chain])
    mass = jnp.where(at_zero, mass.reshape(wanted.shape), 0.0)
    rest = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
    return jnp.where(unknown, jnp.nan, jnp.where(wanted, found.reshape(wanted.shape), rest))


def log_probs(chains: Chain, rows: Rows, chain: np.ndarray, bounds: Bounds, engine: str) -> Array:
    """The log-probabilities of checked rows, under chains along a first axis.

    `chain` is the rows' own, which is known even where the outcomes are traced.
    """
    layout = Layout.dense(chains.initial.shape[1], type(chains.law))
    is_known = is_concrete(rows)
    if not len(rows.time) or (is_known and not rows.time.any()):
        return jnp.zeros(len(rows.time))
    if layout.recursion is Recursion.GRID and is_known:
        return _of_known_rows(layout, table_of(layout, chains), rows, engine)
    if is_known:
        limits = Limits(int(rows.time.max()), int(rows.reward.max()))
    else:
        limits = bounds.for_traced(chains.law)
    if layout.recursion is Recursion.GRID:
        shared = SharedGrids.of(chain)
        return in_callers_shards(_within, layout, limits, chains, rows, shared, FALLBACK)
    return _by_whole_visits(layout, chains, rows, chain, *limits)


@program("layout", "limits", store=LARGE)
def _within(
    layout: Layout,
    limits: Limits,
    chains: Chain,
    rows: Rows,
    shared: SharedGrids,
    fallback: Fallback,
) -> Array:
    plan = bounded_plan(layout, rows, shared, default_schedule(), limits)
    table = table_of(layout, chains)
    return (
        plan.log_probs(table) if fallback.is_on else plan.evaluate(table, None, fallback).log_prob
    )


def _of_known_rows(layout: Layout, table: Table, rows: Rows, engine: str) -> Array:
    wanted = rows.time > 0
    distinct, place = rows.take(wanted).distinct()
    plan = make_plan(layout, distinct, engine, share=is_concrete(table))
    found = plan.checked_log_probs(table) if is_concrete(table) else _log_probs(plan, table)
    return _take(found, place[np.maximum(np.cumsum(wanted) - 1, 0)])


@program(store=LARGE)
def _log_probs(plan: Plan, table: Table) -> Array:
    return plan.log_probs(table)


@program()
def _take(found: Array, places: Array) -> Array:
    return found[places]


def _by_whole_visits(
    layout: Layout, chains: Chain, rows: Rows, chain: np.ndarray, max_time: int, max_reward: int
) -> Float[Array, " rows"]:
    """For any law without steps, and rows that are within these sizes."""

    def by_sums(rungs: tuple[int, ...], on_a_line: bool, n_visits: int) -> Array:
        # Broadcasting gives each chain the same number of rows.
        order = np.argsort(chain, kind="stable")
        own = dataclasses.replace(layout, rungs=rungs), on_a_line, n_visits, chains
        return _by_sums(*own, rows.take(order.reshape(n_chains, -1))).ravel()[np.argsort(order)]

    n_chains, d = chains.initial.shape
    check_limits(layout, 0, max_time, 0)
    law = chains.law
    n_visits = round_finely(max_time, least=8)
    sums = law.adds_up()
    rungs = _rungs_of(law) if sums else None
    if rungs and _fits(d, n_visits, rungs[-1] * n_visits):
        return by_sums(rungs, True, n_visits)
    too_large = LimitError(
        f"Under {type(law).__name__} rewards, {max_time:,} visits to {d} states are past the "
        "limit of 2 GB. Means that lie on a straight line reach much further."
    )
    if law.is_discrete and not law.has_frailty:
        times, totals = np.full((2, n_chains), [[max_time], [max_reward]])
        try:
            check_convolution(layout, Rows(np.arange(n_chains), times, totals, times > 0))
        except LimitError as error:
            too_large = error
        else:
            limits = Limits(n_visits, grid_width(max_reward + 1) - 1)
            arguments = layout, limits, chains, rows, SharedGrids.of(chain)
            return with_fallback_if_needed(lambda fallback: _within(*arguments, fallback))
    elif not sums:
        raise ParameterError(f"{type(law).__name__}: log_prob needs one dispersion for all states.")
    rungs = (0, *((max_time + 1) ** j for j in range(d - 1)))
    if not (sums and d > 2 and _fits(d, max_time, rungs[-1] * max_time)):
        raise too_large
    return by_sums(rungs, False, max_time)


def _rungs_of(law: SummedLaw) -> tuple[int, ...] | None:
    """How many equal steps each mean lies along a line from the first to the last, if it does."""
    even = tuple(range(law.shape[-1]))
    if len(even) <= 2:
        return even
    if not is_concrete(law.means):
        # Frailty has no other route, so a line is assumed here and checked once it has values.
        return even if law.has_frailty else None
    means = np.asarray(law.means)
    steepest = means[np.abs(means[:, -1] - means[:, 0]).argmax()]
    heights = (steepest - steepest[0]) / (steepest[-1] - steepest[0] or 1.0)
    uneven = (np.rint(heights.clip(0, 1) * span).astype(int) for span in range(1, MOST_RUNG + 1))
    for rungs in itertools.chain([even], (tuple(x.tolist()) for x in uneven if x[-1])):
        if _is_on_the_line(means, rungs):
            return rungs
    return None


def _is_on_the_line(means: AnyArray, rungs: tuple[int, ...]) -> AnyArray:
    height = np.divide(rungs, max(rungs[-1], 1))
    line = means[..., :1] * (1 - height) + means[..., -1:] * height
    xp = namespace(means)
    return xp.asarray(xp.all(xp.abs(means - line) <= 1e-14 * line))


def _fits(n_states: int, n_visits: int, highest_sum: int) -> bool:
    return 16 * n_states * n_visits * (highest_sum + 1) <= MAX_BYTES


def _visits_of_sums(
    layout: Layout, on_a_line: bool, width: int
) -> Float[np.ndarray, "sums others"]:
    """For each sum of rungs, visits to the states after the first that give its sum of means."""
    assert layout.rungs is not None
    rungs = np.array(layout.rungs[1:], int)
    sums = np.arange(width)[:, None]
    if on_a_line:
        is_last = np.arange(1, layout.n_states) == len(rungs)
        return sums * is_last / max(layout.span, 1)
    return 1.0 * (sums // rungs % rungs[1])


def _as_a_batch(chain: Chain) -> Chain:
    return jax.tree.map(lambda x: jnp.asarray(x)[..., None], chain)


@program("layout", "on_a_line", "n_visits", store=LARGE)
def _by_sums(layout: Layout, on_a_line: bool, n_visits: int, chains: Chain, rows: Rows) -> Array:
    width = layout.span * n_visits + 1
    visits = _visits_of_sums(layout, on_a_line, width)

    def of_chain(both: tuple[Chain, Rows]) -> Array:
        one, rows = both
        means, *others = jax.tree.leaves(one.law)
        shared = one.law.of(means, *(values.mean() for values in others))
        grid = ladder(None, layout, _as_a_batch(one), n_visits, width)
        place = jnp.maximum(rows.time, 1) - 1
        if grid.n_segments > 1 and 4 * len(place) < n_visits:
            # Only the rows' own visits are kept.
            kept, place = grid.tiles(place, width), jnp.arange(len(place))
        else:
            kept = [cells[:, 0] for cells in grid.cells()]

        def of_row(both: tuple[Rows, Array]) -> Array:
            row, place = both
            time = jnp.maximum(row.time, 1)
            paths = close(jnp.stack([cells[place] for cells in kept]), one.closing(row.event))
            summed = jnp.maximum(time - visits.sum(1), 0) * means[0] + visits @ means[1:]
            totals = shared.with_means(summed).log_pmf(1.0 * row.reward)
            return or_impossible(log_sum(paths + jnp.maximum(totals, LOG_ZERO), axis=0))

        at_once = min(max(_CELLS_AT_ONCE // width, 1), len(rows.time))
        found = lax.map(jax.checkpoint(of_row), (rows, place), batch_size=at_once)
        uneven = sum(jnp.ptp(lax.stop_gradient(values)) for values in others) > 0
        if on_a_line and layout.rungs is not None:
            uneven = jnp.logical_or(uneven, ~_is_on_the_line(means, layout.rungs))
        return jnp.where(uneven, jnp.nan, found)

    return lax.map(jax.checkpoint(of_chain), (chains, rows))

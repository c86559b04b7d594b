"""The joint probabilities of time and reward under any other law, with one grid for each chain.

A summed law needs only the sum of a path's means. If the means lie on a line, one whole number
tells that. If not, the visits to each state are counted as the digits of one, which is far larger.
Rewards that are whole numbers can be convolved instead.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rrdph_jax.arguments import is_concrete
from rrdph_jax.arrays import AnyArray, round_finely
from rrdph_jax.errors import LimitError, ParameterError
from rrdph_jax.fast.arithmetic import LOG_ZERO, Arithmetic, Logs, log_sum, or_impossible
from rrdph_jax.fast.convolution import check_convolution, grid_width
from rrdph_jax.fast.groups import in_logs_if_needed
from rrdph_jax.fast.layout import Layout, Rows
from rrdph_jax.fast.limits import MAX_BYTES, MOST_RUNG, check_limits
from rrdph_jax.fast.rescue import Effort, with_rescue_if_needed
from rrdph_jax.fast.schedules import default_schedule
from rrdph_jax.fast.visits import climb, convolve
from rrdph_jax.laws.base import RewardLaw
from rrdph_jax.laws.densities import namespace
from rrdph_jax.laws.summed import SummedLaw, WithFrailty
from rrdph_jax.programs import LARGE, program

_CELLS_AT_ONCE = 1_000_000


class Laws(NamedTuple):
    """Distributions along a first axis."""

    initial: Array
    transition: Array
    exit: Array
    law: RewardLaw


def log_probs(
    laws: Laws, rows: Rows, max_time: int, max_reward: int
) -> Float[Array, "chains rows"]:
    """The log-probabilities of rows shaped (chains, rows), none of which is past these sizes."""
    n_chains, d = laws.initial.shape
    layout = Layout.dense(d, type(laws.law))
    check_limits(layout, 0, max_time, 0)
    law = laws.law
    n_visits = round_finely(max_time, least=8)
    sums = _shares_dispersion(law)
    rungs = _rungs_of(law) if sums else None
    if rungs and _fits(d, n_visits, rungs[-1] * n_visits):
        return _by_sums(dataclasses.replace(layout, rungs=rungs), True, n_visits, laws, rows)
    too_large = LimitError(
        f"Under {type(law).__name__} rewards, {max_time:,} visits to {d} states are past the "
        "limit of 2 GB. Means that lie on a straight line reach much further."
    )
    if law.is_discrete and not isinstance(law, WithFrailty):
        times, totals = np.full((2, n_chains), [[max_time], [max_reward]])
        try:
            check_convolution(layout, Rows(np.arange(n_chains), times, totals, times > 0))
        except LimitError as error:
            too_large = error
        else:
            grid = layout, n_visits, grid_width(max_reward + 1)
            return with_rescue_if_needed(lambda effort: _convolved(*grid, laws, rows, effort))
    elif not sums:
        raise ParameterError(f"{type(law).__name__}: log_prob needs one dispersion for all states.")
    rungs = (0, *((max_time + 1) ** j for j in range(d - 1)))
    if not (sums and d > 2 and _fits(d, max_time, rungs[-1] * max_time)):
        raise too_large
    return _by_sums(dataclasses.replace(layout, rungs=rungs), False, max_time, laws, rows)


def _shares_dispersion(law: RewardLaw) -> bool:
    """Whether a path's total has the law's closed form. If that is not known, it must have."""
    if not isinstance(law, SummedLaw) or law.is_altered():
        return False
    _, *others = law.parameters.values()
    if not is_concrete(others):
        return isinstance(law, WithFrailty) or not law.is_discrete
    return all(np.ptp(np.asarray(values), axis=-1).max() == 0 for values in others)


def _rungs_of(law: RewardLaw) -> tuple[int, ...] | None:
    """How many equal steps each mean lies along a line from the first to the last, if it does."""
    assert isinstance(law, SummedLaw)
    even = tuple(range(law.shape[-1]))
    if len(even) <= 2:
        return even
    if not is_concrete(law.means):
        # Frailty has no other route, so a line is assumed here and checked once it has values.
        return even if isinstance(law, WithFrailty) else None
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


def _at_last_visit(arithmetic: Arithmetic, one: Laws, cells: list[Array], event: Array) -> Array:
    ends = jnp.where(event, one.exit, one.transition.sum(1))
    return arithmetic.logs(arithmetic.dot(cells, list(arithmetic.of(ends))))


@program("layout", "on_a_line", "n_visits", store=LARGE)
def _by_sums(layout: Layout, on_a_line: bool, n_visits: int, laws: Laws, rows: Rows) -> Array:
    width = layout.span * n_visits + 1
    visits = _visits_of_sums(layout, on_a_line, width)

    def of_chain(both: tuple[Laws, Rows]) -> Array:
        one, rows = both
        assert isinstance(one.law, SummedLaw)
        means, *others = one.law.parameters.values()
        shared = one.law.of(means, *(values.mean() for values in others))
        grid = climb(
            Logs(), layout, one.initial[:, None], one.transition[..., None], n_visits, width
        )
        place = jnp.maximum(rows.time, 1) - 1
        if grid.n_segments > 1 and 4 * len(place) < n_visits:
            # Only the rows' own visits are kept.
            kept, place = grid.tiles(place, width), jnp.arange(len(place))
        else:
            kept = [cells[:, 0] for cells in grid.cells()]

        def of_row(both: tuple[Rows, Array]) -> Array:
            row, place = both
            time = jnp.maximum(row.time, 1)
            paths = _at_last_visit(Logs(), one, [cells[place] for cells in kept], row.event)
            summed = jnp.maximum(time - visits.sum(1), 0) * means[0] + visits @ means[1:]
            totals = shared.with_means(summed).log_pmf(1.0 * row.reward)
            return or_impossible(log_sum(paths + jnp.maximum(totals, LOG_ZERO), axis=0))

        at_once = min(max(_CELLS_AT_ONCE // width, 1), len(rows.time))
        found = lax.map(jax.checkpoint(of_row), (rows, place), batch_size=at_once)
        uneven = sum(jnp.ptp(lax.stop_gradient(values)) for values in others) > 0
        if on_a_line and layout.rungs is not None:
            uneven = jnp.logical_or(uneven, ~_is_on_the_line(means, layout.rungs))
        return jnp.where(uneven, jnp.nan, found)

    return lax.map(jax.checkpoint(of_chain), (laws, rows))


@program("layout", "n_visits", "width", store=LARGE)
def _convolved(
    layout: Layout, n_visits: int, width: int, laws: Laws, rows: Rows, effort: Effort
) -> Array:
    def compute(arithmetic: Arithmetic) -> tuple[Array, Array]:
        def of_chain(both: tuple[Laws, Rows]) -> Array:
            one, rows = both
            log_pmf = jnp.asarray(one.law.log_pmf(jnp.arange(width)[:, None]))
            if jnp.shape(log_pmf) != (width, layout.n_states):
                raise ParameterError(
                    f"{type(one.law).__name__}.log_pmf: expected shape {width, layout.n_states} "
                    f"for rewards of shape {width, 1}, got {jnp.shape(log_pmf)}."
                )
            moves = one.initial[:, None], one.transition[..., None]
            grid = convolve(arithmetic, layout, *moves, log_pmf.T[:, None], n_visits)
            place = (jnp.maximum(rows.time, 1) - 1) * width + rows.reward.clip(0, width - 1)
            cells = [x[:, 0] for x in grid.tiles(place, 1)]
            return jax.vmap(functools.partial(_at_last_visit, arithmetic, one))(cells, rows.event)

        values = lax.map(jax.checkpoint(of_chain), (laws, rows))
        return or_impossible(values), arithmetic.is_doubtful(values) & (rows.time > 0)

    return in_logs_if_needed(compute, default_schedule(), effort)

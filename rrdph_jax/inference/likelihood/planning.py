"""From data sets to the arrays of their problems, and the refusal of those that have none.

This runs once, on the host.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from rrdph_jax.data import Side
from rrdph_jax.distributions import DPH, MDPH
from rrdph_jax.fast import (
    MAX_SLOTS,
    NO_TOTAL,
    Histories,
    Plan,
    Rows,
    Schedule,
    Windows,
    check_engine,
    check_limits,
    check_rows,
    default_schedule,
    make_plans,
    plan_histories,
    takes_silent_rows,
)
from rrdph_jax.inference.likelihood.outcomes import (
    drawn_totals,
    histories_of,
    outcome_rows,
    rewards_count,
)
from rrdph_jax.inference.likelihood.problem import (
    AtZero,
    Divisors,
    LatticeRows,
    Planned,
    Problem,
    Term,
)
from rrdph_jax.laws import Recursion
from rrdph_jax.models import Setup
from rrdph_jax.support import (
    AnyArray,
    LimitError,
    ParameterError,
    Runs,
    first_of_each,
    label,
    pad,
    refuse_forked_worker,
    round_up,
    stack,
)

# A term for several data sets, and for each of them: which rows it holds, and where.
_Places = Sequence[tuple[np.ndarray, ...]]
_Built = tuple[Term, _Places]


class Problems(NamedTuple):
    """Problems of one shape, stacked, and where each data set's rows are among its terms.

    A row's log-probability is the sum at its places: one for its outcome, and one for any divisor.
    """

    stacked: Problem
    places: list[np.ndarray]

    def one(self, index: int = 0) -> Problem:
        """The problem of one data set."""
        return jax.tree.map(lambda x: x[index], self.stacked)


def require_float64() -> None:
    """Refuse to compute a likelihood in single precision, or in a forked worker."""
    refuse_forked_worker()
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        advice = "Call it inside `with jax.enable_x64(True):`."
        if os.environ.get("JAX_ENABLE_X64", "1").lower() not in ("1", "true"):
            advice = "Unset JAX_ENABLE_X64, or set it to 1, and start again."
        raise ParameterError(f"The likelihood needs float64, which is off. {advice}")


def plan_problems(
    setups: Sequence[Setup],
    engine: str = "auto",
    *,
    schedule: Schedule | None = None,
    mesh: Mesh | None = None,
    share: bool = True,
) -> Problems:
    """Plan data sets under one model. With a mesh, each one's rows are split over its devices."""
    require_float64()
    check_engine(engine)
    schedule = schedule or default_schedule()
    n_parts = 1 if mesh is None else mesh.size
    by_side = any(setup.data.sides.any() for setup in setups)
    n_chains = round_up(max(setup.link.n_chains for setup in setups))
    divisors = None
    if isinstance(setups[0].family.model, MDPH):
        built = [_totals(setups, n_parts)]
    else:
        sources = [_Source.of(setup, n_chains) for setup in setups]
        of_histories = list(_histories(sources, n_parts, schedule))
        planner = functools.partial(make_plans, schedule=schedule, engine=engine, share=share)
        if all(source.takes_silent_rows() for source in sources):
            sources = [source.with_silent_rows() for source in sources]
        planned = [_planned(sources, n_parts, silent, planner) for silent in (False, True)]
        divisors = _divisors(sources, n_parts)
        built = list(filter(None, [*planned, *of_histories, _at_zero(sources, n_parts), divisors]))
    places = [np.zeros((len(setup.data), 1 if divisors is None else 2), int) for setup in setups]
    offset = 0
    for term, own in built:
        for place, (rows, at) in zip(places, own, strict=True):
            place[rows, int(isinstance(term, Divisors))] = offset + at
        offset += term.weights[0].size
    link, basis, n_obs, penalty = stack(
        [
            (s.link.padded(n_chains), s.basis, np.array(s.data.n_obs, float), s.penalty)
            for s in setups
        ]
    )
    terms = tuple(term for term, _ in built)
    return Problems(Problem(link, terms, basis, n_obs, penalty, schedule, mesh, by_side), places)


def check_size(setup: Setup, schedule: Schedule, engine: str) -> None:
    """Refuse a data set that is past the limits, as planning it would."""
    if setup.data.time is None:
        return
    rows = outcome_rows(setup).take(rewards_count(setup).any(1) & ~_has_history(setup))
    if setup.family.layout.recursion is not Recursion.JOINT:
        check_rows(setup.family.layout, rows.distinct()[0], schedule, engine)
    check_limits(setup.family.layout, 0, int(setup.data.time.max(initial=0)), 0)
    if _has_history(setup).any():
        list(_histories([_Source.of(setup, setup.link.n_chains)], 1, schedule))


def _has_history(setup: Setup) -> np.ndarray:
    """For each subject, whether it is taken reading by reading. Those tell nothing of a DPH."""
    if setup.family.layout.recursion is Recursion.JOINT:
        return np.asarray(setup.data.time) > 0
    return setup.data.is_itemised & (not isinstance(setup.family.model, DPH))


class _Source(NamedTuple):
    """A data set's rows as the routes take them, and for each chain one that has the same moves."""

    setup: Setup
    rows: Rows
    transition_groups: np.ndarray
    silent: np.ndarray  # the rows for the plan of times alone
    histories: Histories | None  # of all the subjects, if any has one
    has_history: np.ndarray  # the rows for the plans of those

    @classmethod
    def of(cls, setup: Setup, n_chains: int) -> "_Source":
        """The table has so many rows for each side."""
        data, layout, counts = setup.data, setup.family.layout, rewards_count(setup)
        drawn = drawn_totals(layout, data, counts)

        def with_sides(groups: np.ndarray) -> np.ndarray:
            return np.add.outer(n_chains * np.arange(len(Side)), pad(groups, n_chains)).ravel()

        histories, has_history, too_little = None, _has_history(setup), drawn.min(1) < 0
        if has_history.any():
            of_stretch = setup.chain + n_chains * data.stretches.sides
            grids = with_sides(setup.link.grid_groups())
            histories, is_short = histories_of(layout, data, of_stretch, grids)
            too_little |= is_short
        # A total below the least is impossible, as one is at time 0.
        time = np.where(too_little, 0, np.asarray(data.time))
        totals = np.where(
            too_little[:, None], 1, np.where(counts | (not layout.others), drawn, NO_TOTAL)
        )
        rows = Rows.of(setup.last_chain + n_chains * data.sides, time, list(totals.T), data.event)
        # Several rewards have no plan of times alone.
        silent = ~counts[:, 0] & (not layout.others)
        groups = with_sides(setup.link.transition_groups())
        return cls(setup, rows, groups, silent, histories, has_history & ~too_little)

    def takes_silent_rows(self) -> bool:
        rows = self.rows._replace(chain=self.transition_groups[self.rows.chain])
        once = ~self.has_history
        return takes_silent_rows(self.setup.family.layout, rows.take(once), self.silent[once])

    def with_silent_rows(self) -> "_Source":
        """With the rows that have no total among the others."""
        rows = self.rows._replace(reward=np.where(self.silent, NO_TOTAL, self.rows.reward.T).T)
        return self._replace(rows=rows, silent=np.zeros_like(self.silent))


def _planned(
    sources: Sequence[_Source], n_parts: int, silent: bool, planner: Callable[..., Plan]
) -> _Built | None:
    """The rows with a positive time: those whose reward counts, or else the `silent` ones."""
    parts, found = [], []
    setups = [source.setup for source in sources]
    for source in sources:
        chosen = (source.rows.time > 0) & (source.silent == silent) & ~source.has_history
        distinct, place = source.rows.take(chosen).distinct()
        work = np.cumsum(np.append(0, distinct.time))
        cuts = np.searchsorted(work, np.linspace(0, work[-1], n_parts + 1))
        parts += [distinct.take(np.arange(a, b)) for a, b in itertools.pairwise(cuts)]
        part = np.searchsorted(cuts, place, side="right") - 1
        found.append((chosen, part, place - cuts[part]))
    if not any(chosen.any() for chosen, _, _ in found):
        return None
    layout = setups[0].family.layout
    same_moves = [source.transition_groups for source in sources for _ in range(n_parts)]
    plan = planner(layout, parts, silent=silent, same_moves=same_moves)
    plan = jax.tree.map(lambda x: x.reshape(len(setups), n_parts, *x.shape[1:]), plan)
    size = plan.rows.time.shape[-1]
    places = [(chosen, part * size + at) for chosen, part, at in found]
    return Planned(_weights(setups, places, n_parts, size), plan), places


def _histories(sources: Sequence[_Source], n_parts: int, schedule: Schedule) -> Iterator[_Built]:
    """The subjects with several readings: a term for each group that `fast` makes of them."""
    some = next((x.histories for x in sources if x.has_history.any()), None)
    if some is None:
        return
    setups = [source.setup for source in sources]
    chosen = [np.flatnonzero(x.has_history)[k::n_parts] for x in sources for k in range(n_parts)]
    whole = (x.histories or some for x in sources for _ in range(n_parts))
    parts = [histories.take(own).by_slot()[0] for histories, own in zip(whole, chosen, strict=True)]
    for plan, found in plan_histories(setups[0].family.layout, parts, schedule):
        plan = jax.tree.map(lambda x: x.reshape(len(setups), n_parts, *x.shape[1:]), plan)
        size = plan.rows.time.shape[-1]
        each = [
            (own[x.subjects], k % n_parts * size + x.rows)
            for k, (own, x) in enumerate(zip(chosen, found, strict=True))
        ]
        places = [tuple(np.hstack(each[k : k + n_parts])) for k in range(0, len(each), n_parts)]
        yield Planned(_weights(setups, places, n_parts, size), plan), places


def _at_zero(sources: Sequence[_Source], n_parts: int) -> _Built | None:
    places = [
        (rows.time == 0, np.where(np.max(rows.totals, axis=0) > 0, 2, rows.event)[rows.time == 0])
        for rows in (source.rows for source in sources)
    ]
    if not any(chosen.any() for chosen, _ in places):
        return None
    return AtZero(_weights([source.setup for source in sources], places, n_parts, 3)), places


def _divisors(sources: Sequence[_Source], n_parts: int) -> _Built | None:
    setups = [source.setup for source in sources]
    if not any(setup.data.window.binds.any() for setup in setups):
        return None
    chains, windows, places = [], [], []
    for source in sources:
        chain, own = _windows(source)
        place = label(*np.column_stack(own).T)
        first = first_of_each(place)
        chains.append(chain)
        windows.append(Windows(*(x[first] for x in own)))
        places.append((np.ones(len(place), bool), place))
    n_chains = round_up(max(map(len, chains)))
    size = round_up(max(len(own.entry) for own in windows), least=16)
    longest = max(int(max(own.entry.max(), own.length.max())) for own in windows)

    n_steps = max(own.lead_in.shape[1] for own in windows)

    def in_parts(x: AnyArray, length: int) -> np.ndarray:
        # This is little work, so the first part has all the weight. Spare rows repeat a real one.
        x = x if x.ndim == 1 else pad(np.asarray(x).T, n_steps, -1).T
        return np.stack([np.concatenate([x, x[:1].repeat(length - len(x), axis=0)])] * n_parts)

    term = Divisors(
        _weights(setups, places, n_parts, size),
        np.stack([in_parts(chain, n_chains) for chain in chains]),
        stack([Windows(*(in_parts(x, size) for x in own)) for own in windows]),
        setups[0].family.layout,
        longest.bit_length(),
    )
    return term, places


def _windows(source: _Source) -> tuple[np.ndarray, Windows]:
    """The distinct chains under which subjects meet their windows, and each subject's window."""
    data, window = source.setup.data, source.setup.data.window
    runs, time = data.runs, np.asarray(data.stretches.time)
    family, begins = source.setup.family, runs.before(time)
    moves = source.transition_groups[source.setup.chain] * window.binds[runs.owner]
    # The lead-in lasts until the subject's moves change no more, or until its window is settled.
    settled = np.where(np.isinf(window.deadline), window.entry, window.deadline).astype(np.int64)
    last_change = runs.max(begins * (moves != np.roll(moves, 1))).clip(family.last_step - 1)
    n_steps = np.minimum(last_change, settled)
    if len(data) * n_steps.max() > MAX_SLOTS:
        raise LimitError(
            f"{len(data):,} subjects whose moves change for up to {n_steps.max():,} steps of "
            "their windows are too many. Fit a sample, or count time in longer steps."
        )
    steps = Runs(np.clip(n_steps[runs.owner] - begins, 0, np.where(runs.is_last, MAX_SLOTS, time)))
    ages = begins[steps.owner] + steps.place
    afterwards = np.maximum(begins[runs.lasts], np.minimum(settled, family.last_step) - 1)
    used = np.append(moves[runs.lasts], moves[steps.owner])
    used += family.layout.by_age * np.append(afterwards * window.binds, ages)
    chain, slot = np.unique(used, return_inverse=True)
    lead_in = np.full((len(data), n_steps.max()), -1)
    lead_in[runs.owner[steps.owner], ages] = slot[len(data) :]
    length, is_open = window.steps_left(window.entry), np.isinf(window.deadline)
    return chain, Windows(slot[: len(data)], window.entry, length, is_open, lead_in)


def _totals(setups: Sequence[Setup], n_parts: int) -> _Built:
    family = setups[0].family
    totals = [np.reshape(np.asarray(setup.data.totals), (len(setup.data), -1)) for setup in setups]
    merged = [np.unique(y, axis=0, return_inverse=True) for y in totals]
    size = round_up(max(len(distinct) for distinct, _ in merged), least=16)
    places = [(np.ones(len(at), bool), at.ravel()) for _, at in merged]
    # Every row needs the whole lattice, so further parts would gain nothing and stay empty.
    padded = np.stack([pad(pad(distinct, size)[None], n_parts) for distinct, _ in merged])
    bounds = tuple(round_up(top, least=8) for top in padded.max((0, 1, 2)))
    weights = _weights(setups, places, n_parts, size)
    return LatticeRows(weights, padded, family.layout, family.model.reward_rows, bounds), places


def _weights(setups: Sequence[Setup], places: _Places, n_parts: int, size: int) -> np.ndarray:
    sums = [
        np.bincount(at, setup.data.weights[rows], n_parts * size)
        for setup, (rows, at) in zip(setups, places, strict=True)
    ]
    return np.reshape(sums, (len(setups), n_parts, size)).astype(float)

"""New subjects, drawn from a model."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.data import (
    Column,
    Observations,
    Side,
    Window,
    describe_frame_rows,
    read_deadlines,
    read_entries,
    read_table,
    without_index_columns,
)
from rrdph_jax.distributions import (
    DPH,
    MDPH,
    RRDPH,
    Moves,
    Subjects,
    draw_visits,
    draw_within,
    key_from_seed,
)
from rrdph_jax.models.family import NO_SIDES, Family, Params
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.setup import Model, free_family
from rrdph_jax.models.simulate_histories import Rounds, draw_histories
from rrdph_jax.models.specification import Specification
from rrdph_jax.models.totals import check_constant_effects
from rrdph_jax.support import DataError, ParameterError, checked_count, in_float64, option, warn


class Drawn(NamedTuple):
    """Subjects' outcomes, and the state of each one's last visit."""

    time: np.ndarray
    rewards: list[np.ndarray]
    event: np.ndarray
    last: np.ndarray


def simulate(
    model: Model,
    params: Params | None,
    covariates: Any,
    seed: int = 0,
    *,
    exits: bool = False,
    entry: str | None = None,
    deadline: str | None = None,
    readings: int | None = None,
    max_time: int | None = None,
) -> pd.DataFrame:
    """Draw one subject for each row of `covariates`, a table or a number of rows.

    The result holds the covariates and the columns "time" and "reward": only "time" for a DPH, and
    "reward_1", "reward_2", ... for an MDPH. An IEM's several `rewards` have their own names.

    Args:
        model: An IEM, or a distribution.
        params: Its parameters. For a distribution they may be None. Group effects that it lacks
            are drawn with its "spreads".
        covariates: A table, or a number of rows. Or `Observations` with readings: each subject
            then follows its own covariates as they change, and keeps the last.
        seed: Decides the draws.
        exits: Whether to add the column "exit", which is "bottom" or "top".
        entry: A column of `covariates`. Each subject is drawn given that its time exceeds this.
        deadline: Likewise, given that it has ended by this time.
        readings: Gives a row for a reading every so many steps, and at the end, and where a
            covariate changes. The column "subject" says whose it is.
        max_time: Censors the lives after so many steps, and adds the column "event". `step()` also
            stops growing then, if the formulas do not say when.

    Raises:
        ParameterError: `params` does not match the model.
        DataError: A covariate is missing, or a window is empty.

    Example:
        >>> params = {"inertia": [0.5, 1.0], "escalation": [0.0], "reward": [-1.0, -2.0]}
        >>> list(simulate(rr.IEM(2, inertia="1 + x"), params, {"x": [0, 1, 1]}, exits=True))
        ['x', 'time', 'reward', 'exit']
    """
    frame = covariate_table(covariates)
    window = window_of(frame, entry, deadline)
    is_plain = params is None and not exits and window is None and readings is None
    if max_time is not None:
        max_time, is_plain = checked_count(max_time, "max_time", least=1), False
    if isinstance(model, RRDPH) and is_plain and not model.batch_shape:
        # This needs no family, so it serves every law.
        key = key_from_seed(checked_count(seed, "seed"))
        time, reward = in_float64(model.sample)(key, len(frame))
        return without_index_columns(frame).assign(time=np.asarray(time), reward=np.asarray(reward))
    family: Family
    if isinstance(model, Specification):
        family = family_for(model, covariates, frame, max_time)
        # The effects must not share the subjects' random numbers.
        (rng,) = np.random.default_rng(checked_count(seed, "seed")).spawn(1)
        values = family.flatten(family.with_drawn_effects(params, rng))
    else:
        family = free_family(model)
        values = None if params is None else family.flatten(params)
    held = family.held(None)
    theta = family.theta(values, held)
    who = covariates if isinstance(covariates, Observations) else frame
    return with_outcomes(
        family, *draw_table(family, theta, held, who, seed, exits, window, readings, max_time)
    )


def family_for(
    model: Specification, covariates: Any, frame: pd.DataFrame, longest: int | None
) -> IEMFamily:
    """The model, trained on a table of covariates, or on every reading if they have any."""
    if isinstance(covariates, Observations):
        frame = covariates.stretches.covariates
        longest = longest if covariates.time is None else int(covariates.time.max())
    return IEMFamily.train(model.for_rows(covariates), frame, longest)


@in_float64
def draw_table(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    who: pd.DataFrame | Observations,
    seed: int,
    exits: bool,
    window: Window | None,
    readings: int | None,
    max_time: int | None = None,
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The covariates and the outcome columns, with a row for each subject or for each reading."""
    gap = np.inf if readings is None else checked_count(readings, option("readings"), least=1)
    if isinstance(who, Observations):
        check_constant_effects(family, who)
        frame, (periods, rounds) = who.covariates, Rounds.every(gap, who, family.variables)
    else:
        frame, periods, rounds = who, who, Rounds.regular(gap, len(who))
    if readings is None and max_time is None and len(periods) == len(frame):
        return frame, draw(family, theta, held, frame, seed, exits, window)
    if isinstance(family.model, MDPH):
        raise ParameterError("An MDPH has no time, so it has no readings and no max_time.")
    if exits and not isinstance(family, IEMFamily):
        raise ParameterError(NO_SIDES)
    rng, n = np.random.default_rng(checked_count(seed, "seed")), len(frame)
    bounds = np.full(n, max_time or np.inf, float), window or Window.of(n, None, None)
    if np.any(bounds[1].entry >= bounds[0]):
        raise ParameterError(f"max_time is {max_time:,}, so no entry can be as late as that.")
    drawn = draw_histories(family, theta, held, periods, rounds, *bounds, rng)
    runs = drawn.runs
    labels = frame.index.to_flat_index() if frame.index.is_unique else pd.RangeIndex(n)
    columns = {
        "subject": np.asarray(labels)[runs.owner],
        "time": runs.before(drawn.time) + drawn.time,
    }
    columns |= _named(family, drawn.rewards)
    if max_time is not None:
        columns["event"] = drawn.event[runs.owner]
    table = periods.take(drawn.period).reset_index(drop=True)
    if exits and isinstance(family, IEMFamily):
        time = runs.sum(drawn.time)
        sides = family.draw_sides(theta, table.take(runs.lasts), time, drawn.last, rng)
        names = np.where(sides == Side.TOP, "top", "bottom")
        columns["exit"] = np.where(drawn.event, names, "")[runs.owner]
    if readings is not None:
        return table, columns
    totals = {name: x[runs.lasts] for name, x in columns.items() if name != "subject"}
    totals |= _named(family, list(map(runs.sum, drawn.rewards)))
    return table.take(runs.lasts).set_axis(frame.index), totals


def _named(family: Family, rewards: list[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(family.drawn_names, rewards, strict=False))


def with_outcomes(
    family: Family, frame: pd.DataFrame, outcomes: dict[str, np.ndarray]
) -> pd.DataFrame:
    """The covariates with the simulated columns, which replace any of the same names."""
    for name in outcomes.keys() & set(family.variables):
        warn(f"The simulated {name} replaces the covariate {name!r}. Rename that to keep it.")
    return without_index_columns(frame).assign(**outcomes)


def window_of(frame: pd.DataFrame, entry: str | None, deadline: str | None) -> Window | None:
    """The conditions in these columns, if either is named."""
    if entry is None and deadline is None:
        return None

    def column(name: str) -> Column:
        return Column.of(frame, name, functools.partial(describe_frame_rows, frame))

    window = Window.of(
        len(frame),
        None if entry is None else read_entries(column(entry)),
        None if deadline is None else read_deadlines(column(deadline)),
    )
    if deadline is not None:
        column(deadline).refuse(window.deadline <= window.entry, "leaves no time after the entry.")
    return window


def covariate_table(covariates: Any, expect: Sequence[Hashable] = ()) -> pd.DataFrame:
    """A table from a source, from observations, from one row as a Series, or from a count."""
    if isinstance(covariates, int | np.integer):
        return pd.DataFrame(index=pd.RangeIndex(checked_count(covariates, "rows", least=1)))
    if isinstance(covariates, Observations):
        frame = covariates.covariates
    else:
        one_row = isinstance(covariates, pd.Series)
        frame = read_table(covariates.to_dict() if one_row else covariates, expect=expect)
    if not len(frame):
        raise DataError("The table of covariates has no rows.")
    return frame


@in_float64
def draw(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    frame: pd.DataFrame,
    seed: int,
    exits: bool = False,
    window: Window | None = None,
) -> dict[str, np.ndarray]:
    """The outcome columns for each row of covariates."""
    dist, *others = family.distributions(theta, held, frame)
    seed = checked_count(seed, "seed")
    if exits and not isinstance(family, IEMFamily):
        raise ParameterError(NO_SIDES)
    if isinstance(dist, MDPH):
        if window is not None:
            raise ParameterError("An MDPH has no time, so it takes no entry and no deadline.")
        totals = np.asarray(dist.sample(key_from_seed(seed), (len(frame),)))
        return {f"reward_{j}": column for j, column in enumerate(totals.T, start=1)}
    if not isinstance(family, IEMFamily) and window is None:
        outcome = dist.sample(key_from_seed(seed), (len(frame),))
        outcomes = outcome if isinstance(dist, RRDPH) else [outcome]
        return dict(zip(("time", "reward"), map(np.asarray, outcomes), strict=False))

    # An IEM ends after few moves, so NumPy is done long before JAX would have compiled.
    rng = np.random.default_rng(seed)
    moves = family.changing_moves(theta, frame)
    drawn = draw_subjects([dist, *others], np.full(len(frame), np.inf), rng, window, moves)
    columns = {"time": drawn.time} | _named(family, drawn.rewards)
    if exits and isinstance(family, IEMFamily):
        sides = family.draw_sides(theta, frame, drawn.time, drawn.last, rng)
        columns["exit"] = np.where(sides == Side.TOP, "top", "bottom")
    return columns


def draw_subjects(
    dists: Sequence[DPH | RRDPH],
    horizons: np.ndarray,
    rng: np.random.Generator,
    window: Window | None = None,
    moves: Moves | None = None,
) -> Drawn:
    """A subject for each horizon, which is its most visits or infinite.

    `dists` has one chain's distribution for each reward, or a batch with one for each subject.
    `moves` takes the place of their own.
    """
    dist, n = dists[0], len(horizons)
    initial = np.broadcast_to(dist.initial, (n, dist.exit.shape[-1]))
    moves = moves or Moves.constant(dist.transition, dist.exit, n)
    if window is None or not window.binds.any():
        paths = draw_visits(rng, initial, moves, horizons)
    else:
        paths = draw_within(rng, Subjects(initial, moves, horizons, *window))
    laws = (x.reward_law for x in dists if isinstance(x, RRDPH))
    rewards = [law.draw_totals(rng, paths.visits).sum(1) for law in laws]
    return Drawn(paths.visits.sum(1), rewards, paths.ended, paths.last)

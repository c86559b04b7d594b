"""Data drawn from a model: new subjects, or the fitted rows again under their own censoring.

To draw the fitted rows again, their weights must be whole numbers.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.arguments import checked_count
from rrdph_jax.arrays import label
from rrdph_jax.data.columns import Column
from rrdph_jax.data.files.tables import read_table
from rrdph_jax.data.messages import describe_frame_rows, warn
from rrdph_jax.data.observations import Observations
from rrdph_jax.data.schemes import Side, Window, read_deadlines, read_entries
from rrdph_jax.distributions.dph import DPH
from rrdph_jax.distributions.mdph import MDPH
from rrdph_jax.distributions.rrdph import RRDPH
from rrdph_jax.distributions.sampling import Subjects, draw_visits, draw_within, key_from_seed
from rrdph_jax.errors import DataError, LimitError, ParameterError
from rrdph_jax.models.family import NO_SIDES, Family, Params
from rrdph_jax.models.iem import IEM
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.setup import Model, free_family
from rrdph_jax.programs import in_float64

MOST_SUBJECTS = 10_000_000
_SUBJECTS_AT_ONCE = 250_000


class Drawn(NamedTuple):
    """Subjects' outcomes, and the state of each one's last visit."""

    time: np.ndarray
    reward: np.ndarray | None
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
) -> pd.DataFrame:
    """Draw one subject for each row of `covariates`, a table or a number of rows.

    The result holds the covariates and the columns "time" and "reward": only "time" for a DPH, and
    "reward_1", "reward_2", ... for an MDPH.

    Args:
        model: An IEM, or a distribution.
        params: Its parameters. For a distribution they may be None.
        covariates: A table, or a number of rows.
        seed: Decides the draws.
        exits: Whether to add the column "exit", which is "bottom" or "top".
        entry: A column of `covariates`. Each subject is drawn given that its time exceeds this.
        deadline: Likewise, given that it has ended by this time.

    Raises:
        ParameterError: `params` does not match the model.
        DataError: A covariate is missing, or a window is empty.

    Example:
        >>> params = {"inertia": [0.5, 1.0], "escalation": [0.0], "reward": [-1.0, -2.0]}
        >>> list(simulate(IEM(2, inertia="1 + x"), params, {"x": [0, 1, 1]}, exits=True))
        ['x', 'time', 'reward', 'exit']
    """
    frame = covariate_table(covariates)
    window = window_of(frame, entry, deadline)
    is_plain = params is None and not exits and window is None
    if isinstance(model, RRDPH) and is_plain and not model.batch_shape:
        # This needs no family, so it serves every law.
        key = key_from_seed(checked_count(seed, "seed"))
        time, reward = in_float64(model.sample)(key, len(frame))
        return frame.assign(time=np.asarray(time), reward=np.asarray(reward))
    family: Family
    if isinstance(model, IEM):
        family = IEMFamily.train(model, frame)
        values = family.flatten(params)
    else:
        family = free_family(model)
        values = None if params is None else family.flatten(params)
    held = family.held(None)
    theta = family.theta(values, held)
    return with_outcomes(family, frame, draw(family, theta, held, frame, seed, exits, window))


def with_outcomes(
    family: Family, frame: pd.DataFrame, outcomes: dict[str, np.ndarray]
) -> pd.DataFrame:
    """The covariates with the simulated columns, which replace any of the same names."""
    for name in outcomes.keys() & set(family.variables):
        warn(f"The simulated {name} replaces the covariate {name!r}. Rename that to keep it.")
    return frame.assign(**outcomes)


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
    dist = family.distribution(theta, held, frame)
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
    drawn = draw_subjects(dist, np.full(len(frame), np.inf), rng, window)
    columns = {"time": drawn.time} | ({} if drawn.reward is None else {"reward": drawn.reward})
    if exits and isinstance(family, IEMFamily):
        sides = family.draw_sides(theta, frame, drawn.last, rng)
        columns["exit"] = np.where(sides == Side.TOP, "top", "bottom")
    return columns


def draw_subjects(
    dist: DPH | RRDPH, horizons: np.ndarray, rng: np.random.Generator, window: Window | None = None
) -> Drawn:
    """A subject for each horizon, which is its most visits or infinite.

    `dist` is one distribution, or a batch with one for each subject.
    """
    if window is None or not window.binds.any():
        paths = draw_visits(rng, dist.initial, dist.transition, dist.exit, horizons)
    else:
        n, d = len(horizons), dist.exit.shape[-1]
        initial, exit = (np.broadcast_to(x, (n, d)) for x in (dist.initial, dist.exit))
        transition = np.broadcast_to(dist.transition, (n, d, d))
        paths = draw_within(rng, Subjects(initial, transition, exit, horizons, *window))
    reward = None
    if isinstance(dist, RRDPH):
        reward = dist.reward_law.draw_totals(rng, paths.visits).sum(1)
    return Drawn(paths.visits.sum(1), reward, paths.ended, paths.last)


# Weights may stand for this many more subjects than there are rows. Each is drawn by itself.
class _Censoring(NamedTuple):
    """The Kaplan-Meier estimate of the time for which a subject can be watched after its entry.

    A subject with a deadline is never censored, and tells nothing of it.
    """

    times: np.ndarray  # the distinct times in the data
    later: np.ndarray  # the probability that it is longer than each

    @classmethod
    def of(cls, rows: Observations) -> "_Censoring | None":
        """None if no subject is censored."""
        if not rows.weights[~rows.event].any():
            return None
        rows = rows.take(np.isinf(rows.window.deadline))
        times, place = np.unique(rows.time - rows.window.entry, return_inverse=True)
        censored = np.bincount(place, rows.weights * ~rows.event)
        ended = np.bincount(place, rows.weights * rows.event)
        # A subject that ends at a time is never seen to be censored at it.
        at_risk = np.cumsum((censored + ended)[::-1])[::-1] - ended
        return cls(times, np.cumprod(1 - censored / np.maximum(at_risk, 1)))

    def draw(self, rows: Observations, rng: np.random.Generator) -> np.ndarray:
        """Each subject's own time if it was censored, and else one that is at least its own."""
        entry, deadline = rows.window
        time = rows.time - entry
        at_least = np.append(1, self.later)[np.searchsorted(self.times, time)]
        place = np.searchsorted(-self.later, -rng.random(len(time)) * at_least, side="right")
        watched = np.where(rows.event, np.append(self.times, np.inf)[place], time)
        return np.where(np.isinf(deadline), entry + watched, np.inf)


def subjects(rows: Observations) -> Observations:
    """A row of weight 1 for each subject."""
    _check_count(rows)
    return _unweighted(rows, np.repeat(np.arange(len(rows)), rows.weights.astype(int)))


def redraw(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    rows: Observations,
    rng: np.random.Generator,
) -> Observations:
    """New outcomes for these subjects, with their pattern of censoring and of missing values.

    Each is drawn within its own entry and deadline.

    If every weight is 1, the rows stay in their places. If not, the subjects of a row that draw the
    same outcome share a weighted row.
    """
    censoring = _Censoring.of(rows)
    if np.all(rows.weights == 1):
        return _redrawn(family, theta, held, rows, censoring, rng)
    _check_count(rows)
    count = int(rows.n_obs)
    ends = np.cumsum(rows.weights)
    tally = _Tally.empty(rows)
    for first in range(0, count, _SUBJECTS_AT_ONCE):
        numbers = np.arange(first, min(first + _SUBJECTS_AT_ONCE, count))
        source = np.searchsorted(ends, numbers, side="right")
        drawn = _redrawn(family, theta, held, _unweighted(rows, source), censoring, rng)
        tally = tally.adding(source, drawn)
    return dataclasses.replace(rows.take(tally.source), weights=tally.counts, **tally.outcomes)


class _Tally(NamedTuple):
    """How many subjects of each row have drawn each outcome."""

    source: np.ndarray
    outcomes: dict[str, Any]  # arrays, named as the fields of `Observations`
    counts: np.ndarray

    @classmethod
    def empty(cls, rows: Observations) -> "_Tally":
        roles = "time", "reward", "event", "exit"
        names = [name for name in roles if getattr(rows, name) is not None]
        outcomes = {name: getattr(rows, name)[:0] for name in names}
        return cls(np.zeros(0, int), outcomes, np.zeros(0))

    def adding(self, source: np.ndarray, drawn: Observations) -> "_Tally":
        source = np.concatenate([self.source, source])
        outcomes = {
            name: np.concatenate([known, getattr(drawn, name)])
            for name, known in self.outcomes.items()
        }
        place = label(*np.column_stack([source, *outcomes.values()]).T)
        _, first = np.unique(place, return_index=True)
        counts = np.bincount(place, np.concatenate([self.counts, drawn.weights]))
        return _Tally(source[first], {name: x[first] for name, x in outcomes.items()}, counts)


def _check_count(rows: Observations) -> None:
    if rows.n_obs > len(rows) + MOST_SUBJECTS:
        raise LimitError(
            f"The weights stand for {rows.n_obs:,.0f} subjects, and new outcomes can be drawn for "
            f'about {MOST_SUBJECTS:,}. A bootstrap with kind="cases" takes any weights.'
        )


def _unweighted(rows: Observations, positions: np.ndarray) -> Observations:
    return dataclasses.replace(rows.take(positions), weights=np.ones(len(positions)))


def _redrawn(
    family: Family,
    theta: np.ndarray,
    held: np.ndarray,
    rows: Observations,
    censoring: _Censoring | None,
    rng: np.random.Generator,
) -> Observations:
    """A new outcome for each row."""
    if censoring is None and rows.exit is None and not rows.window.binds.any():
        columns = draw(family, theta, held, rows.covariates, int(rng.integers(2**31)))
        time = columns.pop("time", None)
        reward = np.column_stack(list(columns.values())) if columns else None
        event = rows.event
    else:
        dist = family.distribution(theta, held, rows.covariates)
        horizons = np.full(len(rows), np.inf) if censoring is None else censoring.draw(rows, rng)
        time, reward, event, last = draw_subjects(dist, horizons, rng, rows.window)
        if rows.exit is not None and isinstance(family, IEMFamily):
            sides = family.draw_sides(theta, rows.covariates, last, rng)
            rows = dataclasses.replace(rows, exit=sides * (event & _exit_is_noted(rows, rng)))
    if reward is None or rows.reward is None:
        return dataclasses.replace(rows, time=time, event=event)
    reward = reward.reshape(rows.reward.shape)
    reward = (reward.T * rows.has_reward).T
    return dataclasses.replace(rows, time=time, reward=reward, event=event)


def _exit_is_noted(rows: Observations, rng: np.random.Generator) -> np.ndarray:
    """As it was for a row that ended. For a censored one, as often as for those."""
    known = rows.sides > 0
    share = known.sum() / max(rows.event.sum(), 1)
    return np.where(rows.event, known, rng.random(len(rows)) < share)

"""A setup's outcomes as `rrdph_jax.fast` takes them, and the refusal of impossible ones."""

import dataclasses

import numpy as np

from rrdph_jax.data import Observations, Side, show
from rrdph_jax.fast import NO_TOTAL, Histories, Layout, Rows
from rrdph_jax.models import Setup, check_same_gaps
from rrdph_jax.support import DataError, option, setting


def rewards_count(setup: Setup) -> np.ndarray:
    """For each row and reward, whether it enters the likelihood."""
    return setup.data.seen[:, : len(setup.family.endings)] & setup.family.has_rewards


def outcome_rows(setup: Setup) -> Rows:
    """The outcomes, with a reward of 0 where none counts."""
    data = setup.data
    totals = _capped(setup.family.layout, data, rewards_count(setup))
    return Rows.of(setup.last_chain, np.asarray(data.time), totals, data.event)


def _capped(layout: Layout, data: Observations, counts: np.ndarray) -> list[np.ndarray]:
    """Each reward's totals as its law takes them, with 0 where one does not count."""
    time, totals = np.asarray(data.time), []
    for part, paid, own in zip(layout.parts, data.paid.T, counts.T, strict=False):
        kind = np.int64 if part.law.is_discrete or not own.any() else float
        totals.append(part.law.capped(time, np.where(own, paid, 0).astype(kind)))
    return totals


def drawn_totals(layout: Layout, data: Observations, counts: np.ndarray) -> np.ndarray:
    """What each law itself paid in each row, which is negative below the least."""
    leasts = np.outer(np.asarray(data.time), [part.least for part in layout.parts])
    return (np.column_stack(_capped(layout, data, counts)) - leasts) * counts


def histories_of(
    layout: Layout, data: Observations, chain: np.ndarray, same_grid: np.ndarray | None
) -> tuple[Histories, np.ndarray]:
    """The subjects' stretches, which follow these chains; and who has paid less than the least."""
    check_same_gaps(layout, data)
    rows = data.stretches
    drawn = drawn_totals(layout, rows, rows.seen)
    totals = list(np.where(rows.seen, drawn.clip(0), NO_TOTAL).T)
    stretches = Rows.of(chain, np.asarray(rows.time), totals, rows.event)
    if same_grid is None:
        moves = chain - layout.by_age * (stretches.time - 1)
    else:
        moves = same_grid[chain] + layout.by_age * data.runs.before(np.asarray(rows.time))
    return Histories(stretches, data.runs, moves, layout.by_age), data.runs.any(drawn.min(1) < 0)


def check_possible(setup: Setup) -> None:
    """Refuse rows that no parameters could produce."""
    if setup.data.time is None:
        return
    for focus in setup.focuses:
        _check_totals(focus)
    data, layout, rows = setup.data, setup.family.layout, outcome_rows(setup)
    too_soon = (data.sides == Side.TOP) & (rows.time < layout.n_states) & (data.weights > 0)
    if "initial" not in setup.family.terms and too_soon.any():
        raise DataError(
            f"The model cannot produce {data.describe_rows(too_soon)}: from level 1 it takes "
            f"{layout.n_states} visits to leave at the top. Use {setting('initial', 'free')}, or "
            f"no more levels than {rows.time[too_soon].min()}."
        )


def _check_totals(setup: Setup) -> None:
    """Those of the first reward."""
    readings = dataclasses.replace(setup, data=setup.data.stretches)
    data, layout, rows = readings.data, setup.family.layout, outcome_rows(readings)
    rows = rows._replace(reward=rows.totals[0])
    what = f"reward {show(data.columns['reward'])}" if data.units else "reward"
    most = np.where(rows.time > 0, layout.law.largest_total(rows.time), 0)
    if (wrong := (rows.reward > most) & (data.weights > 0)).any():
        raise DataError(
            f"The model cannot produce {data.describe_rows(wrong)}: the {what} is more than "
            f"so many visits can pay.{_limit_of_a_visit(setup)}"
        )
    too_little = rewards_count(readings)[:, 0] & (rows.reward < layout.least * rows.time)
    if (wrong := too_little & (data.weights > 0)).any():
        allowed = (rows.reward[wrong] // rows.time[wrong]).min()
        unit = f" It counts units of {data.reward_unit:g}." if data.reward_unit != 1 else ""
        raise DataError(
            f"The model cannot produce {data.describe_rows(wrong)}: the {what} is less than "
            f"{option('least_reward')} times the time.{unit} Use {option('least_reward')} of at "
            f"most {allowed}."
        )


def _limit_of_a_visit(setup: Setup) -> str:
    law = setup.family.layout.law
    most = law.largest_total(1)
    if not np.isfinite(most):
        return ""
    return (
        f" A {law.__name__} visit pays at most {most}. Count the reward in the same steps as the "
        f"time, or fit an IEM with {setting('law', 'negative_binomial')}."
    )

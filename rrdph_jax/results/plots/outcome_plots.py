"""Plots that set the observed outcomes against the fitted ones."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rrdph_jax.analysis import (
    FittedModel,
    counting,
    curves,
    has_rewards,
    one_row_each,
    quantile_residuals,
    timed_rows,
)
from rrdph_jax.data import Column, Observations, find_column, show
from rrdph_jax.results.plots.axes import MOST_COLOURS, WIDE, annotate, axes_for, whole_ticks
from rrdph_jax.results.plots.estimate_plots import require_rewards
from rrdph_jax.results.text import outcome_name, time_axis
from rrdph_jax.support import DataError, ParameterError, in_float64, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 600


@in_float64
def plot_survival(
    estimate: FittedModel, data: Any = None, *, by: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Fitted survival, averaged over the rows' covariates, against the Kaplan-Meier estimate.

    `by` names a column of the data, and gives a pair of curves for each of its values. Both curves
    allow for late entry. With deadlines, both are of the subjects who ended in time. Where
    there are such, or covariates change, the fitted curve follows those watched at each step.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        by: A column with up to 10 values.
        ax: The axes to draw on; by default a new figure's.

    Raises:
        DataError: The rows cannot be read, or a loaded estimate was given none.
        ParameterError: `by` has too many values.

    Example:
        >>> len(rr.plot_survival(fit, by="x").lines)
        4
    """
    rows = counting(timed_rows(estimate, data))
    groups = {"": np.ones(len(rows), bool)} if by is None else _groups(rows.covariates, by)
    pairs = {name: curves.survival_curves(estimate, rows.take(x)) for name, x in groups.items()}
    return draw_survival(pairs, rows, axes_for(ax))


def draw_survival(
    pairs: dict[str, tuple[curves.Curve, curves.Curve]], rows: Observations, ax: "Axes"
) -> "Axes":
    """Each group's observed and fitted curve, by how its labels start."""
    entries = []
    for k, (name, (seen, fitted)) in enumerate(pairs.items()):
        colour = f"C{k}" if name else "0.2"
        (observed,) = ax.step(*seen, where="post", color=colour, ls="--", lw=1.2)
        style = "steps-post" if fitted[0][-1] < len(fitted[0]) else "default"
        (line,) = ax.plot(*fitted, drawstyle=style, color=f"C{k}", lw=2, alpha=0.8)
        entries += [(observed, f"{name}Kaplan-Meier"), (line, f"{name}fitted")]
    ax.set_ylim(0, 1.03)
    whole_ticks(ax.xaxis)
    title = f"Survival{_among(rows)}"
    return annotate(ax, title, time_axis(rows.columns["time"]), "Share still running", entries)


@in_float64
def plot_incidence(estimate: FittedModel, data: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """The fitted share that has left at each side, against the Aalen-Johansen estimate.

    The rows need an `exit` column. Late entry and deadlines count as in `plot_survival`.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        ax: The axes to draw on; by default a new figure's.

    Raises:
        DataError: No row has a known exit.

    Example:
        >>> rows = rr.read_observations(fit.simulate(table[["x"]], exits=True), exit="exit")
        >>> rr.plot_incidence(fit, rows).get_title()
        'Endings by side'
    """
    rows = counting(timed_rows(estimate, data))
    if not rows.sides.any():
        raise DataError(f"None of these rows has a known exit. Read them with {option('exit')}.")
    seen, fitted = curves.observed_endings(rows), curves.expected_endings(estimate, rows, True)
    ax = axes_for(ax)
    entries = []
    for k, side in enumerate(("bottom", "top")):
        style: dict[str, Any] = {"where": "post", "c": f"C{k}"}
        (observed,) = ax.step(seen.times, seen.incidence[:, k], ls="--", lw=1.2, **style)
        (line,) = ax.step(fitted.times, fitted.incidence[:, k], lw=2, alpha=0.6, **style)
        entries += [(observed, f"{side}: Aalen-Johansen"), (line, f"{side}: fitted")]
    # The last few subjects would take up most of the axis.
    end = seen.times[min(int(np.sum(seen.survival > 0.005)), len(seen.times) - 1)]
    ax.set(xlim=(0, max(end, 1)), ylim=(0, None))
    whole_ticks(ax.xaxis)
    title = f"Endings by side{_among(rows)}"
    steps = time_axis(rows.columns["time"])
    return annotate(ax, title, steps, "Share that has left there", entries)


def _among(rows: Observations) -> str:
    """The subjects whom a curve describes, if those are not all."""
    if np.isfinite(rows.window.deadline).any():
        return ", among those who ended by their deadlines"
    first = rows.window.entry.min()
    return f", among those who outlast step {first:,}" if first else ""


def _groups(frame: pd.DataFrame, by: str) -> dict[str, np.ndarray]:
    name = find_column(frame, by)
    codes, values = Column.of(frame, name).groups()
    if len(values) > MOST_COLOURS:
        raise ParameterError(
            f"by: column {show(name)} has {len(values):,} values, and at most {MOST_COLOURS} can "
            "be told apart. Group them into a new column."
        )
    groups = {f"{name} = {value}: ": codes == k for k, value in enumerate(values)}
    return groups | ({f"{name} missing: ": codes < 0} if (codes < 0).any() else {})


@in_float64
def plot_rewards(
    estimate: FittedModel, data: Any = None, *, ax: "Axes | None" = None, reward: str | None = None
) -> "Axes":
    """The observed and fitted distribution functions of the total reward.

    Both cover the rows that have a reward. The fitted one is conditional on each row's time and
    event, so a censored row's reward so far is compared with the model's reward so far. With
    histories it shows the readings' rewards, against those of subjects that the model draws.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        ax: The axes to draw on; by default a new figure's.
        reward: Which of several rewards to show. By default, the first.

    Raises:
        DataError: No row has a reward.
        ParameterError: The model has no random rewards.

    Example:
        >>> rr.plot_rewards(fit).get_title()
        'Total reward'
    """
    estimate = estimate.focus(reward)
    require_rewards(estimate)
    rows = counting(timed_rows(estimate, data))
    if not has_rewards(estimate, rows):
        raise DataError("None of these rows has a reward.")
    unit, seen = estimate.reward_unit, rows.stretches.take(rows.stretches.has_reward)
    rewards, shares = curves.observed_rewards(seen)
    name = str(rows.columns["reward"])
    if rows.has_histories:
        grid, fitted = curves.simulated_rewards(estimate, rows)
        title, name, what, how = "Reward of a reading", f"{name} of a reading", "much", "simulated"
    else:
        grid, fitted = curves.fitted_rewards(estimate, seen)
        name = name if name.lower().startswith("total") else f"Total {name}"
        title, what, how = "Total reward", "total", f"given {rows.columns['time']}"
    ax = axes_for(ax)
    steps = np.append(rewards[0], rewards) * unit, np.append(0, shares)
    (observed,) = ax.step(*steps, where="post", color="0.2", ls="--", lw=1.2)
    counts = estimate.family.layout.law.is_discrete
    style = "steps-post" if counts and grid[-1] < len(grid) else "default"
    (line,) = ax.plot(grid * unit, fitted, drawstyle=style, color="C0", lw=2, alpha=0.8)
    if rewards[-1] > WIDE * max(rewards[np.searchsorted(shares, 0.5)], 2 * counts):
        finest = unit if counts else rewards[np.searchsorted(shares, 0.02)]
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(finest)), linscale=0.5)
        ax.set_xlim(left=0)
        name += " (logarithmic scale)"
    ax.set_ylim(0, 1.03)
    entries = [(observed, "observed"), (line, f"fitted, {how}")]
    return annotate(ax, title, name, f"Share with at most this {what}", entries)


def plot_residuals(
    estimate: FittedModel, data: Any = None, *, seed: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """A normal QQ plot of `quantile_residuals`. Under a true model it follows the diagonal.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        seed: Decides the random part of the residuals.
        ax: The axes to draw on; by default a new figure's.

    Raises:
        DataError: The rows cannot be read, or a loaded estimate was given none.

    Example:
        >>> rr.plot_residuals(fit).get_ylabel()
        'Residual'
    """
    rows = one_row_each(counting(timed_rows(estimate, data)))
    return draw_residuals(quantile_residuals(estimate, rows, seed=seed), rows.columns, ax)


def draw_residuals(table: pd.DataFrame, columns: dict[str, Any], ax: "Axes | None") -> "Axes":
    """The QQ plot of residuals that are already at hand."""
    ax = axes_for(ax)
    entries = []
    for k, role in enumerate(table):
        name, marker, colour = outcome_name(role, columns), "o^sDv"[k % 5], f"C{k}"
        if table.index.names == ["subject", "step"]:
            name = f"{name}, given earlier readings"
        elif k:
            name = f"{name}, given {columns['time']}"
        values = np.sort(table[role].dropna())
        if not len(values):
            continue
        normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
        if len(values) > _MOST_POINTS:
            # Spacing evenly along the axis thins the crowded middle and keeps the tails.
            even = np.linspace(normal[0], normal[-1], _MOST_POINTS)
            kept = np.unique(np.searchsorted(normal, even))
            normal, values = normal[kept], values[kept]
        entries.append((ax.plot(normal, values, marker, c=colour, ms=3, alpha=0.7)[0], name))
    entries.append((ax.axline((0, 0), slope=1, c="0.2", ls="--", lw=1, marker=""), "a true model"))
    return annotate(ax, "Quantile residuals", "Standard normal quantile", "Residual", entries)

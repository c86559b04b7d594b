"""Plots of an estimate. Each draws on `ax`, or on a new figure, and returns the axes."""

import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rrdph_jax.data.columns import find_column
from rrdph_jax.data.messages import show
from rrdph_jax.data.observations import Observations
from rrdph_jax.diagnostics import curves
from rrdph_jax.diagnostics.endings import expected_endings, observed_endings
from rrdph_jax.diagnostics.naming import shown_parameter, state_word
from rrdph_jax.diagnostics.residuals import quantile_residuals
from rrdph_jax.errors import DataError, ParameterError
from rrdph_jax.float64 import in_float64
from rrdph_jax.options import option
from rrdph_jax.prediction.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.prediction.hidden_path import state_probabilities
from rrdph_jax.prediction.subjects import (
    RowChains,
    counting,
    fitted_chains,
    has_rewards,
    one_row_each,
    path_rows,
    timed_rows,
)
from rrdph_jax.reporting import tables
from rrdph_jax.reporting.axes import axes_for, label, legend, plain_ticks, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 10  # the length of matplotlib's cycle of colours
_MOST_POINTS = 600
_WIDE = 30  # values that span this factor get a logarithmic axis


@in_float64
def plot_survival(
    estimate: FittedModel, data: Any = None, *, by: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Fitted survival, averaged over the rows' covariates, against the Kaplan-Meier estimate.

    `by` names a column of the data, and gives a pair of curves for each of its values. Both curves
    allow for late entry. With deadlines, both are of the subjects who ended in time.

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
    chains, chain = fitted_chains(estimate, rows)
    ax = axes_for(ax)
    entries = []
    for k, (name, mask) in enumerate(groups.items()):
        own = rows.take(mask)
        seen = observed_endings(own)[:2]
        if own.window.binds.any():
            fitted = expected_endings(chains, chains.exit[..., None], chain[mask], own)[:2]
        else:
            fitted = curves.fitted_survival(chains, chain[mask], own.weights, seen[0][-1])
        colour = "0.2" if by is None else f"C{k}"
        (observed,) = ax.step(*seen, where="post", color=colour, ls="--", lw=1.2)
        style = "steps-post" if fitted[0][-1] < len(fitted[0]) else "default"
        (line,) = ax.plot(*fitted, drawstyle=style, color=f"C{k}", lw=2, alpha=0.8)
        entries += [(observed, f"{name}Kaplan-Meier"), (line, f"{name}fitted")]
    ax.set_ylim(0, 1.03)
    plain_ticks(ax.yaxis)
    whole_ticks(ax.xaxis)
    legend(ax, entries)
    title = f"Survival{_among(rows)}"
    return label(ax, title, f"{rows.columns['time']} (steps)", "Share still running")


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
    own = RowChains.of(estimate, rows.covariates)
    seen = observed_endings(rows)
    fitted = expected_endings(*own.by_side().at(estimate.theta).split_by_side(), own.chain, rows)
    ax = axes_for(ax)
    entries = []
    for k, side in enumerate(("bottom", "top")):
        colour = f"C{k}"
        (observed,) = ax.step(
            seen.times, seen.incidence[:, k], where="post", c=colour, ls="--", lw=1.2
        )
        (line,) = ax.step(
            fitted.times, fitted.incidence[:, k], where="post", c=colour, lw=2, alpha=0.6
        )
        entries += [(observed, f"{side}: Aalen-Johansen"), (line, f"{side}: fitted")]
    # The last few subjects would take up most of the axis.
    end = seen.times[min(int(np.sum(seen.survival > 0.005)), len(seen.times) - 1)]
    ax.set(xlim=(0, max(end, 1)), ylim=(0, None))
    plain_ticks(ax.yaxis)
    whole_ticks(ax.xaxis)
    legend(ax, entries)
    title = f"Endings by side{_among(rows)}"
    return label(ax, title, f"{rows.columns['time']} (steps)", "Share that has left there")


def _among(rows: Observations) -> str:
    """The subjects whom a curve describes, if those are not all."""
    if np.isfinite(rows.window.deadline).any():
        return ", among those who ended by their deadlines"
    first = rows.window.entry.min()
    return f", among those who outlast step {first:,}" if first else ""


def _groups(frame: pd.DataFrame, by: str) -> dict[str, np.ndarray]:
    name = find_column(frame, by)
    codes, values = pd.factorize(frame[name], sort=True)
    if len(values) > _MOST_GROUPS:
        raise ParameterError(
            f"by: column {show(name)} has {len(values):,} values, and at most {_MOST_GROUPS} can "
            "be told apart. Group them into a new column."
        )
    groups = {f"{name} = {value}: ": codes == k for k, value in enumerate(values)}
    return groups | ({f"{name} missing: ": codes < 0} if (codes < 0).any() else {})


@in_float64
def plot_rewards(estimate: FittedModel, data: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """The observed and fitted distribution functions of the total reward.

    Both cover the rows that have a reward. The fitted one is conditional on each row's time and
    event, so a censored row's reward so far is compared with the model's reward so far.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        ax: The axes to draw on; by default a new figure's.

    Raises:
        DataError: No row has a reward.
        ParameterError: The model has no random rewards.

    Example:
        >>> rr.plot_rewards(fit).get_title()
        'Total reward'
    """
    _require_rewards(estimate)
    rows = counting(timed_rows(estimate, data))
    if not has_rewards(estimate, rows):
        raise DataError("None of these rows has a reward.")
    rows = rows.take(rows.has_reward)
    unit = estimate.reward_unit
    rewards, shares = curves.observed_rewards(rows)
    grid, fitted = curves.fitted_rewards(estimate, rows)
    ax = axes_for(ax)
    steps = np.append(rewards[0], rewards) * unit, np.append(0, shares)
    (observed,) = ax.step(*steps, where="post", color="0.2", ls="--", lw=1.2)
    counts = estimate.family.layout.law.is_discrete
    style = "steps-post" if counts and grid[-1] < len(grid) else "default"
    (line,) = ax.plot(grid * unit, fitted, drawstyle=style, color="C0", lw=2, alpha=0.8)
    name = str(rows.columns["reward"])
    name = name if name.lower().startswith("total") else f"Total {name}"
    if rewards[-1] > _WIDE * max(rewards[np.searchsorted(shares, 0.5)], 2 * counts):
        finest = unit if counts else rewards[np.searchsorted(shares, 0.02)]
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(finest)), linscale=0.5)
        ax.set_xlim(left=0)
        name += " (logarithmic scale)"
    plain_ticks(ax.xaxis)
    ax.set_ylim(0, 1.03)
    plain_ticks(ax.yaxis)
    legend(ax, [(observed, "observed"), (line, f"fitted, given {rows.columns['time']}")])
    return label(ax, "Total reward", name, "Share with at most this total")


@in_float64
def plot_levels(estimate: FittedModel, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """The mean reward of one visit to each level. A hollow point is one without an interval.

    If a power tail makes the means infinite, it shows their scale before frailty instead.

    Args:
        estimate: A fit or a posterior.
        level: The intervals' coverage.
        ax: The axes to draw on; by default a new figure's.

    Raises:
        ParameterError: The model has no random rewards.

    Example:
        >>> rr.plot_levels(fit).get_xlabel()
        'Level'
    """
    _require_rewards(estimate)
    table = tables.levels(estimate, level)
    states = table.index.to_numpy()
    has_mean = np.isfinite(table.mean_reward).all() or "scale" not in table
    column = "mean_reward" if has_mean else "scale"
    mean, low, high = (table[column + end].to_numpy() for end in ("", "_lower", "_upper"))
    known = ~np.isnan(low) & (high > low)
    # A nearly flat likelihood gives intervals so long that they would hide everything else.
    top = 1.08 * min(np.append(high[known], mean).max(), 20 * mean.max()) or 1.0
    ax = axes_for(ax)
    entries = []
    if known.any():
        ax.vlines(states[known], low[known], np.minimum(high[known], top), color="C0", lw=1.5)
        (points,) = ax.plot(states[known], mean[known], "o", c="C0", ms=6, clip_on=False)
        entries.append((points, f"estimate and {level * 100:g}% interval"))
    if not known.all():
        (points,) = ax.plot(states[~known], mean[~known], "o", c="C1", ms=6, mfc="w", clip_on=False)
        entries.append((points, "no interval: on the boundary, fixed or not identified"))
    if (cut := known & (high > top)).any():
        (points,) = ax.plot(states[cut], np.full(cut.sum(), top), "^", c="C0", ms=6, clip_on=False)
        entries.append((points, "the interval goes on"))
    name = f"{'Mean' if has_mean else 'Scale of'} {estimate.columns['reward'] or 'reward'} a step"
    sizes = mean[known & (mean > 1e-3 * min(estimate.reward_unit, mean.max()))]
    if sizes.size and mean.max() > _WIDE * sizes.min():
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())), linscale=0.5)
        name, top = f"{name} (logarithmic scale)", top * (1 if cut.any() else 1.5)
    ax.set(xlim=(0.5, len(states) + 0.5), ylim=(0, top))
    whole_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    # matplotlib's search for the best place does not see the intervals.
    tallest = np.where(known, high, mean).argmax()
    legend(ax, entries, loc="upper left" if tallest >= len(states) / 2 else "upper right")
    state = state_word(estimate.model)
    title = f"Reward by {state}" + ("" if has_mean else "; its mean is infinite")
    if "reward_effects" in estimate.family.terms:
        title += "\nwhere the reward effects' terms are 0"
    return label(ax, title, state.capitalize(), name)


@in_float64
def plot_path(
    estimate: FittedModel, data: Any = None, *, row: Hashable, ax: "Axes | None" = None
) -> "Axes":
    """The probability of each level at each step, for the subject whose label is `row`.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        row: A label in the rows' index.
        ax: The axes to draw on; by default a new figure's.

    Raises:
        ParameterError: No one row has that label.
        DataError: The rows cannot be read, or a loaded estimate was given none.

    Example:
        >>> rr.plot_path(fit, row=7).get_ylabel()
        'Level'
    """
    rows = path_rows(estimate, data)
    places = [k for k, name in enumerate(rows.index) if name == row]
    if len(places) != 1:
        raise ParameterError(
            f"row: {len(places)} of the rows in use have the label {show(row)}, and one must. "
            f"The labels are those of data.index, such as {show(rows.index[0])}."
        )
    one = rows.take(places).with_weights([1.0])
    time = int(np.asarray(one.time)[0])
    d = estimate.model.n_states
    state = state_word(estimate.model)
    if not time:
        raise ParameterError(f"row: {show(row)} has time 0, so it has no path.")
    shares = state_probabilities(estimate, one).to_numpy()
    ax = axes_for(ax)
    box = (0.5, time + 0.5, 0.5, d + 0.5)
    image = ax.imshow(
        shares.T, "Blues", vmin=0, vmax=1, origin="lower", extent=box, aspect="auto",
        interpolation="nearest",
    )  # fmt: skip
    scale = ax.figure.colorbar(image, ax=ax, label=f"Probability of the {state}")
    plain_ticks(scale.ax.yaxis)
    whole_ticks(ax.xaxis)
    whole_ticks(ax.yaxis)
    facts = [f"{'ended at' if one.event[0] else 'still running after'} step {time:,}"]
    if has_rewards(estimate, one):
        total = np.asarray(one.reward)[0] * estimate.reward_unit
        facts.append(f"{rows.columns['reward']} {total:,.12g}")
    title = f"Hidden path of the row labelled {show(row)}\n{', '.join(facts)}"
    return label(ax, title, f"{rows.columns['time']} (steps)", state.capitalize())


def plot_convergence(estimate: FittedModel, *, ax: "Axes | None" = None) -> "Axes":
    """A fit's log-likelihood by iteration, or a posterior's chains for its worst parameter.

    Args:
        estimate: A fit or a posterior.
        ax: The axes to draw on; by default a new figure's.

    Example:
        >>> rr.plot_convergence(fit).get_title()
        'Final MLE run: converged'
    """
    ax = axes_for(ax)
    whole_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    return _draw_progress(estimate, ax)


@functools.singledispatch
def _draw_progress(estimate: FittedModel, ax: "Axes") -> "Axes":
    raise NotImplementedError(type(estimate))


@_draw_progress.register(FitRecord)
def _draw_trace(fit: FitRecord, ax: "Axes") -> "Axes":
    ax.plot(fit.trace, marker="o" if len(fit.trace) < 60 else "", c="C0", ms=3, lw=1.5)
    verdict = "converged" if fit.converged else "not converged"
    return label(ax, f"Final {fit.method.upper()} run: {verdict}", "Iteration", "Log-likelihood")


@_draw_progress.register(PosteriorRecord)
def _draw_chains(posterior: PosteriorRecord, ax: "Axes") -> "Axes":
    r_hat, _ = posterior.r_hat_and_ess
    worst = int(np.argmax(np.where(np.isnan(r_hat), 0, r_hat)))
    chains = posterior.draws[..., worst]
    lines = ax.plot(np.arange(1, chains.shape[1] + 1), chains.T, lw=0.6, alpha=0.8)
    legend(ax, [(line, f"chain {k}") for k, line in enumerate(lines[:_MOST_GROUPS], 1)])
    title = f"Chains of the parameter with the largest R-hat, {r_hat[worst]:.3f}"
    name = shown_parameter(posterior.model, *posterior.family.labels[worst])
    return label(ax, title, "Draw", name)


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
    names = {"time": columns["time"], "reward": f"{columns['reward']}, given {columns['time']}"}
    for (role, name), marker, colour in zip(names.items(), "o^", ["C0", "C1"], strict=True):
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
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    legend(ax, entries)
    return label(ax, "Quantile residuals", "Standard normal quantile", "Residual")


def _require_rewards(estimate: FittedModel) -> None:
    if not estimate.has_random_rewards:
        raise ParameterError(f"This {type(estimate.model).__name__} has no random rewards to plot.")

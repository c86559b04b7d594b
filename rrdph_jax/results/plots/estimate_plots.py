"""Plots of what was estimated: the levels, a hidden path with its readings, and the search."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from rrdph_jax.analysis import (
    FitRecord,
    FittedModel,
    PosteriorRecord,
    RowChains,
    one_subject,
    path_rows,
    so_far_of,
    started_rows,
    visit_states,
)
from rrdph_jax.data import Observations, find_column, listing, show
from rrdph_jax.models import EFFECTS, IEMFamily
from rrdph_jax.results.plots.axes import (
    MOST_COLOURS,
    WIDE,
    annotate,
    axes_for,
    plain_ticks,
    whole_ticks,
)
from rrdph_jax.results.text import (
    level_tables,
    shown_parameter,
    state_word,
    time_axis,
    written,
)
from rrdph_jax.support import ParameterError, in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A level that is never this likely does not stretch the axis.
_UNLIKELY = 0.05

TOTALS_ALONE = "totals alone, so it rests on the model's structure"


@in_float64
def plot_levels(
    estimate: FittedModel,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
    at: Any = None,
    reward: str | None = None,
) -> "Axes":
    """The mean reward of one visit to each level. A hollow point is one without an interval.

    If a power tail makes the means infinite, it shows their scale before frailty instead.

    Args:
        estimate: A fit or a posterior.
        level: The intervals' coverage.
        ax: The axes to draw on; by default a new figure's.
        at: One row of covariates. By default, the reward effects' terms are 0.
        reward: Which of several rewards to show. By default, the first.

    Raises:
        ParameterError: The model has no random rewards.

    Example:
        >>> rr.plot_levels(fit).get_xlabel()
        'Level'
    """
    estimate = estimate.focus(reward)
    require_rewards(estimate)
    subject = None if at is None else one_subject(estimate, at)
    table = level_tables.levels(estimate, level, subject)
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
    if sizes.size and mean.max() > WIDE * sizes.min():
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())), linscale=0.5)
        name, top = f"{name} (logarithmic scale)", top * (1 if cut.any() else 1.5)
    ax.set(xlim=(0.5, len(states) + 0.5), ylim=(0, top))
    whole_ticks(ax.xaxis)
    # matplotlib's search for the best place does not see the intervals.
    tallest = np.where(known, high, mean).argmax()
    corner = "upper left" if tallest >= len(states) / 2 else "upper right"
    corner = "lower right" if mean.min() > top / 2 else corner
    state = state_word(estimate.model)
    title = f"Reward by {state}" + ("" if has_mean else "; its mean is infinite")
    if "reward_effects" in estimate.family.terms:
        title += f"\nwhere {_effects_at(estimate, subject)}"
    return annotate(ax, title, state.capitalize(), name, entries, corner)


def _effects_at(estimate: FittedModel, subject: level_tables.Subject) -> str:
    if subject is None:
        return "the reward effects' terms are 0"
    assert isinstance(estimate.family, IEMFamily)
    columns = (find_column(subject, x) for x in estimate.family.formulas[EFFECTS].variables)
    return listing((f"{x} is {written(subject[x].iloc[0])}" for x in columns), 3)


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
    estimate = estimate.focus()
    one = one_life(estimate, data, row)
    time = int(np.asarray(one.time)[0])
    d = estimate.model.n_states
    state = state_word(estimate.model)
    (shares,) = visit_states(estimate, one)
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
    units = one.units or {one.columns["reward"]: estimate.reward_unit}
    for (name, unit), total in zip(units.items(), one.paid[0], strict=True):
        if estimate.has_random_rewards and not np.isnan(total):
            facts.append(f"{name} {total * unit:,.12g}")
    who = "the row labelled" if one.readings is None else "subject"
    basis = f"{len(one.stretches):,} readings" if one.has_histories else TOTALS_ALONE
    title = f"Hidden path of {who} {show(row)}\n{', '.join(facts)}\nfrom {basis}"
    return annotate(ax, title, time_axis(one.columns["time"]), state.capitalize())


def one_life(estimate: FittedModel, data: Any, row: Hashable) -> Observations:
    """The one subject that has this label, and a path."""
    rows = path_rows(estimate, data)
    places = [k for k, name in enumerate(rows.index) if name == row]
    if len(places) != 1:
        raise ParameterError(
            f"row: {len(places)} of the rows in use have the label {show(row)}, and one must. "
            f"The labels are those of data.index, such as {show(rows.index[0])}."
        )
    one = rows.take(places).with_weights([1.0])
    if not np.asarray(one.time)[0]:
        raise ParameterError(f"row: {show(row)} has time 0, so it has no path.")
    return started_rows(estimate, one)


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
    if isinstance(estimate, PosteriorRecord):
        return _draw_chains(estimate, ax)
    assert isinstance(estimate, FitRecord)
    ax.plot(estimate.trace, marker="o" if len(estimate.trace) < 60 else "", c="C0", ms=3, lw=1.5)
    verdict = "converged" if estimate.converged else "not converged"
    title = f"Final {estimate.method.upper()} run: {verdict}"
    return annotate(ax, title, "Iteration", "Log-likelihood")


def _draw_chains(posterior: PosteriorRecord, ax: "Axes") -> "Axes":
    r_hat, _ = posterior.r_hat_and_ess
    worst = int(np.argmax(np.where(np.isnan(r_hat), 0, r_hat)))
    chains = posterior.draws[..., worst]
    lines = ax.plot(np.arange(1, chains.shape[1] + 1), chains.T, lw=0.6, alpha=0.8)
    entries = [(line, f"chain {k}") for k, line in enumerate(lines[:MOST_COLOURS], 1)]
    title = f"Chains of the parameter with the largest R-hat, {r_hat[worst]:.3f}"
    name = shown_parameter(posterior.model, *posterior.family.labels[worst])
    return annotate(ax, title, "Draw", name, entries)


def require_rewards(estimate: FittedModel) -> None:
    """Refuse a model that has no random rewards."""
    if not estimate.has_random_rewards:
        raise ParameterError(f"This {type(estimate.model).__name__} has no random rewards to plot.")


@in_float64
def plot_readings(
    estimate: FittedModel,
    data: Any = None,
    *,
    row: Hashable,
    ax: "Axes | None" = None,
    reward: str | None = None,
) -> "Axes":
    """One subject's reward a step, over what it would expect at each level.

    A level's bar is darker where the subject is likelier to have been there. A reading that covers
    several steps is drawn at their mean.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        row: A subject's label.
        ax: The axes to draw on; by default a new figure's.
        reward: Which of several rewards to show. By default, the first.

    Raises:
        ParameterError: No one subject has that label, or the model has no random rewards.
        DataError: The rows cannot be read, or a loaded estimate was given none.

    Example:
        >>> bills = {"id": ["a"] * 3, "time": [1, 2, 3], "reward": [2, 9, 4], "x": [0, 0, 1]}
        >>> rr.plot_readings(fit, rr.read_observations(bills, subject="id"), row="a").get_ylabel()
        'reward a step'
    """
    estimate = estimate.focus(reward)
    require_rewards(estimate)
    one = one_life(estimate, data, row)
    (shares,), means = visit_states(estimate, one), _level_means(estimate, one)
    shares, own, state = np.nan_to_num(shares).clip(0, 1), one.stretches, state_word(estimate.model)
    ax = axes_for(ax)
    step = np.broadcast_to(np.arange(1.0, len(shares) + 1)[:, None], shares.shape).ravel()
    bars = ax.hlines(means.ravel(), step - 0.5, step + 0.5, color="C0", lw=7, capstyle="butt")
    bars.set_alpha(0.04 + 0.8 * shares.ravel())
    (bar,) = ax.plot([], [], c="C0", lw=7, alpha=0.6)
    entries = [(bar, f"a {state}'s mean, darker if likelier")]
    top = means[shares > _UNLIKELY].max(initial=0)
    if (seen := own.has_reward).any():
        length, end = np.asarray(own.time)[seen], np.cumsum(np.asarray(own.time))[seen]
        rate = np.asarray(own.totals)[seen] * estimate.reward_unit / length
        ax.hlines(rate, end - length + 1, end, color="0.1", lw=1.2)
        entries.append((ax.plot(end, rate, "o", c="0.1", ms=4, clip_on=False)[0], "readings"))
        top = max(top, rate.max())
    ax.set(xlim=(0.5, len(shares) + 0.5), ylim=(-0.03 * top, 1.35 * top or 1))
    whole_ticks(ax.xaxis)
    how = "ended at" if one.event[0] else "still running after"
    title = f"Readings of subject {show(row)}, {how} step {len(shares):,}"
    names = time_axis(one.columns["time"]), f"{one.columns['reward'] or 'reward'} a step"
    return annotate(ax, title, *names, entries, "best")


def _level_means(estimate: FittedModel, one: Observations) -> np.ndarray:
    """Each level's mean at each step, with the frailty that the subject's readings suggest."""
    fitted = RowChains.of_subjects(estimate, one)
    chains = fitted.at(estimate.theta)
    ones = np.ones((1, fitted.layout.n_states, 1))
    factor = so_far_of(fitted, one).expect(chains, ones, ones, is_reward=True)[0, 0]
    means = np.asarray(chains.law.nominal_mean())[fitted.of_stretch]
    means = fitted.layout.least + means * (factor if np.isfinite(factor) else 1)
    return means.repeat(np.asarray(one.stretches.time), axis=0) * estimate.reward_unit

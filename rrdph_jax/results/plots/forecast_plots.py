"""Plots of when the reward comes: in the steps ahead, and over a life."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rrdph_jax.analysis import (
    FittedModel,
    counting,
    evenly,
    path_rows,
    simulated_like,
    visit_rewards,
)
from rrdph_jax.data import Observations
from rrdph_jax.results.forecast import Forecast
from rrdph_jax.results.plots.axes import MOST_COLOURS, annotate, axes_for, whole_ticks
from rrdph_jax.results.plots.estimate_plots import TOTALS_ALONE, require_rewards
from rrdph_jax.results.text import time_axis
from rrdph_jax.support import DataError, ParameterError, Runs, in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With no horizon, the plot ends once this share of each group's value has come.
_SHOWN = 0.99
_PARTS_OF_LIFE = 10
_MOST_LIVES = 1000


def plot_forecast(
    ahead: Forecast, *, ax: "Axes | None" = None, reward: str | None = None
) -> "Axes":
    """Each group's expected reward as it adds up from now, and at the end its range of outcomes.

    If a mean is infinite, it shows the distribution of each group's draws instead.

    Args:
        ahead: What `forecast` gave. The range needs its draws.
        ax: The axes to draw on; by default a new figure's.
        reward: Which of several rewards to show. By default, the first.

    Raises:
        ParameterError: It has over 10 groups, or neither finite means nor draws.

    Example:
        >>> ahead = fit.forecast({"x": [0], "time": [2], "reward": [9]}, horizon=6, draws=200)
        >>> rr.plot_forecast(ahead).get_xlabel()
        'time from now (steps)'
    """
    if not isinstance(ahead, Forecast):
        raise ParameterError(f"Expected what fit.forecast gives, got {type(ahead).__name__}.")
    ahead = ahead.of_reward(reward)
    groups = ahead.total.index
    if len(groups) > MOST_COLOURS:
        raise ParameterError(f"The plot takes up to {MOST_COLOURS} groups, not {len(groups):,}.")
    by_step = ahead.steps.expected_reward.to_numpy().reshape(len(groups), -1)
    ranges = ahead.outcome_range().to_numpy()
    if not np.isfinite(ahead.total.expected_reward).all():
        return _draw_outcomes(ahead, ax)
    sums = np.cumsum(np.pad(by_step, ((0, 0), (1, 0))), axis=1)
    last = by_step.shape[1]
    if ahead.horizon is None:
        last = max(int((sums >= _SHOWN * sums[:, -1:]).all(0).argmax()), 1)
    ax = axes_for(ax)
    entries = []
    for k, (name, line, ends) in enumerate(zip(groups, sums, ranges, strict=True)):
        (curve,) = ax.plot(line[: last + 1], c=f"C{k}", lw=2)
        entries.append((curve, "expected" if groups.name is None else f"{groups.name} {name}"))
        if np.isfinite(ends).all():
            ax.plot(np.full(2, last * (1.02 + 0.02 * k)), ends, c=f"C{k}", lw=2, marker="_", ms=7)
    if np.isfinite(ranges).any():
        (bar,) = ax.plot([], [], c="0.3", ls="", marker="|", ms=10, mew=2)
        entries.append((bar, f"{100 * ahead.level:g}% of outcomes, in the end"))
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    whole_ticks(ax.xaxis)
    time, reward = ahead.columns["time"], ahead.columns["reward"]
    title = f"{reward} still to come{', discounted' if ahead.discount else ''}"
    return annotate(ax, title, time_axis(time, " from now"), "Sum from now", entries, "best")


def _draw_outcomes(ahead: Forecast, ax: "Axes | None") -> "Axes":
    """The chance that each group's sum exceeds each amount."""
    if not len(ahead.draws) or not ahead.has_range.any():
        raise ParameterError("This forecast has neither a finite mean nor a range of outcomes.")
    ax, by, entries = axes_for(ax), ahead.total.index.name, []
    shares = np.linspace(0.01, 0.99, 99)
    for name, draws in ahead.draws.loc[:, ahead.has_range].items():
        amounts = np.quantile(draws, shares, method="inverted_cdf")
        entries.append((ax.plot(amounts, 100 * (1 - shares), lw=2)[0], f"{by} {name}"))
    ax.set(xscale="log", ylim=(0, 100))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    reward = ahead.columns["reward"]
    names = f"{reward} still to come; the mean is infinite", "Sum (logarithmic scale)"
    return annotate(ax, *names, "Chance of more (%)", entries if by is not None else (), "best")


@in_float64
def plot_life_course(
    estimate: FittedModel, data: Any = None, *, ax: "Axes | None" = None, reward: str | None = None
) -> "Axes":
    """The expected reward of a step by the share of life that has passed, over the life's mean.

    It averages the subjects that have ended and paid something, or 1,000 of them. With histories it
    shows what was observed, beside the same for subjects that the model draws in their place.

    Args:
        estimate: A fit or a posterior.
        data: Observations, or a source with the fit's columns. By default, the fit's own rows.
        ax: The axes to draw on; by default a new figure's.
        reward: Which of several rewards to show. By default, the first.

    Raises:
        ParameterError: The model has no random rewards.
        DataError: No subject has both ended and paid.

    Example:
        >>> rr.plot_life_course(fit).get_xlabel()
        'Share of life (%)'
    """
    estimate = estimate.focus(reward)
    require_rewards(estimate)
    rows = counting(path_rows(estimate, data))
    lives = _whole_lives(rows)
    if lives.has_histories:
        drawn = _whole_lives(simulated_like(estimate, rows))
        courses = {"model, simulated": _as_read(drawn), "observed": _as_read(lives)}
        title = ""
    else:
        if len(lives) > _MOST_LIVES:
            lives = lives.take(evenly(lives.weights, _MOST_LIVES)).with_weights(
                np.ones(_MOST_LIVES)
            )
        courses = {"model": _course(visit_rewards(estimate, lives), lives.weights)}
        title = f"\nfrom {TOTALS_ALONE}"

    ax = axes_for(ax)
    (even,) = ax.plot([0, 100], [1, 1], c="0.5", ls=":", lw=1)
    middles = (np.arange(_PARTS_OF_LIFE) + 0.5) * 100 / _PARTS_OF_LIFE
    entries = [
        (ax.plot(middles, course, style, c=colour)[0], name)
        for (name, course), style, colour in zip(
            courses.items(), ["o-", "s--"], ["C0", "0.2"], strict=False
        )
    ]
    ax.set(xlim=(0, 100), ylim=(0, 1.3 * np.max(list(courses.values()))))
    title = f"{estimate.columns['reward']} over a life{title}"
    names = "Share of life (%)", "A step's reward over its life's mean"
    return annotate(ax, title, *names, [*entries, (even, "an even spread")], "best")


def _whole_lives(rows: Observations) -> Observations:
    """The subjects that have ended and paid something, and whose every reward was seen."""
    paid = np.zeros(len(rows)) if rows.totals is None else rows.totals
    is_whole = rows.event & ~rows.runs.any(~rows.stretches.has_reward)
    lives = rows.take(is_whole & (paid > 0) & (np.asarray(rows.time) > 0))
    if not len(lives):
        raise DataError(
            "No subject has both ended and paid something, so there is no life to show."
        )
    return lives


def _as_read(lives: Observations) -> np.ndarray:
    """The course of the lives that have several readings. Each is spread evenly over its steps."""
    lives = lives.take(lives.runs.counts > 1) if lives.has_histories else lives
    time = np.asarray(lives.stretches.time)
    rewards = np.repeat(np.asarray(lives.stretches.totals) / time, time)
    return _course(Runs(np.asarray(lives.time)).split(rewards), lives.weights)


def _course(paths: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    courses = np.array([_by_share_of_life(path) for path in paths])
    known = ~np.isnan(courses[:, 0])
    return np.average(courses[known], axis=0, weights=weights[known])


def _by_share_of_life(rewards: np.ndarray) -> np.ndarray:
    """The mean reward of a step in each equal part of one life, over that of the whole life."""
    so_far = np.append(0, np.cumsum(rewards)) / rewards.sum()
    edges = np.linspace(0, len(rewards), _PARTS_OF_LIFE + 1)
    return _PARTS_OF_LIFE * np.diff(np.interp(edges, np.arange(len(so_far)), so_far))

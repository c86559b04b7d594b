"""The plots of a report, each as an image with its caption."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.analysis import FROM_TOTALS, CheckRecord, FittedModel, PosteriorRecord, subjects
from rrdph_jax.data import Observations
from rrdph_jax.results.plots import (
    SIZE,
    estimate_plots,
    outcome_plots,
    plot_check,
    plot_life_course,
    plot_readings,
)
from rrdph_jax.results.text import state_word
from rrdph_jax.support import DataError, LimitError, ParameterError


class Picture(NamedTuple):
    """An image as a data URL. Where there is none, the caption says why."""

    source: str
    alt: str
    caption: str


def outcome_pictures(
    estimate: FittedModel,
    rows: Observations,
    residuals: pd.DataFrame,
    typical: pd.DataFrame,
    checked: CheckRecord | None,
) -> Iterator[Picture]:
    """The plots of a model of times, for rows whose weights are all above 0."""
    time = rows.columns["time"]
    each = [(x, rows.of_reward(k)) for k, x in enumerate(estimate.focuses)]
    each = [own for own in each if subjects.has_rewards(*own)]
    state = state_word(estimate.model)
    if checked is not None:
        yield picture_of(
            partial(plot_check, checked),
            "Observed over expected endings and rewards, by group",
            "Under a right model the points lie near 1, and most bars cross it.",
        )
    if rows.sides.any():
        yield picture_of(
            partial(outcome_plots.plot_incidence, estimate, rows),
            f"Observed and fitted share of subjects who have left at each side, by {time}",
            "The dashed lines are the data's own Aalen-Johansen estimates, and the solid lines are "
            "the model's.",
        )
    for focus, own in each:
        yield from (
            _history_pictures(focus, own) if rows.has_histories else [_totals_picture(focus, own)]
        )
    yield picture_of(
        partial(outcome_plots.draw_residuals, residuals, rows.columns),
        "Normal quantile plot of the residuals",
        "If the model is right, the points follow the dashed line. Steeper means that the data "
        "vary more than the model allows, and flatter that they vary less.",
    )
    for focus, own in each:
        reward = own.columns["reward"]
        yield picture_of(
            partial(estimate_plots.plot_levels, focus, at=typical),
            f"Mean {reward} of one step at each {state}, with intervals",
            f"What one step at each {state} adds to a typical subject's {reward}, on average.",
        )
    if rows.has_histories and each:
        for focus, own in each:
            one = _at_upper_quartile(own.take(rows.runs.counts > 1))
            yield picture_of(
                partial(plot_readings, focus, one, row=one.index[0]),
                f"One subject's readings of {own.columns['reward']}, over its {state}s",
                f"The readings of {one.describe_rows([0])}, whose {time} is at the upper quartile, "
                f"and the {state}s at which it probably was.",
            )
    elif len(started := rows.take(np.asarray(rows.time) > 0)):
        one = _at_upper_quartile(started)
        yield picture_of(
            partial(estimate_plots.plot_path, estimate, one, row=one.index[0]),
            f"Heat map of one subject's probability of each {state} at each step",
            f"Where one subject probably was, given its totals: {one.describe_rows([0])}, "
            f"whose {time} is at the upper quartile. Darker is more probable. {FROM_TOTALS}",
        )


def _totals_picture(estimate: FittedModel, rows: Observations) -> Picture:
    return picture_of(
        partial(outcome_plots.plot_rewards, estimate, rows),
        f"Observed and fitted distribution of {rows.columns['reward']}",
        "The share of subjects with at most each total. The model's curve takes each row's "
        f"{rows.columns['time']} and whether it ended as given, so unfinished subjects compare "
        "fairly.",
    )


def _history_pictures(estimate: FittedModel, rows: Observations) -> Iterator[Picture]:
    reward = rows.columns["reward"]
    yield picture_of(
        partial(outcome_plots.plot_rewards, estimate, rows),
        f"Observed and fitted distribution of a reading's {reward}",
        "The share of readings with at most each amount. The model's curve is that of simulated "
        "subjects, who are read and censored as the real ones were.",
    )
    yield picture_of(
        partial(plot_life_course, estimate, rows),
        f"Observed and fitted {reward} over a life",
        "When in its life a subject pays, among those that have ended. If the curves differ, the "
        "model tells a wrong story of the path, even if it predicts well.",
    )


def _at_upper_quartile(rows: Observations) -> Observations:
    times = np.asarray(rows.time)
    quartile = np.quantile(times, 0.75, weights=rows.weights, method="inverted_cdf")
    return rows.take([np.argmax(times == quartile)])


def convergence_picture(estimate: FittedModel) -> Picture:
    """How the estimation ended."""
    draw = partial(estimate_plots.plot_convergence, estimate)
    if isinstance(estimate, PosteriorRecord):
        caption = "Chains that have converged overlap, and show no trend."
        return picture_of(draw, "Each chain's draws in order", caption)
    caption = "A run that has converged ends flat. That does not rule out a better optimum."
    return picture_of(draw, "Log-likelihood at each iteration", caption)


def picture_of(
    draw: Callable[..., object], alt: str, caption: str, size: tuple[float, float] = SIZE
) -> Picture:
    """What `draw` makes on new axes, or why it cannot."""
    # matplotlib is slow to import, and most fits are never drawn.
    from rrdph_jax.results.report.svg import as_svg

    try:
        encoded = base64.b64encode(as_svg(draw, size).encode()).decode()
    except (DataError, LimitError, ParameterError) as error:
        return Picture("", alt, str(error))
    return Picture(f"data:image/svg+xml;base64,{encoded}", alt, caption)

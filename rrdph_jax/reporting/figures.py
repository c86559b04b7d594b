"""Which plots a report shows, and what it says of each."""

import base64
import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax.data.observations import Observations
from rrdph_jax.diagnostics.naming import state_word
from rrdph_jax.errors import LimitError
from rrdph_jax.prediction.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.prediction.subjects import has_rewards
from rrdph_jax.reporting import estimate_plots, outcome_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Picture(NamedTuple):
    """An image as a data URL. Where there is none, the caption says why."""

    source: str
    alt: str
    caption: str


def outcome_pictures(
    estimate: FittedModel, rows: Observations, residuals: pd.DataFrame
) -> Iterator[Picture]:
    """The plots of a model of times, for rows whose weights are all above 0."""
    time = rows.columns["time"]
    reward = rows.columns["reward"]
    state = state_word(estimate.model)
    yield _picture(
        partial(outcome_plots.plot_survival, estimate, rows),
        f"Observed and fitted share of subjects still running, by {time}",
        "The dashed line is the data's own Kaplan-Meier estimate, and the solid line is the "
        "model, averaged over the rows. In a good fit they stay close, unless some kinds of "
        "subject were watched for longer than others.",
    )
    if rows.sides.any():
        yield _picture(
            partial(outcome_plots.plot_incidence, estimate, rows),
            f"Observed and fitted share of subjects who have left at each side, by {time}",
            "The dashed lines are the data's own Aalen-Johansen estimates, and the solid lines are "
            "the model's.",
        )
    if has_rewards(estimate, rows):
        yield _picture(
            partial(outcome_plots.plot_rewards, estimate, rows),
            f"Observed and fitted distribution of {reward}",
            "The share of subjects with at most each total. The model's curve takes each row's "
            f"{time} and whether it ended as given, so unfinished subjects compare fairly.",
        )
    yield _picture(
        partial(outcome_plots.draw_residuals, residuals, rows.columns),
        "Normal quantile plot of the residuals",
        "If the model is right, the points follow the dashed line. Steeper means that the data "
        "vary more than the model allows, and flatter that they vary less.",
    )
    if has_rewards(estimate, rows):
        yield _picture(
            partial(estimate_plots.plot_levels, estimate),
            f"Mean {reward} of one step at each {state}, with intervals",
            f"What one step at each {state} adds to {reward}, on average.",
        )
    if len(started := rows.take(np.asarray(rows.time) > 0)):
        one = _at_upper_quartile(started)
        yield _picture(
            partial(estimate_plots.plot_path, estimate, one, row=one.index[0]),
            f"Heat map of one subject's probability of each {state} at each step",
            f"Where one subject probably was, given its totals: {one.describe_rows([0])}, "
            f"whose {time} is at the upper quartile. Darker is more probable.",
        )


def _at_upper_quartile(rows: Observations) -> Observations:
    times = np.asarray(rows.time)
    quartile = np.quantile(times, 0.75, weights=rows.weights, method="inverted_cdf")
    return rows.take([np.argmax(times == quartile)])


@functools.singledispatch
def convergence_picture(estimate: FittedModel) -> Picture:
    """The plot of how the estimates were found."""
    raise NotImplementedError(type(estimate))


@convergence_picture.register
def _of_fit(fit: FitRecord) -> Picture:
    return _picture(
        partial(estimate_plots.plot_convergence, fit),
        "Log-likelihood at each iteration",
        "A run that has converged ends flat. That does not rule out a better optimum.",
    )


@convergence_picture.register
def _of_posterior(posterior: PosteriorRecord) -> Picture:
    return _picture(
        partial(estimate_plots.plot_convergence, posterior),
        "Each chain's draws in order",
        "Chains that have converged overlap, and show no trend.",
    )


def _picture(draw: Callable[..., "Axes"], alt: str, caption: str) -> Picture:
    # matplotlib is slow to import, and most fits are never drawn.
    from rrdph_jax.reporting.svg import as_svg

    try:
        encoded = base64.b64encode(as_svg(draw).encode()).decode()
    except LimitError as error:
        return Picture("", alt, str(error))
    return Picture(f"data:image/svg+xml;base64,{encoded}", alt, caption)

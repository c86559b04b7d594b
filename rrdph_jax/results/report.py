"""An estimate as one HTML page that needs nothing else: no script, and no request."""

import base64
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax import __version__
from rrdph_jax.analysis.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.analysis.residuals import residual_table
from rrdph_jax.analysis.subjects import (
    counting,
    has_rewards,
    one_row_each,
    require_estimates,
    rows_of,
)
from rrdph_jax.atomic import write_atomically
from rrdph_jax.data.observations import Observations
from rrdph_jax.data.schemes import Side
from rrdph_jax.errors import LimitError
from rrdph_jax.programs import in_float64
from rrdph_jax.results import estimate_plots, findings, outcome_plots, tables, words
from rrdph_jax.results.wording import amount, counted, shown_term, state_word


def data_facts(rows: Observations) -> dict[str, str]:
    """A summary of rows whose weights are all above 0."""
    facts = {"Rows used": f"{len(rows):,}"}
    if (rows.weights != 1).any():
        facts["Total weight"] = f"{rows.n_obs:,.10g}"
    if rows.time is not None:
        censored = rows.weights @ ~rows.event
        facts["Ended"] = f"{rows.weights @ rows.event:,.10g}"
        facts["Still running (censored)"] = f"{censored:,.10g} ({censored / rows.n_obs:.1%})"
        facts[f"Time: {rows.columns['time']}"] = _spread(rows.time, rows.weights)
    schemes = {
        "Left at the bottom": rows.sides == Side.BOTTOM,
        "Left at the top": rows.sides == Side.TOP,
        "Entered late": rows.window.entry > 0,
        "Had a deadline": np.isfinite(rows.window.deadline),
    }
    facts |= {name: f"{rows.weights @ own:,.10g}" for name, own in schemes.items() if own.any()}
    if rows.reward is None:
        return facts
    if (seen := rows.has_reward).any():
        names = rows.columns["reward"] if rows.has_several_rewards else [rows.columns["reward"]]
        totals = rows.reward.reshape(len(rows), -1)[seen] * rows.reward_unit
        for name, values in zip(names, totals.T, strict=True):
            facts[f"Reward: {name}"] = _spread(values, rows.weights[seen])
    if not seen.all():
        facts["Without a reward"] = f"{rows.weights @ ~seen:,.10g}, counted by time alone"
    return facts


def _spread(values: np.ndarray, weights: np.ndarray) -> str:
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return (
        f"from {values.min():,.12g} to {values.max():,.12g}; median {median:,.12g}, "
        f"mean {amount(np.average(values, weights=weights))}"
    )


@functools.singledispatch
def estimation_facts(estimate: FittedModel) -> dict[str, str]:
    """How the estimates were found."""
    raise NotImplementedError(type(estimate))


@estimation_facts.register
def _of_fit(fit: FitRecord) -> dict[str, str]:
    starts = fit.optima.starts
    penalised = "penalised " if fit.penalty else ""
    return {
        "Method": f"{penalised}maximum likelihood, by {'EM' if fit.method == 'em' else 'L-BFGS'}",
        # The rest of the status names parameters, and the warnings do that.
        "Status": fit.status.partition(";")[0],
        "Log-likelihood": f"{fit.log_likelihood:,.2f}",
        "AIC, BIC": f"{fit.aic:,.2f}; {fit.bic:,.2f} ({counted(fit.n_params, 'parameter')})",
        "Starts that reached this optimum": f"{starts.iloc[0]} of {starts.sum()}",
    }


@estimation_facts.register
def _of_posterior(posterior: PosteriorRecord) -> dict[str, str]:
    chains, draws = posterior.diverging.shape
    return {
        "Method": f"Bayesian, {counted(chains, 'chain')} of {draws:,} draws",
        "Status": posterior.status,
        "Divergent draws": f"{posterior.divergences:,}",
        "Log-likelihood at the mean": f"{posterior.log_likelihood:,.2f}",
    }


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
def _picture_of_fit(fit: FitRecord) -> Picture:
    return _picture(
        partial(estimate_plots.plot_convergence, fit),
        "Log-likelihood at each iteration",
        "A run that has converged ends flat. That does not rule out a better optimum.",
    )


@convergence_picture.register
def _picture_of_posterior(posterior: PosteriorRecord) -> Picture:
    return _picture(
        partial(estimate_plots.plot_convergence, posterior),
        "Each chain's draws in order",
        "Chain that have converged overlap, and show no trend.",
    )


def _picture(draw: Callable[..., "Axes"], alt: str, caption: str) -> Picture:
    # matplotlib is slow to import, and most fits are never drawn.
    from rrdph_jax.results.svg import as_svg

    try:
        encoded = base64.b64encode(as_svg(draw).encode()).decode()
    except LimitError as error:
        return Picture("", alt, str(error))
    return Picture(f"data:image/svg+xml;base64,{encoded}", alt, caption)


_HEADINGS = {
    "std_error": "std. error",
    "lower": "2.5%",
    "upper": "97.5%",
    "p_value": "p-value",
    "r_hat": "R-hat",
    "ess": "ESS",
    "mean_reward": "mean reward",
}


class ReportWarnings(list[str]):
    """A page's warnings as plain text. `misfits` are those which say that the model fits badly.

    Example:
        >>> fit.report("fit.html").misfits
        []
    """

    def __init__(self, misfits: Iterable[str] = (), others: Iterable[str] = ()) -> None:
        self.misfits = list(misfits)
        super().__init__([*self.misfits, *others])


class _Table(NamedTuple):
    index_names: list[str]
    columns: list[str]
    rows: list[tuple[tuple[object, ...], list[str]]]


@in_float64
def write_report(
    estimate: FittedModel, path: str | os.PathLike[str], data: Any = None
) -> ReportWarnings:
    """Write the page of a fit or a posterior, checked against `data` or else its own rows."""
    require_estimates(estimate)
    given = rows_of(estimate, data)
    rows = counting(given)
    cautions = findings.cautions(estimate, given)
    misfits: list[str] = []
    pictures: list[Picture] = []
    if rows.time is not None:
        subjects = one_row_each(rows)
        residuals, doubtful = residual_table(estimate, subjects, seed=0)
        misfits = findings.misfits(residuals, rows.columns, rows.n_obs)
        cautions += findings.impossible_rows(subjects, doubtful)
        pictures += outcome_pictures(estimate, rows, residuals)
    found = ReportWarnings(misfits, cautions)
    page = _render(
        title=f"{_outcomes(rows)}: {tables.title(estimate.model)}",
        model_lines=tables.model_lines(estimate)[1:],
        warnings=found,
        data_facts=data_facts(rows),
        sentences=words.plain_words(estimate, rows),
        tables=_tables(estimate),
        estimation_facts=estimation_facts(estimate),
        figures=[*pictures, convergence_picture(estimate)],
        version=__version__,
    )
    write_atomically(path, page)
    return found


def _render(**contents: object) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rrdph_jax", "results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template("report.html").render(contents)


def _outcomes(rows: Observations) -> str:
    rewards = rows.columns["reward"] if rows.has_several_rewards else [rows.columns["reward"]]
    return " and ".join(str(name) for name in [rows.columns["time"], *rewards] if name is not None)


def _tables(estimate: FittedModel) -> dict[str, _Table]:
    heading, summary = tables.shown_summary(estimate)
    labels = [(block, shown_term(estimate.model, block, term)) for block, term in summary.index]
    shown = {heading: _table(summary, labels)}
    for heading, table in tables.shown_meanings(estimate, "step").items():
        table = table.drop(columns="probability", errors="ignore")
        shown[heading] = _table(table, [(name,) for name in table.index])
    return shown


def _table(table: pd.DataFrame, labels: Sequence[tuple[object, ...]]) -> _Table:
    cells = tables.cells(table)
    columns = [_HEADINGS.get(name, name) for name in cells]
    rows = list(zip(labels, cells.to_numpy().tolist(), strict=True))
    return _Table(list(table.index.names), columns, rows)

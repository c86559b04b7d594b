"""An estimate as one HTML page that needs nothing else: no script, and no request."""

import base64
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rrdph_jax import __version__
from rrdph_jax.analysis import subjects
from rrdph_jax.analysis.fitted import FittedModel, PosteriorRecord
from rrdph_jax.analysis.hidden_path import FROM_TOTALS, doubt_of_paths
from rrdph_jax.analysis.residuals import residual_table
from rrdph_jax.atomic import write_atomically
from rrdph_jax.data.messages import quietly
from rrdph_jax.data.observations import Observations
from rrdph_jax.data.schemes import Side
from rrdph_jax.errors import DataError, LimitError, ParameterError
from rrdph_jax.programs import in_float64
from rrdph_jax.results import estimate_plots, findings, outcome_plots, tables, words
from rrdph_jax.results.axes import SIZE
from rrdph_jax.results.forecast import Forecast
from rrdph_jax.results.forecast_plots import plot_forecast, plot_life_course
from rrdph_jax.results.history_plots import plot_readings
from rrdph_jax.results.overview import Overview, Section
from rrdph_jax.results.printouts import estimation_facts
from rrdph_jax.results.wording import amount, counted, shown_term, state_word

# The size of a picture that stays legible in half a page, or on a phone.
_SMALL = 4.8, 3.2
_HEADINGS = {
    "std_error": "std. error",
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


class Picture(NamedTuple):
    """An image as a data URL. Where there is none, the caption says why."""

    source: str
    alt: str
    caption: str


@in_float64
def write_report(
    estimate: FittedModel,
    path: str | os.PathLike[str],
    data: Any = None,
    forecast: Forecast | None = None,
) -> ReportWarnings:
    """Write the page of a fit or a posterior, checked against `data` or else its own rows."""
    subjects.require_estimates(estimate)
    if not isinstance(forecast, Forecast | None):
        raise ParameterError(f"forecast: expected a Forecast, got {type(forecast).__name__}.")
    given = subjects.rows_of(estimate, data)
    rows = subjects.counting(given)
    cautions = findings.cautions(estimate, given)
    misfits: list[str] = []
    pictures: list[Picture] = []
    overview = typical = ahead = None
    if rows.time is not None:
        singles = subjects.one_row_each(rows)
        residuals, doubtful = residual_table(estimate, singles, seed=0)
        n_readings = rows.n_obs * len(residuals) / len(singles)
        misfits = findings.misfits(residuals, rows.columns, n_readings)
        cautions += findings.impossible_rows(singles, doubtful)
        with quietly():
            overview = Overview(estimate, rows)
            typical, ahead = overview.typical, _ahead(overview, forecast)
            cautions += [*ahead.disagreements, *filter(None, [doubt_of_paths(estimate, rows)])]
        pictures += _outcome_pictures(estimate, rows, residuals, typical)
    found = ReportWarnings(misfits, cautions)
    outcomes = [str(x) for x in [rows.columns["time"], *_reward_names(rows)] if x is not None]
    page = _template().render(
        title=" and ".join(outcomes),
        size=counted(rows.n_obs, "subject"),
        verdicts=_verdicts(estimate, found),
        overview=overview,
        ahead=ahead,
        model_lines=tables.model_lines(estimate),
        warnings=found,
        data_facts=_data_facts(rows),
        sentences=words.plain_words(estimate, rows),
        tables=_tables(estimate, typical),
        estimation_facts=estimation_facts(estimate),
        figures=[*pictures, _convergence_picture(estimate)],
        version=__version__,
    )
    write_atomically(path, page)
    return found


class _Ahead(NamedTuple):
    """The page's forecast. Without rewards it has no words."""

    words: Section | None = None
    picture: Picture | None = None
    disagreements: Sequence[str] = ()


def _ahead(overview: Overview, given: Forecast | None) -> _Ahead:
    if len(overview.names) == 1:
        return _Ahead()
    try:
        forecast = given or overview.forecast()
    except LimitError as error:
        return _Ahead(Section([f"There is none. {error}"], []))
    alt = f"The forecast of {overview.names[1]}"
    picture = _picture(partial(plot_forecast, forecast), alt, "", _SMALL)
    return _Ahead(overview.forecast_words(forecast, given is None), picture, forecast.disagreements)


def _verdicts(estimate: FittedModel, warnings: ReportWarnings) -> list[str]:
    """What bears on every answer."""
    found = [f"{text.partition(' badly. ')[0]} badly." for text in warnings.misfits]
    if not getattr(estimate, "converged", True):
        found.append("The estimation has not converged.")
    return [*found, "The ranges below assume a sound fit, so they may mislead."] if found else []


def _template() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("rrdph_jax", "results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    ).get_template("report.html")


def _reward_names(rows: Observations) -> list[Any]:
    return rows.columns["reward"] if rows.has_several_rewards else [rows.columns["reward"]]


def _tables(estimate: FittedModel, typical: tables.Subject) -> dict[str, pd.DataFrame]:
    """The tables of a printout as text, with words in place of the names of columns and terms."""
    shown = {}
    for heading, table in tables.shown_tables(estimate, "step", typical).items():
        if "term" in table.index.names:
            table.index = table.index.map(lambda key: (key[0], shown_term(estimate.model, *key)))
        cells = tables.cells(table.drop(columns="probability", errors="ignore"))
        shown[heading] = cells.rename(columns=_HEADINGS)
    return shown


def _data_facts(rows: Observations) -> dict[str, str]:
    """A summary of rows whose weights are all above 0."""
    facts = {"Rows used": f"{len(rows):,}"}
    if rows.readings is not None:
        facts = {"Subjects": f"{len(rows):,}", "Readings": f"{len(rows.stretches):,}"}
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
        totals = rows.reward.reshape(len(rows), -1)[seen] * rows.reward_unit
        for name, values in zip(_reward_names(rows), totals.T, strict=True):
            facts[f"Reward: {name}"] = _spread(values, rows.weights[seen])
    if not seen.all():
        how = "by their other readings" if rows.has_histories else "by time alone"
        name = "With an unknown reward" if rows.has_histories else "Without a reward"
        facts[name] = f"{rows.weights @ ~seen:,.10g}, counted {how}"
    return facts


def _spread(values: np.ndarray, weights: np.ndarray) -> str:
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return (
        f"from {values.min():,.12g} to {values.max():,.12g}; median {median:,.12g}, "
        f"mean {amount(np.average(values, weights=weights))}"
    )


def _outcome_pictures(
    estimate: FittedModel, rows: Observations, residuals: pd.DataFrame, typical: pd.DataFrame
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
    if subjects.has_rewards(estimate, rows) and rows.has_histories:
        yield from _history_pictures(estimate, rows)
    elif subjects.has_rewards(estimate, rows):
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
    if subjects.has_rewards(estimate, rows):
        yield _picture(
            partial(estimate_plots.plot_levels, estimate, at=typical),
            f"Mean {reward} of one step at each {state}, with intervals",
            f"What one step at each {state} adds to a typical subject's {reward}, on average.",
        )
    if rows.has_histories and subjects.has_rewards(estimate, rows):
        one = _at_upper_quartile(rows.take(rows.runs.counts > 1))
        yield _picture(
            partial(plot_readings, estimate, one, row=one.index[0]),
            f"One subject's readings of {reward}, over its {state}s",
            f"The readings of {one.describe_rows([0])}, whose {time} is at the upper quartile, and "
            f"the {state}s at which it probably was.",
        )
    elif len(started := rows.take(np.asarray(rows.time) > 0)):
        one = _at_upper_quartile(started)
        yield _picture(
            partial(estimate_plots.plot_path, estimate, one, row=one.index[0]),
            f"Heat map of one subject's probability of each {state} at each step",
            f"Where one subject probably was, given its totals: {one.describe_rows([0])}, "
            f"whose {time} is at the upper quartile. Darker is more probable. {FROM_TOTALS}",
        )


def _history_pictures(estimate: FittedModel, rows: Observations) -> Iterator[Picture]:
    reward = rows.columns["reward"]
    yield _picture(
        partial(outcome_plots.plot_rewards, estimate, rows),
        f"Observed and fitted distribution of a reading's {reward}",
        "The share of readings with at most each amount. The model's curve is that of simulated "
        "subjects, who are read and censored as the real ones were.",
    )
    yield _picture(
        partial(plot_life_course, estimate, rows),
        f"Observed and fitted {reward} over a life",
        "When in its life a subject pays, among those that have ended. If the curves differ, the "
        "model tells a wrong story of the path, even if it predicts well.",
    )


def _at_upper_quartile(rows: Observations) -> Observations:
    times = np.asarray(rows.time)
    quartile = np.quantile(times, 0.75, weights=rows.weights, method="inverted_cdf")
    return rows.take([np.argmax(times == quartile)])


def _convergence_picture(estimate: FittedModel) -> Picture:
    draw = partial(estimate_plots.plot_convergence, estimate)
    if isinstance(estimate, PosteriorRecord):
        caption = "Chains that have converged overlap, and show no trend."
        return _picture(draw, "Each chain's draws in order", caption)
    caption = "A run that has converged ends flat. That does not rule out a better optimum."
    return _picture(draw, "Log-likelihood at each iteration", caption)


def _picture(
    draw: Callable[..., object], alt: str, caption: str, size: tuple[float, float] = SIZE
) -> Picture:
    # matplotlib is slow to import, and most fits are never drawn.
    from rrdph_jax.results.svg import as_svg

    try:
        encoded = base64.b64encode(as_svg(draw, size).encode()).decode()
    except (DataError, LimitError, ParameterError) as error:
        return Picture("", alt, str(error))
    return Picture(f"data:image/svg+xml;base64,{encoded}", alt, caption)

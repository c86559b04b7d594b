"""An estimate as one HTML page that needs nothing else: no script, and no request."""

import contextlib
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax import __version__
from rrdph_jax.analysis import FittedModel, doubt_of_paths, residual_table, subjects
from rrdph_jax.data import Observations, Side, listing, rows_for_model
from rrdph_jax.results.check import misfits_of, usual_check
from rrdph_jax.results.forecast import Forecast
from rrdph_jax.results.report import findings, words
from rrdph_jax.results.report.outlook import Outlook
from rrdph_jax.results.report.overview import Overview
from rrdph_jax.results.report.pictures import (
    Picture,
    convergence_picture,
    outcome_pictures,
)
from rrdph_jax.results.storage import spare_data
from rrdph_jax.results.text import (
    age_of,
    amount,
    coefficients,
    counted,
    estimation_facts,
    level_tables,
    shown_term,
    tables,
)
from rrdph_jax.support import (
    ParameterError,
    in_float64,
    quietly,
    write_atomically,
)

_MOST_EFFECTS = 60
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
    # A forecast has told of its table already, and may count rows of time 0 as new subjects.
    with contextlib.nullcontext() if forecast is None else quietly():
        everyone = given = subjects.rows_of(estimate, data)
        if forecast is not None and forecast.total.subjects.sum() > given.n_obs * (1 + 1e-12):
            everyone = rows_for_model(given, variables=estimate.family.variables, atom_at_zero=True)
    spare_data(path, estimate.data, given)
    rows = subjects.counting(given)
    cautions = findings.cautions(estimate, everyone)
    everyone = subjects.counting(everyone)
    misfits: list[str] = []
    pictures: list[Picture] = []
    overview = typical = None
    ahead, groups = [], []
    if rows.time is not None:
        # A table of the current subjects alone shows nothing of the endings.
        shows_endings = given is estimate.data or bool(rows.event.any())
        by = None if forecast is None else forecast.total.index.name
        checked = usual_check(estimate, rows, by) if shows_endings else None
        misfits = [*(misfits_of(estimate) if checked is None else checked.misfits)]
        singles = subjects.one_row_each(rows)
        residuals, doubtful = residual_table(estimate, singles, seed=0)
        n_readings = rows.n_obs * len(residuals) / len(singles)
        judged = residuals if shows_endings else residuals.drop(columns="time")
        misfits += findings.misfits(judged, rows.columns, n_readings, known=misfits)
        cautions += findings.impossible_rows(singles, doubtful)
        with quietly():
            overview = Overview(estimate, rows)
            has_misfit = checked is not None and bool(checked.misfits)
            typical, outlook = overview.typical, Outlook(overview, everyone, forecast, has_misfit)
            ahead, groups = outlook.forecasts(), outlook.groups() if shows_endings else []
            cautions += filter(None, [doubt_of_paths(estimate.focus(), rows.of_reward(0))])
        pictures += outcome_pictures(estimate, rows, residuals, typical, checked)
    found = ReportWarnings(misfits, cautions)
    outcomes = [str(x) for x in [rows.columns["time"], *_reward_names(rows)] if x is not None]
    write_page(
        "page.html",
        path,
        age_of=age_of,
        title=listing(outcomes, len(outcomes)),
        size=counted(everyone.n_obs, "subject"),
        verdicts=_verdicts(estimate, found),
        overview=overview,
        ahead=ahead,
        groups=groups,
        model_lines=tables.model_lines(estimate),
        warnings=found,
        data_facts=_data_facts(everyone),
        sentences=words.plain_words(estimate, rows),
        tables=_tables(estimate, typical),
        estimation_facts=estimation_facts(estimate),
        figures=[*pictures, convergence_picture(estimate)],
    )
    return found


def _verdicts(estimate: FittedModel, warnings: ReportWarnings) -> list[str]:
    """What bears on every answer."""
    found = list(dict.fromkeys(f"{x.partition(' badly')[0]} badly." for x in warnings.misfits))
    if not getattr(estimate, "converged", True):
        found.append("The estimation has not converged.")
    return (
        [*found, "The ranges below assume a sound fit, so they may mislead. See the warnings."]
        if found
        else []
    )


def write_page(template: str, path: str | os.PathLike[str], **content: Any) -> None:
    """Fill in one of this folder's templates."""
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rrdph_jax.results", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    write_atomically(path, templates.get_template(template).render(content, version=__version__))


def _reward_names(rows: Observations) -> list[Any]:
    return rows.columns["reward"] if rows.has_several_rewards else [rows.columns["reward"]]


def _tables(estimate: FittedModel, typical: level_tables.Subject) -> dict[str, pd.DataFrame]:
    """The tables of a printout as text, with words in place of the names of columns and terms."""
    shown = {}
    for heading, table in tables.shown_tables(estimate, "step", typical).items():
        if "term" in table.index.names:
            table.index = table.index.map(lambda key: (key[0], shown_term(estimate.model, *key)))
        cells = tables.cells(table.drop(columns="probability", errors="ignore"))
        shown[heading] = cells.rename(columns=_HEADINGS)
    if estimate.family.groups:
        effects = coefficients.group_effects(estimate, 0.95).filter(["estimate", "lower", "upper"])
        largest = effects.estimate.abs().rank(method="first", ascending=False) <= _MOST_EFFECTS
        heading = "The groups' effects" if largest.all() else f"The {_MOST_EFFECTS} largest effects"
        shown[heading] = tables.cells(effects[largest])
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
    if rows.totals is None:
        return facts
    units = rows.units or {rows.columns["reward"]: rows.reward_unit}
    for (name, unit), totals, own in zip(units.items(), rows.paid.T, rows.seen.T, strict=True):
        if own.any():
            facts[f"Reward: {name}"] = _spread(totals[own] * unit, rows.weights[own])
    if not (seen := rows.has_reward).all():
        how = "by their other readings" if rows.has_histories else "by time alone"
        name = "With an unknown reward" if rows.has_histories else "Without a reward"
        if rows.has_several_rewards:
            name, how = "With an unknown reward", "by what is known"
        facts[name] = f"{rows.weights @ ~seen:,.10g}, counted {how}"
    return facts


def _spread(values: np.ndarray, weights: np.ndarray) -> str:
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return (
        f"from {values.min():,.12g} to {values.max():,.12g}; median {median:,.12g}, "
        f"mean {amount(np.average(values, weights=weights))}"
    )

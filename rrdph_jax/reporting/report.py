"""An estimate as one HTML page that needs nothing else: no script, and no request."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from rrdph_jax import __version__
from rrdph_jax.atomic import write_atomically
from rrdph_jax.data.observations import Observations
from rrdph_jax.diagnostics import findings
from rrdph_jax.diagnostics.naming import shown_term
from rrdph_jax.diagnostics.residuals import residual_table
from rrdph_jax.float64 import in_float64
from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.subjects import counting, one_row_each, require_estimates, rows_of
from rrdph_jax.reporting import facts, figures, tables, words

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
    pictures: list[figures.Picture] = []
    if rows.time is not None:
        subjects = one_row_each(rows)
        residuals, doubtful = residual_table(estimate, subjects, seed=0)
        misfits = findings.misfits(residuals, rows.columns, rows.n_obs)
        cautions += findings.impossible_rows(subjects, doubtful)
        pictures += figures.outcome_pictures(estimate, rows, residuals)
    found = ReportWarnings(misfits, cautions)
    page = _render(
        title=f"{_outcomes(rows)}: {tables.title(estimate.model)}",
        model_lines=tables.model_lines(estimate)[1:],
        warnings=found,
        data_facts=facts.data_facts(rows),
        sentences=words.plain_words(estimate, rows),
        tables=_tables(estimate),
        estimation_facts=facts.estimation_facts(estimate),
        figures=[*pictures, figures.convergence_picture(estimate)],
        version=__version__,
    )
    write_atomically(path, page)
    return found


def _render(**contents: object) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rrdph_jax", "reporting"),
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

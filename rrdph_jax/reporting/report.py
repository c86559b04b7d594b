"""An estimate as one HTML page that needs nothing else: no script, and no request."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax import __version__
from rrdph_jax.atomic import write_atomically
from rrdph_jax.data.observations import Observations
from rrdph_jax.diagnostics import findings
from rrdph_jax.diagnostics.residuals import residual_table
from rrdph_jax.errors import LimitError
from rrdph_jax.prediction.fitted import FittedModel, PosteriorRecord
from rrdph_jax.prediction.subjects import has_rewards, one_row_each, rows_of
from rrdph_jax.reporting import plots, tables, words
from rrdph_jax.reporting.axes import SIZE

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 52rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d0d7de }
li { margin: .35rem 0 }
.warnings { background: #fff6dd; border-left: 4px solid #b77a00; padding: .5rem 1rem .5rem 2rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e6e9ed; text-align: left }
tbody th { font-weight: normal; color: #4b535d }
.numbers td, .numbers th.number { text-align: right }
figure { margin: 2rem 0; break-inside: avoid }
img { width: 100%; max-width: 44rem }
figcaption, footer { color: #4b535d; font-size: .9rem }
"""
_HEADINGS = {
    "std_error": "std. error",
    "lower": "2.5%",
    "upper": "97.5%",
    "p_value": "p-value",
    "r_hat": "R-hat",
    "ess": "ESS",
    "mean_reward": "mean reward",
    "mean_reward_lower": "2.5%",
    "mean_reward_upper": "97.5%",
}


class Warnings(list[str]):
    """A page's warnings as plain text. `misfits` are those which say that the model fits badly."""

    def __init__(self, misfits: Iterable[str] = (), others: Iterable[str] = ()) -> None:
        self.misfits = list(misfits)
        super().__init__([*self.misfits, *others])


def write_report(estimate: FittedModel, path: str | os.PathLike[str], data: Any = None) -> Warnings:
    """Write the page of a fit or a posterior, checked against `data` or else its own rows."""
    page, found = _page(estimate, rows_of(estimate, data))
    write_atomically(path, page)
    return found


def _page(estimate: FittedModel, rows: Observations) -> tuple[str, Warnings]:
    cautions, residuals, misfits = findings.cautions(estimate, rows), None, []
    if rows.time is not None:
        subjects = one_row_each(rows)
        residuals, doubtful = residual_table(estimate, subjects, seed=0)
        misfits = findings.misfits(residuals, rows.columns, rows.n_obs)
        if doubtful.any():
            cautions.append(
                "Impossible or extremely unlikely under the model: "
                f"{subjects.describe_rows(doubtful)}. The plot of residuals understates or omits "
                "them."
            )
    cautions = Warnings(misfits, cautions)
    outcomes = np.hstack(
        [x for role in ("time", "reward") if (x := rows.columns[role]) is not None]
    )
    title = escape(f"{' and '.join(map(str, outcomes))}: {tables.title(estimate.model)}")
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        f"<p>{'<br>'.join(escape(line.strip()) for line in tables.model_lines(estimate)[1:])}</p>",
        "<h2>Warnings</h2>",
        _list(cautions, "warnings") if cautions else "<p>None.</p>",
        "<h2>Data</h2>",
        _facts(words.data_facts(rows)),
        "<h2>Estimates</h2>",
        _list(words.plain_words(estimate, rows), "words"),
        *_estimates(estimate),
        "<h2>Estimation</h2>",
        _facts(words.fit_facts(estimate)),
        "<h2>Plots</h2>",
        *(_figure(*plot) for plot in _plots(estimate, rows, residuals)),
        f"<footer>Made with rrdph_jax {__version__}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(parts), cautions


def _estimates(estimate: FittedModel) -> Iterator[str]:
    table = tables.summary(estimate)
    shown = "estimate", "mean", "std_error", "sd", "lower", "upper", "p_value", "r_hat", "ess"
    table = table.filter([*shown, "note"])
    if "p_value" in table:
        table["p_value"] = ["<0.0001" if p < 1e-4 else _cell(p, "{:.4f}") for p in table.p_value]
    if "ess" in table:
        table["ess"] = [_cell(ess, "{:,.0f}") for ess in table.ess]
    if "inertia" in estimate.family.terms:
        yield "<h3>Coefficients, on the logit scale</h3>"
    else:
        table = table[(table.estimate != 0) | (table.note != "fixed")]
        yield "<h3>Probabilities</h3>"
    yield _table(table)
    if "reward" in estimate.family.terms:
        yield "<h3>Reward of one step</h3>"
        yield _table(tables.levels(estimate).filter(like="mean_reward").rename_axis("level"))


def _plots(
    estimate: FittedModel, rows: Observations, residuals: pd.DataFrame | None
) -> Iterator[tuple[Callable[..., Any], str, str]]:
    """Each plot that suits the model, with its alternative text and its caption."""
    time, reward = rows.columns["time"], rows.columns["reward"]
    if residuals is not None:
        yield (
            partial(plots.plot_survival, estimate, rows),
            f"Observed and fitted share of subjects still running, by {time}",
            "The dashed line is the data's own Kaplan-Meier estimate, and the solid line is the "
            "model, averaged over the rows. In a good fit they stay close.",
        )
        if has_rewards(estimate, rows):
            yield (
                partial(plots.plot_rewards, estimate, rows),
                f"Observed and fitted distribution of {reward}",
                "The share of subjects with at most each total. The model's curve takes each row's "
                f"{time} and whether it ended as given, so unfinished subjects compare fairly.",
            )
        yield (
            partial(plots.draw_residuals, residuals, rows.columns),
            "Normal quantile plot of the residuals",
            "If the model is right, the points follow the dashed line. Steeper means that the data "
            "vary more than the model allows, and flatter that they vary less.",
        )
        if has_rewards(estimate, rows):
            yield (
                partial(plots.plot_levels, estimate),
                f"Mean {reward} of one step at each level, with intervals",
                f"What one step at each level adds to {reward}, on average.",
            )
        times = np.asarray(rows.time)
        if len(started := np.flatnonzero((times > 0) & (rows.weights > 0))):
            one = rows.take([started[np.argsort(times[started])[len(started) * 3 // 4]]])
            yield (
                partial(plots.plot_path, estimate, one, row=one.index[0]),
                "Heat map of one subject's probability of each level at each step",
                f"Where one subject probably was, given its totals: {one.describe_rows([0])}, "
                f"whose {time} is at the upper quartile. Darker is more probable.",
            )
    sampled = isinstance(estimate, PosteriorRecord)
    yield (
        partial(plots.plot_convergence, estimate),
        "Each chain's draws in order" if sampled else "Log-likelihood at each iteration",
        "Chains that have converged overlap, and show no trend."
        if sampled
        else "A run that has converged ends level. That does not rule out a better optimum.",
    )


def _figure(draw: Callable[..., Any], alt: str, caption: str) -> str:
    import matplotlib.style
    from matplotlib.figure import Figure

    # A bare Figure needs no backend. Text is left to the browser, whose fonts cover more scripts.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "rrdph"}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
        try:
            draw(ax=figure.subplots())
        except LimitError as error:
            return f"<p>{escape(f'{alt}: not drawn. {error}')}</p>"
        figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return (
        f'<figure><img alt="{escape(alt)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _list(items: list[str], kind: str) -> str:
    return f'<ul class="{kind}">\n{_cells("li", items)}</ul>'


def _facts(facts: dict[str, str]) -> str:
    rows = (f"<tr>{_cells('th', [k])}{_cells('td', [v])}</tr>\n" for k, v in facts.items())
    return f"<table>\n{''.join(rows)}</table>"


def _table(table: pd.DataFrame) -> str:
    cells = table.map(lambda x: tables.number(x) if isinstance(x, float) else x)
    cells = cells.loc[:, (cells != "").any()]
    names = [_HEADINGS.get(name, name) for name in cells]
    head = _cells("th", cells.index.names) + _cells("th", names, ' class="number"')
    rows = (
        f"<tr>{_cells('th', np.atleast_1d(key))}{_cells('td', row)}</tr>\n"
        for key, row in cells.iterrows()
    )
    return (
        f'<div class="scroll"><table class="numbers">\n<thead><tr>{head}</tr></thead>\n'
        f"<tbody>\n{''.join(rows)}</tbody></table></div>"
    )


def _cell(value: float, form: str) -> str:
    return "" if np.isnan(value) else form.format(value)


def _cells(tag: str, texts: Iterable[Any], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{escape(str(text))}</{tag}>" for text in texts)

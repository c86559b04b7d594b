"""A result as text, and as HTML for a notebook. All that may hold a user's text is escaped."""

import html
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rrdph_jax.analysis.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.analysis.intervals import why_no_mean
from rrdph_jax.inference.uncertainty import EXPLANATIONS
from rrdph_jax.results import report, tables
from rrdph_jax.results.wording import counted

_WIDTH = 100


def fit_text(fit: FitRecord) -> str:
    """See `print(fit)`."""
    lines = [
        *tables.model_lines(fit),
        f"Log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, "
        f"{counted(fit.n_params, 'parameter')}",
        textwrap.fill(f"{fit.method.upper()}: {fit.status}", _WIDTH),
    ]
    if not np.isfinite(fit.log_likelihood):
        return "\n".join(lines)
    starts = fit.optima.starts
    if starts.sum() > 1:
        others = f"; the next is {fit.optima.gap.iloc[1]:.2f} lower" if len(starts) > 1 else ""
        lines.append(f"{starts.iloc[0]} of {starts.sum()} starts reached this optimum{others}")
    heading, table = tables.shown_summary(fit)
    lines += ["", heading, _text(table)]
    reasons = dict.fromkeys(note for note in table.note if note)
    lines += [textwrap.fill(f"{note}: {EXPLANATIONS[note]}", _WIDTH) for note in reasons]
    return "\n".join([*lines, *_level_lines(fit)])


def posterior_text(posterior: PosteriorRecord) -> str:
    """See `print(posterior)`."""
    chains, draws = posterior.diverging.shape
    heading, table = tables.shown_summary(posterior)
    lines = [
        *tables.model_lines(posterior),
        f"NUTS, {counted(chains, 'chain')} of {draws:,} draws, {posterior.divergences} divergent: "
        + posterior.status,
        *(textwrap.fill(caution, _WIDTH) for caution in posterior.cautions),
        "",
        heading,
        _text(table),
        *_level_lines(posterior),
    ]
    return "\n".join(lines)


def _level_lines(estimate: FittedModel) -> list[str]:
    shown = tables.shown_meanings(estimate, "visit")
    lines = [line for heading, table in shown.items() for line in ("", heading, _text(table))]
    if estimate.tail_index <= 1:
        lines += ["", textwrap.fill(why_no_mean(estimate), _WIDTH)]
    return lines


def _text(table: pd.DataFrame) -> str:
    return tables.table_text(table.rename(columns={"lower": "2.5%", "upper": "97.5%"}))


_MOST_ROWS = 60
_HEADINGS = {"lower": "2.5%", "upper": "97.5%"}


def estimate_html(estimate: FittedModel) -> str:
    """The model, how it was estimated, and the tables of `print`."""
    lines = tables.model_lines(estimate)
    if not np.isfinite(estimate.theta).all():
        return as_html([lines[0], getattr(estimate, "status", "")], {})
    lines += [f"{name}: {text}" for name, text in report.estimation_facts(estimate).items()]
    lines += [why_no_mean(estimate)] if estimate.tail_index <= 1 else []
    heading, summary = tables.shown_summary(estimate)
    shown = {heading: summary} | tables.shown_meanings(estimate, "visit")
    return as_html(lines, {name: x.rename(columns=_HEADINGS) for name, x in shown.items()})


def as_html(lines: Iterable[str], shown: Mapping[str, pd.DataFrame]) -> str:
    """Lines of which the first is the title, and tables by their headings."""
    title, *rest = (html.escape(line.strip()) for line in lines)
    parts = [f"<p>{'<br>'.join([f'<strong>{title}</strong>', *rest])}</p>"]
    for heading, table in shown.items():
        cells = tables.cells(table).to_html(escape=True, border=0, max_rows=_MOST_ROWS)
        parts.append(f"<p><em>{html.escape(heading)}</em></p>{cells}")
    # These classes keep a notebook from taking dollar signs for mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

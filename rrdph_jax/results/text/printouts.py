"""A result as text, and as HTML for a notebook. All that may hold a user's text is escaped."""

import html
import textwrap
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rrdph_jax.analysis import FitRecord, FittedModel, PosteriorRecord, alike_levels, why_no_mean
from rrdph_jax.inference import EXPLANATIONS
from rrdph_jax.results.text import tables
from rrdph_jax.results.text.wording import counted

WIDTH = 100
_MOST_ROWS = 60


def fit_text(fit: FitRecord, misfits: list[str]) -> str:
    """The printout of a fit: the model, the scores, the search and the tables."""
    lines = [
        *tables.model_lines(fit),
        f"Log-likelihood {fit.log_likelihood:.2f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, "
        f"{_parameters(fit)}",
        textwrap.fill(f"{fit.method.upper()}: {fit.status}", WIDTH),
    ]
    if not np.isfinite(fit.log_likelihood):
        return "\n".join(lines)
    if fit.family.groups:
        lines.insert(
            -1, f"With the group effects integrated out, {fit.marginal_log_likelihood:.2f}"
        )
    starts = fit.optima.starts
    if starts.sum() > 1:
        others = f"; the next is {fit.optima.gap.iloc[1]:.2f} lower" if len(starts) > 1 else ""
        lines.append(f"{starts.iloc[0]} of {starts.sum()} starts reached this optimum{others}")
    return "\n".join(lines + _table_lines(fit, misfits))


def posterior_text(posterior: PosteriorRecord, misfits: list[str]) -> str:
    """The printout of a posterior: the model, the sampler's diagnostics and the tables."""
    run = f"NUTS, {_sample_size(posterior)}, {posterior.divergences} divergent: {posterior.status}"
    cautions = [textwrap.fill(caution, WIDTH) for caution in posterior.cautions]
    lines = [*tables.model_lines(posterior), run, *cautions]
    return "\n".join(lines + _table_lines(posterior, misfits))


def _parameters(fit: FitRecord) -> str:
    return counted(round(fit.n_params, 1), "effective " * bool(fit.family.groups) + "parameter")


def _sample_size(posterior: PosteriorRecord) -> str:
    chains, draws = posterior.diverging.shape
    return f"{counted(chains, 'chain')} of {draws:,} draws"


def _table_lines(estimate: FittedModel, misfits: list[str]) -> list[str]:
    """The tables under their headings. What the summary's notes mean is said below it."""
    (heading, summary), *others = tables.shown_tables(estimate, "visit").items()
    lines = ["", heading, tables.table_text(summary)]
    notes = dict.fromkeys(note for note in summary.get("note", ()) if note)
    lines += [textwrap.fill(f"{note}: {EXPLANATIONS[note]}", WIDTH) for note in notes]
    for heading, table in others:
        lines += ["", heading, tables.table_text(table)]
    remarks = [*_remarks(estimate), *misfits]
    return lines + [line for x in remarks for line in ("", textwrap.fill(x, WIDTH))]


def _remarks(estimate: FittedModel) -> list[str]:
    each = ((alike_levels(x), why_no_mean(x) * (x.tail_index <= 1)) for x in estimate.focuses)
    return [remark for remarks in each for remark in remarks if remark]


def estimation_facts(fit: FittedModel) -> dict[str, str]:
    """How a fit or a posterior was found, as the named texts of a notebook and a report."""
    if isinstance(fit, PosteriorRecord):
        centre = "its heaviest mode's mean" if fit.has_several_modes else "the mean"
        return {
            "Method": f"Bayesian, {_sample_size(fit)}",
            "Status": fit.status,
            "Divergent draws": f"{fit.divergences:,}",
            f"Log-likelihood at {centre}": f"{fit.log_likelihood:,.2f}",
        }
    assert isinstance(fit, FitRecord)
    starts = fit.optima.starts
    penalised = "penalised " if fit.penalty else ""
    return {
        "Method": f"{penalised}maximum likelihood, by {'EM' if fit.method == 'em' else 'L-BFGS'}",
        # The rest of the status names parameters, and the warnings do that.
        "Status": fit.status.partition(";")[0],
        "Log-likelihood": f"{fit.log_likelihood:,.2f}",
        "AIC, BIC": f"{fit.aic:,.2f}; {fit.bic:,.2f} ({_parameters(fit)})",
        "Starts that reached this optimum": f"{starts.iloc[0]} of {starts.sum()}",
    }


def estimate_html(estimate: FittedModel, misfits: list[str]) -> str:
    """The model, how it was estimated, and the tables of `print`."""
    lines = tables.model_lines(estimate)
    if not np.isfinite(estimate.theta).all():
        return as_html([lines[0], getattr(estimate, "status", "")], {})
    lines += [f"{name}: {text}" for name, text in estimation_facts(estimate).items()]
    lines += [*_remarks(estimate), *misfits]
    return as_html(lines, tables.shown_tables(estimate, "visit"))


def as_html(lines: Iterable[str], shown: Mapping[str, pd.DataFrame]) -> str:
    """Lines of which the first is the title, and tables by their headings."""
    title, *rest = (html.escape(line.strip()) for line in lines)
    parts = [f"<p>{'<br>'.join([f'<strong>{title}</strong>', *rest])}</p>"]
    for heading, table in shown.items():
        cells = tables.cells(table).to_html(escape=True, border=0, max_rows=_MOST_ROWS)
        parts.append(f"<p><em>{html.escape(heading)}</em></p>{cells}")
    # These classes keep a notebook from taking dollar signs for mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

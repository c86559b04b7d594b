"""A fit or a posterior as text."""

import textwrap

import numpy as np
import pandas as pd

from rrdph_jax.inference.mle.uncertainty import EXPLANATIONS
from rrdph_jax.prediction.fitted import FitRecord, FittedModel, PosteriorRecord
from rrdph_jax.prediction.heavy_tails import why_no_mean
from rrdph_jax.reporting import tables
from rrdph_jax.reporting.numbers import counted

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

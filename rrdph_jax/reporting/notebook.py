"""Results as HTML, for a notebook. All that may hold a user's text is escaped."""

import html
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rrdph_jax.prediction.fitted import FittedModel
from rrdph_jax.prediction.heavy_tails import why_no_mean
from rrdph_jax.reporting import facts, tables

_MOST_ROWS = 60
_HEADINGS = {"lower": "2.5%", "upper": "97.5%"}


def estimate_html(estimate: FittedModel) -> str:
    """The model, how it was estimated, and the tables of `print`."""
    lines = tables.model_lines(estimate)
    if not np.isfinite(estimate.theta).all():
        return as_html([lines[0], getattr(estimate, "status", "")], {})
    lines += [f"{name}: {text}" for name, text in facts.estimation_facts(estimate).items()]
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

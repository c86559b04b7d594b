"""Several fits as text. A single fit or posterior prints itself."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from rrdph_jax.cli.terminal import reword_status
from rrdph_jax.results.batch import Batch
from rrdph_jax.results.fit import Fit


def of_comparison(table: pd.DataFrame, best: Fit) -> str:
    """The table of `compare`, then the best fit."""
    n = best.model.n_states
    heading = f"Best by AIC: {n} level{'s' * (n > 1)}"
    if n == table.n_states.max():
        heading += ". That is the most that was tried, so more may fit better."
    return "\n\n".join([_text(table.drop(columns="model")), heading, str(best)])


def of_groups(column: Hashable, batch: Batch) -> str:
    """Each group's fit, then a line for each."""
    parts = []
    for label, fit in zip(batch.labels, batch, strict=True):
        has_result = np.isfinite(fit.log_likelihood)
        parts.append(f"== {column} = {label} ==\n{fit if has_result else fit.status}")
    overview = {
        "group": batch.labels,
        "n_obs": [f"{fit.n_obs:,.10g}" if fit.n_obs else "" for fit in batch],
        "log_likelihood": batch.log_likelihood,
        "status": [_first_clause(status) for status in batch.status],
    }
    return "\n\n".join([*parts, f"== All groups ==\n{_text(pd.DataFrame(overview))}"])


def _first_clause(status: str) -> str:
    return reword_status(re.split("[:;]", status)[0])


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.2f}".format, na_rep="")

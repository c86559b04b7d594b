"""The warnings of a report: unused rows, doubts about the estimation, and signs of a bad fit."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr

from rrdph_jax.analysis import FitRecord, FittedModel, PosteriorRecord, why_no_mean
from rrdph_jax.data import Observations, listing
from rrdph_jax.inference import EXACT_TOTALS, EXPLANATIONS, FIXED
from rrdph_jax.results.text import outcome_name, shown_parameter

# A misfit is reported when chance would give it this rarely, and it is also large enough to matter.
_RARE = 1e-3
_LEAST_GAP = 0.04
_LEAST_FAR = 0.01
_ENOUGH_STARTS = 3


def cautions(estimate: FittedModel, rows: Observations) -> list[str]:
    """What the data's reading and the estimation give cause to doubt."""
    found = _unused_rows(rows)
    if isinstance(estimate, FitRecord):
        found += fit_cautions(estimate)
    if isinstance(estimate, PosteriorRecord):
        found += _posterior_cautions(estimate)
    return found + [why_no_mean(x) for x in estimate.focuses if x.tail_index <= 1]


def _posterior_cautions(posterior: PosteriorRecord) -> list[str]:
    if posterior.converged:
        return posterior.cautions
    others = [caution for caution in posterior.cautions if posterior.status not in caution]
    return [f"The sample is {posterior.status}.", *others]


def fit_cautions(fit: FitRecord) -> list[str]:
    """What a fit's search and its estimates give cause to doubt."""
    found = []
    if not fit.converged:
        found.append(f"The fit {fit.status.partition(';')[0]}. Do not rely on these estimates.")

    if fit.not_tried:
        found.append(
            "The search for a model was cut short, so a better one may exist. It did not finish: "
            f"{'; '.join(fit.not_tried)}."
        )

    if fit.has_exact_totals:
        found.append(EXACT_TOTALS)

    names = defaultdict(list)
    for label, note in fit.notes.items():
        if note != FIXED:
            names[note].append(shown_parameter(fit.model, *label))
    for note, listed in names.items():
        found.append(f"{note[0].upper()}{note[1:]}: {listing(listed, 8)}; {EXPLANATIONS[note]}.")

    best = fit.optima.starts.iloc[0]
    tried = fit.optima.starts.sum()
    advice = "so a better optimum may exist. Fit again with more starts."
    if tried == 1:
        found.append(f"Only one start was run, {advice}")
    elif best < min(_ENOUGH_STARTS, tried):
        found.append(f"Only {best} of {tried} starts got here, {advice}")
    return found


def _unused_rows(rows: Observations) -> list[str]:
    source = rows.source_rows
    unused = np.setdiff1d(np.arange(len(source.numbers)), rows.stretches.source_positions)
    at_zero = np.isin(unused, [] if rows.zero_rows is None else rows.zero_rows.source_positions)
    or_empty = "" if rows.readings is None else ", for covering no step"
    reasons = {
        "Set aside, because the time is 0": unused[at_zero],
        f"Left out, for a missing value{or_empty} or by selection": unused[~at_zero],
    }
    return [
        f"{reason}: {len(places):,} of {len(source.numbers):,} rows, "
        f"namely {source.describe(places)}."
        for reason, places in reasons.items()
        if len(places)
    ]


def impossible_rows(rows: Observations, doubtful: np.ndarray) -> list[str]:
    """A statement on the rows whose residuals are only bounds, if there are any."""
    if not doubtful.any():
        return []
    return [
        f"Impossible or extremely unlikely under the model: {rows.describe_rows(doubtful)}. "
        "The plot of residuals understates or omits them."
    ]


def misfits(
    residuals: pd.DataFrame, columns: dict[str, Any], n_obs: float, known: Sequence[str] = ()
) -> list[str]:
    """A statement for each outcome whose residuals are far from normal, unless one is `known`."""
    # Rows that weigh less than 1 have a residual each, but are less evidence than that.
    weight = min(n_obs / len(residuals), 1)
    found = []
    for role in residuals:
        values = residuals[role].dropna().to_numpy()
        badly = f"The model fits {outcome_name(role, columns)} badly"
        if any(text.startswith(badly) for text in known):
            continue
        if len(values) and (signs := _departures(values, max(round(weight * len(values)), 1))):
            found.append(
                f"{badly}. Its residuals should be standard normal, but {', and '.join(signs)}."
            )
    return found


def _departures(values: np.ndarray, n: int) -> list[str]:
    """How values that stand for n subjects differ from standard normal ones."""
    signs = []
    observed_shares = (np.arange(len(values)) + 0.5) / len(values)
    gap = np.abs(ndtr(np.sort(values)) - observed_shares).max()
    # The Dvoretzky-Kiefer-Wolfowitz bound.
    chance_of_gap = 2 * np.exp(-2 * n * gap**2)
    if gap > _LEAST_GAP and chance_of_gap < _RARE:
        signs.append(f"their distribution is up to {gap * 100:.0f} percentage points off")

    far = np.mean(np.abs(values) > 3)
    chance_of_so_many = bdtrc(round(far * n) - 1, n, 2 * ndtr(-3))
    if far > _LEAST_FAR and chance_of_so_many < _RARE:
        signs.append(f"{far:.1%} of them lie beyond ±3, where 0.3% should")
    return signs

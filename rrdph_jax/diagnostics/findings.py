"""Reasons for caution, in plain text."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr

from rrdph_jax.data.messages import listing
from rrdph_jax.data.observations import Observations
from rrdph_jax.inference.mle.uncertainty import EXPLANATIONS, FIXED
from rrdph_jax.prediction.fitted import FitRecord, FittedModel

# A misfit is reported when chance would give it this rarely, and it is also large enough to matter.
_RARE = 1e-3
_LEAST_GAP = 0.04
_LEAST_FAR = 0.01


def cautions(estimate: FittedModel, rows: Observations) -> list[str]:
    """What the data's reading and the estimation give cause to doubt."""
    found = _unused_rows(rows)
    if not isinstance(estimate, FitRecord):
        unreliable = [f"The sample is {estimate.status}."] * (not estimate.converged)
        return found + unreliable + [c for c in estimate.cautions if estimate.status not in c]
    if not estimate.converged:
        found.append(f"The fit {estimate.status.split(';')[0]}. Do not rely on these estimates.")
    notes = estimate.notes
    for note in dict.fromkeys(notes.values()):
        names = [f"{block} [{term}]" for (block, term), x in notes.items() if x == note]
        if note != FIXED:
            found.append(f"{note[0].upper()}{note[1:]}: {listing(names, 8)}; {EXPLANATIONS[note]}.")
    best, tried = estimate.optima.starts.iloc[0], estimate.optima.starts.sum()
    if best < 3 and (best < tried or tried == 1):
        how = "Only one start was run" if tried == 1 else f"Only {best} of {tried} starts got here"
        found.append(f"{how}, so a better optimum may exist. Fit again with more starts.")
    return found


def _unused_rows(rows: Observations) -> list[str]:
    source, found = rows.source_rows, []
    unused = np.setdiff1d(np.arange(len(source.numbers)), rows.source_positions)
    zero = np.intersect1d(unused, [] if rows.zero_rows is None else rows.zero_rows.source_positions)
    reasons = {
        "Set aside, because the time is 0": zero.astype(int),
        "Left out, for a missing value or by selection": np.setdiff1d(unused, zero),
    }
    for reason, places in reasons.items():
        if len(places):
            count = f"{len(places):,} of {len(source.numbers):,} rows"
            found.append(f"{reason}: {count}, namely {source.describe(places)}.")
    return found


def misfits(residuals: pd.DataFrame, columns: dict[str, Any], n_obs: float) -> list[str]:
    """A statement for each outcome whose residuals are clearly not standard normal."""
    found = []
    for role in ("time", "reward"):
        values = np.sort(residuals[role].dropna())
        if not len(values):
            continue
        n = max(round(len(values) * min(n_obs / len(residuals), 1)), 1)
        middles = (np.arange(len(values)) + 0.5) / len(values)
        gap, far = np.abs(ndtr(values) - middles).max(), np.mean(np.abs(values) > 3)
        signs = []
        # The Dvoretzky-Kiefer-Wolfowitz bound.
        if gap > _LEAST_GAP and 2 * np.exp(-2 * n * gap**2) < _RARE:
            signs.append(f"their distribution is up to {gap * 100:.0f} percentage points off")
        if far > _LEAST_FAR and bdtrc(round(far * n) - 1, n, 2 * ndtr(-3)) < _RARE:
            signs.append(f"{far:.1%} of them lie beyond ±3, where 0.3% should")
        if signs:
            found.append(
                f"The model fits {columns[role]} badly. Its residuals should be standard normal, "
                f"but {', and '.join(signs)}. Intervals and predictions assume that the model is "
                "right, so they may mislead."
            )
    return found

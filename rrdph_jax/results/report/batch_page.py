"""The fits of a batch side by side, as one HTML page."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rrdph_jax.analysis import FitRecord, subjects
from rrdph_jax.results.check import misfits_of
from rrdph_jax.results.forecast import Forecast
from rrdph_jax.results.report import findings
from rrdph_jax.results.report.outlook import Ahead, Group
from rrdph_jax.results.report.page import ReportWarnings, write_page
from rrdph_jax.results.storage import spare_data
from rrdph_jax.results.text import (
    amount,
    coefficients,
    counted,
    shown_parameter,
    tables,
)
from rrdph_jax.support import in_float64, quietly

_MOST_PICTURES = 36


@in_float64
def write_batch_report(
    fits: Mapping[str, FitRecord],
    path: str | os.PathLike[str],
    data: Mapping[str, Any],
    forecast: Forecast | None,
) -> ReportWarnings:
    """`fits` and `data` go by the groups' names. A fit without data shows its own rows."""
    sound = {name: fit for name, fit in fits.items() if np.isfinite(fit.theta).all()}
    misfits: list[str] = []
    groups: list[Group] = []
    cautions = [f"For {name}, the fit {x.status}" for name, x in fits.items() if name not in sound]
    for name, fit in sound.items():
        misfits += [f"For {name}: {text}" for text in misfits_of(fit, data.get(name))]
        cautions += [f"For {name}: {text}" for text in findings.fit_cautions(fit)]
        if (given := data.get(name, fit.data)) is None:
            continue
        with quietly():
            rows = subjects.counting(subjects.rows_of(fit, given))
            spare_data(path, fit.data, rows)
            if rows.time is not None and rows.event.any() and len(groups) < _MOST_PICTURES:
                groups.append(Group.of(fit, rows, name))

    first = next(iter(sound.values()))
    rewards = [] if forecast is None else first.family.reward_names or [None]
    found, n_bad = ReportWarnings(misfits, cautions), sum(not x.converged for x in fits.values())
    verdicts = [f"{n_bad} of the {len(fits)} fits failed or have not converged."] * bool(n_bad)
    verdicts += ["The model misses the data of some groups. See the warnings."] * bool(misfits)
    write_page(
        "batch.html",
        path,
        title=counted(len(fits), "fit"),
        size=counted(sum(fit.n_obs for fit in fits.values()), "subject"),
        verdicts=verdicts,
        ahead=[Ahead.of(forecast.of_reward(x)) for x in rewards] if forecast else [],
        groups=groups,
        warnings=found,
        model_lines=tables.model_lines(first)[:-1],
        fits=pd.DataFrame(list(map(_facts, fits.values())), list(fits)),
        coefficients=pd.DataFrame(list(map(_coefficients, sound.values())), list(sound)).fillna(""),
    )
    return found


def _facts(fit: FitRecord) -> dict[str, str]:
    return {
        "Subjects": f"{fit.n_obs:,.10g}",
        "Log-likelihood": f"{fit.log_likelihood:,.2f}".replace("nan", ""),
        "Status": fit.status.partition(";")[0].partition(":")[0],
    }


def _coefficients(fit: FitRecord) -> dict[Hashable, str]:
    return {
        shown_parameter(fit.model, *x.Index): x.note
        or f"{amount(x.estimate)} ± {amount(x.std_error, 2)}"
        for x in coefficients.summary(fit).itertuples()
    }

"""Held-out scores of two regressions, the paper's model and select_model's choice, on real data.

Set RRDPH_PARTS to the first words of some data sets' names to run only those. The search is timed
in sweeps if gcc is there.
"""

import os
import shutil
import time
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import rrdph_jax as rr
from experiments.benchmarks.sweep import Sweep
from experiments.common import Run, launch, panels, say
from experiments.comparisons.forecasts import forecast_errors
from experiments.comparisons.real_data import DATA_SETS, DataSet
from experiments.comparisons.regressions import TwoRegressions
from rrdph_jax.results.text.tables import title


def compare_on(data_set: DataSet, run: Run) -> tuple[dict[str, Any], pd.DataFrame]:
    """The scores, and each model's forecast errors."""
    kept, held_out = data_set.split()
    has_ceiling = all((rows.reward <= rows.time).all() for rows in (kept, held_out))
    rival = TwoRegressions(kept, data_set.covariates, has_ceiling)
    narrow = {"n_states": 2} if run.quick else {}
    began = time.perf_counter()
    data = rr.read_observations(kept, event="event")
    choice = rr.select_model(data, data_set.covariates, **narrow)
    seconds = time.perf_counter() - began
    print(choice, choice.best, sep="\n\n", flush=True)
    models = {
        "regressions": rival,
        "paper": choice.fits[choice.table.is_paper.idxmax()],
        "chosen": choice.best,
    }

    logs = pd.DataFrame({name: model.log_prob(held_out) for name, model in models.items()})
    scores: dict[str, Any] = {"rows": len(kept), "regressions": logs.regressions.mean()}
    for name in ("paper", "chosen"):
        leads = logs[name] - logs.regressions
        scores |= {f"{name}_lead": leads.mean(), f"{name}_error": leads.sem()}
    scores |= {"candidates": len(choice.table), "seconds": seconds}
    if shutil.which("gcc") and not run.quick:
        scores["sweeps"] = seconds / Sweep().seconds()
    scores["model"] = title(choice.best.model)
    cut = int(kept.time[kept.event == 1].median())
    task = held_out, data_set.covariates, cut, run.size(1000, 200)
    errors = {name: forecast_errors(model, *task) for name, model in models.items()}
    return scores, pd.DataFrame.from_dict(errors, orient="index")


def plot(table: pd.DataFrame) -> Figure:
    table = table.sort_values("chosen_lead")
    figure, axes = panels(1, 2, height=3.8)
    titles = {"paper": "The paper's model", "chosen": "The choice of select_model"}
    for ax, (name, heading) in zip(axes, titles.items(), strict=True):
        leads, errors = table[f"{name}_lead"], 2 * table[f"{name}_error"]
        ax.axvline(0, color="0.4", lw=1)
        ax.errorbar(leads, np.arange(len(table)), xerr=errors, fmt="o")
        ax.set(title=heading, xlabel="Lead over two regressions, in nats a held-out row")
        ax.set_yticks(np.arange(len(table)), table.index if ax is axes[0] else [""] * len(table))
    figure.suptitle(
        "To the right of the line the IEM predicts better. Bars are two standard errors."
    )
    return figure


def main(run: Run) -> None:
    parts = os.environ.get("RRDPH_PARTS", "").split()
    names = [name for name in DATA_SETS if not parts or name.split()[0] in parts]
    scores = {}
    forecasts = {}
    for name in names[: run.size(len(names), 1)]:
        say(name)
        if not run.quick:
            jax.clear_caches()
        scores[name], forecasts[name] = compare_on(DATA_SETS[name], run)
        table = pd.DataFrame.from_dict(scores, orient="index")
        run.table("comparison", table)
        run.table("comparison_forecasts", pd.concat(forecasts))
    run.figure("comparison", plot(table))


if __name__ == "__main__":
    launch(main)

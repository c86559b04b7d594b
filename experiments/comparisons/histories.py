"""Forecasts and hidden paths from histories, against gradient boosting on five real panels.

`select_model` sees two thirds of each panel's subjects: every reading, or totals alone. The second
winner is also fitted with a tenth of the subjects itemised. Each fit forecasts the held-out third
from their readings so far, and spreads their totals over their lives.
"""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.benchmarks.sweep import Sweep
from experiments.common import Run, launch, say
from experiments.comparisons import backtest
from rrdph_jax.inference.uncertainty.standard_errors import BOUNDARY, Uncertainty
from rrdph_jax.results.text.tables import title

# What a fit saw, the fit, and the sweeps that its search took.
Fitted = tuple[str, rr.Fit, float]


def read(table: pd.DataFrame, subject: str = "id") -> rr.Observations:
    """A table of readings."""
    return rr.read_observations(table, event="event", subject=subject)


def as_seen(panel: pd.DataFrame, share: float) -> rr.Observations:
    """The panel with this share of its subjects as they are, and the others as totals."""
    totals = backtest.totals(panel)
    itemised = np.random.default_rng(1).permutation(totals.id)[: int(share * len(totals))]
    return read(pd.concat([panel[panel.id.isin(itemised)], totals[~totals.id.isin(itemised)]]))


def scores(fit: rr.Fit, held_out: pd.DataFrame, boosting: pd.DataFrame) -> dict[str, Any]:
    """The deviances over boosting's, the skill of the paths, and the spread of the residuals."""
    origins = backtest.origins(held_out)
    so_far = read(backtest.pasts(held_out, origins), "origin")
    ahead = fit.forecast(so_far, backtest.HORIZON, draws=0).subjects.loc[origins.index]
    ours = backtest.deviances(origins, ahead.end_probability, ahead.expected_reward)
    share, error = backtest.ratio(ours, boosting, origins)
    lives = backtest.totals(held_out).query(f"time >= {backtest.SHORTEST} and reward > 0")
    guess = fit.reward_path(lives)
    real = held_out.set_index(["id", "time"]).reward.loc[guess.index]
    return {
        **share,
        **error.add_suffix(" SE"),
        "scored": len(lives),
        "skill": backtest.skill(guess, real),
        "real thirds": backtest.by_third(real),
        "thirds": backtest.by_third(guess),
        "residual SD": rr.quantile_residuals(fit, read(held_out)).reward.std(),
    }


def searched(run: Run, data: rr.Observations, covariates: list[str]) -> tuple[rr.Fit, float]:
    """The winner of a search, and the search's time in sweeps."""
    sweep = Sweep()
    before, began = sweep.seconds(), time.perf_counter()
    if run.quick:
        fit = rr.fit(rr.IEM(3, law="bernoulli", initial="free"), data, starts=4, progress=False)
    else:
        fit = rr.select_model(data, covariates, progress=False).best
    return fit, (time.perf_counter() - began) / np.mean([before, sweep.seconds()])


def from_histories(run: Run, train: pd.DataFrame, covariates: list[str]) -> Iterator[Fitted]:
    """The model that every reading leads to."""
    yield "histories", *searched(run, read(train), covariates)


def from_totals(run: Run, train: pd.DataFrame, covariates: list[str]) -> Iterator[Fitted]:
    """The model that totals lead to, and the same model fitted with a tenth itemised."""
    fit, sweeps = searched(run, as_seen(train, 0), covariates)
    yield "totals", fit, sweeps
    if not run.quick:
        options = {"init": fit.params, "starts": 3, "penalty": True, "progress": False}
        yield "a tenth itemised", rr.fit(fit.model, as_seen(train, 0.1), **options), np.nan


def as_certain(fit: rr.Fit) -> rr.Fit:
    """Only the estimates are scored, so no time need go on intervals or on other fits."""
    nothing = np.zeros((0, 0))
    known = Uncertainty(np.zeros((len(fit.theta), 0)), nothing, {BOUNDARY: nothing})
    alone = {"optima": fit.optima[:1], "candidates": ()}
    return dataclasses.replace(fit, structure=known, information=lambda: nothing, **alone)


def compare(run: Run, name: str, *sources: Callable[..., Iterator[Fitted]]) -> dict[str, Any]:
    """One panel's rows of the table."""
    panel, rows = backtest.PANELS[name], {}
    train, held_out = panel.split()
    boosting = backtest.boosted(train, backtest.origins(held_out), panel.covariates)
    for kind, fit, sweeps in (
        x for source in sources for x in source(run, train, panel.covariates)
    ):
        found = scores(as_certain(fit), held_out, boosting)
        rows[f"{name}: {kind}"] = row = found | {"sweeps": sweeps, "model": title(fit.model)}
        say(f"{name}: {kind}: {row}")
    return rows


def main(run: Run) -> None:
    rows = {}
    with warnings.catch_warnings(action="ignore"):
        for name in list(backtest.PANELS)[: run.size(len(backtest.PANELS), 1)]:
            rows |= compare(run, name, from_histories, from_totals)
    run.table("histories", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)

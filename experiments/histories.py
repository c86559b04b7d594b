"""Forecasts and hidden paths from histories, against gradient boosting on five real panels.

`select_model` sees two thirds of each panel's subjects: every reading of all, those of a tenth and
the totals of the rest, or totals alone. Each winner forecasts the held-out subjects from their
readings so far, and spreads their totals over their lives.
"""

import dataclasses
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import backtest
import rrdph_jax as rr
from common import Run, launch, say
from rrdph_jax.results.tables import title
from sweep import Sweep

# One subject in so many is itemised.
ITEMISED = {"histories": 1, "a tenth itemised": 10, "totals": np.inf}


def read(table: pd.DataFrame, subject: str = "id") -> rr.Observations:
    """A table of readings."""
    return rr.read_observations(table, event="event", subject=subject)


def as_seen(panel: pd.DataFrame, one_in: float) -> rr.Observations:
    """The panel with one subject in so many as it is, and the others as totals."""
    totals = backtest.totals(panel)
    itemised = np.random.default_rng(1).permutation(totals.id)[: int(len(totals) / one_in)]
    return read(pd.concat([panel[panel.id.isin(itemised)], totals[~totals.id.isin(itemised)]]))


def scores(fit: rr.Fit, held_out: pd.DataFrame, boosting: pd.DataFrame) -> dict[str, Any]:
    """The deviances over boosting's, the skill of the paths, and the spread of the residuals."""
    origins = backtest.origins(held_out)
    so_far = read(backtest.pasts(held_out, origins), "origin")
    ahead = fit.forecast(so_far, backtest.HORIZON, draws=0).subjects.loc[origins.index]
    ours = backtest.deviances(origins, ahead.end_probability, ahead.expected_reward)
    share, error = backtest.ratio(ours, boosting, origins)
    lives = backtest.totals(held_out).query(f"time >= {backtest.SHORTEST} and reward > 0")
    guess = fit.reward_path(lives.drop(columns="id"))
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


def compare(run: Run, panel: backtest.Panel, kind: str, sweep: Sweep) -> dict[str, Any]:
    """One row of the table."""
    train, held_out = panel.split()
    data, seconds = as_seen(train, ITEMISED[kind]), [sweep.seconds()]
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        if run.quick:
            fit = rr.fit(rr.IEM(3, law="bernoulli"), data, starts=4, progress=False)
        else:
            fit = rr.select_model(data, panel.covariates, progress=False).best
        sweeps = (time.perf_counter() - began) / np.mean([*seconds, sweep.seconds()])
        boosting = backtest.boosted(train, backtest.origins(held_out), panel.covariates)
        # Only the winner is scored, so its rivals need not be asked.
        winner = dataclasses.replace(fit, optima=fit.optima[:1], candidates=())
        found = scores(winner, held_out, boosting)
    return found | {"sweeps": round(sweeps), "model": title(fit.model)}


def main(run: Run) -> None:
    rows, sweep = {}, Sweep()
    for kind in ("histories", "totals") if run.quick else ITEMISED:
        for name, panel in list(backtest.PANELS.items())[: run.size(len(backtest.PANELS), 1)]:
            rows[f"{name}: {kind}"] = compare(run, panel, kind, sweep)
            say(f"{name}: {kind}: {rows[f'{name}: {kind}']}")
    run.table("histories", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    launch(main)

"""Hospital stays with their exit side, and injury claims that were seen only within a window."""

import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch, panels, say

OPTIONS = {"law": "gamma", "frailty": True, "initial": "free", "move_model": "free"}


def hospital(run: Run) -> None:
    table = pd.read_csv(inputs.find("hospital_charges.csv"))[:: run.size(1, 30)]
    table = table.assign(entry=2, grade=table.severity.round().clip(-1, 2))
    stays = rr.read_observations(table, reward="total", exit="exit", entry="entry")
    model = rr.IEM(4, "grade", "grade", reward_effects="grade", **OPTIONS)
    fit = rr.fit(model, stays, starts=run.size(8, 1), penalty=True)
    print(fit)
    grades = pd.DataFrame({"grade": [-1, 0, 1, 2]}, [-1, 0, 1, 2])
    curves = fit.predict_survival(grades, [2, 30, 10_000], exits=True, level=None)
    at_entry = curves.xs(2, level="time")
    died = curves.top_incidence.unstack().sub(at_entry.top_incidence, axis=0)
    shares = died.div(at_entry.survival, axis=0).drop(columns=2).add_prefix("dead by day ")
    observed = (table.exit == "top").groupby(table.grade).mean()
    run.table("hospital", shares.assign(observed=observed))
    figure, (ax,) = panels(1, 1, height=3.8)
    rr.plot_incidence(fit, ax=ax)
    ax.set(xlabel="Days in hospital", title="Death (top) and discharge (bottom)")
    run.figure("hospital_incidence", figure)


def injuries(run: Run) -> None:
    table = pd.read_csv(inputs.find("injury_claims.csv"))[:: run.size(1, 30)]
    model = rr.IEM(4, "legal", "legal", reward_effects="legal", **OPTIONS)
    windows = {"ignored": {}, "declared": {"entry": "entry", "deadline": "deadline"}}
    forecasts = {}
    for name in list(windows)[run.size(0, 1) :]:
        claims = rr.read_observations(table, reward="total", **windows[name])
        fit = rr.fit(model, claims, starts=run.size(8, 1), penalty=True)
        print(fit, rr.quantile_residuals(fit).agg(["mean", "std"]), sep="\n")
        forecasts[name] = fit.predict({"legal": [0, 1]}, quantiles=[0.5])
    run.table("injuries", pd.concat(forecasts))


def main(run: Run) -> None:
    for study in (hospital, injuries):
        say(study.__name__)
        study(run)


if __name__ == "__main__":
    launch(main)

"""How well the IEM fits both real data sets, and AIC over the number of levels."""

import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch, panels, say


def assess(run: Run, name: str, data: rr.Observations, covariate: str) -> None:
    fits = {}
    for n_states in range(2, run.size(8, 3)):
        say(f"{name}: {n_states} levels")
        model = rr.IEM(n_states, covariate, covariate)
        fits[n_states] = rr.fit(model, data, starts=1 if run.quick else None)
    scores = rr.compare(fits).drop(columns="model").sort_index()
    scores["starts_at_best"] = [fit.optima.starts[0] for fit in fits.values()]
    run.table(f"{name}_aic", scores)

    best = fits[scores.aic.idxmin()]
    residuals = rr.quantile_residuals(best)
    run.table(f"{name}_residuals", pd.DataFrame({"mean": residuals.mean(), "sd": residuals.std()}))
    figure, axes = panels(2, 2, height=3.2)
    rr.plot_survival(best, ax=axes[0])
    rr.plot_rewards(best, ax=axes[1])
    rr.plot_residuals(best, ax=axes[2])
    axes[3].plot(scores.delta_aic, "o-")
    axes[3].set(
        title="Model size", xlabel="Levels", ylabel="AIC above the lowest", xticks=list(fits)
    )
    figure.suptitle(
        f"{name.capitalize()}: the best IEM with free rewards, of {best.model.n_states} levels"
    )
    run.figure(f"{name}_fit", figure)


def main(run: Run) -> None:
    telco = inputs.telco()[:: run.size(1, 40)].rename(
        columns={"time": "months", "reward": "dollars"}
    )
    assess(run, "telco", rr.read_observations(telco, "months", "dollars", "event"), "long_contract")
    brecke = inputs.brecke()[:: run.size(1, 5)].rename(
        columns={"time": "months", "reward": "deaths"}
    )
    assess(run, "brecke", rr.read_observations(brecke, "months", "deaths"), "actors")


if __name__ == "__main__":
    launch(main)

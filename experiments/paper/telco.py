"""The Telco customers: the paper's analysis, and then one that knows most have not left."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch, panels, say
from experiments.paper import reported

CONTRACTS = pd.DataFrame({"long_contract": [0, 1]}, ["month to month", "one or two years"])


def main(run: Run) -> None:
    table, starts = inputs.telco()[:: run.size(1, 40)], 1 if run.quick else None
    censored, table = rr.read_observations(table), table.drop(columns="event")
    fits, published = {}, {}
    for kind in ("linear", "free"):
        say(f"{kind} rewards")
        model = rr.IEM(5, "1 + long_contract", "1 + long_contract", kind)
        published[kind] = reported.from_published(model, table, reported.TELCO[kind], starts=starts)
        fits[kind] = rr.fit(model, table, starts=starts)
        fits[f"{kind}, censored"] = rr.fit(model, censored, starts=starts)

    say("the free fit's local optimum nearest to the paper's")
    optima = fits["free"].optima
    distance = np.linalg.norm(
        optima.filter(regex="^inertia|^escal") - reported.TELCO["free"], axis=1
    )
    nearest = optima.iloc[distance.argmin()]
    start = {
        block: nearest.filter(regex=f"^{block}").to_numpy(float) for block in fits["free"].params
    }
    fits["free, nearest the paper"] = rr.fit(model, table, init=start)

    rows = {f"{kind}, the paper's": fit for kind, fit in published.items()} | fits
    run.table("telco", reported.coefficient_table(rows).sort_index())
    expected = {name: fit.predict(CONTRACTS) for name, fit in fits.items()}
    run.table("telco_expected", pd.concat(expected))

    figure, axes = panels(1, 2)
    shown = "linear", "free", "free, nearest the paper"
    reported.plot_rewards({name: fits[name] for name in shown}, axes, "dollars")
    figure.suptitle("Telco: charges by hidden level, with every tenure taken as ended")
    run.figure("telco_rewards", figure)

    figure, axes = panels(1, 2, height=3.8)
    titles = {"free": "Every tenure taken as ended", "free, censored": "Current customers censored"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        rr.plot_survival(fits[name], censored, by="long_contract", ax=ax)
        ax.set(title=title, xlabel="Tenure (months)", ylabel="Share still customers")
    axes[0].get_legend().remove()
    run.figure("telco_censoring", figure)


if __name__ == "__main__":
    launch(main)

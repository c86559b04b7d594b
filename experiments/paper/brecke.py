"""Brecke's conflicts, with unscaled fatalities: the paper's coefficients beside ours."""

import rrdph_jax as rr
from experiments import inputs
from experiments.common import Run, launch, panels, say
from experiments.paper import reported


def compare(run: Run, name: str, coarsest: str) -> dict[str, rr.Fit]:
    """Write the table for one preparation of the catalog, and return our fits."""
    table, starts = inputs.brecke(coarsest)[:: run.size(1, 5)], 1 if run.quick else None
    fits, published = {}, {}
    for kind in ("linear", "free"):
        say(f"{len(table)} conflicts, {kind} rewards")
        model = rr.IEM(5, "1 + actors", "1 + actors", kind)
        fits[kind] = rr.fit(model, table, starts=starts)
        at_paper = reported.from_published(model, table, reported.BRECKE[kind], starts=starts)
        published[f"{kind}, the paper's"] = at_paper
    run.table(name, reported.coefficient_table(published | fits).sort_index())
    return fits


def main(run: Run) -> None:
    fits = compare(run, "brecke", "months")
    if not run.quick:
        compare(run, "brecke_years", "years")
        compare(run, "brecke_days", "days")

    figure, axes = panels(1, 2)
    reported.plot_rewards(fits, axes, "military deaths")
    figure.suptitle("Conflicts before 1900: deaths by hidden level")
    run.figure("brecke_rewards", figure)


if __name__ == "__main__":
    launch(main)

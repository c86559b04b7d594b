"""The errors of EM on the two toy chains. The paper gives no b or q for the geometric one."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, panels, say


def bernoulli_toy(b: float, p: float, q: float) -> rr.RRDPH:
    """A leads to B and then D with probability b, or else to C. A and B pay 1; C and D may."""
    transition = [[0, b, 1 - b, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]]
    return rr.RRDPH([1, 0, 0, 0], transition, rr.Bernoulli([1, 1, p, q]))


def geometric_toy(b: float, q: float) -> rr.RRDPH:
    """A leads to B with probability b, or else to C. Only C pays."""
    return rr.RRDPH([1, 0, 0], [[0, b, 1 - b], [0, 0, 0], [0, 0, 0]], rr.Geometric([1, 1, q]))


STUDIES = {
    "Bernoulli": (bernoulli_toy, {"b": 0.5, "p": 0.6, "q": 0.3}),
    "Geometric": (geometric_toy, {"b": 0.5, "q": 0.6}),
}


def main(run: Run) -> None:
    figure, axes = panels(1, 2)
    count, tables = run.size(200, 4), {}
    for ax, (name, (toy, truth)) in zip(axes, STUDIES.items(), strict=True):
        say(f"{name} toy: {count} replicates")
        datasets = [rr.simulate(toy(**truth), None, 1000, seed) for seed in range(count)]
        # Zeros and ones in the start stay as they are, so the start also gives the structure.
        params = rr.fit_many(toy(*[0.4] * len(truth)), datasets, method="em").params
        estimates = np.column_stack([params["transition"][:, 0, 1], params["reward"][:, 2:]])
        errors = pd.DataFrame(estimates, columns=list(truth)) - pd.Series(truth)
        tables[name] = pd.DataFrame({"truth": truth, "bias": errors.mean(), "sd": errors.std()})
        ax.boxplot(errors, tick_labels=[f"{key} = {value}" for key, value in truth.items()])
        ax.axhline(0, color="C3", lw=1)
        ax.set(xlabel="Branching (b) and reward probabilities", ylabel="Estimate minus truth")
        ax.set_title(f"{name} toy, {count} fits of 1,000 draws")
    run.table("toys", pd.concat(tables))
    run.figure("toys", figure)


if __name__ == "__main__":
    launch(main)

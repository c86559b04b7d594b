"""The total reward of the geometric toy, when state C pays a random amount or its fixed mean."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from experiments.common import Run, launch, panels


def main(run: Run) -> None:
    # A leads to B or C. A pays nothing, B pays 1, and C pays a geometric amount with mean 3.
    transition = [[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]]
    expanded = rr.RRDPH([1, 0, 0], transition, rr.Geometric([1, 1, 0.25])).to_mdph()
    # The expansion has A, B and C, and then for each a state that counts its geometric units.
    chain = rr.DPH(expanded.initial, expanded.transition, exit=expanded.exit)
    laws = {
        "random reward": chain.reward_transform([0, 1, 0, 0, 0, 1]),
        "fixed reward": chain.reward_transform([0, 1, 3, 0, 0, 0]),
    }
    totals = np.arange(16)
    table = pd.DataFrame({name: law.prob(totals) for name, law in laws.items()})
    run.table("random_against_fixed", table.rename_axis("total"))

    figure, (ax,) = panels(1, 1)
    for (name, law), shift in zip(laws.items(), (-0.2, 0.2), strict=True):
        label = f"{name}: mean {law.mean():.0f}, variance {law.variance():.0f}"
        ax.bar(totals + shift, table[name], 0.4, label=label)
    ax.set(xlabel="Total reward", ylabel="Probability", xticks=totals[::3])
    ax.set_title("Half pay 1; half pay 3, or 3 on average")
    ax.legend(fontsize="small")
    run.figure("random_against_fixed", figure)


if __name__ == "__main__":
    launch(main)

"""Write the simulated table of subscribers that the package ships."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from rrdph_jax.models.iem_family import IEMFamily
from rrdph_jax.models.simulate import draw_subjects

MODEL = rr.IEM(3, "Plan", "Plan", law="gamma", reward_effects="log(Fee)", frailty=True)
TRUTH = {
    "inertia": [1.9, -1.0],
    "escalation": [1.0, -0.7],
    "reward": np.log([0.5, 2.0]),
    "reward_effects": [1.0],
    "dispersion": [-2.5],
    "frailty": [-3.5],
}


def subscribers(n: int = 800) -> pd.DataFrame:
    """They joined evenly over four years, so many have yet to cancel."""
    rng = np.random.default_rng(0)
    plans = rng.choice(["Annual", "Monthly"], n, p=[0.4, 0.6])
    table = pd.DataFrame({"Plan": plans, "Fee": rng.choice([9, 19, 29, 49, 99], n)})
    family = IEMFamily.train(MODEL, table)
    dist = family.distribution(family.flatten(TRUTH), family.held(None), table)
    months, billed, cancelled, _ = draw_subjects(dist, rng.integers(1, 49, n), rng)
    table.insert(0, "Customer", [f"SIM-{number:04d}" for number in range(1, n + 1)])
    table = table.assign(
        Fee=table.Fee.map("${:.2f}".format),
        Months=months,
        Billed=[f"${amount:,.2f}" for amount in billed],
        Cancelled=np.where(cancelled, "Yes", "No"),
    )
    # As in a real export, some have only just joined and some totals are lost.
    new, lost = rng.permutation(n)[:12].reshape(2, -1)
    table.loc[new[:3], ["Months", "Billed", "Cancelled"]] = 0, "", "No"
    table.loc[lost, "Billed"] = ""
    return table


if __name__ == "__main__":
    subscribers().to_csv(rr.example_file(), index=False, lineterminator="\n")

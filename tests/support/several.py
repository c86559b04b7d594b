"""Several rewards by listing every path: each reward's `Listed`, weighed by the others."""

import numpy as np
import pandas as pd

import rrdph_jax as rr
from tests.support.histories import OPTIONS, D, Listed, model_and_params, table_of

# Each case has two rewards, named after cases of one.
CASES = {
    "ladder": ("frail negative binomial", "additive negative binomial"),
    "one axis": ("frail poisson", "bernoulli"),
    "two axes": ("geometric", "zero-inflated"),
    "two frailties": ("frail gamma", "frail negative binomial"),
    "constant steps": ("additive negative binomial", "geometric"),
}
NAMES = "a", "b"


def parts_of(case):
    """For each reward: its model and parameters alone, and its table."""
    parts = []
    for k, one in enumerate(CASES[case]):
        model, params = model_and_params(one)
        table = table_of(one).assign(z=table_of("frail gamma").z)
        if k:
            # Another pattern of pay. Two frailties need the same gaps within a history.
            table["reward"] += 1 * (one != "bernoulli")
            gaps = {"total": 4} | ({} if case == "two frailties" else {"each step": 2, "sparse": 5})
            table.loc[table.time == table.id.map(gaps), "reward"] = np.nan
            if case != "two frailties":
                table.loc[(table.id == "a gap") & (table.time == 3), "reward"] = 1
            if case == "constant steps":
                params = params | {"reward": [0.2] * D}
        lives = {"id": ["both", "second"], "time": [3, 4], "x": [0.4, -1], "z": 0.1, "event": True}
        totals = pd.DataFrame(lives).assign(
            reward=[[7, np.nan], [5 - 3 * (one == "bernoulli"), 4]][k]
        )
        parts.append((model, params, pd.concat([table, totals], ignore_index=True)))
    return parts


def joint_case(case):
    """The model of both rewards, its parameters and its table."""
    rewards, params, parts = {}, {}, parts_of(case)
    table = parts[0][2].drop(columns="reward")
    for name, (model, own, rows) in zip(NAMES, parts, strict=True):
        rewards[name], table[name] = rr.Reward.of(model), rows.reward
        of_chain = "inertia", "escalation", "initial"
        params |= {x if x in of_chain else f"{x}.{name}": value for x, value in own.items()}
    if case == "constant steps":
        rewards["b"], params["reward.b"] = rr.Reward("geometric", "constant", "z"), [0.2]
    rungs = OPTIONS[CASES[case][0]].get("rungs")
    return rr.IEM(D, "x", "x", initial="free", rungs=rungs, rewards=rewards), params, table


def read_both(table, **options):
    return rr.read_observations(table, reward=list(NAMES), event="event", subject="id", **options)


def listed_jointly(case, first=0):
    """Each subject's `Listed` for one reward, whose paths are weighed by the other reward too."""
    found = {}
    for name in parts_of(case)[0][2].id.unique():
        each = [Listed(*part[:2], part[2][part[2].id == name]) for part in parts_of(case)]
        own, other = each[first], each[1 - first]
        own.prior = other.joint(np.ones(len(other.paths))).sum(1)
        found[name] = own
    return found

"""Write the simulated tables of subscribers and of their bills that the package ships."""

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
CLOSED = pd.Period("2026-06")
BILLING = rr.IEM(3, "Plan", "Plan", "free", "negative_binomial", reward_effects="Plan")
BILLING_TRUTH = {
    "inertia": [1.8, -0.8],
    "escalation": [1.2, -0.6],
    "reward": np.log([12, 30, 70]),
    "reward_effects": [0.2],
    "dispersion": [0.0],
}


def subscribers(n: int = 800) -> pd.DataFrame:
    """They joined evenly over four years, so many have yet to cancel."""
    rng = np.random.default_rng(0)
    plans = rng.choice(["Annual", "Monthly"], n, p=[0.4, 0.6])
    table = pd.DataFrame({"Plan": plans, "Fee": rng.choice([9, 19, 29, 49, 99], n)})
    family = IEMFamily.train(MODEL, table)
    dist = family.distribution(family.flatten(TRUTH), family.held(None), table)
    months, (billed,), cancelled, _ = draw_subjects([dist], rng.integers(1, 49, n), rng)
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


def first_months(months: pd.Series, has_ended: pd.Series, oldest: int) -> pd.PeriodIndex:
    """When subjects began who had so many months by the time that the records closed."""
    spare = np.random.default_rng(1).integers(0, oldest - months + 1) * has_ended.to_numpy()
    return pd.PeriodIndex([CLOSED + 1] * len(months)) - (months.to_numpy() + spare)


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    """The subscribers, with the days of their start and of any end."""
    has_ended = table.Cancelled == "Yes"
    first = first_months(table.Months, has_ended, 48)
    days = np.sort(np.random.default_rng(2).integers(0, 28, (2, len(table))), axis=0)
    start, end = (
        (month.to_timestamp() + pd.to_timedelta(day, "D")).strftime("%Y-%m-%d")
        for month, day in zip((first, first + table.Months.to_numpy() - 1), days, strict=True)
    )
    return table.assign(Started=start.where(table.Months > 0), Stopped=end.where(has_ended))


def with_date(bills: pd.DataFrame) -> pd.DataFrame:
    """The bills, each dated the 28th of its month."""
    last = bills.groupby("Customer").last()
    first = pd.Series(first_months(last.Month, last.Cancelled == "Yes", 24), last.index)
    month = pd.PeriodIndex(first[bills.Customer]) + bills.Month.to_numpy() - 1
    return bills.assign(Date=month.strftime("%Y-%m-28"))


def bills(n: int = 300) -> pd.DataFrame:
    """Monthly bills in whole dollars, over up to two years. Some customers change their plan."""
    rng = np.random.default_rng(0)
    names = np.array([f"SIM-{number:04d}" for number in range(1, n + 1)])
    first, changes = rng.random(n) < 0.4, rng.random(n) < 0.3
    plans = {
        "Customer": np.tile(names, 2),
        "Month": np.append(rng.integers(2, 13, n), np.full(n, 24)),
        "Plan": np.where(np.append(first, first ^ changes), "Annual", "Monthly"),
    }
    who = rr.read_observations(plans, "Month", None, subject="Customer")
    table = rr.simulate(BILLING, BILLING_TRUTH, who, readings=1)
    watched = table.subject.map(dict(zip(names, rng.integers(4, 25, n), strict=True)))
    is_last = table.time == table.groupby("subject").time.transform("max")
    table = table.assign(Cancelled=np.where(is_last, "Yes", "No"))[table.time <= watched]
    columns = {"subject": "Customer", "time": "Month", "Plan": "Plan", "reward": "Billed"}
    return table[[*columns, "Cancelled"]].rename(columns=columns)


if __name__ == "__main__":
    with_dates(subscribers()).to_csv(rr.example_file(), index=False, lineterminator="\n")
    with_date(bills()).to_csv(rr.example_file(histories=True), index=False, lineterminator="\n")

"""The real data sets, prepared for fitting. They are looked for in RRDPH_DATA_DIR, or in ./data."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import rrdph_jax as rr

TELCO = "Telco-Customer-Churn.csv"
BRECKE = "Conflict-Catalog-18-vars.xlsx"
BASEBALL = "mlb_careers.csv"
OUTAGES = "power_outages.csv"
_PANEL = "It has a row for each step, with id, time, event and reward, which is"
_SOURCES = {
    OUTAGES: "Derive it from the major outages of Mukherjee et al. (2018, Purdue University): "
    "hours (time), customers affected (total), event (all 1) and severe_weather.",
    TELCO: "Get it from the GitHub repository IBM/telco-customer-churn-on-icp4d, or from Kaggle.",
    BRECKE: "Get Peter Brecke's Conflict Catalog from brecke.inta.gatech.edu/research/conflict.",
    BASEBALL: "Derive it from Sean Lahman's baseball database, with a row for each player: seasons "
    "(time), home runs (total), whether the career has ended (event) and bats_left.",
    "panels/icu_days.csv": f"Derive it from `sir.cont` in R's etm. {_PANEL} 1 on a ventilator, "
    "with age and male.",
    "panels/cricket_balls.csv": f"Derive it as cricket_innings.csv. {_PANEL} a ball's runs, with "
    "opener and second_innings.",
    "panels/mlb_seasons.csv": f"Sample it from Sean Lahman's baseball database. {_PANEL} a "
    "season's home runs, with debut_age, bats_left and pitcher.",
    "panels/storm_steps.csv": f"Derive it from NOAA's HURDAT2 for the Atlantic. {_PANEL} the wind "
    "every six hours in fives of knots, with start_latitude.",
    "panels/readmission_months.csv": f"Derive it as cancer_readmissions.csv. {_PANEL} the "
    "readmissions in 30 days, with chemo and dukes.",
    "cricket_innings.csv": "Derive it from the GitHub repository Raj-14rj/Match_Report-IPL-2025: "
    "balls faced (time), runs (total), out (event), opener and second_innings.",
    "cancer_readmissions.csv": "Derive it from `readmission` in R's frailtypack: months (time), "
    "readmissions (total), death (event), chemo and dukes_d.",
    "icu_ventilation.csv": "Derive it from `sir.cont` in R's etm: days (time), days on a "
    "ventilator (total), whether the stay ended (event), age and male.",
    "wet_spells.csv": "Derive it from the Colorado Climate Center's daily rain in R's extRemes: "
    "days (time), hundredths of an inch (total), event (all 1) and summer.",
    "injury_claims.csv": "Sample it from De Jong and Heller's claims in R's CASdatasets: months to "
    "settle (time), dollars (total), event (all 1), legal and injuries.",
    "hospital_charges.csv": "Sample it from the SUPPORT study (Knaus et al., 1995): days (time), "
    "dollars (total), event (all 1), age, coma_score and severity.",
}


class MissingDataError(FileNotFoundError):
    """A data file has yet to be downloaded."""


def find(name: str) -> Path:
    """The path of a data file."""
    path = Path(os.environ.get("RRDPH_DATA_DIR") or "data") / name
    if not path.is_file():
        raise MissingDataError(
            f"{path} is missing. {_SOURCES[name]} Put it there, or set RRDPH_DATA_DIR."
        )
    return path


def telco() -> pd.DataFrame:
    """7,032 customers: months and whole dollars. `event` marks those who have left."""
    table = pd.read_csv(find(TELCO)).query("tenure > 0")
    return pd.DataFrame(
        {
            "time": table.tenure,
            "reward": table.TotalCharges.astype(float).round().astype(int),
            "event": table.Churn == "Yes",
            "long_contract": (table.Contract != "Month-to-month").astype(int),
            "contract": table.Contract,
            "payment": table.PaymentMethod,
            "internet": table.InternetService,
            "monthly": (table.MonthlyCharges - 65) / 30,
            "fee": table.MonthlyCharges,
        }
    )


def telco_as_ended() -> pd.DataFrame:
    """The same with no `event`, as the paper takes them."""
    return telco().drop(columns="event")


def brecke(coarsest: str = "months") -> pd.DataFrame:
    """Conflicts that began before 1900: months, military fatalities and actors.

    Each takes the finest duration that the catalog has. `coarsest` is the coarsest that is
    accepted: "days" keeps 107 conflicts, "months" 163, and "years" all 209.
    """
    with warnings.catch_warnings(action="ignore"):  # openpyxl skips an extension of the workbook
        table = pd.read_excel(find(BRECKE)).apply(pd.to_numeric, errors="coerce")
    table = table[table.StartYear < 1900]
    days, years = table.DurationD / 30, 12 * table.DurationY
    durations = pd.DataFrame({"days": days, "months": table.DurationM, "years": years})
    months = durations.loc[:, :coarsest].bfill(axis=1).days
    time = np.ceil(months).clip(lower=1)
    columns = {"time": time, "reward": table.MilFatalities, "actors": table.NumberActors}
    return pd.DataFrame(columns).dropna().astype(int)


def baseball() -> pd.DataFrame:
    """Careers: seasons and home runs."""
    return pd.read_csv(find(BASEBALL)).rename(columns={"total": "reward"})


def ready(name: str) -> pd.DataFrame:
    """A file that has the columns time, total and event, with its totals rounded."""
    table = pd.read_csv(find(name))
    return table.assign(reward=table.total.round().astype(int))


def histories(name: str) -> rr.Observations:
    """A panel's readings."""
    table = pd.read_csv(find(f"panels/{name}"))
    return rr.read_observations(table, subject="id", cumulative=False)

"""The ten real data sets on which models are compared, and their one split."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments import inputs


class DataSet(NamedTuple):
    """A table with the columns time, reward and event, and these covariates."""

    read: Callable[[], pd.DataFrame]
    covariates: list[str]

    def split(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Two thirds to fit, and the held-out third."""
        table = self.read()[["time", "reward", "event", *self.covariates]].reset_index(drop=True)
        held_out, kept = np.split(
            np.random.default_rng(0).permutation(len(table)), [len(table) // 3]
        )
        return table.iloc[kept], table.iloc[held_out]


def _ready(name: str, *covariates: str) -> DataSet:
    return DataSet(functools.partial(inputs.ready, name), list(covariates))


def _telco() -> pd.DataFrame:
    table = inputs.telco()
    return table.assign(log_fee=np.log(table.fee))


DATA_SETS = {
    "Cricket innings": _ready("cricket_innings.csv", "opener", "second_innings"),
    "Conflicts": DataSet(lambda: inputs.brecke().assign(event=1), ["actors"]),
    "Cancer readmissions": _ready("cancer_readmissions.csv", "chemo", "dukes_d"),
    "ICU ventilation": _ready("icu_ventilation.csv", "age", "male"),
    "Power outages": _ready(inputs.OUTAGES, "severe_weather"),
    "Wet spells": _ready("wet_spells.csv", "summer"),
    "Baseball careers": _ready(inputs.BASEBALL, "debut_age", "bats_left"),
    "Injury claims": _ready("injury_claims.csv", "legal", "injuries"),
    "Telco": DataSet(_telco, ["long_contract", "log_fee"]),
    "Hospital charges": _ready("hospital_charges.csv", "age", "coma_score", "severity"),
}

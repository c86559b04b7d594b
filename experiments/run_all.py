"""Run every experiment but the benchmark. One that lacks its data is skipped, and named."""

import importlib

from common import Run, launch, say
from inputs import MissingDataError

SCRIPTS = (
    "random_against_fixed",
    "toys",
    "regression",
    "telco",
    "brecke",
    "goodness_of_fit",
    "methods",
    "optima",
    "telco_posterior",
    "posterior_modes",
    "calibration",
    "group_intercepts",
    "new_laws",
    "schemes",
    "collected",
    "recovery",
    "comparison",
    "histories",
    "mixed_readings",
    "several_rewards",
    "forecast_coverage",
    "range_coverage",
)


def main(run: Run) -> None:
    skipped = []
    for name in SCRIPTS:
        say(f"== {name} ==")
        try:
            importlib.import_module(name).main(run)
        except MissingDataError as error:
            skipped.append(f"Skipped {name}: {error}")
    if skipped:
        raise MissingDataError("\n".join(skipped))


if __name__ == "__main__":
    launch(main)

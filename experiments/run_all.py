"""Run every experiment but the benchmark. One that lacks its data is skipped, and named."""

import importlib

from experiments.common import Run, launch, say
from experiments.inputs import MissingDataError

SCRIPTS = (
    "paper.random_against_fixed",
    "paper.toys",
    "paper.regression",
    "paper.telco",
    "paper.brecke",
    "paper.goodness_of_fit",
    "paper.methods",
    "evidence.optima",
    "evidence.telco_posterior",
    "evidence.posterior_modes",
    "evidence.calibration",
    "evidence.group_intercepts",
    "evidence.group_coverage",
    "evidence.new_laws",
    "evidence.schemes",
    "evidence.collected",
    "evidence.recovery",
    "comparisons.comparison",
    "comparisons.histories",
    "evidence.mixed_readings",
    "comparisons.several_rewards",
    "evidence.forecast_coverage",
    "evidence.range_coverage",
    "evidence.false_alarms",
)


def main(run: Run) -> None:
    skipped = []
    for name in SCRIPTS:
        say(f"== {name} ==")
        try:
            importlib.import_module(f"experiments.{name}").main(run)
        except MissingDataError as error:
            skipped.append(f"Skipped {name}: {error}")
    if skipped:
        raise MissingDataError("\n".join(skipped))


if __name__ == "__main__":
    launch(main)

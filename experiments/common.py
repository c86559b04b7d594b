"""What the scripts share: their flags, their progress and their output files."""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from experiments.inputs import MissingDataError

_START = time.monotonic()


@dataclass(frozen=True)
class Run:
    """Where results go, and whether to run at a size that only shows that the script works."""

    output: Path
    quick: bool = False

    def size(self, full: int, quick: int) -> int:
        """One of two sizes."""
        return quick if self.quick else full

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Print a table, and write it as CSV."""
        self.output.mkdir(parents=True, exist_ok=True)
        table.to_csv(self.output / f"{name}.csv")
        print(f"\n{name}\n{table.round(4).to_string()}", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        """Write a figure as PNG."""
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / f"{name}.png", dpi=90)
        plt.close(figure)
        say(f"wrote {self.output / name}.png")


def say(text: str) -> None:
    """Show progress on standard error."""
    print(f"[{time.monotonic() - _START:.0f} s] {text}", file=sys.stderr, flush=True)


def panels(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, list[plt.Axes]]:
    """A figure, and its axes row by row."""
    size = min(5.0 * columns, 11), height * rows
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    return figure, list(axes.flat)


def launch(main: Callable[[Run], None]) -> None:
    """Run a script's `main` with the command line's flags."""
    parser = argparse.ArgumentParser(description=sys.modules[main.__module__].__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it works")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
    plt.switch_backend("agg")
    try:
        main(Run(**vars(parser.parse_args())))
    except MissingDataError as error:
        parser.exit(2, f"{error}\n")

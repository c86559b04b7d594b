"""Time the likelihood and whole fits against a plain C E-step. Needs gcc, and a Unix."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd

import inputs
from common import Run, launch, say
from sweep import Sweep

# The names in workloads.py. This process does not import it, so that JAX leaves a GPU free.
WARM = "brecke", "telco", "geometric rows", "Bernoulli rows"
COLD = (
    "default fit, simulation",
    "default fit, simulation, with errors",
    "default fit, Telco, free rewards",
    "default fit, Telco, free rewards, with errors",
    "200 replicates, with errors",
)


def in_new_process(name: str, rounds: int) -> tuple[Any, float, float]:
    """A workload's answer, its process's seconds, and its peak memory in GB."""
    say(name)
    command = [sys.executable, Path(__file__).with_name("workloads.py"), name, str(rounds)]
    variables = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=variables, text=True) as child:
        answer = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"The workload {name!r} failed.")
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return json.loads(answer), time.perf_counter() - began, gigabytes


def main(run: Run) -> None:
    inputs.find(inputs.BRECKE)
    sweep, warm, cold = Sweep(), {}, {}
    for name in WARM[: run.size(len(WARM), 1)]:
        found, _, gigabytes = in_new_process(name, run.size(3 if "rows" in name else 9, 1))
        warm |= {work: row | {"peak_gb": gigabytes} for work, row in found.items()}
    run.table("benchmark_gradient", pd.DataFrame.from_dict(warm, orient="index"))

    for name in COLD[: run.size(len(COLD), 1)]:
        runs = []
        for _ in range(run.size(3, 1)):
            before = sweep.seconds()
            result, seconds, gigabytes = in_new_process(name, 0)
            runs.append((2 * seconds / (before + sweep.seconds()), seconds, gigabytes, result))
        cold[name] = sorted(runs)[len(runs) // 2]
    columns = ["sweeps", "seconds", "peak_gb", "result"]
    run.table("benchmark_fits", pd.DataFrame.from_dict(cold, orient="index", columns=columns))
    print(f"\nA sweep takes {1000 * sweep.seconds():.1f} ms.")


if __name__ == "__main__":
    launch(main)

"""Hold a GPU's answers to the CPU's, and then time the main jobs on both.

It needs no data file, compiler or network. With no card it runs small sizes on the CPU, which only
shows that it works. The exit status is 1 if the answers differ, or a job does not finish.
"""

import argparse
import concurrent.futures
import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

CHECKOUT = Path(__file__).parents[2]
TOLERANCE = 1e-9
CPU_CORES = 4
# The part of the card's memory that the processes of one row share.
MEMORY_SHARE = 0.85
DETERMINISTIC = "--xla_gpu_deterministic_ops=true"


class Contender(NamedTuple):
    """One way to do a row's work: a job of `gpu_workloads.py`, with flags for XLA."""

    label: str
    job: str
    flags: str = ""


class Row(NamedTuple):
    """Some work, in these units. The CPU does it in the first contender's way."""

    title: str
    units: str
    contenders: list[Contender]


def study(name: str) -> list[Contender]:
    return [Contender("fit_many", f"batch {name}"), Contender("traced", f"traced {name}")]


ROWS = {
    "study": Row(
        "The paper's study, with standard errors",
        "replicates",
        [
            *study("paper"),
            Contender("traced, deterministic", "traced paper", DETERMINISTIC),
            Contender("plain.py", "plainly"),
        ],
    ),
    "frailty": Row("The same, negative binomial with frailty", "replicates", study("frailty")),
    "em": Row("The paper's study by EM", "replicates", study("em")),
    "rows": Row("A gradient, with a continuous covariate", "rows", [Contender("", "continuous")]),
    "readings": Row("A gradient of histories", "readings", [Contender("", "readings")]),
    "fit": Row("A default fit of rows like Telco's", "fits", [Contender("", "fit")]),
    "nuts": Row("NUTS on those rows", "effective draws", [Contender("", "nuts")]),
}


class Machine:
    """Starts the jobs, and stops them at the deadline. This process leaves the card free."""

    def __init__(self, seconds: float) -> None:
        self.deadline = time.monotonic() + seconds
        self.cores = list(range(os.cpu_count() or 1))
        if hasattr(os, "sched_getaffinity"):
            self.cores = sorted(os.sched_getaffinity(0))
        self.cpu_cores = self.cores[:CPU_CORES]
        self.settings = {"PYTHONPATH": str(CHECKOUT)}
        # The check needs the CPU beside the card.
        if "cpu" not in (platforms := os.environ.get("JAX_PLATFORMS") or "cpu"):
            self.settings["JAX_PLATFORMS"] = f"{platforms},cpu"

    @contextlib.contextmanager
    def start(self, arguments: list[str], **settings: str) -> Iterator[subprocess.Popen]:
        """A process of `gpu_workloads.py`, with these variables in its environment."""
        command = [sys.executable, "-m", "experiments.benchmarks.gpu_workloads", *arguments]
        environment = os.environ | self.settings | settings
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        with subprocess.Popen(command, env=environment, **pipes) as process:
            alarm = threading.Timer(self.deadline - time.monotonic(), process.kill)
            alarm.start()
            try:
                yield process
            finally:
                alarm.cancel()
                process.kill()

    def on_card(self, arguments: list[str], n_sharing: int = 1, flags: str = "") -> Any:
        """A process with its share of the card."""
        share = f"{MEMORY_SHARE / n_sharing:.2f}"
        flags = f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip()
        return self.start(arguments, XLA_CLIENT_MEM_FRACTION=share, XLA_FLAGS=flags)

    @contextlib.contextmanager
    def on_cpu(self, arguments: list[str]) -> Iterator[subprocess.Popen]:
        """A process that has only the CPU's cores."""
        with self.start(arguments, JAX_PLATFORMS="cpu") as process:
            if hasattr(os, "sched_setaffinity"):
                os.sched_setaffinity(process.pid, self.cpu_cores)
            yield process

    def side_by_side(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map`, with up to a thread for each core."""
        with concurrent.futures.ThreadPoolExecutor(len(self.cores)) as pool:
            yield from pool.map(function, items)


def answer(process: subprocess.Popen) -> Any:
    """The next thing that a process tells, or None if it has died."""
    return json.loads(process.stdout.readline() or "null")


def agrees(machine: Machine, cases: list[str], size: str) -> bool:
    """Print how far each case is from the CPU's answer."""

    def difference(case: str) -> float | None:
        with machine.on_card(["difference", case, size], 2 * len(cases)) as process:
            return answer(process)

    print("\nThe largest relative difference from the CPU, in a value and gradient", flush=True)
    within = []
    for case, found in zip(cases, machine.side_by_side(difference, cases), strict=True):
        print(f"  {case:<30}{'did not finish' if found is None else f'{found:.1e}'}", flush=True)
        within.append(found is not None and found < TOLERANCE)
    return all(within)


def time_row(machine: Machine, row: Row, has_card: bool) -> bool:
    """Print a row's lines, and say whether all of them have their figures.

    The first calls are mostly compiling, and overlap. Then each has the machine to itself.
    """
    # With no card, the CPU stands in for it. It has no order of sums to fix.
    contenders = [x for x in row.contenders if has_card or not x.flags]
    where, size, cpu_size = (
        ("GPU", "full", "four cores") if has_card else ("As a GPU", "small", "small")
    )
    on_cpu = machine.on_cpu([*contenders[0].job.split(), "serial", cpu_size])
    starts = {f"CPU, {len(machine.cpu_cores)} cores": on_cpu}
    for label, job, flags in contenders:
        start = machine.on_card([*job.split(), "parallel", size], len(contenders), flags)
        starts[", ".join(filter(None, (where, label)))] = start

    print(
        f"\n{row.title}\n{'First':>42}{'Warm':>11}{row.units + '/s':>19}{'Over CPU':>10}",
        flush=True,
    )
    with contextlib.ExitStack() as stack:

        def first_call(start: Any) -> tuple[subprocess.Popen, Any]:
            process = stack.enter_context(start)
            return process, answer(process)

        begun = list(machine.side_by_side(first_call, starts.values()))
        rates = []
        for label, (process, first) in zip(starts, begun, strict=True):
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(b"\n")
            warm = answer(process)
            rates.append(warm["amount"] / warm["seconds"] if warm else float("nan"))
            figures = "did not finish"
            if warm:
                times = f"{first['seconds']:>8.1f} s{warm['seconds']:>9.3f} s"
                figures = (
                    f"{times}{rates[-1]:>19,.2f}{rates[-1] / rates[0]:>10.2f}  {warm['remark']}"
                )
            print(f"  {label:<30}{figures}", flush=True)
    return all(rate > 0 for rate in rates)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["check", *ROWS]
    parser.add_argument("parts", nargs="*", help=f"some of: {' '.join(parts)}; by default all")
    parser.add_argument("--seconds", type=float, default=470, help="when to stop (%(default)s)")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"expected some of {', '.join(parts)}; got {', '.join(sorted(unknown))}")
    chosen, machine = options.parts or parts, Machine(options.seconds)

    with machine.on_card(["device"]) as process:
        device = answer(process) or sys.exit("JAX did not start. `rrdph check` says why.")
    has_card = device["is_card"]
    if not has_card:
        # At small sizes, nearly all the time would go to optimising the programs.
        machine.settings["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    print(
        device["name"]
        if has_card
        else f"No GPU is in use, so the sizes are small: {device['name']}"
    )
    if "check" in chosen and not agrees(machine, device["cases"], "full" if has_card else "small"):
        sys.exit(f"Not all agree with the CPU to {TOLERANCE:g}, so nothing is timed.")
    left = [x for x in ROWS if x in chosen and not time_row(machine, ROWS[x], has_card)]
    if left:
        sys.exit(f'\nTo try the rest again: make benchmark-gpu PARTS="{" ".join(left)}"')


if __name__ == "__main__":
    main(sys.argv[1:])

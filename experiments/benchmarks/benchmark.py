"""Time the likelihood and whole fits against a plain C E-step. Needs gcc, and a Unix.

Set RRDPH_BASELINE to another checkout to time it too, turn by turn with this one. Set RRDPH_PARTS
to some of
"gradient fits traced waits forecasts histories several dates groups schedules large".
"""

import importlib.util
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from experiments import inputs
from experiments.benchmarks.sweep import Sweep
from experiments.common import Run, launch, say

CHECKOUT = Path(__file__).parents[2]
RRDPH = ["-c", "from rrdph_jax.cli.app import main; main()"]


class Process(NamedTuple):
    """What a process printed, and what it took."""

    output: str
    seconds: float
    peak_gb: float


def in_new_process(arguments: list[str], checkout: Path) -> Process:
    """Run Python on a checkout's package, with no compilation cache."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": str(checkout)}
    environment = os.environ | settings
    command = [sys.executable, "-P", *arguments]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"This failed: {' '.join(arguments)}")
    peak_gb = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return Process(output, time.perf_counter() - began, peak_gb)


def workload(module: str, function: str, *arguments: Any) -> list[str]:
    """The arguments that print a function's result as JSON. This process leaves a GPU free."""
    call = f"print(json.dumps({module}.{function}(*{arguments!r})))"
    finding = f"sys.path.append({str(CHECKOUT)!r}); from experiments.benchmarks import {module}"
    return ["-c", f"import json, sys; {finding}; {call}"]


def checkouts() -> dict[str, Path]:
    """This checkout, and any baseline."""
    baseline = os.environ.get("RRDPH_BASELINE")
    return {"this": CHECKOUT} | ({"baseline": Path(baseline).resolve()} if baseline else {})


def gradient(run: Run) -> None:
    """A value and gradient, after compiling."""
    rows = {}
    names = "brecke", "telco", "rich telco", "ageing", "geometric rows", "Bernoulli rows"
    for name in names[: run.size(len(names), 1)]:
        rounds = run.size(2 if "rows" in name else 7, 1)
        for label, checkout in checkouts().items():
            say(f"{name}, {label}")
            process = in_new_process(workload("workloads", "warm", name, rounds), checkout)
            for work, row in json.loads(process.output).items():
                rows[work, label] = row | {"peak_gb": process.peak_gb}
    run.table("benchmark_gradient", pd.DataFrame.from_dict(rows, orient="index").sort_index())


def cold_work(folder: Path) -> dict[str, list[str]]:
    """The processes to time from a cold start. All compute standard errors."""
    prepared = folder / "telco.csv"
    inputs.telco().rename(columns={"event": "left"}).to_csv(prepared, index=False)

    def fit(file: Path, covariate: str, flags: str = "") -> list[str]:
        formulas = ["--inertia", covariate, "--escalation", covariate]
        return [*RRDPH, "fit", str(file), *formulas, *flags.split(), "--quiet", "--json"]

    outages = "--reward total --event event --states 4"
    rich = "--event left --states 4 --law negative_binomial --frailty --reward-effects log(fee)"
    raw = "--time tenure --reward TotalCharges --reward-unit 1 --event Churn"
    files = ["--save", str(folder / "fit.json"), "--report", str(folder / "fit.html")]
    return {
        "simulation": workload("workloads", "simulation_fit"),
        "Telco, free rewards": fit(prepared, "long_contract"),
        "Telco, linear, monthly charge": fit(prepared, "monthly", "--reward-model linear"),
        "Telco, the richer model": fit(prepared, "long_contract", rich),
        "power outages": fit(inputs.find(inputs.OUTAGES), "severe_weather", outages),
        "Telco, the raw file and a report": fit(inputs.find(inputs.TELCO), "Contract", raw) + files,
        "200 replicates": workload("workloads", "replicates"),
    }


def fits(run: Run) -> None:
    """Whole processes. Each row is the run with the median time."""
    sweep = Sweep()
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        work = cold_work(Path(folder))
        for name in list(work)[: run.size(len(work), 1)]:
            for label, checkout in checkouts().items():
                say(f"{name}, {label}")
                repeats = run.size(3 if label == "this" else 1, 1)
                runs = [_timed(sweep, work[name], checkout) for _ in range(repeats)]
                rows[name, label] = sorted(runs, key=lambda row: row["sweeps"])[repeats // 2]
    run.table("benchmark_fits", pd.DataFrame.from_dict(rows, orient="index"))


def _timed(sweep: Sweep, arguments: list[str], checkout: Path) -> dict[str, Any]:
    before = sweep.seconds()
    process = in_new_process(arguments, checkout)
    unit = (before + sweep.seconds()) / 2
    result = json.loads(process.output)
    return {
        "sweeps": process.seconds / unit,
        "seconds": process.seconds,
        "peak_gb": process.peak_gb,
        **{name: result[name] for name in ("log_likelihood", "remark") if name in result},
    }


def traced(run: Run) -> None:
    """The model as pure functions."""
    if run.quick:
        return
    say("the study as one program")
    process = in_new_process(workload("traced_workloads", "study", 16), CHECKOUT)
    run.table("benchmark_study", pd.Series(json.loads(process.output)).to_frame("figure"))
    say("offsets")
    process = in_new_process(workload("traced_workloads", "offsets", 3), CHECKOUT)
    run.table("benchmark_offsets", pd.DataFrame(json.loads(process.output)).T)


def waits(run: Run) -> None:
    """What a new user waits for: the example's commands, and a first gradient."""
    if run.quick:
        return
    example = CHECKOUT / "rrdph_jax" / "data" / "simulated_subscriptions.csv"
    columns = "--time Months --reward Billed --reward-unit 1 --event Cancelled --quiet --json"
    model = "--states 3 --inertia Plan --escalation Plan --law negative_binomial --frailty"
    commands = {"fit": f"{model} --reward-effects log(Fee)", "select": "--covariates Plan,Fee"}
    processes, gradients = {}, {}
    for label, checkout in checkouts().items():
        for name, flags in commands.items():
            say(f"rrdph {name}, {label}")
            arguments = [*RRDPH, name, str(example), *columns.split(), *flags.split()]
            processes[f"rrdph {name}", label] = _timed(Sweep(), arguments, checkout)
        for n_rows in 5_000, 50_000:
            say(f"{n_rows:,} chains, {label}")
            process = in_new_process(workload("workloads", "first_gradient", n_rows), checkout)
            gradients[n_rows, label] = json.loads(process.output) | {"peak_gb": process.peak_gb}
    for name, rows in ("example", processes), ("first_gradient", gradients):
        run.table(f"benchmark_{name}", pd.DataFrame.from_dict(rows, orient="index").sort_index())


def forecasts(run: Run) -> None:
    """Whole processes that load the richer Telco model and forecast its running customers."""
    if run.quick:
        return
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "fit.json")
        in_new_process(workload("workloads", "save_rich_fit", path), CHECKOUT)
        for copies, draws in itertools.product((1, 10), (0, 2000)):
            say(f"{copies} x the customers, {draws:,} draws")
            arguments = workload("workloads", "forecast", path, draws, copies)
            runs = [_timed(Sweep(), arguments, CHECKOUT) for _ in range(1 if draws else 3)]
            rows[copies, draws] = sorted(runs, key=lambda row: row["sweeps"])[len(runs) // 2]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["copies", "draws"])
    run.table("benchmark_forecasts", table)


def histories(run: Run) -> None:
    """A reading at each step: beside dynamax if that is installed, and fits of many readings."""
    if run.quick:
        return
    if importlib.util.find_spec("dynamax"):
        say("beside dynamax")
        process = in_new_process(workload("history_workloads", "beside_dynamax"), CHECKOUT)
        run.table("benchmark_dynamax", pd.DataFrame(json.loads(process.output)).T)
    rows = {}
    for count in 100_000, 1_000_000:
        say(f"{count:,} readings")
        arguments = workload("history_workloads", "many_readings", count)
        rows[count] = _timed(Sweep(), arguments, CHECKOUT)
    run.table("benchmark_readings", pd.DataFrame.from_dict(rows, orient="index"))


def several(run: Run) -> None:
    """A value and gradient with two additive rewards, beside that with one."""
    if not run.quick:
        process = in_new_process(workload("workloads", "warm", "two rewards", 7), CHECKOUT)
        run.table("benchmark_several", pd.DataFrame(json.loads(process.output)).T)


def dates(run: Run) -> None:
    """Reading a million dated rows, beside as many in steps."""
    if not run.quick:
        process = in_new_process(workload("workloads", "warm", "dated rows", 3), CHECKOUT)
        run.table("benchmark_dates", pd.DataFrame(json.loads(process.output)).T)


def groups(run: Run) -> None:
    """Group effects: a fit and a posterior beside those without them, and many groups."""
    if run.quick:
        return
    rows = {}
    for case in itertools.product(("fit", "sample_posterior"), (False, True)):
        say(f"{case[0]}, groups: {case[1]}")
        process = in_new_process(workload("group_workloads", "estimate", *case), CHECKOUT)
        rows[case] = json.loads(process.output)
    run.table("benchmark_groups", pd.DataFrame.from_dict(rows, orient="index"))
    process = in_new_process(workload("group_workloads", "gradients"), CHECKOUT)
    run.table("benchmark_many_groups", pd.DataFrame(json.loads(process.output)).T)


def schedules(run: Run) -> None:
    """The parallel schedule's time against the serial one's."""
    rows = {}
    for longest in (30, 120, 480)[: run.size(3, 0)]:
        say(f"batches with times to {longest}")
        arguments = workload("parallel_workloads", "batches", longest)
        times = json.loads(in_new_process(arguments, CHECKOUT).output)
        rows |= {(work, longest): row for work, row in times.items()}
    if rows:
        run.table("benchmark_batches", pd.DataFrame.from_dict(rows, orient="index").sort_index())


def large(run: Run) -> None:
    """Posteriors, and a fit of a million rows."""
    work = {
        "Telco posterior": workload("workloads", "posterior"),
        "a million rows": workload("workloads", "million_rows"),
        "Telco posterior, the richer model": workload("workloads", "rich_posterior"),
    }
    rows = {}
    for name in list(work)[: run.size(len(work), 0)]:
        say(name)
        rows[name] = _timed(Sweep(), work[name], CHECKOUT)
    if rows:
        run.table("benchmark_large", pd.DataFrame.from_dict(rows, orient="index"))


def main(run: Run) -> None:
    inputs.find(inputs.BRECKE)
    every = [gradient, fits, traced, waits, forecasts, histories, several, dates, groups]
    parts = {part.__name__: part for part in (*every, schedules, large)}
    for name in os.environ.get("RRDPH_PARTS", "").split() or parts:
        parts[name](run)
    print(f"\nA sweep takes {1000 * Sweep().seconds():.1f} ms.")


if __name__ == "__main__":
    launch(main)

"""The commands and their flags. Each imports JAX and pandas only once its flags are checked."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer
from rich.console import Console

from rrdph_jax import __version__
from rrdph_jax.cli import flags
from rrdph_jax.cli.cache import use_cache
from rrdph_jax.cli.endings import exit_on_error, promptly_after_ctrl_c
from rrdph_jax.cli.paths import check_outputs, check_text_table
from rrdph_jax.cli.request import (
    FitRequest,
    SelectRequest,
    given,
    parse_names,
    parse_numbers,
    parse_quantiles,
    parse_states,
)
from rrdph_jax.cli.terminal import prepare_streams, show, showing_warnings
from rrdph_jax.data.example import example_file
from rrdph_jax.errors import ParameterError

# With fewer columns, the panels of the help would cut words short.
_PANEL_COLUMNS = 80

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    prepare_streams()
    app.rich_markup_mode = "rich" if Console().width >= _PANEL_COLUMNS else None
    is_the_whole_program = arguments is None
    ending = promptly_after_ctrl_c() if is_the_whole_program else contextlib.nullcontext()
    with ending, exit_on_error():
        app(arguments, prog_name="rrdph")


@contextlib.contextmanager
def _running() -> Iterator[None]:
    # Errors are caught here as well, since typer would give some of them the status 1.
    with showing_warnings(), exit_on_error():
        yield


def _show_version(asked: bool) -> None:
    if asked:
        show(f"rrdph {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit the Inertia-Escalation Model to durations and the totals that build up over them."""


@app.command()
def demo(seed: flags.Seed = 0, quiet: flags.Quiet = False) -> None:
    """Simulate the paper's regression model, fit it, and show the estimates beside the truth."""
    with _running():
        use_cache()
        from rrdph_jax.cli.demo import run_demo

        raise SystemExit(run_demo(seed, progress=False if quiet else None))


@app.command()
def example() -> None:
    """Print a simulated table of subscribers, as CSV, to try the other commands on."""
    with _running():
        show(example_file().read_text(encoding="utf-8"), end="")


@app.command(cls=flags.WithBarePenalty)
def fit(
    file: flags.File,
    time: flags.Time = "time",
    reward: flags.Reward = "reward",
    event: flags.Event = None,
    weights: flags.Weights = None,
    reward_unit: flags.RewardUnit = None,
    by: flags.By = None,
    states: flags.States = "5",
    inertia: flags.Inertia = "1",
    escalation: flags.Escalation = "1",
    reward_model: flags.RewardModel = None,
    law: flags.Law = flags.Laws["geometric"],
    method: flags.Method = flags.Methods.auto,
    starts: flags.Starts = None,
    max_iter: flags.MaxIter = None,
    engine: flags.Engine = None,
    chains: flags.Chains = None,
    warmup: flags.Warmup = None,
    draws: flags.Draws = None,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
    save: flags.Save = None,
    report: flags.Report = None,
    quiet: flags.Quiet = False,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    schedule: flags.Schedule = flags.Schedules.auto,
    reward_effects: flags.RewardEffects = None,
    frailty: flags.Frailty = False,
    initial: flags.Initial = flags.Initials.first,
    move_model: flags.MoveModel = flags.MoveModels.constant,
    penalty: flags.Penalty = None,
    rungs: flags.Rungs = None,
    init: flags.Init = None,
    require: flags.Require = None,
    least_reward: flags.LeastReward = None,
    exit: flags.Exit = None,
    entry: flags.Entry = None,
    deadline: flags.Deadline = None,
) -> None:
    """Fit the model to a file."""
    with _running():
        columns = given(time=time, reward=reward, event=event, weights=weights)
        columns |= given(exit=exit, entry=entry, deadline=deadline)
        file_format = given(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
        request = FitRequest(
            file=file,
            reading=columns | file_format | given(reward_unit=reward_unit),
            states=parse_states(states),
            model=given(
                inertia=inertia,
                escalation=escalation,
                reward_model=reward_model and reward_model.value,
                law=law.value,
                reward_effects=reward_effects,
                frailty=frailty,
                initial=initial.value,
                move_model=move_model.value,
                rungs=parse_numbers(rungs, "rungs", int),
                least_reward=least_reward,
            ),
            method=method.value,
            search=given(
                starts=starts, max_iter=max_iter, engine=engine and engine.value, penalty=penalty
            ),
            sampling=given(chains=chains, warmup=warmup, draws=draws),
            running=given(seed=seed, schedule=schedule.value, progress=False if quiet else None),
            init=parse_numbers(init, "init", float),
            required=parse_names(require) or [],
            by=by,
            as_json=as_json,
            save=save,
            report=report,
        )
        use_cache()
        from rrdph_jax.cli.fitting import run_fit

        raise SystemExit(run_fit(request))


@app.command(cls=flags.WithBarePenalty)
def select(
    file: flags.File,
    time: flags.Time = "time",
    reward: flags.Reward = "reward",
    event: flags.Event = None,
    weights: flags.Weights = None,
    reward_unit: flags.RewardUnit = None,
    exit: flags.Exit = None,
    entry: flags.Entry = None,
    deadline: flags.Deadline = None,
    covariates: flags.Candidates = None,
    states: flags.StatesToTry = None,
    laws: flags.LawsToTry = None,
    criterion: flags.Criterion = flags.Criteria.aic,
    penalty: flags.SearchPenalty = float(flags.USUAL_PENALTY),
    seed: flags.Seed = 0,
    schedule: flags.Schedule = flags.Schedules.auto,
    as_json: flags.Json = False,
    save: flags.Save = None,
    report: flags.Report = None,
    quiet: flags.Quiet = False,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
) -> None:
    """Search for the model that suits a file, and fit it."""
    with _running():
        columns = given(time=time, reward=reward, event=event, weights=weights)
        columns |= given(exit=exit, entry=entry, deadline=deadline)
        file_format = given(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
        request = SelectRequest(
            file=file,
            reading=columns | file_format | given(reward_unit=reward_unit),
            search=given(
                covariates=parse_names(covariates),
                n_states=None if states is None else parse_states(states),
                laws=parse_names(laws),
                criterion=criterion.value,
                penalty=penalty,
                seed=seed,
                schedule=schedule.value,
                progress=False if quiet else None,
            ),
            as_json=as_json,
            save=save,
            report=report,
        )
        use_cache()
        from rrdph_jax.cli.selecting import run_select

        raise SystemExit(run_select(request))


@app.command()
def predict(
    model: flags.Saved,
    file: flags.File,
    remaining: flags.Remaining = False,
    horizon: flags.Horizon = None,
    quantiles: flags.Quantiles = None,
    level: flags.Level = 0.95,
    output: flags.Output = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    exits: flags.Exits = False,
) -> None:
    """Add a saved fit's predictions to each row of a file, as CSV."""
    with _running():
        if horizon is not None and not remaining:
            raise ParameterError("--horizon needs --remaining.")
        if quantiles is not None and remaining:
            raise ParameterError("--quantiles does not go with --remaining.")
        if exits and remaining:
            raise ParameterError("--exits does not go with --remaining.")
        asked = given(level=level, horizon=horizon, exits=exits or None)
        if quantiles is not None:
            asked["quantiles"] = parse_quantiles(quantiles)
        check_text_table(output)
        check_outputs({"--output": output}, [model, file])
        use_cache()
        from rrdph_jax.cli.saved import predictions
        from rrdph_jax.cli.spreadsheet import write_table

        reading = given(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
        write_table(predictions(model, file, reading, asked, remaining=remaining), output)


@app.command()
def simulate(
    model: flags.Saved,
    covariates: flags.Covariates = None,
    rows: flags.Rows = None,
    seed: flags.Seed = 0,
    output: flags.Output = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    exits: flags.Exits = False,
    entry: flags.Entry = None,
    deadline: flags.Deadline = None,
) -> None:
    """Draw subjects from a saved fit, as CSV."""
    with _running():
        if covariates is not None and rows is not None:
            raise ParameterError("Give --covariates or --rows, not both.")
        check_text_table(output)
        check_outputs({"--output": output}, [model, covariates])
        use_cache()
        from rrdph_jax.cli.saved import simulation
        from rrdph_jax.cli.spreadsheet import write_table

        reading = given(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
        asked = given(seed=seed, exits=exits or None, entry=entry, deadline=deadline)
        write_table(simulation(model, covariates or rows or 1000, reading, asked), output)


@app.command()
def check() -> None:
    """Name the devices, and hold both schedules to the CPU's answer on a small problem."""
    with _running():
        from rrdph_jax.cli.check import run_check

        raise SystemExit(run_check())

"""The commands and their flags. Each imports JAX and pandas only once its flags are checked."""

from collections.abc import Sequence
from typing import Annotated

import typer

from rrdph_jax import __version__
from rrdph_jax.cli import flags
from rrdph_jax.cli.cache import use_cache
from rrdph_jax.cli.paths import check_outputs, check_text_table
from rrdph_jax.cli.request import FitRequest, given, parse_quantiles, parse_states
from rrdph_jax.cli.terminal import reporting, show
from rrdph_jax.errors import ParameterError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with its status."""
    app(arguments, prog_name="rrdph")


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
    with reporting():
        use_cache()
        from rrdph_jax.cli.demo import run_demo

        raise SystemExit(run_demo(seed, progress=False if quiet else None))


@app.command()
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
    reward_model: flags.RewardModel = flags.RewardModels.free,
    law: flags.Law = flags.Laws.geometric,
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
) -> None:
    """Fit the model to a file."""
    with reporting():
        request = FitRequest(
            file=file,
            reading=given(time=time, reward=reward, event=event, weights=weights)
            | given(reward_unit=reward_unit)
            | given(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet),
            states=parse_states(states),
            model=given(inertia=inertia, escalation=escalation)
            | given(reward_model=reward_model.value, law=law.value),
            method=method.value,
            search=given(starts=starts, max_iter=max_iter, engine=engine and engine.value),
            sampling=given(chains=chains, warmup=warmup, draws=draws),
            running=given(seed=seed, progress=False if quiet else None),
            by=by,
            as_json=as_json,
            save=save,
            report=report,
        )
        use_cache()
        from rrdph_jax.cli.fitting import run_fit

        raise SystemExit(run_fit(request))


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
) -> None:
    """Add a saved fit's predictions to each row of a file, as CSV."""
    with reporting():
        if horizon is not None and not remaining:
            raise ParameterError("--horizon needs --remaining.")
        if quantiles is not None and remaining:
            raise ParameterError("--quantiles does not go with --remaining.")
        asked = given(level=level, horizon=horizon)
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
) -> None:
    """Draw subjects from a saved fit, as CSV."""
    with reporting():
        if covariates is not None and rows is not None:
            raise ParameterError("Give --covariates or --rows, not both.")
        check_text_table(output)
        check_outputs({"--output": output}, [model, covariates])
        use_cache()
        from rrdph_jax.cli.saved import simulation
        from rrdph_jax.cli.spreadsheet import write_table

        reading = given(encoding=encoding, delimiter=delimiter, decimal=decimal, sheet=sheet)
        write_table(simulation(model, covariates or rows or 1000, reading, seed), output)

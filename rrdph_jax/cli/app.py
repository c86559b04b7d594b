"""The commands. Each imports JAX and pandas only once its flags are checked."""

import functools
import gc
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer
from rich.console import Console

from rrdph_jax import __version__
from rrdph_jax.cli import flags, terminal
from rrdph_jax.cli.cache import use_cache
from rrdph_jax.data import example_file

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
    terminal.prepare_streams()
    if arguments is None:
        # Importing and tracing make millions of objects, and hardly any garbage to collect.
        gc.set_threshold(100_000, 50, 100)
    app.rich_markup_mode = "rich" if Console().width >= _PANEL_COLUMNS else None
    try:
        with terminal.exit_on_error():
            app(arguments, prog_name="rrdph")
    except SystemExit as ending:
        # Python would wait for threads that are still compiling. With `arguments`, the process is
        # the caller's, and must go on.
        if ending.code == terminal.INTERRUPTED and arguments is None:
            os._exit(terminal.INTERRUPTED)
        raise


def _command(kind: type[flags.FileFlags] | None = None, **settings: Any) -> Callable:
    """Make a command of a function that returns the exit status.

    Args:
        kind: The dataclass of flags that the function takes. Without one, the function's own
            parameters are the flags.
        settings: The keywords for `Typer.command`.
    """

    def register(function: Callable[..., int]) -> None:
        @functools.wraps(function)
        def run(**values: Any) -> None:
            # Errors are caught here as well, since typer would give some of them the status 1.
            with terminal.showing_warnings(), terminal.exit_on_error():
                raise SystemExit(function(kind(**values)) if kind else function(**values))

        if kind:
            run.__signature__ = inspect.Signature(kind.parameters())  # type: ignore[attr-defined]
            run.__annotations__ = {x.name: x.annotation for x in kind.parameters()}
        app.command(**settings)(run)

    return register


def _show_version(asked: bool) -> None:
    if asked:
        terminal.show(f"rrdph {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Fit the Inertia-Escalation Model to durations and the totals that build up over them."""


@_command()
def demo(seed: int = flags.SEED, quiet: bool = flags.QUIET) -> int:
    """Simulate the paper's regression model, fit it, and show the estimates beside the truth."""
    use_cache()
    from rrdph_jax.cli.check import run_demo

    return run_demo(seed, progress=False if quiet else None)


@_command()
def example(
    histories: Annotated[
        bool, typer.Option("--histories", help="Print monthly bills, with a row for each.")
    ] = False,
) -> int:
    """Print a simulated table of subscribers, as CSV, to try the other commands on."""
    terminal.show(example_file(histories=histories).read_text(encoding="utf-8"), end="")
    return terminal.SUCCESS


@_command(flags.FitFlags, cls=flags.WithBarePenalty)
def fit(given: flags.FitFlags) -> int:
    """Fit the model to a file."""
    use_cache()
    from rrdph_jax.cli.fitting import run_fit

    return run_fit(given)


@_command(flags.SelectFlags, cls=flags.WithBarePenalty)
def select(given: flags.SelectFlags) -> int:
    """Search for the model that suits a file, and fit it."""
    use_cache()
    from rrdph_jax.cli.fitting import run_select

    return run_select(given)


@_command(flags.PredictFlags)
def predict(given: flags.PredictFlags) -> int:
    """Add a saved fit's predictions to each row of a file, as CSV."""
    use_cache()
    from rrdph_jax.cli.saved import predictions, write_table

    write_table(predictions(given), given.output)
    return terminal.SUCCESS


@_command(flags.ForecastFlags)
def forecast(given: flags.ForecastFlags) -> int:
    """Forecast what a file's running subjects will bring, with its range."""
    use_cache()
    from rrdph_jax.cli.saved import run_forecast

    run_forecast(given)
    return terminal.SUCCESS


@_command(flags.SimulateFlags)
def simulate(given: flags.SimulateFlags) -> int:
    """Draw subjects from a saved fit, as CSV."""
    use_cache()
    from rrdph_jax.cli.saved import simulation, write_table

    write_table(simulation(given), given.output)
    return terminal.SUCCESS


@_command()
def check() -> int:
    """Name the devices, and hold both schedules to the CPU's answer on a small problem."""
    from rrdph_jax.cli.check import run_check

    return run_check()

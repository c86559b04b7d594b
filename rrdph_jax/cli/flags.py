"""Each command's flags, as a dataclass with a field for each: its name, type, default and help.

The flags are checked against each other as the dataclass is made, before anything slow is imported.
"""

# A field's default is Typer's description of the flag, and Typer gives every field a value.
# ruff: noqa: RUF009

import enum
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from typer import Argument, Option
from typer.core import TyperCommand

from rrdph_jax.cli.parsing import (
    check_outputs,
    check_table_name,
    for_each,
    one_of,
    parse_changes,
    parse_each,
    parse_names,
    parse_numbers,
    parse_quantiles,
    parse_states,
)
from rrdph_jax.laws import LAWS
from rrdph_jax.support import ParameterError, flag

# The library has these lists too, but in modules that import JAX.
_REWARD_MODELS = "free", "linear", "constant", "additive"
Initials = enum.StrEnum("Initials", ["first", "free"])
MoveModels = enum.StrEnum("MoveModels", ["constant", "linear", "free"])
Criteria = enum.StrEnum("Criteria", ["aic", "bic", "cv"])
Methods = enum.StrEnum("Methods", ["auto", "em", "mle", "bayes"])
Schedules = enum.StrEnum("Schedules", ["auto", "serial", "parallel"])
Engines = enum.StrEnum("Engines", ["auto", "grid", "contour"])
USUAL_PENALTY = "3"


class WithBarePenalty(TyperCommand):
    """A command whose --penalty may go without its value, which Typer's own options cannot."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        filled = []
        for word, following in zip(args, [*args[1:], ""], strict=False):
            filled.append(word)
            if word == "--penalty" and not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", following):
                filled.append(USUAL_PENALTY)
        return super().parse_args(ctx, filled)


def _option(
    panel: str, default: Any, help: str, metavar: str | None = None, *names: str, **limits: Any
) -> Any:
    """An option that the help shows under the title `panel`."""
    return Option(default, *names, help=help, metavar=metavar, rich_help_panel=panel, **limits)


_PANELS = ["Columns", "Dates", "Model", "Method", "Output", "File format (detected by default)"]
_data, _dates, _model, _method, _output, _file = (partial(_option, panel) for panel in _PANELS)

# The flags that commands share without sharing a base class.
_FILE = Argument(metavar="FILE", help="A CSV, TSV, xlsx or Parquet file of subjects.")
_MODEL = Argument(metavar="MODEL", help="A file from 'rrdph fit --save'.")
_ENTRY = _data(None, "It is in the data because its time exceeds this.", "COL")
_DEADLINE = _data(None, "It is in the data because it ended by then.", "COL")
_UNTIL = _dates(None, "The date on which the records close.", "DATE")
_SCHEDULE = _method("auto", "Serial suits a CPU and parallel a GPU; auto goes by the device.")
SEED = _method(0, "Decides all that is random.", "S", min=0)
QUIET = _output(False, "Show no progress.", None, "--quiet", "-q")


@dataclass(kw_only=True)
class FileFlags:
    """The flags of every command that reads a table."""

    encoding: str | None = _file(None, "A text file's encoding, such as cp1252.", "NAME")
    delimiter: str | None = _file(None, "The character between fields, tab or space.", "CHAR")
    decimal: str | None = _file(None, "The decimal mark: '.' or ','.", "MARK")
    sheet: str | None = _file(None, "The sheet of a workbook.", "NAME")

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        """The flags as Typer reads them from a function, in the order of the help's panels."""
        parameters = inspect.signature(cls).parameters.values()
        return sorted(parameters, key=lambda x: [None, *_PANELS].index(x.default.rich_help_panel))

    @property
    def file_format(self) -> dict[str, Any]:
        """The keywords for `read_table`."""
        return self.given("encoding", "delimiter", "decimal", "sheet")

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these flags that have a value. The library's defaults hold for the others."""
        values = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return {name: x.value if isinstance(x, enum.Enum) else x for name, x in values.items()}


@dataclass(kw_only=True)
class FittingFlags(FileFlags):
    """What `fit` and `select` share: the rows to read, and where to put the result."""

    file: Path = _FILE
    time: str = _data("time", "The number of steps from 1, or a reading's date.", "COL")
    reward: str = _data("reward", "The total reward, or several such as A,B.", "COL")
    event: str | None = _data(None, "True where the process ended; else censored.", "COL")
    weights: str | None = _data(None, "How many subjects a row stands for.", "COL")
    reward_unit: str | None = _data(None, "Divide rewards by this, and round.", "U")
    exit: str | None = _data(None, "Where the subject left: top or bottom.", "COL")
    entry: str | None = _ENTRY
    deadline: str | None = _DEADLINE
    subject: str | None = _data(None, "Whose reading each row is, if a subject has several.", "COL")
    cumulative: bool | None = _data(
        None, "A reading's reward is the total so far.", None, "--cumulative/--no-cumulative"
    )
    step: str | None = _dates(None, "day, week, month, quarter, year, or such as 6h.", "PERIOD")
    start: str | None = _dates(None, "The date on which the subject began.", "COL")
    end: str | None = _dates(None, "The date on which it ended; empty if running.", "COL")
    until: str | None = _UNTIL
    gaps: str | None = _dates(None, "A period with no row: zero, unknown or included.", "WORD")
    date_format: str | None = _dates(None, "Such as %d/%m/%Y, if the dates leave doubt.", "FORM")
    as_json: bool = _output(False, "Print one JSON object.", None, "--json")
    save: Path | None = _output(None, "Save the fit, for predict and simulate.", "FILE")
    report: Path | None = _output(None, "Write a page with plots.", "FILE.html")
    quiet: bool = QUIET

    def __post_init__(self) -> None:
        self.progress = False if self.quiet else None
        self.units = parse_each(self.reward_unit, "reward_unit", float)
        check_outputs({"--save": self.save, "--report": self.report}, [self.file])

    def reading(self, names: Sequence[str] = ()) -> dict[str, Any]:
        """The keywords for `read_observations`, given any several rewards that --reward names."""
        columns = self.given("time", "reward", "event", "weights", "exit", "entry", "deadline")
        columns |= self.given("subject", "cumulative", "step", "start", "end", "until", "gaps")
        columns |= self.given("date_format")
        columns |= {"event": False} if str(self.event).lower() == "false" else {}
        columns |= {x: None for x in ("event", "weights", "subject") if columns.get(x) == "none"}
        units = for_each(self.units, "reward_unit", len(names) or 1)
        unit = dict(zip(names, units, strict=False)) if len(self.units) > 1 else units[0]
        columns |= {"reward": list(names)} if names else {}
        return columns | self.file_format | ({} if unit is None else {"reward_unit": unit})

    @property
    def running(self) -> dict[str, Any]:
        """The keywords that `fit`, `sample_posterior` and `select_model` all take."""
        return self.given("seed", "schedule", "progress")


@dataclass(kw_only=True)
class FitFlags(FittingFlags):
    """The flags of `rrdph fit`.

    Attributes:
        n_states: The numbers of levels, from --states.
        model: The keywords for `IEM` that describe its chain.
        coefficients: The flattened coefficients, from --init.
        search: The keywords for `fit` alone.
        sampling: The keywords for `sample_posterior` alone.
    """

    by: str | None = _data(None, "Fit each group of this column on its own.", "COL")
    require: str | None = _data(None, "Leave out the rows that lack one of these.", "A,B")
    states: str = _model("5", "The number of levels, or a range to compare by AIC.", "N|N-M")
    inertia: str = _model("1", "The logit of staying at a level, such as '1 + x'.", "FORMULA")
    escalation: str = _model("1", "The logit of a move going up.", "FORMULA")
    reward_model: str | None = _model(
        None, "By level: free, linear, constant or additive. The default goes by the law.", "NAME"
    )
    law: str = _model(
        "geometric",
        f"A visit's reward: {', '.join(LAWS)}. Several rewards may each have one, as A,B.",
        "NAME",
    )
    reward_effects: str | None = _model(None, "The log of a factor on the mean reward.", "FORMULA")
    frailty: bool = _model(
        False, "Give each subject a random factor on its rewards.", None, "--frailty"
    )
    frailty_of: str | None = _model(None, "Of several rewards, give frailty to these.", "A,B")
    initial: Initials = _model("first", "Start at the first level, or estimate where.")
    move_model: MoveModels = _model("constant", "How the moves depend on the level.")
    rungs: str | None = _model(
        None, "Uneven steps between additive means, such as 0,0,0,1.", "K,K,..."
    )
    least_reward: str | None = _model(
        None, "What every visit pays for certain, in units of --reward-unit: K times U.", "K"
    )
    method: Methods = _method("auto", "Maximum likelihood, or a posterior sample with bayes.")
    starts: int | None = _method(None, "How many starts; by default, until confident.", "N", min=1)
    max_iter: int | None = _method(None, "The most iterations of one run.", "N", min=0)
    engine: Engines | None = _method(None, "How to compute the likelihood; auto by default.")
    chains: int | None = _method(None, "Chains, for bayes.", "N", min=1)
    warmup: int | None = _method(None, "Warm-up steps a chain, for bayes.", "N", min=0)
    draws: int | None = _method(None, "Draws a chain, for bayes.", "N", min=1)
    seed: int = SEED
    schedule: Schedules = _SCHEDULE
    penalty: float | None = _method(
        None, "A weak prior on the coefficients; SD is 3 if left out.", "[SD]", min=0
    )
    init: str | None = _method(
        None, "Start from these coefficients, in the order of the table.", "X,X,..."
    )

    def __post_init__(self) -> None:
        self.n_states = parse_states(self.states)
        self.model = self.given("inertia", "escalation", "initial", "move_model")
        readers: dict[str, Callable[[str], Any]] = {
            "law": one_of(LAWS),
            "reward_model": one_of(_REWARD_MODELS),
            "reward_effects": str,
            "least_reward": int,
        }
        self._of_rewards = {x: parse_each(getattr(self, x), x, read) for x, read in readers.items()}
        self.model["rungs"] = parse_numbers(self.rungs, "rungs", int)
        self.coefficients = parse_numbers(self.init, "init", float)
        self.search = self.given("starts", "max_iter", "engine", "penalty")
        self.sampling = self.given("chains", "warmup", "draws")
        self._refuse_clashes()
        super().__post_init__()

    def rewards(self, names: Sequence[str]) -> list[dict[str, Any]]:
        """The keywords of each reward that --reward names."""
        frail = parse_names(self.frailty_of) or []
        if strays := [name for name in frail if name not in names]:
            raise ParameterError(f"--frailty-of: {strays[0]!r} is not among those of --reward.")
        each = {x: for_each(values, x, len(names)) for x, values in self._of_rewards.items()}
        return [
            {"law": "geometric", "frailty": self.frailty or name in frail}
            | {x: values[k] for x, values in each.items() if values[k] is not None}
            for k, name in enumerate(names)
        ]

    def _refuse_clashes(self) -> None:
        is_bayesian = self.method == "bayes"
        is_comparison = len(self.n_states) > 1
        if is_bayesian and self.search:
            keyword = next(iter(self.search))
            raise ParameterError(f"{flag(keyword)} does not go with --method bayes.")
        if self.sampling and not is_bayesian:
            keyword = next(iter(self.sampling))
            raise ParameterError(f"{flag(keyword)} needs --method bayes.")
        if self.init is not None and is_comparison:
            raise ParameterError("--init does not go with a range of --states.")
        if is_bayesian and is_comparison:
            raise ParameterError(
                "A range of --states is compared by AIC, which --method bayes does not give. "
                "Choose the number of levels without it, then sample."
            )
        clashes = {"a range of --states": is_comparison, "--method bayes": is_bayesian}
        for clash, was_given in clashes.items():
            if was_given and self.by is not None:
                raise ParameterError(
                    f"--by does not go with {clash}. To cover all groups with one model, put "
                    "the column in the formulas, as in --inertia '(1 | region)'."
                )


@dataclass(kw_only=True)
class SelectFlags(FittingFlags):
    """The flags of `rrdph select`. `search` holds the keywords for `select_model` alone."""

    covariates: str | None = _data(None, "The columns that may matter.", "A,B")
    states: str | None = _model(None, "The numbers of levels; 2-6 by default.", "N|N-M")
    laws: str | None = _model(None, "The laws; by default, those that suit the totals.", "A,B")
    criterion: Criteria = _method("aic", "How to rank the models; cv is cross-validation.")
    penalty: float = _method(
        float(USUAL_PENALTY),
        "The SD of a weak prior on the coefficients, or 0 for none.",
        "[SD]",
        min=0,
    )
    max_seconds: float | None = _method(None, "After so long, give the best so far.", "S")
    seed: int = SEED
    schedule: Schedules = _SCHEDULE

    def __post_init__(self) -> None:
        self.search: dict[str, Any] = self.given("criterion", "penalty", "max_seconds") | {
            "covariates": parse_names(self.covariates),
            "n_states": None if self.states is None else parse_states(self.states),
            "laws": parse_names(self.laws),
        }
        super().__post_init__()


@dataclass(kw_only=True)
class SavedFitFlags(FileFlags):
    """What `predict` and `simulate` share: the saved fit, and where to put the table."""

    model: Path = _MODEL
    output: Path | None = _output(
        None, "Write the table here, and not to the screen.", "FILE", "--output", "-o"
    )
    exits: bool = Option(
        False, "--exits", help="Add the exit side, even if the fit's rows had none."
    )

    def _check_output(self, table: Path | None) -> None:
        check_table_name("--output", self.output)
        check_outputs({"--output": self.output}, [self.model, table])


@dataclass(kw_only=True)
class PredictFlags(SavedFitFlags):
    """The flags of `rrdph predict`. `options` holds the keywords for the prediction."""

    file: Path = _FILE
    until: str | None = _UNTIL
    remaining: bool = Option(
        False, "--remaining", help="Predict what is to come, given the time and reward so far."
    )
    horizon: int | None = Option(
        None, metavar="H", min=1, help="With --remaining: the chance of ending in H steps."
    )
    quantiles: str | None = Option(None, metavar="P,P", help="Add quantiles, such as 0.1,0.5,0.9.")
    level: float = Option(0.95, metavar="P", help="The coverage of the intervals.")

    def __post_init__(self) -> None:
        if self.horizon is not None and not self.remaining:
            raise ParameterError("--horizon needs --remaining.")
        if self.quantiles is not None and self.remaining:
            raise ParameterError("--quantiles does not go with --remaining.")
        if self.exits and self.remaining:
            raise ParameterError("--exits does not go with --remaining.")
        self.options = self.given("level", "horizon")
        if self.exits:
            self.options["exits"] = True
        if self.quantiles is not None:
            self.options["quantiles"] = parse_quantiles(self.quantiles)
        self._check_output(self.file)


@dataclass(kw_only=True)
class ForecastFlags(FileFlags):
    """The flags of `rrdph forecast`. `options` holds the keywords for `forecast`."""

    model: Path = _MODEL
    file: Path = _FILE
    until: str | None = _UNTIL
    horizon: int | None = Option(
        None, metavar="N", min=1, help="The steps from now that count; by default, all."
    )
    discount: float = Option(0.0, metavar="R", help="The rate a step, such as 0.008.")
    by: str | None = Option(None, metavar="COL", help="Give a total for each of its values.")
    quantiles: str | None = Option(
        None, metavar="P,P", help="Add quantiles of each total, such as 0.05,0.995."
    )
    changes: list[str] | None = Option(
        None, "--set", metavar="COL=VALUE", help="Change a covariate from now on. It may repeat."
    )
    level: float = Option(0.95, metavar="P", help="The coverage of the ranges.")
    draws: int = _method(2000, "How many futures to simulate.", "N", min=0)
    seed: int = SEED
    output: Path | None = _output(None, "Write the totals here, as CSV.", "FILE", "--output", "-o")
    subjects: Path | None = _output(None, "Write each subject's forecast here, as CSV.", "FILE")
    report: Path | None = _output(None, "Write a report with this forecast, as HTML.", "FILE")

    def __post_init__(self) -> None:
        self.options = self.given("horizon", "discount", "by", "level", "draws", "seed")
        self.options["changes"] = parse_changes(self.changes or [])
        if self.quantiles is not None:
            self.options["quantiles"] = parse_quantiles(self.quantiles)
        tables = {"--output": self.output, "--subjects": self.subjects}
        for name, path in tables.items():
            check_table_name(name, path)
        check_outputs(tables | {"--report": self.report}, [self.model, self.file])


@dataclass(kw_only=True)
class SimulateFlags(SavedFitFlags):
    """The flags of `rrdph simulate`. `options` holds the keywords for the simulation."""

    covariates: Path | None = Option(None, metavar="FILE", help="Draw a subject for each row.")
    rows: int | None = Option(
        None, metavar="N", min=1, help="For a model without covariates; 1,000 by default."
    )
    seed: int = SEED
    entry: str | None = _ENTRY
    deadline: str | None = _DEADLINE
    readings: int | None = Option(
        None, metavar="N", min=1, help="Give a row for a reading every N steps."
    )
    uncertainty: bool = Option(
        False, "--uncertainty", help="Draw the parameters too, once for all the subjects."
    )

    def __post_init__(self) -> None:
        if self.covariates is not None and self.rows is not None:
            raise ParameterError("Give --covariates or --rows, not both.")
        self.options = self.given("seed", "entry", "deadline", "uncertainty", "readings")
        if self.exits:
            self.options["exits"] = True
        self._check_output(self.covariates)

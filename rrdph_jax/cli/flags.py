"""Each command's flags, as a dataclass with a field for each: its name, type, help and default.

The flags are checked against each other as the dataclass is made, before anything slow is imported.
"""

import enum
import inspect
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from rrdph_jax.cli.parsing import (
    check_outputs,
    parse_names,
    parse_numbers,
    parse_quantiles,
    parse_states,
)
from rrdph_jax.errors import ParameterError
from rrdph_jax.options import flag

# The library has these lists too, but in modules that import JAX.
RewardModels = enum.StrEnum("RewardModels", ["free", "linear", "constant", "additive"])
Laws = enum.StrEnum("Laws", ["geometric", "bernoulli", "poisson", "negative_binomial", "gamma"])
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


@dataclass(frozen=True)
class _Panel:
    """Makes the options that the help shows under one title."""

    title: str

    def __call__(self, help: str, metavar: str | None = None, *names: str, **limits: Any) -> Any:
        return Option(*names, help=help, metavar=metavar, rich_help_panel=self.title, **limits)


_PANELS = ["Columns", "Model", "Method", "Output", "File format (detected by default)"]
_data, _model, _method, _output, _file = map(_Panel, _PANELS)

# The flags that commands share without sharing a base class.
File = Annotated[
    Path, Argument(metavar="FILE", help="A CSV, TSV, xlsx or Parquet file of subjects.")
]
Entry = Annotated[str | None, _data("It is in the data because its time exceeds this.", "COL")]
Deadline = Annotated[str | None, _data("It is in the data because it ended by then.", "COL")]
Seed = Annotated[int, _method("Decides all that is random.", "S", min=0)]
Schedule = Annotated[
    Schedules, _method("Serial suits a CPU and parallel a GPU; auto goes by the device.")
]
Quiet = Annotated[bool, _output("Show no progress.", None, "--quiet", "-q")]


@dataclass(kw_only=True)
class FileFlags:
    """The flags of every command that reads a table."""

    encoding: Annotated[str | None, _file("A text file's encoding, such as cp1252.", "NAME")] = None
    delimiter: Annotated[
        str | None, _file("The character between fields, tab or space.", "CHAR")
    ] = None
    decimal: Annotated[str | None, _file("The decimal mark: '.' or ','.", "MARK")] = None
    sheet: Annotated[str | None, _file("The sheet of a workbook.", "NAME")] = None

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        """The flags as Typer reads them from a function, in the order of the help's panels."""

        def panel(parameter: inspect.Parameter) -> int:
            return [None, *_PANELS].index(parameter.annotation.__metadata__[0].rich_help_panel)

        return sorted(inspect.signature(cls).parameters.values(), key=panel)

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

    file: File
    time: Annotated[str, _data("The number of steps, from 1.", "COL")] = "time"
    reward: Annotated[str, _data("The total reward.", "COL")] = "reward"
    event: Annotated[str | None, _data("True where the process ended; else censored.", "COL")] = (
        None
    )
    weights: Annotated[str | None, _data("How many subjects a row stands for.", "COL")] = None
    reward_unit: Annotated[float | None, _data("Divide rewards by this, and round.", "U")] = None
    exit: Annotated[str | None, _data("Where the subject left: top or bottom.", "COL")] = None
    entry: Entry = None
    deadline: Deadline = None
    as_json: Annotated[bool, _output("Print one JSON object.", None, "--json")] = False
    save: Annotated[Path | None, _output("Save the fit, for predict and simulate.", "FILE")] = None
    report: Annotated[Path | None, _output("Write a page with plots.", "FILE.html")] = None
    quiet: Quiet = False

    def __post_init__(self) -> None:
        self.progress = False if self.quiet else None
        check_outputs({"--save": self.save, "--report": self.report}, [self.file])

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords for `read_observations`."""
        columns = self.given("time", "reward", "event", "weights", "exit", "entry", "deadline")
        return columns | self.file_format | self.given("reward_unit")

    @property
    def running(self) -> dict[str, Any]:
        """The keywords that `fit`, `sample_posterior` and `select_model` all take."""
        return self.given("seed", "schedule", "progress")


@dataclass(kw_only=True)
class FitFlags(FittingFlags):
    """The flags of `rrdph fit`.

    Attributes:
        n_states: The numbers of levels, from --states.
        model: The other keywords for `IEM`.
        start: The flattened coefficients, from --init.
        search: The keywords for `fit` alone.
        sampling: The keywords for `sample_posterior` alone.
    """

    by: Annotated[str | None, _data("Fit each group of this column on its own.", "COL")] = None
    require: Annotated[str | None, _data("Leave out the rows that lack one of these.", "A,B")] = (
        None
    )
    states: Annotated[
        str, _model("The number of levels, or a range to compare by AIC.", "N|N-M")
    ] = "5"
    inertia: Annotated[
        str, _model("The logit of staying at a level, such as '1 + x'.", "FORMULA")
    ] = "1"
    escalation: Annotated[str, _model("The logit of a move going up.", "FORMULA")] = "1"
    reward_model: Annotated[
        RewardModels | None,
        _model(
            "By level: free, linear, constant or additive. The default goes by the law.", "NAME"
        ),
    ] = None
    law: Annotated[
        Laws,
        _model(
            "A visit's reward: geometric, bernoulli, poisson, negative_binomial or gamma.", "NAME"
        ),
    ] = Laws.geometric
    reward_effects: Annotated[
        str | None, _model("The log of a factor on the mean reward.", "FORMULA")
    ] = None
    frailty: Annotated[
        bool, _model("Give each subject a random factor on its rewards.", None, "--frailty")
    ] = False
    initial: Annotated[Initials, _model("Start at the first level, or estimate where.")] = (
        Initials.first
    )
    move_model: Annotated[MoveModels, _model("How the moves depend on the level.")] = (
        MoveModels.constant
    )
    rungs: Annotated[
        str | None, _model("Uneven steps between additive means, such as 0,0,0,1.", "K,K,...")
    ] = None
    least_reward: Annotated[
        int | None,
        _model(
            "What every visit pays for certain, in units of --reward-unit: K times U.", "K", min=0
        ),
    ] = None
    method: Annotated[Methods, _method("Maximum likelihood, or a posterior sample with bayes.")] = (
        Methods.auto
    )
    starts: Annotated[
        int | None, _method("How many starts; by default, until confident.", "N", min=1)
    ] = None
    max_iter: Annotated[int | None, _method("The most iterations of one run.", "N", min=0)] = None
    engine: Annotated[
        Engines | None, _method("How to compute the likelihood; auto by default.")
    ] = None
    chains: Annotated[int | None, _method("Chains, for bayes.", "N", min=1)] = None
    warmup: Annotated[int | None, _method("Warm-up steps a chain, for bayes.", "N", min=0)] = None
    draws: Annotated[int | None, _method("Draws a chain, for bayes.", "N", min=1)] = None
    seed: Seed = 0
    schedule: Schedule = Schedules.auto
    penalty: Annotated[
        float | None,
        _method("A weak prior on the coefficients; SD is 3 if left out.", "[SD]", min=0),
    ] = None
    init: Annotated[
        str | None, _method("Start from these coefficients, in the order of the table.", "X,X,...")
    ] = None

    def __post_init__(self) -> None:
        self.n_states = parse_states(self.states)
        self.model = self.given("inertia", "escalation", "reward_model", "law", "reward_effects")
        self.model |= self.given("frailty", "initial", "move_model", "least_reward")
        self.model["rungs"] = parse_numbers(self.rungs, "rungs", int)
        self.start = parse_numbers(self.init, "init", float)
        self.search = self.given("starts", "max_iter", "engine", "penalty")
        self.sampling = self.given("chains", "warmup", "draws")
        self._refuse_clashes()
        super().__post_init__()

    def _refuse_clashes(self) -> None:
        is_bayesian = self.method == "bayes"
        is_comparison = len(self.n_states) > 1
        if is_bayesian and self.search:
            raise ParameterError(
                f"{flag(next(iter(self.search)))} does not go with --method bayes."
            )
        if self.sampling and not is_bayesian:
            raise ParameterError(f"{flag(next(iter(self.sampling)))} needs --method bayes.")
        if self.init is not None and is_comparison:
            raise ParameterError("--init does not go with a range of --states.")
        if is_bayesian and is_comparison:
            raise ParameterError(
                "A range of --states is compared by AIC, which --method bayes does not give. "
                "Choose the number of levels without it, then sample."
            )
        clashes = {
            "a range of --states": is_comparison,
            "--method bayes": is_bayesian,
            "--save": self.save is not None,
            "--report": self.report is not None,
        }
        for clash, was_given in clashes.items():
            if was_given and self.by is not None:
                raise ParameterError(
                    f"--by does not go with {clash}. Put the column in --inertia and --escalation "
                    "to cover all groups with one model, or fit each group from its own file."
                )


@dataclass(kw_only=True)
class SelectFlags(FittingFlags):
    """The flags of `rrdph select`. `search` holds the keywords for `select_model` alone."""

    covariates: Annotated[str | None, _data("The columns that may matter.", "A,B")] = None
    states: Annotated[str | None, _model("The numbers of levels; 2-6 by default.", "N|N-M")] = None
    laws: Annotated[
        str | None, _model("The laws; by default, those that suit the totals.", "A,B")
    ] = None
    criterion: Annotated[Criteria, _method("How to rank the models; cv is cross-validation.")] = (
        Criteria.aic
    )
    penalty: Annotated[
        float, _method("The SD of a weak prior on the coefficients, or 0 for none.", "[SD]", min=0)
    ] = float(USUAL_PENALTY)
    seed: Seed = 0
    schedule: Schedule = Schedules.auto

    def __post_init__(self) -> None:
        self.search: dict[str, Any] = self.given("criterion", "penalty") | {
            "covariates": parse_names(self.covariates),
            "n_states": None if self.states is None else parse_states(self.states),
            "laws": parse_names(self.laws),
        }
        super().__post_init__()


@dataclass(kw_only=True)
class SavedFitFlags(FileFlags):
    """What `predict` and `simulate` share: the saved fit, and where to put the table."""

    model: Annotated[Path, Argument(metavar="MODEL", help="A file from 'rrdph fit --save'.")]
    output: Annotated[
        Path | None,
        _output("Write the table here, and not to the screen.", "FILE", "--output", "-o"),
    ] = None
    exits: Annotated[
        bool, Option("--exits", help="Add the exit side, even if the fit's rows had none.")
    ] = False

    def _check_output(self, table: Path | None) -> None:
        if self.output and self.output.suffix.lower() in (
            ".xlsx",
            ".xls",
            ".parquet",
            ".gz",
            ".json",
        ):
            raise ParameterError(f"--output writes .csv or .tsv files, not {self.output.suffix}.")
        check_outputs({"--output": self.output}, [self.model, table])


@dataclass(kw_only=True)
class PredictFlags(SavedFitFlags):
    """The flags of `rrdph predict`. `options` holds the keywords for the prediction."""

    file: File
    remaining: Annotated[
        bool,
        Option("--remaining", help="Predict what is to come, given the time and reward so far."),
    ] = False
    horizon: Annotated[
        int | None,
        Option(metavar="H", min=1, help="With --remaining: the chance of ending in H steps."),
    ] = None
    quantiles: Annotated[
        str | None, Option(metavar="P,P", help="Add quantiles, such as 0.1,0.5,0.9.")
    ] = None
    level: Annotated[float, Option(metavar="P", help="The coverage of the intervals.")] = 0.95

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
class SimulateFlags(SavedFitFlags):
    """The flags of `rrdph simulate`. `options` holds the keywords for the simulation."""

    covariates: Annotated[
        Path | None, Option(metavar="FILE", help="Draw a subject for each row.")
    ] = None
    rows: Annotated[
        int | None,
        Option(metavar="N", min=1, help="For a model without covariates; 1,000 by default."),
    ] = None
    seed: Seed = 0
    entry: Entry = None
    deadline: Deadline = None

    def __post_init__(self) -> None:
        if self.covariates is not None and self.rows is not None:
            raise ParameterError("Give --covariates or --rows, not both.")
        self.options = self.given("seed", "entry", "deadline")
        if self.exits:
            self.options["exits"] = True
        self._check_output(self.covariates)

"""Each flag's type and help. A flag takes its name from the parameter that it annotates."""

import enum
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand
from typer.models import OptionInfo

from rrdph_jax.laws.registry import LAWS

# The library has these lists too, but in modules that import JAX.
RewardModels = enum.StrEnum("RewardModels", ["free", "linear", "constant", "additive"])
Laws = enum.StrEnum("Laws", list(LAWS))  # type: ignore[misc]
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


class _Panel:
    """Makes the options that the help shows under one title."""

    def __init__(self, title: str) -> None:
        self._title = title

    def __call__(
        self,
        help: str,
        metavar: str | None = None,
        *names: str,
        min: int | None = None,
    ) -> OptionInfo:
        return Option(*names, help=help, metavar=metavar, min=min, rich_help_panel=self._title)


_data = _Panel("Columns")
_model = _Panel("Model")
_method = _Panel("Method")
_file = _Panel("File format (detected by default)")
_output = _Panel("Output")

File = Annotated[
    Path, Argument(metavar="FILE", help="A CSV, TSV, xlsx or Parquet file of subjects.")
]
Saved = Annotated[Path, Argument(metavar="MODEL", help="A file from 'rrdph fit --save'.")]

Time = Annotated[str, _data("The number of steps, from 1.", "COL")]
Reward = Annotated[str, _data("The total reward.", "COL")]
Event = Annotated[str | None, _data("True where the process ended; else censored.", "COL")]
Weights = Annotated[str | None, _data("How many subjects a row stands for.", "COL")]
Exit = Annotated[str | None, _data("Where the subject left: top or bottom.", "COL")]
Entry = Annotated[str | None, _data("It is in the data because its time exceeds this.", "COL")]
Deadline = Annotated[str | None, _data("It is in the data because it ended by then.", "COL")]
RewardUnit = Annotated[float | None, _data("Divide rewards by this, and round.", "U")]
Require = Annotated[str | None, _data("Leave out the rows that lack one of these.", "A,B")]
Candidates = Annotated[str | None, _data("The columns that may matter.", "A,B")]
By = Annotated[str | None, _data("Fit each group of this column on its own.", "COL")]

States = Annotated[str, _model("The number of levels, or a range to compare by AIC.", "N|N-M")]
Inertia = Annotated[str, _model("The logit of staying at a level, such as '1 + x'.", "FORMULA")]
Escalation = Annotated[str, _model("The logit of a move going up.", "FORMULA")]
RewardModel = Annotated[
    RewardModels | None,
    _model("By level: free, linear, constant or additive. The default goes by the law.", "NAME"),
]
Law = Annotated[
    Laws,
    _model(f"A visit's reward: {', '.join(LAWS)}.", "NAME"),
]
RewardEffects = Annotated[str | None, _model("The log of a factor on the mean reward.", "FORMULA")]
Frailty = Annotated[
    bool, _model("Give each subject a random factor on its rewards.", None, "--frailty")
]
Initial = Annotated[Initials, _model("Start at the first level, or estimate where.")]
MoveModel = Annotated[MoveModels, _model("How the moves depend on the level.")]
Rungs = Annotated[
    str | None, _model("Uneven steps between additive means, such as 0,0,0,1.", "K,K,...")
]
LeastReward = Annotated[
    int | None,
    _model("What every visit pays for certain, in units of --reward-unit: K times U.", "K", min=0),
]
StatesToTry = Annotated[str | None, _model("The numbers of levels; 2-6 by default.", "N|N-M")]
LawsToTry = Annotated[
    str | None, _model("The laws; by default, those that suit the totals.", "A,B")
]

Criterion = Annotated[Criteria, _method("How to rank the models; cv is cross-validation.")]
SearchPenalty = Annotated[
    float, _method("The SD of a weak prior on the coefficients, or 0 for none.", "[SD]", min=0)
]
Init = Annotated[
    str | None, _method("Start from these coefficients, in the order of the table.", "X,X,...")
]
Method = Annotated[Methods, _method("Maximum likelihood, or a posterior sample with bayes.")]
Penalty = Annotated[
    float | None, _method("A weak prior on the coefficients; SD is 3 if left out.", "[SD]", min=0)
]
Starts = Annotated[int | None, _method("How many starts; by default, until confident.", "N", min=1)]
MaxIter = Annotated[int | None, _method("The most iterations of one run.", "N", min=0)]
Engine = Annotated[Engines | None, _method("How to compute the likelihood; auto by default.")]
Schedule = Annotated[
    Schedules, _method("Serial suits a CPU and parallel a GPU; auto goes by the device.")
]
Chains = Annotated[int | None, _method("Chains, for bayes.", "N", min=1)]
Warmup = Annotated[int | None, _method("Warm-up steps a chain, for bayes.", "N", min=0)]
Draws = Annotated[int | None, _method("Draws a chain, for bayes.", "N", min=1)]
Seed = Annotated[int, _method("Decides all that is random.", "S", min=0)]

Encoding = Annotated[str | None, _file("A text file's encoding, such as cp1252.", "NAME")]
Delimiter = Annotated[str | None, _file("The character between fields, tab or space.", "CHAR")]
Decimal = Annotated[str | None, _file("The decimal mark: '.' or ','.", "MARK")]
Sheet = Annotated[str | None, _file("The sheet of a workbook.", "NAME")]

Json = Annotated[bool, _output("Print one JSON object.", None, "--json")]
Save = Annotated[Path | None, _output("Save the fit, for predict and simulate.", "FILE")]
Report = Annotated[Path | None, _output("Write a page with plots.", "FILE.html")]
Quiet = Annotated[bool, _output("Show no progress.", None, "--quiet", "-q")]
Output = Annotated[
    Path | None, _output("Write the table here, and not to the screen.", "FILE", "--output", "-o")
]

Remaining = Annotated[
    bool, Option("--remaining", help="Predict what is to come, given the time and reward so far.")
]
Horizon = Annotated[
    int | None,
    Option(metavar="H", min=1, help="With --remaining: the chance of ending in H steps."),
]
Quantiles = Annotated[str | None, Option(metavar="P,P", help="Add quantiles, such as 0.1,0.5,0.9.")]
Exits = Annotated[
    bool, Option("--exits", help="Add the exit side, even if the fit's rows had none.")
]
Level = Annotated[float, Option(metavar="P", help="The coverage of the intervals.")]
Covariates = Annotated[Path | None, Option(metavar="FILE", help="Draw a subject for each row.")]
Rows = Annotated[
    int | None,
    Option(metavar="N", min=1, help="For a model without covariates; 1,000 by default."),
]

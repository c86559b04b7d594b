"""The flags of `fit` and `select`, checked against each other before anything slow is imported."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from rrdph_jax.cli.paths import check_outputs
from rrdph_jax.errors import ParameterError
from rrdph_jax.options import flag

Keywords = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """What to read and where to put the result. Dicts hold only the keywords that were given."""

    file: Path
    reading: Keywords  # for `read_observations`
    as_json: bool
    save: Path | None
    report: Path | None

    def __post_init__(self) -> None:
        check_outputs({"--save": self.save, "--report": self.report}, [self.file])


@dataclasses.dataclass(frozen=True, kw_only=True)
class SelectRequest(Request):
    """What to search."""

    search: Keywords  # for `select_model`


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitRequest(Request):
    """What to fit.

    Attributes:
        model: For `IEM`, apart from the number of levels.
        search: For `fit` alone.
        sampling: For `sample_posterior` alone.
        running: For both of those.
        init: The flattened coefficients to start from.
        required: The columns in which a row must have a value, beside those that the model uses.
    """

    states: range
    model: Keywords
    method: str
    search: Keywords
    sampling: Keywords
    running: Keywords
    init: list[float] | None
    required: list[str]
    by: str | None

    def __post_init__(self) -> None:
        self._check_method()
        if self.by is not None:
            self._check_groups()
        super().__post_init__()

    @property
    def is_bayesian(self) -> bool:
        """Whether a posterior is asked for."""
        return self.method == "bayes"

    @property
    def is_comparison(self) -> bool:
        """Whether several numbers of levels are to be compared."""
        return len(self.states) > 1

    def _check_method(self) -> None:
        if self.is_bayesian and self.search:
            keyword = next(iter(self.search))
            raise ParameterError(f"{flag(keyword)} does not go with --method bayes.")
        if self.sampling and not self.is_bayesian:
            keyword = next(iter(self.sampling))
            raise ParameterError(f"{flag(keyword)} needs --method bayes.")
        if self.init is not None and self.is_comparison:
            raise ParameterError("--init does not go with a range of --states.")
        if self.is_bayesian and self.is_comparison:
            raise ParameterError(
                "A range of --states is compared by AIC, which --method bayes does not give. "
                "Choose the number of levels without it, then sample."
            )

    def _check_groups(self) -> None:
        clashes = {
            "a range of --states": self.is_comparison,
            "--method bayes": self.is_bayesian,
            "--save": self.save is not None,
            "--report": self.report is not None,
        }
        for clash, was_given in clashes.items():
            if was_given:
                raise ParameterError(
                    f"--by does not go with {clash}. Put the column in --inertia and --escalation "
                    "to cover all groups with one model, or fit each group from its own file."
                )


def given(**keywords: Any) -> Keywords:
    """The keywords whose flags were given, so that the library's defaults hold for the others."""
    return {name: value for name, value in keywords.items() if value is not None}


def parse_states(text: str) -> range:
    """Read "5" or "2-6"."""
    if match := re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", text):
        low = int(match[1])
        high = int(match[2] or low)
        if 1 <= low <= high:
            return range(low, high + 1)
    raise ParameterError(
        f"--states: expected a number from 1 up, such as 5, or a rising range, such as 2-6; "
        f"got {text!r}."
    )


def parse_names(text: str | None) -> list[str] | None:
    """Read "age, monthly fee, poly(x, 2)". A comma within brackets or backticks parts nothing."""
    if text is None:
        return None
    names = re.findall(r"(?:`[^`]*`|\([^()]*\)|[^,])+", text)
    quoted = re.compile(r"^`((?:[^`]|``)*)`$")
    return [quoted.sub(lambda x: x[1].replace("``", "`"), n.strip()) for n in names if n.strip()]


def parse_numbers(text: str | None, keyword: str, kind: type) -> list[Any] | None:
    """Read "0,0,1", if the flag was given."""
    try:
        return None if text is None else [kind(word) for word in text.replace(",", " ").split()]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        message = f"{flag(keyword)}: expected {what} with commas between them; got {text!r}."
        raise ParameterError(message) from None


def parse_quantiles(text: str) -> tuple[float, ...]:
    """Read "0.1,0.5,0.9"."""
    try:
        quantiles = tuple(float(word) for word in text.replace(",", " ").split())
    except ValueError:
        quantiles = ()
    if not quantiles or not all(0 < q < 1 for q in quantiles):
        raise ParameterError(
            f"--quantiles: expected numbers between 0 and 1, such as 0.1,0.5,0.9; got {text!r}."
        )
    return quantiles

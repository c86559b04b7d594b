"""Reads and checks the values of single flags: ranges, lists, and the paths of outputs."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from rrdph_jax.support import ParameterError, flag, is_stream, named_descriptor

_ENTRY = r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|[^,])+"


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
    names = re.findall(_ENTRY, text)
    quoted = re.compile(r"^`((?:[^`]|``)*)`$")
    return [quoted.sub(lambda x: x[1].replace("``", "`"), n.strip()) for n in names if n.strip()]


def parse_each(text: str | None, keyword: str, read: Callable[[str], Any]) -> list[Any]:
    """Read a flag with a value for all the rewards, or one for each. "none" leaves one out."""
    if text is None:
        return [None]
    words = [word.strip() for word in re.findall(_ENTRY, text)] or [text]
    try:
        return [None if word == "none" and len(words) > 1 else read(word) for word in words]
    except ValueError as error:
        raise ParameterError(f"Invalid value for '{flag(keyword)}': {error}.") from None


def one_of(choices: Iterable[str]) -> Callable[[str], str]:
    """A reader for `parse_each` that takes only these words."""

    def read(word: str) -> str:
        if word not in choices:
            raise ValueError(f"{word!r} is not one of {', '.join(map(repr, choices))}")
        return word

    return read


def for_each(values: list[Any], keyword: str, n_rewards: int) -> list[Any]:
    """What `parse_each` gave, with an entry for each reward."""
    if len(values) not in (1, n_rewards):
        raise ParameterError(
            f"{flag(keyword)}: expected one value{', or one for each reward' * (n_rewards > 1)}; "
            f"got {len(values)}, and --reward names {n_rewards}."
        )
    return values * (n_rewards // len(values))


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


def parse_changes(texts: Iterable[str]) -> dict[str, str]:
    """Read "plan=gold", "fee=30" and so on."""
    changes: dict[str, str] = {}
    for text in texts:
        name, sign, value = map(str.strip, text.partition("="))
        if not (name and sign and value):
            raise ParameterError(f"--set: expected COL=VALUE, such as plan=gold; got {text!r}.")
        if changes.setdefault(name, value) != value:
            raise ParameterError(f"--set: {name!r} is given two values.")
    return changes


def check_table_name(name: str, path: Path | None) -> None:
    """Refuse a flag's file whose name promises another format than text."""
    if path and path.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz", ".json"):
        raise ParameterError(f"{name} writes .csv or .tsv files, not {path.suffix}.")


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output, keyed by its flag, that is unwritable or would replace a file in use."""
    read = [_expanded(path) for path in inputs if path]
    written: dict[str, Path] = {}
    for name, given in outputs.items():
        if given is None:
            continue
        path = _expanded(given)
        if problem := _clash(path, read, written) or _obstacle(path):
            raise ParameterError(f"{name}: cannot write {str(given)!r}: {problem}.")
        written[name] = path


def _expanded(path: Path) -> Path:
    return Path(os.path.expanduser(path))


def _clash(path: Path, read: list[Path], written: Mapping[str, Path]) -> str:
    if any(_same(path, other) for other in read):
        return "it is an input of this command"
    for name, other in written.items():
        # A stream takes one output after the other.
        if _same(path, other) and not (is_stream(path) and is_stream(other)):
            return f"it is also given to {name}"
    return ""


def _same(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.is_file() and a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def _obstacle(path: Path) -> str:
    descriptor = named_descriptor(path)
    if descriptor and descriptor.is_own:
        return "" if _is_open_for_writing(descriptor.number) else "it is not open for writing"
    if path.is_dir():
        return "it is a folder"
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only"
    if is_stream(path):
        return "" if path.exists() else "it is not open for writing"
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        return "its folder does not exist"
    return "" if os.access(folder, os.W_OK | os.X_OK) else "its folder is read-only"


def _is_open_for_writing(descriptor: int) -> bool:
    import fcntl  # Windows lacks it, but has no names for descriptors either.

    try:
        mode = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    except (OSError, OverflowError):
        return False
    return bool(mode & (os.O_WRONLY | os.O_RDWR))

"""Checks the files that a command will write, before it starts on long work."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from rrdph_jax.errors import ParameterError


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output, keyed by its flag, that is unwritable or would replace a file in use."""
    taken = {_expanded(path): "an input of this command" for path in inputs if path}
    for flag, given in outputs.items():
        if given is not None:
            path = _expanded(given)
            clash = next((f"it is {use}" for other, use in taken.items() if _same(path, other)), "")
            if problem := clash or _obstacle(path):
                raise ParameterError(f"{flag}: cannot write {str(given)!r}: {problem}.")
            taken[path] = f"also given to {flag}"


def check_text_table(output: Path | None) -> None:
    """Refuse a name that promises another format than delimited text."""
    if output and output.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz", ".json"):
        raise ParameterError(f"--output writes .csv or .tsv files, not {output.suffix}.")


def _expanded(path: Path) -> Path:
    return Path(os.path.expanduser(path))


def _same(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.is_file() and a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def _obstacle(path: Path) -> str:
    if path.is_dir():
        return "it is a folder"
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only"
    if path.exists() and not path.is_file():
        return ""
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        return "its folder does not exist"
    return "" if os.access(folder, os.W_OK | os.X_OK) else "its folder is read-only"

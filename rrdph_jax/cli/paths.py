"""Checks the files that a command will write, before it starts on long work."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from rrdph_jax.atomic import is_stream, named_descriptor
from rrdph_jax.errors import ParameterError


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output, keyed by its flag, that is unwritable or would replace a file in use."""
    read = [_expanded(path) for path in inputs if path]
    written: dict[str, Path] = {}
    for flag, given in outputs.items():
        if given is None:
            continue
        path = _expanded(given)
        if problem := _clash(path, read, written) or _obstacle(path):
            raise ParameterError(f"{flag}: cannot write {str(given)!r}: {problem}.")
        written[flag] = path


def check_text_table(output: Path | None) -> None:
    """Refuse a name that promises another format than delimited text."""
    if output and output.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz", ".json"):
        raise ParameterError(f"--output writes .csv or .tsv files, not {output.suffix}.")


def _expanded(path: Path) -> Path:
    return Path(os.path.expanduser(path))


def _clash(path: Path, read: list[Path], written: Mapping[str, Path]) -> str:
    if any(_same(path, other) for other in read):
        return "it is an input of this command"
    for flag, other in written.items():
        # A stream takes one output after the other.
        if _same(path, other) and not (is_stream(path) and is_stream(other)):
            return f"it is also given to {flag}"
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

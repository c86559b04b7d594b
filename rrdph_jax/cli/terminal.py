"""What the user sees: results on standard output, and all else on standard error."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator

from rrdph_jax.errors import DataWarning, FitWarning
from rrdph_jax.options import spelled_as_flags

# Text that is saved, or that has no flag for its advice, is written for Python.
_FOR_THE_COMMAND_LINE = {
    "within max_iter iterations": "within --max-iter iterations",
    "more draws, a higher target_accept, fewer levels or tighter priors": (
        "more --draws and --warmup, or fewer --states"
    ),
    "at a time, or pass level=None": "at a time",
    "predict(quantiles=[0.5, 0.9])": "rrdph predict --quantiles 0.5,0.9, without --remaining",
}


def prepare_streams() -> None:
    """Make it safe to print any text, whatever the encoding, and even if a stream was closed."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def can_show(text: str) -> bool:
    """Whether the encoding of standard output has every character of a text."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        return False
    return True


def show(text: str, end: str = "\n") -> None:
    """Print a result as it is. It never passes through rich, which would read [T.a] as markup."""
    print(text, end=end, flush=True)


def tell(kind: str, message: object) -> None:
    """Print a warning or an error. Having nowhere to print it does not stop the work."""
    # A terminal may be showing a line of progress.
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    with contextlib.suppress(OSError):
        print(f"{clear}{kind}: {reword_status(str(message))}", file=sys.stderr, flush=True)


def reword_status(prose: str) -> str:
    """Replace Python's keywords in a status or a warning by what the command line offers."""
    for in_python, in_flags in _FOR_THE_COMMAND_LINE.items():
        prose = prose.replace(in_python, in_flags)
    return prose


@contextlib.contextmanager
def showing_warnings() -> Iterator[None]:
    """Show each warning once, on one line, with options named by their flags."""
    seen: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell("warning", message)

    with warnings.catch_warnings(), spelled_as_flags():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show_once
        yield

"""What the user sees: results on standard output, all else on standard error, and a status."""

import contextlib
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from rrdph_jax.errors import DataWarning, FitWarning, RRDPHError
from rrdph_jax.options import spelled_as_flags

NOT_CONVERGED = 1
MISTAKE = 2
# What a shell reports for a process that SIGINT or SIGPIPE has ended.
INTERRUPTED = 130
PIPE_CLOSED = 141

_KEYWORD = re.compile(
    r"(?<=the option )(?:decimal|delimiter|encoding|sheet)\b"
    r"|(?<![\w'/-])(?:reward_unit|max_iter)\b(?! \(--)"
)


def show(text: str, end: str = "\n") -> None:
    """Print a result as it is. It never passes through rich, which would read [T.a] as markup."""
    print(text, end=end, flush=True)


def tell(kind: str, message: object) -> None:
    """Print a warning or an error, in the command line's names for the library's options."""
    # A terminal may be showing a line of progress.
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    text = _KEYWORD.sub(lambda keyword: "--" + keyword[0].replace("_", "-"), str(message))
    print(f"{clear}{kind}: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Show each warning once, and end on a user's mistake with a message and no traceback."""
    seen: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell("warning", message)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), spelled_as_flags():
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", FitWarning)
        warnings.filterwarnings("ignore", ".*persistent compilation cache")
        warnings.showwarning = show_once
        try:
            yield
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
        except BrokenPipeError:
            _abandon_output()
            sys.exit(PIPE_CLOSED)
        except (RRDPHError, OSError) as error:
            tell("error", describe(error))
            sys.exit(MISTAKE)
        except MemoryError:
            tell("error", "There is not enough memory. Try fewer rows or states.")
            sys.exit(MISTAKE)


def describe(error: Exception) -> str:
    """An error's message, without the system's error number."""
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    return f"{error.strerror}: {error.filename!r}." if error.filename else f"{error.strerror}."


def _abandon_output() -> None:
    # Python flushes standard output once more as it exits, and would complain.
    with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())

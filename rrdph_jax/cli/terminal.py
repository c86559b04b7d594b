"""What the user sees: results on standard output, all else on standard error, and the status."""

import contextlib
import errno
import io
import os
import sys
import traceback
import warnings
from collections.abc import Iterator

from rrdph_jax.support import DataWarning, FitWarning, RRDPHError, spelled_as_flags

# Text that is saved, or that has no flag for its advice, is written for Python.
_FOR_THE_COMMAND_LINE = {
    "within max_iter iterations": "within --max-iter iterations",
    "more draws, a higher target_accept, fewer levels or tighter priors": (
        "more --draws and --warmup, or fewer --states"
    ),
    "at a time, or pass level=None": "at a time",
    "predict(quantiles=[0.5, 0.9])": "rrdph predict --quantiles 0.5,0.9, without --remaining",
}

SUCCESS = 0
NOT_CONVERGED = 1
MISTAKE = 2
# Python itself would exit with 1, which a script would take for a fit that did not converge.
UNEXPECTED = 3
# What a shell reports for a process that SIGINT or SIGPIPE has ended.
INTERRUPTED = 130
PIPE_CLOSED = 141

# JAX, LLVM and NumPy have no class of error for a lack of memory, only these words.
_NO_MEMORY = (
    "resource_exhausted",
    "out of memory",
    "bad_alloc",
    "cannot allocate memory",
    "failed to allocate",
    "array is too big",
    "maximum allowed dimension exceeded",
)


def prepare_streams() -> None:
    """Make it safe to print any text, whatever the encoding, and even if a stream was closed."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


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


@contextlib.contextmanager
def exit_on_error() -> Iterator[None]:
    """Turn an error into a message and an exit status. Only a bug gets a traceback."""
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        sys.exit(PIPE_CLOSED)
    except SystemExit as ending:
        # typer and rich answer a closed pipe with the status 1.
        if ending.code == 1 and isinstance(ending.__context__, BrokenPipeError):
            sys.exit(PIPE_CLOSED)
        raise
    except Exception as error:
        sys.exit(explain(error))
    finally:
        _flush_or_abandon_streams()


def explain(error: Exception, prefix: str = "") -> int:
    """Tell the user of an error, and return the exit status for it."""
    if isinstance(error, RRDPHError | OSError) or is_out_of_memory(error):
        tell("error", prefix + describe(error))
        return MISTAKE
    details = "".join(traceback.format_exception(error)).rstrip()
    tell("error", f"{prefix}rrdph failed unexpectedly. This may be a bug.\n{details}")
    return UNEXPECTED


def describe(error: Exception) -> str:
    """An error's message, without the system's error number."""
    if is_out_of_memory(error):
        return "There is not enough memory. Try fewer rows or levels."
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    return f"{error.strerror}: {error.filename!r}." if error.filename else f"{error.strerror}."


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error, or the one that caused it, is any library's way to say so."""
    if isinstance(error, MemoryError):
        return True
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if error.__cause__ is not None and is_out_of_memory(error.__cause__):
        return True
    # Our own messages quote the user's data, which may hold any words.
    if isinstance(error, RRDPHError) or not isinstance(error, RuntimeError | ValueError):
        return False
    return any(words in str(error).lower() for words in _NO_MEMORY)


def _flush_or_abandon_streams() -> None:
    # Python flushes them once more as it exits, and a failure then would change the status.
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())

"""How a command ends: its exit status, and what it says of an error."""

import contextlib
import errno
import os
import sys
import traceback
from collections.abc import Iterator

from rrdph_jax.cli.terminal import tell
from rrdph_jax.errors import RRDPHError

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


@contextlib.contextmanager
def promptly_after_ctrl_c() -> Iterator[None]:
    """End the process at once. Python would wait for the threads that are still compiling."""
    try:
        yield
    except SystemExit as ending:
        if ending.code == INTERRUPTED:
            os._exit(INTERRUPTED)
        raise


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

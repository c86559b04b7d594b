"""Progress of long work, on standard error."""

import contextlib
import contextvars
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Self

Say = Callable[[str], None]
# Ends what is said while a program may be compiling.
COMPILING = "compiling"

_QUIET_SECONDS = 3.0
_LOG_SECONDS = 10.0
_LIVE_SECONDS = 0.25


_USUALLY: contextvars.ContextVar[bool | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def showing_progress(show: bool | None) -> Iterator[None]:
    """Within this, work that has no option of its own takes this one."""
    token = _USUALLY.set(show)
    try:
        yield
    finally:
        _USUALLY.reset(token)


class Progress:
    """One line that a terminal rewrites, and that a log gets now and then.

    `show=None` stays silent until the work has taken a few seconds.
    """

    def __init__(self, show: bool | None) -> None:
        self._show = _USUALLY.get() if show is None else show
        self._text = "preparing"
        self._width = 0
        self._start = time.monotonic()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._keep_showing, daemon=True)
        self._live = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules

    def __call__(self, text: str) -> None:
        """Say what is being done now."""
        self._text = text

    def __enter__(self) -> Self:
        if self._show is not False:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._show is not False:
            self._thread.join()
        if self._live and self._width:
            _emit("\r" + " " * self._width + "\r")

    def _keep_showing(self) -> None:
        if self._show:
            self._write()
        wait = _QUIET_SECONDS
        while not self._done.wait(_LIVE_SECONDS if self._live and self._width else wait):
            self._write()
            wait = _LOG_SECONDS

    def _write(self) -> None:
        line = f"[{time.monotonic() - self._start:.0f} s] {self._text}"
        if not self._live:
            _emit(line + "\n")
            return
        # A line that wraps cannot be rewritten, as a carriage return goes back only one row.
        line = line.ljust(self._width)[: _room()]
        self._width = len(line)
        _emit("\r" + line)


def _room() -> int | None:
    """How many characters fit on a row of the terminal, if that is known."""
    try:
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    except (OSError, ValueError):
        return None
    return columns - 1 if columns else None


def _emit(text: str) -> None:
    # The work matters more than the news of it, so a closed stream is no error.
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):
            print(text, end="", file=sys.stderr, flush=True)

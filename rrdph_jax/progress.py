"""Progress of long work, on standard error."""

import sys
import threading
import time
from types import TracebackType
from typing import Self

_QUIET_SECONDS = 3.0
_LOG_SECONDS = 10.0


class Progress:
    """One line that a terminal rewrites, and that a log gets now and then.

    `show=None` stays silent until the work has taken a few seconds.
    """

    def __init__(self, show: bool | None) -> None:
        self._show, self._text, self._width = show, "preparing", 0
        self._start, self._done = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._keep_showing, daemon=True)
        self._live = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules

    def __call__(self, text: str) -> None:
        """Say what is being done now."""
        self._text = text

    def __enter__(self) -> Self:
        if self._show is not False:
            self._thread.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._done.set()
        if self._show is not False:
            self._thread.join()
        if self._live and self._width:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)

    def _keep_showing(self) -> None:
        if self._show:
            self._write()
        wait = _QUIET_SECONDS
        while not self._done.wait(0.25 if self._live and self._width else wait):
            self._write()
            wait = _LOG_SECONDS

    def _write(self) -> None:
        line = f"[{time.monotonic() - self._start:.0f} s] {self._text}"
        self._width = max(self._width, len(line))
        text, end = ("\r" + line.ljust(self._width), "") if self._live else (line, "\n")
        print(text, end=end, file=sys.stderr, flush=True)

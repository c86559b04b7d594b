"""Names an option in a message as the caller knows it: by its keyword, or by its flag."""

import contextlib
import threading
from collections.abc import Iterator, Sequence

# The command line owns its process, so the spelling is shared by all threads. A context variable
# would not reach the workers, which raise errors too.
_as_flags = threading.Event()


def option(keyword: str) -> str:
    """The keyword in Python, and its flag under the command line.

    Use it only for options that have a flag, and never in text that is saved.

    >>> option("reward_unit")
    'reward_unit'
    >>> with spelled_as_flags():
    ...     option("reward_unit")
    '--reward-unit'
    """
    return flag(keyword) if _as_flags.is_set() else keyword


def setting(keyword: str, value: str | Sequence[str]) -> str:
    """An option with a value, as the caller would write it.

    >>> setting("law", "gamma")
    'law="gamma"'
    """
    if not isinstance(value, str):
        return (
            f"{flag(keyword)} {','.join(value)}" if _as_flags.is_set() else f"{keyword}={[*value]}"
        )
    return f"{flag(keyword)} {value}" if _as_flags.is_set() else f'{keyword}="{value}"'


def reading_option(keyword: str) -> str:
    """An option that says how to read a table. In Python, `fit` and the like do not take it.

    >>> reading_option("decimal")
    'decimal of read_observations'
    """
    return flag(keyword) if _as_flags.is_set() else f"{keyword} of read_observations"


def declining(keyword: str, value: bool | None = None) -> str:
    """A reading option that is turned down.

    >>> declining("subject")
    'subject=None to read_observations'
    """
    if not _as_flags.is_set():
        return f"{keyword}={value} to read_observations"
    if value is None or keyword == "event":
        return f"{flag(keyword)} {str(value).lower()}"
    return flag(f"no_{keyword}")


def flag(keyword: str) -> str:
    """The flag that stands for a keyword."""
    return "--set" if keyword == "changes" else "--" + keyword.replace("_", "-")


@contextlib.contextmanager
def spelled_as_flags() -> Iterator[None]:
    """Make `option` give flags, in every thread. This is for the command line alone."""
    _as_flags.set()
    try:
        yield
    finally:
        _as_flags.clear()

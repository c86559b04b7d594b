"""Gives warnings at the user's own line of code, and holds back those that would only repeat."""

import contextlib
import contextvars
import inspect
import traceback
import warnings
from collections.abc import Iterator

from rrdph_jax.support.errors import DataWarning

_QUIET = contextvars.ContextVar("quiet", default=False)
_SAID: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("said", default=None)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning from the line that called into this package."""
    said = _SAID.get()
    if _QUIET.get() or message in (said or ()):
        return
    if said is not None:
        said.add(message)
    warnings.warn(message, category, stacklevel=_depth_of_user())


def _depth_of_user() -> int:
    """The `stacklevel`, for `warn`, of the caller of this package's outermost frame."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()))
    modules = {depth: frame.f_globals.get("__name__", "") for depth, (frame, _) in frames}
    return 1 + max(depth for depth, name in modules.items() if name.startswith("rrdph_jax."))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Within this, `warn` is silent in this thread. Python's filters are shared by all threads."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


@contextlib.contextmanager
def without_repeats() -> Iterator[None]:
    """Within this, `warn` gives each message once."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)

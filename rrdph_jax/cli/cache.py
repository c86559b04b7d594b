"""Keeps compiled programs between runs."""

import contextlib
import os
import re
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import platformdirs

# JAX's own threshold of a second would leave out most of a fit's programs.
_LEAST_SECONDS = 0.05
# JAX warns of a failure to use the cache, and goes on without it.
_COMPLAINT = re.compile(r"Error (?P<action>reading|writing) persistent compilation cache")
_PROGRAM = re.compile(r"entry for '(.*?)': ")
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def cache_directory() -> str | None:
    """A directory for compiled programs, or None if it cannot be written."""
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if given is not None and (not given or "://" in given):
        return given or None
    try:
        folder = Path(given) if given else platformdirs.user_cache_path("rrdph-jax", False)
        # JAX runs what it finds here, so no one else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return str(folder)
    except (OSError, RuntimeError):
        return None


def use_cache() -> None:
    """Turn on JAX's persistent compilation cache, where that is possible, and keep it sound.

    This changes how warnings are shown, so call it inside `warnings.catch_warnings`.
    """
    import jax

    directory = cache_directory()
    jax.config.update("jax_compilation_cache_dir", directory)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    if directory is not None:
        _mend_on_complaint(Path(directory))


def _mend_on_complaint(folder: Path) -> None:
    """Remove damaged entries whenever JAX warns that it cannot read one.

    JAX never writes over an entry. It warns before it compiles, so an entry that is removed then is
    written again in the same run, and a sound cache costs no checking.
    """
    show_others = warnings.showwarning

    def show_or_mend(message: Warning | str, *details: Any, **named: Any) -> None:
        complaint = _COMPLAINT.match(str(message))
        if complaint is None:
            show_others(message, *details, **named)
        elif complaint["action"] == "reading" and (program := _PROGRAM.search(str(message))):
            with contextlib.suppress(OSError):
                _remove_damaged(folder, program[1])

    warnings.filterwarnings("always", _COMPLAINT.pattern)
    warnings.showwarning = show_or_mend


def _remove_damaged(folder: Path, program: str) -> None:
    """Remove every entry that is plainly damaged, and the unreadable one of this program."""
    entries = [path for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    damaged = {path for path in entries if _is_damaged(path)}
    # The warning names the program, but not which of its shapes.
    suspects = {path for path in entries if path.name.startswith(f"{program}-")}
    if not damaged & suspects:
        damaged |= suspects
    for path in damaged:
        path.unlink(missing_ok=True)


def _is_damaged(entry: Path) -> bool:
    try:
        content = entry.read_bytes()
        # Where JAX has Zstandard it uses that, which we cannot count on having to check it.
        if not content.startswith(_ZSTANDARD):
            zlib.decompress(content)
    except (OSError, zlib.error):
        return True
    return False

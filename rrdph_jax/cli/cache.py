"""Keeps compiled programs between runs."""

import os
import sys
import tempfile
from pathlib import Path

# JAX's own threshold of a second would leave out most of a fit's programs.
_LEAST_SECONDS = 0.05


def cache_directory() -> str | None:
    """A directory for compiled programs, or None if it cannot be written."""
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if given is not None and (not given or "://" in given):
        return given or None
    try:
        folder = Path(given) if given else _user_cache() / "rrdph-jax"
        # JAX runs what it finds here, so no one else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return str(folder)
    except (OSError, RuntimeError):
        return None


def use_cache() -> None:
    """Turn on JAX's persistent compilation cache, where that is possible."""
    import jax

    jax.config.update("jax_compilation_cache_dir", cache_directory())
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)


def _user_cache() -> Path:
    if os.path.isabs(given := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(given)
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}
    return Path.home() / usual.get(sys.platform, ".cache")

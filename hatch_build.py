"""Puts only the files that git tracks into the source archive, so that no stray data can ship."""

import subprocess
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# Without git, as in an unpacked archive, these stand for the tracked files.
_SOURCES = (
    "rrdph_jax/**/*.py*",
    "rrdph_jax/**/*.html",
    "rrdph_jax/py.typed",
    "rrdph_jax/data/sim*.csv",
)


class TrackedFiles(BuildHookInterface):
    """Names the files of the archive."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        if (root / ".git").exists():
            listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=root, text=True)
            files = [root / name for name in listed.split("\0")]
        else:
            files = [path for pattern in _SOURCES for path in root.glob(pattern)]
        for path in files:
            if path.is_file() and path.suffix != ".pyc":
                build_data["force_include"][str(path)] = path.relative_to(root).as_posix()

"""Writes a file so that it is either replaced whole or left as it was. A stream is added to."""

import errno
import os
import re
import secrets
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

# Where Linux lists a process's open files, and where macOS and the BSDs do.
_DESCRIPTOR = re.compile(r"(?:/proc/(?P<process>\d+)(?:/task/\d+)?|/dev)/fd/(?P<number>\d+)")
_MOST_LINKS = 40


class Descriptor(NamedTuple):
    """An open file of this process, or of another."""

    number: int
    is_own: bool


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text. An old file keeps its permissions, and a link to it stays a link.

    A pipe, a device or a name such as /dev/stdout gets the text after what it has had so far.
    """
    content = text.encode()
    target = Path(os.path.expanduser(path))
    descriptor = named_descriptor(target)
    if descriptor and descriptor.is_own:
        _write_to_descriptor(descriptor.number, content)
    elif is_stream(target):
        with target.open("ab") as stream:
            stream.write(content)
    elif target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    else:
        _replace(Path(os.path.realpath(target)), content)


def is_stream(path: Path) -> bool:
    """Whether a path names something that must not be replaced by a file."""
    return named_descriptor(path) is not None or (path.exists() and not path.is_file())


def named_descriptor(path: Path) -> Descriptor | None:
    """The open file that a name such as /dev/stdout, /dev/fd/3 or a link to one stands for."""
    # Links are followed one at a time, as the last leads on to whatever file the shell opened.
    place = path
    for _ in range(_MOST_LINKS):
        place = Path(os.path.realpath(place.parent), place.name)
        if match := _DESCRIPTOR.fullmatch(str(place)):
            is_own = match["process"] in (None, Path(os.path.realpath("/proc/self")).name)
            return Descriptor(int(match["number"]), is_own)
        if not place.is_symlink():
            return None
        place = place.parent / place.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), os.fspath(path))


def _write_to_descriptor(number: int, content: bytes) -> None:
    # What was printed earlier has to come out first.
    for printed in (sys.stdout, sys.stderr):
        if printed is not None and not printed.closed:
            printed.flush()
    # Opening the name afresh would give a second position in the file, and the two would
    # write over each other.
    with open(number, "wb", closefd=False) as stream:
        stream.write(content)


def _replace(target: Path, content: bytes) -> None:
    # tempfile would ignore the umask, and leave a file that only its owner can read.
    draft = target.with_name(f".rrdph-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)

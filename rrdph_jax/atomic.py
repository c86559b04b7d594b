"""Writes a file so that it is either replaced whole or left as it was."""

import errno
import os
import secrets
import shutil
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text. An old file keeps its permissions, and a link to it stays a link."""
    content, target = text.encode(), Path(os.path.expanduser(path))
    if target.exists() and not target.is_file():
        # A pipe or a device must not be replaced by a file.
        target.write_bytes(content)
        return
    target = Path(os.path.realpath(target))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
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

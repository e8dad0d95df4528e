"""Writing to a path or a file."""

import errno
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

# A file may be writable and yet not replaceable: its folder is closed, or it is mounted by itself.
_NOT_REPLACEABLE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.EROFS)


def write(contents: bytes, fname: Any) -> None:
    """A failure, such as a full disk, leaves an existing file as it was."""
    if not isinstance(fname, str | os.PathLike):
        fname.write(contents)
        return
    path = Path(fname)
    # A pipe or a device is written to, and a read-only file refuses as it would any writer.
    if not path.exists() or (path.is_file() and os.access(path, os.W_OK)):
        try:
            return _replace(contents, path.resolve())
        except OSError as error:
            if error.errno not in _NOT_REPLACEABLE:
                error.filename = os.fspath(fname)  # and not the draft's name
                raise
    path.write_bytes(contents)


def _replace(contents: bytes, path: Path) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

"""Writing to a path or a file."""

import os
from pathlib import Path
from typing import Any


def write(contents: bytes, fname: Any) -> None:
    """The contents are made first, so that a failure leaves an existing file as it was."""
    if isinstance(fname, str | os.PathLike):
        Path(fname).write_bytes(contents)
    else:
        fname.write(contents)

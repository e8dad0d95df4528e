"""Telling a sound file from an empty, cut, foreign or damaged one."""

import hashlib
import io
import json
import pickle
import pickletools
from typing import Any

from .schema import FORMAT

# Formats 1 and 2 have no checksum, and only these keys. A later state cannot pass for one of them,
# even with both its format number and its checksum's key damaged.
_UNSEALED_KEYS = {"format", "estimate", "delays", "formula", "design", "names", "rows"}
_STEP = 1 << 20  # bytes asked for at once, so that a damaged length reserves no more than this


class UnreadableFileError(ValueError):
    """A file that is empty, cut short, damaged, or not one that `save` wrote."""


def _checksum(state: dict[str, Any]) -> str:
    """Of the values, as a pickle's bytes vary with its protocol. Saved files fix this recipe."""
    text = json.dumps(state, default=lambda data: {"bytes": hashlib.sha256(data).hexdigest()})
    return hashlib.sha256(text.encode()).hexdigest()


def seal(state: dict[str, Any]) -> dict[str, Any]:
    return {**state, "checksum": _checksum(state)}


def unseal(state: dict[str, Any]) -> dict[str, Any]:
    """The state without its checksum, if it is what was saved."""
    version = state.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise UnreadableFileError(
            f"This file has format {version}, and this version of penalizedg reads up to "
            f"{FORMAT}. Upgrade penalizedg; if there is no later version, the file is damaged."
        )
    if version in (1, 2) and state.keys() <= _UNSEALED_KEYS:
        return state
    contents = {key: value for key, value in state.items() if key != "checksum"}
    if state.get("checksum") != _checksum(contents):
        raise UnreadableFileError(
            "This file is damaged: it does not hold what was saved. Use another copy, or fit again."
        )
    return contents


class _Recorder:
    """A binary file that keeps what is read from it."""

    def __init__(self, file: Any) -> None:
        self._file, self.copy = file, io.BytesIO()

    def read(self, size: int) -> bytes:
        data: bytes = self._file.read(min(size, _STEP))
        if 0 < len(data) < size:
            pieces, size = [data], size - len(data)
            while size and (piece := self._file.read(min(size, _STEP))):
                pieces.append(piece)
                size -= len(piece)
            data = b"".join(pieces)
        self.copy.write(data)
        return data

    def readline(self) -> bytes:
        self.copy.write(line := self._file.readline())
        return line


def next_pickle(file: Any) -> bytes:
    """One whole pickle from a file, none of it run yet.

    `pickle` reserves memory for any length or memo index that it meets, and one wrong byte can
    make that gigabytes. Here each length must be backed by bytes, and each index by earlier steps.
    """
    recorder: Any = _Recorder(file)
    for count, (operation, argument, _) in enumerate(pickletools.genops(recorder)):
        if operation.name in ("PUT", "LONG_BINPUT") and (argument or 0) > count:
            raise pickle.UnpicklingError(f"memo index {argument} is out of range")
    return recorder.copy.getvalue()

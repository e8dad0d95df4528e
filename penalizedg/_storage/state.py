"""Saved state: plain data with a format number and a checksum.

A state holds only None, booleans, numbers, text, bytes, lists and dicts, so that it opens under
any NumPy, pandas or statsmodels. Each dict is tagged with a ``kind``; see `schema`.
"""

import io
import os
import pickle
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct

from .._correlation.gee_view import GEEView
from .._data.design import Design
from .._fitting.fitting import Completion
from .._utils.files import write
from . import encoding
from .encoding import Unavailable
from .integrity import UnreadableFileError, next_pickle, seal, unseal
from .schema import FORMAT, KINDS, RECORDS
from .upgrades import DISSOLVED, upgrade, upgrade_contents

_PLAIN = (type(None), bool, int, float, str, bytes)


def pack(**contents: Any) -> dict[str, Any]:
    return seal(_encode_items({"format": FORMAT, **contents}))


def unpack(state: dict[str, Any], model: Design | None = None) -> dict[str, Any]:
    """An estimate is opened with the design of its `model`."""
    contents = dict(unseal(state))
    version = contents.pop("format")
    decoded = {key: _decode(value, version) for key, value in contents.items()}
    return upgrade_contents(decoded, version, model)


def unpack_model(state: dict[str, Any], is_imputed: bool) -> dict[str, Any]:
    """Before format 5, only the results knew what had been imputed."""
    return {"completion": Completion({}, by_us=False) if is_imputed else None, **unpack(state)}


def _encode(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if kind := KINDS.get(type(value)):
        fields = {key: getattr(value, name) for key, name in RECORDS[kind][1].items()}
        return _encode_items({"kind": kind, **fields})
    if type(value) is list:
        return [_encode(item) for item in value]
    if type(value) in (tuple, set):
        return {"kind": type(value).__name__, "items": _encode(list(value))}
    if isinstance(value, dict):
        return {"kind": "dict", "items": [_encode(list(pair)) for pair in value.items()]}
    if isinstance(value, np.generic) or type(value) is np.ndarray:
        return _encode_items(encoding.encode_array(value))
    if isinstance(value, pd.Index):
        return _encode_items(encoding.encode_index(value))
    if isinstance(value, Unavailable):
        return value._saved
    if isinstance(value, CovStruct) or isinstance(getattr(value, "model", None), GEEView):
        return {"kind": "struct", "type": _encode(type(value)), "state": _encode(vars(value))}
    return encoding.encode_code(value)


def _encode_items(items: dict[str, Any]) -> dict[str, Any]:
    return {key: _encode(value) for key, value in items.items()}


def _decode(saved: Any, version: int) -> Any:
    if isinstance(saved, list):
        return [_decode(item, version) for item in saved]
    if not isinstance(saved, dict):
        return saved
    kind = saved["kind"]
    if kind in ("module", "stock", "pickle"):
        return encoding.decode_code(saved)
    fields = {name: _decode(value, version) for name, value in saved.items() if name != "kind"}
    if kind in DISSOLVED:
        return fields
    kind, fields = upgrade(kind, fields, version)
    if kind in RECORDS:
        record, names = RECORDS[kind]
        return record(**{name: fields[key] for key, name in names.items()})
    if kind in ("tuple", "set", "dict"):
        return {"tuple": tuple, "set": set, "dict": dict}[kind](fields["items"])
    if kind == "index":
        return encoding.decode_index(fields["form"], fields["parts"]).set_names(fields["names"])
    if kind == "days":
        return encoding.decode_days(**fields)
    if kind == "struct":
        struct_type = fields["type"]
        if isinstance(struct_type, Unavailable):
            struct = Unavailable({**saved, "name": saved["type"]["name"]}, struct_type._reason)
        else:
            struct = object.__new__(struct_type)
        vars(struct).update(fields["state"])
        return struct
    array = encoding.decode_array(**fields)
    return array[()] if kind == "scalar" else array


def save(value: object, fname: Any) -> None:
    write(pickle.dumps(value, protocol=4), fname)


def load(fname: Any, kind: type, name: str) -> Any:
    file = io.BytesIO(Path(fname).read_bytes()) if isinstance(fname, str | os.PathLike) else fname
    if not hasattr(file, "read") or not isinstance(file.read(0), bytes):
        raise TypeError(f"fname must be a path or a binary file; got {type(fname).__name__}.")
    try:
        value = pickle.loads(next_pickle(file))
        if isinstance(value, kind) and not vars(value):
            raise pickle.UnpicklingError("the object has no state")
    except UnreadableFileError:
        raise
    except Exception as error:  # wrong bytes can make pickle fail in any way
        raise UnreadableFileError(
            f"This file cannot be opened as {name}: it is empty, cut short or damaged, or save() "
            "did not write it."
        ) from error
    if not isinstance(value, kind):
        raise TypeError(f"The file holds a {type(value).__name__}, not {name}.")
    return value


class Saved:
    """An answer that can be kept in a file. `_called` is what an error calls it."""

    _called: ClassVar[str]

    def save(self, fname: Any) -> None:
        """Save it in a form that every later version opens.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        """
        save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Self:
        """Open what `save` wrote. Like any pickle, a file can run code: open only those you trust.

        Parameters
        ----------
        fname : str, path or binary file
            Where to read.
        """
        return load(fname, cls, cls._called)

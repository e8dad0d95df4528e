"""Saved state: plain data with a format number.

A state holds only None, booleans, numbers, text, bytes, lists and dicts, so that it opens under
any NumPy, pandas or statsmodels. Each dict is tagged with a ``kind``. The names in `_RECORDS` and
their fields are the format: to change one, raise `FORMAT` and migrate in `unpack`.
"""

from __future__ import annotations

import dataclasses
import importlib
import pickle
import sys
import types
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as stock

from ._design.columns import Column
from ._design.design import Design
from ._design.factors import Factor
from ._design.terms import Treatment
from ._diagnostics import Finding
from ._estimate import Estimate
from ._estimation.penalties import MCP, SCAD
from ._estimation.solver import Solutions
from ._fitting import Options, Selection, Settings
from ._panel import Layout, Panel
from ._working.host import Host

FORMAT = 1
_RECORDS: dict[str, Any] = {
    "column": Column,
    "design": Design,
    "estimate": Estimate,
    "factor": Factor,
    "finding": Finding,
    "host": Host,
    "layout": Layout,
    "mcp": MCP,
    "options": Options,
    "panel": Panel,
    "scad": SCAD,
    "selection": Selection,
    "settings": Settings,
    "solutions": Solutions,
    "treatment": Treatment,
}
_KINDS = {record: kind for kind, record in _RECORDS.items()}
_PLAIN = (type(None), bool, int, float, str, bytes)
_PYTHON = "{}.{}".format(*sys.version_info)


class Unavailable:
    """Stands in for the caller's own class or function when it cannot be loaded here."""

    def __init__(self, saved: dict[str, Any], reason: str) -> None:
        self._saved, self._reason = saved, reason

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"This needs {self._saved['name']}, which was saved with the results but could not "
            f"be loaded: {self._reason}"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self


def pack(**contents: Any) -> dict[str, Any]:
    return {"format": FORMAT, **{name: _encode(value) for name, value in contents.items()}}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This file has format {state['format']}, and this version of penalizedg reads up to "
            f"{FORMAT}. Upgrade penalizedg."
        )
    return {name: _decode(value) for name, value in state.items() if name != "format"}


def _encode(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if type(value) in _KINDS:
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {"kind": _KINDS[type(value)], **{n: _encode(getattr(value, n)) for n in names}}
    if type(value) is list:
        return [_encode(item) for item in value]
    if type(value) in (tuple, set):
        return {"kind": type(value).__name__, "items": _encode(list(value))}
    if isinstance(value, dict):
        return {"kind": "dict", "items": [_encode(list(pair)) for pair in value.items()]}
    if isinstance(value, np.generic) or type(value) is np.ndarray:
        return _encode_array(value)
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, Unavailable):
        return value._saved
    if isinstance(value, stock.CovStruct) or isinstance(getattr(value, "model", None), Host):
        return {"kind": "struct", "type": _encode(type(value)), "state": _encode(vars(value))}
    return _encode_code(value)


def _encode_array(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    if array.dtype == np.longdouble:  # its bytes mean something else on other machines
        array = array.astype(float)
    return {
        "kind": "array" if isinstance(value, np.ndarray) else "scalar",
        "dtype": array.dtype.str,
        "shape": list(array.shape),
        "data": _encode(list(array.ravel())) if array.dtype == object else array.tobytes(),
    }


def _encode_index(index: pd.Index) -> dict[str, Any]:
    parts: Any
    if isinstance(index, pd.RangeIndex):
        form, parts = "range", [index.start, index.stop, index.step]
    elif isinstance(index, pd.MultiIndex):
        form, parts = "multi", [list(index.levels), [np.array(codes) for codes in index.codes]]
    elif isinstance(index, pd.CategoricalIndex):
        form, parts = "categorical", [np.array(index.codes), index.categories, index.ordered]
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        form, parts = "zoned", [index.tz_convert(None), str(index.tz)]
    elif isinstance(index, pd.PeriodIndex):
        form, parts = "period", [index.asi8, index.freqstr]
    else:
        form, parts = "values", [np.array(index)]
    return {
        "kind": "index",
        "form": form,
        "parts": _encode(parts),
        "names": _encode([*index.names]),
    }


def _encode_code(value: Any) -> dict[str, Any]:
    name = getattr(value, "__name__", type(value).__name__)
    if isinstance(value, types.ModuleType):
        return {"kind": "module", "name": name}
    if getattr(value, "__module__", None) == stock.__name__:
        # The only function that statsmodels' structures hold is the default distance.
        return {"kind": "stock", "name": name if isinstance(value, type) else "dist_func"}
    try:
        return {"kind": "pickle", "name": name, "python": _PYTHON, "data": cloudpickle.dumps(value)}
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"Cannot save {name}, which the model uses: {error}") from error


def _decode(saved: Any) -> Any:
    if isinstance(saved, list):
        return [_decode(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    kind = saved["kind"]
    if kind in ("module", "stock", "pickle"):
        return _decode_code(saved)
    fields = {name: _decode(value) for name, value in saved.items() if name != "kind"}
    if kind in _RECORDS:
        return _RECORDS[kind](**fields)
    if kind in ("tuple", "set", "dict"):
        return {"tuple": tuple, "set": set, "dict": dict}[kind](fields["items"])
    if kind == "index":
        return _decode_index(fields["form"], fields["parts"]).set_names(fields["names"])
    if kind == "struct":
        struct_type = fields["type"]
        if isinstance(struct_type, Unavailable):
            struct = Unavailable({**saved, "name": saved["type"]["name"]}, struct_type._reason)
        else:
            struct = object.__new__(struct_type)
        vars(struct).update(fields["state"])
        return struct
    array = _decode_array(**fields)
    return array[()] if kind == "scalar" else array


def _decode_array(dtype: str, shape: list[int], data: Any) -> Any:
    if isinstance(data, bytes):
        return np.frombuffer(data, dtype).reshape(shape).copy()
    return np.fromiter(data, object, len(data)).reshape(shape)


def _decode_index(form: str, parts: list[Any]) -> pd.Index:
    match form:
        case "range":
            return pd.RangeIndex(*parts)
        case "multi":
            return pd.MultiIndex(*parts)
        case "categorical":
            return pd.CategoricalIndex(pd.Categorical.from_codes(*parts))
        case "zoned":
            return parts[0].tz_localize("UTC").tz_convert(parts[1])
        case "period":
            return pd.PeriodIndex.from_ordinals(parts[0], freq=parts[1])
    return pd.Index(parts[0], tupleize_cols=False)


def _decode_code(saved: dict[str, Any]) -> Any:
    name = saved["name"]
    if saved["kind"] == "stock":
        return getattr(stock.Autoregressive(grid=True) if name == "dist_func" else stock, name)
    # Code from a notebook or a script is saved as bytecode, which only that Python can run.
    if saved["kind"] == "pickle" and saved["python"] != _PYTHON and b"CodeType" in saved["data"]:
        return Unavailable(saved, f"its code was saved under Python {saved['python']}.")
    try:
        if saved["kind"] == "module":
            return importlib.import_module(name)
        return pickle.loads(saved["data"])
    except Exception as error:  # the caller's code can fail in any way; the numbers must open
        return Unavailable(saved, f"{type(error).__name__}: {error}")

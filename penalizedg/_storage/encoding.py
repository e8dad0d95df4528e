"""Arrays, indexes and the caller's own code as plain data, and back."""

import datetime
import importlib
import pickle
import re
import sys
import types
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as stock

from .._utils.checks import Array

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


def encode_array(value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    if array.dtype == np.longdouble:  # its bytes mean something else on other machines
        array = array.astype(float)
    if array.dtype == object and array.ndim == 1 and (days := _encode_days(array)):
        return days
    return {
        "kind": "array" if isinstance(value, np.ndarray) else "scalar",
        "dtype": array.dtype.str,
        "shape": list(array.shape),
        "data": list(array.ravel()) if array.dtype == object else array.tobytes(),
    }


def _encode_days(array: Array) -> dict[str, Any] | None:
    """Python's dates by number, where a pickle of each would take ten times as long."""
    kinds = set(map(type, array.tolist()))
    if datetime.date not in kinds or not kinds <= {datetime.date, type(None), float}:
        return None
    codes, dates = pd.factorize(array)
    if any(isinstance(date, float) for date in dates):  # a number, and not a missing date
        return None
    days = np.array([date.toordinal() for date in dates])
    return {"kind": "days", "codes": codes.astype(np.int32), "days": days}


def decode_days(codes: Array, days: Array) -> Array:
    return np.array([*map(datetime.date.fromordinal, days.tolist()), np.nan], dtype=object)[codes]


def encode_index(index: pd.Index) -> dict[str, Any]:
    parts: Any
    if isinstance(index, pd.RangeIndex):
        form, parts = "range", [index.start, index.stop, index.step]
    elif isinstance(index, pd.MultiIndex):
        form, parts = "multi", [list(index.levels), [np.array(codes) for codes in index.codes]]
    elif isinstance(index, pd.CategoricalIndex):
        form, parts = "categorical", [np.array(index.codes), index.categories, index.ordered]
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        form, parts = "zoned", [index.tz_convert(None), _zone_name(index.tz)]
    elif isinstance(index, pd.PeriodIndex):
        form, parts = "period", [index.asi8, index.freqstr]
    elif isinstance(index, pd.IntervalIndex):
        form, parts = "interval", [index.left, index.right, index.closed]
    elif index.dtype == pd.StringDtype("python"):
        form, parts = "text", [index.to_numpy(object, na_value=""), np.array(index.isna())]
    elif isinstance(index.dtype, pd.ArrowDtype) or index.dtype.name == "string":
        # pandas 3's default for text is named "str", and plain values become that by themselves.
        form, parts = "arrow", [_without_arrow(index), index.dtype]
    elif not isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        # As a NumPy array, long integers beside a missing value would be rounded.
        values = index.to_numpy(index.dtype.numpy_dtype, na_value=index.dtype.numpy_dtype.type(0))
        form, parts = "nullable", [values, np.array(index.isna()), str(index.dtype)]
    else:
        form, parts = "values", [np.array(index)]
    return {"kind": "index", "form": form, "parts": parts, "names": [*index.names]}


def _without_arrow(index: pd.Index) -> pd.Index:
    """The same values in a type that opens where pyarrow is not installed."""
    values = index.to_numpy(object, na_value=None)
    return pd.Index(pd.array(values) if index.dtype.kind in "biuf" else values.tolist())


def _zone_name(zone: datetime.tzinfo) -> str:
    """A name that `_read_zone` knows. A fixed offset's own name, such as "CET", may mislead."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    if offset is None or repr(zone).startswith(("tzfile", "tzutc", "tzlocal")):
        return repr(zone)
    return f"tzoffset(None, {offset.total_seconds():.0f})" if offset else "UTC"


def _read_zone(name: str) -> Any:
    """Format 1 has ``str(zone)``, which for dateutil and for pytz's offsets is a repr."""
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz\.FixedOffset\((-?\d+)\)", name):
        seconds = int(found[1]) if found[1] else 60 * int(found[2])
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/\\]*[/\\]+)?(.*?)'.*\)", name):
        return re.sub(r"\\+", "/", found[1])
    return "dateutil/UTC" if name == "tzutc()" else name


def _in_zone(instants: pd.DatetimeIndex, name: str) -> pd.Index:
    """A zone that this machine does not know leaves the same instants in UTC."""
    instants = instants.tz_localize("UTC")
    try:
        zoned = instants.tz_convert(_read_zone(name))
    except (KeyError, OSError, TypeError, ValueError):
        return instants
    return instants if zoned.tz is None else zoned


def encode_code(value: Any) -> dict[str, Any]:
    name = str(getattr(value, "__name__", type(value).__name__))
    if isinstance(value, types.ModuleType):
        return {"kind": "module", "name": name}
    if getattr(value, "__module__", None) == stock.__name__:
        # The only function that statsmodels' structures hold is the default distance.
        return {"kind": "stock", "name": name if isinstance(value, type) else "dist_func"}
    try:
        return {"kind": "pickle", "name": name, "python": _PYTHON, "data": cloudpickle.dumps(value)}
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"Cannot save {name}, which the model uses: {error}") from error


def decode_array(dtype: str, shape: list[int], data: Any) -> Any:
    if isinstance(data, bytes):
        return np.frombuffer(data, dtype).reshape(shape).copy()
    return np.fromiter(data, object, len(data)).reshape(shape)


def decode_index(form: str, parts: list[Any]) -> pd.Index:
    match form:
        case "range":
            return pd.RangeIndex(*parts)
        case "multi":
            return pd.MultiIndex(*parts)
        case "categorical":
            return pd.CategoricalIndex(pd.Categorical.from_codes(*parts))
        case "zoned":
            return _in_zone(*parts)
        case "interval":
            return pd.IntervalIndex.from_arrays(*parts)
        case "nullable":
            return pd.Index(pd.Series(parts[0], dtype=parts[2]).mask(parts[1]))
        case "text":
            texts = pd.arrays.StringArray(np.where(parts[1], np.array(pd.NA), parts[0]))
            return pd.Index(texts, dtype=pd.StringDtype("python"))
        case "arrow":
            return parts[0] if isinstance(parts[1], Unavailable) else parts[0].astype(parts[1])
        case "period":
            return pd.PeriodIndex.from_ordinals(parts[0], freq=parts[1])
    return pd.Index(parts[0], tupleize_cols=False)


def decode_code(saved: dict[str, Any]) -> Any:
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

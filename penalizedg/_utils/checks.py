"""Type names and argument checks that every stage uses."""

import importlib
import numbers
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")
# Each is far beyond any use, and short of what would hang or exhaust the memory.
MAX_COUNTS = {
    "n_pen_wt": 100_000,
    "n_boot": 1_000_000,
    "n_reps": 1_000_000,
    "n_subjects": 100_000_000,
    "n_visits": 100_000,
    "n_covariates": 100_000,
    "lags": 10_000,
    "spline_df": 2_000,
    "digits": 100,
}


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {quoted(choices)}; got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    if int(value) > MAX_COUNTS.get(name, int(value)):
        raise ValueError(f"{name} is {int(value):,}, and the limit is {MAX_COUNTS[name]:,}.")


def check_between(name: str, value: object, low: float, high: float) -> None:
    """Require a number in the open interval from `low` to `high`."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number between {low:g} and {high:g}; got {value!r}.")


def read_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def quoted(values: Iterable[Any], most: int = 6) -> str:
    """List values for a message, cut short when there are many."""
    shown = [repr(python_value(value)) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def listed(names: Iterable[str]) -> str:
    *first, last = dict.fromkeys(names)
    return f"{', '.join(first)} and {last}" if first else last


def plural(count: float, noun: str) -> str:
    """The noun as it follows that number: "visit" after 1, and otherwise "visits"."""
    return noun if count == 1 else f"{noun}s"


def python_value(value: Any) -> Any:
    """Unwrap a NumPy scalar, so that it prints as the user wrote it."""
    return value.item() if type(value).__module__ == "numpy" else value


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def level_label(value: Any) -> str:
    return f"{value:.12g}" if is_number(value) else str(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install the '{extra}' extra, "
            f'penalizedg[{extra}]: in a clone of the project, pip install ".[{extra}]".'
        ) from error


def known(value: T | None) -> T:
    """A field that an earlier step has filled."""
    assert value is not None
    return value

"""The time as a covariate that a fit may learn terms of, though no formula has it."""

from typing import Any

import numpy as np
import pandas as pd

from .._utils.partitions import Partitions
from .formula.derived import Time
from .reading.frames import find_column
from .reading.rows import Request, Rows
from .survey import Survey

_UNNAMED = "time_of_visit"


def name_of_time(frame: pd.DataFrame, time: Any) -> str | None:
    """A time that was given as values goes by the column that has them, or else by its own name."""
    if not np.ndim(time):
        return time if isinstance(time, str) else None
    if not len(frame):  # all that is known of a Dask frame here
        return _UNNAMED
    given = find_column(frame, time, "time")
    for name, column in frame.items():
        if isinstance(name, str) and column.array.equals(given.array):
            return name
    name = getattr(time, "name", None)
    return name if isinstance(name, str) and name not in frame.columns else _UNNAMED


def _labels(rows: Rows) -> tuple[str, ...]:
    dtype = getattr(rows.times_as_given, "dtype", None)
    return (
        tuple(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else ()
    )


def time_column(
    request: Request, survey: Survey, rows: Partitions[Rows], centred: bool
) -> Time | None:
    """Dates and labels go by ``time(name)``, as they are counted in days or in steps."""
    if (variable := request.time_name) is None or variable in request.variables:
        return None
    low, high = survey.role_spans["time"].range
    name = variable if variable.isidentifier() else f"Q({variable!r})"
    name = name if survey.time_unit == "numbers" else f"time({name})"
    labels = max(rows.gather(_labels), key=len) if survey.time_unit == "visits" else ()
    centre, unit = float(low) * centred, float(2.0 ** np.frexp((high - low) / 4)[1])
    return Time(name, ((name, 0),), (), centre, unit, variable=variable, labels=labels)

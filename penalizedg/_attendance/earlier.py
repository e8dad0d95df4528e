"""Find the variables that repeat an earlier outcome, by their values."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._data.reading.frames import find_column
from .._study import tuning
from .._utils.checks import Array
from .._utils.partitions import Partitions
from .ledger import Ledger


def _as_floats(frame: pd.DataFrame, source: object, rows: Array) -> Array:
    column = find_column(frame, source, "The formula")
    if column.dtype.kind not in "biuf":
        return np.full(len(rows), np.nan)
    return column.array.take(rows).to_numpy(float, na_value=np.nan)


def _moments(
    ledger: Ledger, frame: pd.DataFrame, outcomes: list[object], others: list[object]
) -> Array:
    """For each earlier outcome and each of the `others`, the sums that their correlation needs.

    The earlier outcomes are by lag, and last the first visit's. Each is that of the formula, and
    then each variable that it is computed from.
    """
    head = np.arange(min(ledger.n_rows, tuning.COPY_ROWS))
    rows = ledger.source_rows[head]
    positions = ledger.positions[head]
    number = ledger.visits.number[head]
    now = np.array([ledger.outcome[head], *(_as_floats(frame, each, rows) for each in outcomes)])
    pasts = [
        np.where(
            (positions >= lag) & (number - np.roll(number, lag) == lag),
            np.roll(now, lag, 1),
            np.nan,
        )
        for lag in range(1, tuning.COPY_LAGS + 1)
    ]
    y = np.vstack([*pasts, np.where(positions > 0, now[:, head - positions], np.nan)])
    x = np.array([_as_floats(frame, each, rows) for each in others])
    has_y, has_x = 1.0 * np.isfinite(y), 1.0 * np.isfinite(x.T)
    y, x = np.where(has_y, y, 0), np.where(has_x, x.T, 0)
    return np.array([has_y @ has_x, y @ has_x, y**2 @ has_x, has_y @ x, has_y @ x**2, y @ x])


def with_earlier_outcomes(
    design: Design,
    ledgers: Partitions[Ledger],
    frames: Partitions[pd.DataFrame],
    sources: dict[str, Any],
) -> Design:
    """`sources` has each variable's column in the `frames`, or its values."""
    outcome = design.factors[design.outcome.name]
    names = [name for name in design.variables(range(len(design.columns))) if name in sources]
    if not names:
        return design
    outcomes = [] if outcome.is_column else [sources[v] for v in outcome.variables if v in sources]
    count, *sums = ledgers.total(_moments, frames, outcomes, [sources[name] for name in names])
    y, yy, x, xx, xy = sums / np.maximum(count, 1)
    varies = (xx - x * x > 1e-12 * xx) & (yy - y * y > 1e-12 * yy) & (count > tuning.COPY_LAGS)
    is_close = (xy - x * y) ** 2 > tuning.COPY_CORRELATION**2 * (xx - x * x) * (yy - y * y)
    is_copy = varies & is_close
    by_lag = is_copy.reshape(tuning.COPY_LAGS + 1, -1, len(names)).any(axis=1)
    earlier, first = (np.array(names)[rows].tolist() for rows in (by_lag[:-1].any(0), by_lag[-1]))
    return replace(design, earlier_outcomes=tuple(earlier), first_outcomes=tuple(first))

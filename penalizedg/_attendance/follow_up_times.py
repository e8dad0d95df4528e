"""Times to an event that were passed as visits, and would give a wrong hazard without Surv()."""

from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from .._data.build import Dataset
from .._study import tuning
from .._utils.checks import known
from .ledger import Ledger
from .visits import Followed

_MANY_TIMES = 20  # a study does not have this many dates for its subjects' only visits
_ROWS, _MOST_COLUMNS = 2_000, 100  # enough to show spells, and to have their times among them
_UNEQUAL = 0.25  # of the spells' mean length, as their spread; late visits have less


def _some_times(ledger: Ledger) -> list[float]:
    return pd.unique(ledger.time)[: _MANY_TIMES + 1].tolist()


def _time_is_follow_up(dataset: Dataset, followed: Followed) -> bool:
    """With a row for each subject and an outcome of yes or no, it may be the time of that event."""
    design = dataset.design
    if design.time is None or design.outcome.name not in design.two_valued:
        return False
    if followed.pattern.is_kept or not followed.pattern.has_fixed_arms:
        return False
    is_duration = dataset.source.time_unit in ("numbers", "days")
    return is_duration and len(followed.ledgers.total(_some_times)) > _MANY_TIMES


def _spell_columns(frame: pd.DataFrame, ledger: Ledger) -> list[tuple[Any, Any]]:
    """Any start and stop: each row stops after it starts, and where its subject's next starts."""
    rows = frame.take(ledger.source_rows[:_ROWS]).select_dtypes(["number", "datetime"])
    goes_on = np.flatnonzero(~ledger.is_last[: len(rows)][:-1])
    if len(goes_on) < tuning.LEAST_SPELLS:
        return []
    times = {
        name: pd.to_numeric(column).to_numpy(float, na_value=np.nan)
        for name, column in rows.iloc[:, :_MOST_COLUMNS].items()
    }
    found = []
    for (first, start), (last, stop) in permutations(times.items(), 2):
        if np.mean(stop[goes_on] == start[goes_on + 1]) >= tuning.NEARLY_ALL:
            lengths = (stop - start)[goes_on]
            if (
                np.mean(lengths > 0) >= tuning.NEARLY_ALL
                and lengths.std() > _UNEQUAL * lengths.mean()
            ):
                found.append((first, last))
    return found


def refuse_follow_up_times(dataset: Dataset, followed: Followed) -> None:
    design, request = dataset.design, dataset.spec.request
    outcome = design.outcome.name
    if request.periods:
        return
    if _time_is_follow_up(dataset, followed):
        name = known(design.time).variable
        raise ValueError(
            f"Each subject has one row, so {name!r} looks like the time until the event. Write "
            f"Surv({name}, {outcome}) on the left of the formula, and leave time= out. If it is "
            "the time of entry, put it in the formula instead."
        )
    if not followed.outcome.ends_follow_up or design.offsets:
        return
    for start, stop in dataset.frames.total(_spell_columns, followed.ledgers):
        # A running total beside its lag looks the same, but is a covariate, or has another time.
        is_covariate = {start, stop} <= set(request.variables)
        if is_covariate or (isinstance(request.time, str) and request.time not in (start, stop)):
            continue
        raise ValueError(
            f"The rows are spells of unequal length, from {start!r} to {stop!r}, so their risks "
            f"cannot be compared as those of visits. Write Surv({start}, {stop}, {outcome}) on the "
            "left of the formula, and leave time= out."
        )

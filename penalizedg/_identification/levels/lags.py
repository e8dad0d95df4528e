"""The lags that a level for each subject needs.

Centring brings in a subject's later outcomes, which carry today's treatment, and earlier ones,
which it follows. So the last outcome, treatment and covariates are always adjusted for, and the
first two from further back as well. Running means are not: they remember every error, and the
jackknife needs errors to be forgotten.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.formula.derived import Past
from ..._data.panel import Panel
from ..._past.columns import Adjustment, has_outcome, n_lagged_covariates, past_columns
from ..._past.need import need_for_past
from ..._stage.stage import Stage
from ..._utils.checks import Array
from . import tuning


def follows_an_outcome(panel: Panel) -> Array:
    """Whether the visit before each row is known in full."""
    return panel.follows_last() & np.roll(has_outcome(panel), 1)


class Lags(NamedTuple):
    """The `last` visit's values, of which the first `n_deep` are taken from further back too."""

    last: Adjustment
    n_deep: int

    @property
    def columns(self) -> list[Past]:
        *lags, first_visit, after_a_gap = self.last.columns
        older = []
        for steps in range(2, tuning.DEPTH + 1):
            for lag in lags[: self.n_deep]:
                name = f"{lag.name[:-1]}, {steps})"
                older.append(replace(lag, name=name, parts=((name, 0),)))
        return [*lags[: self.n_deep], *older, *lags[self.n_deep :], first_visit, after_a_gap]

    def values(self, panel: Panel) -> Array:
        """Where the records do not reach so far back, the oldest value that they reach serves."""
        values, follows = self.last.values(panel), follows_an_outcome(panel)
        lags, is_first = values[:-2], values[-2] > 0
        older, reaches = [lags[: self.n_deep]], follows
        for _ in range(2, tuning.DEPTH + 1):
            reaches = follows & np.roll(reaches, 1)
            older.append(np.where(reaches, np.roll(older[-1], 1, axis=1), older[-1]))
        return np.vstack([*older, lags[self.n_deep :], is_first, ~is_first & ~follows])


def lags_of(stage: Stage) -> Lags | None:
    """None if the formula has the last outcome and the last treatment already."""
    if (need := need_for_past(stage, lambda need: True)) is None:
        raise ValueError(
            "A level for each subject needs the last visit's outcome and treatment beside it. But "
            "too few visits have those, or the earlier treatments settle the next one, as in a "
            "crossover. Leave the bar out of the formula."
        )
    design, places, means = need.adjustment
    columns = past_columns(design)
    is_last = np.array([columns[k].role == "last" for k in places], dtype=bool)
    is_covariate = places >= len(columns) - n_lagged_covariates(design)
    if not (n_deep := int(np.count_nonzero(is_last & ~is_covariate))):
        return None
    return Lags(Adjustment(design, places[is_last], means[is_last]), n_deep)

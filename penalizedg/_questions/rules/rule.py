"""A rule that gives each row the arm with the greatest fitted benefit, net of a cost."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.panel import Panel
from ..._data.reading.frames import as_frame
from ..._snmm.coefficients import Coefficients
from ..._utils.checks import Array
from ..effects.rowwise import offset_of


class Aim(NamedTuple):
    """A treatment's benefit is `sign` times its effect, less `cost`, in the outcome's units."""

    sign: int
    cost: float


@dataclass(frozen=True, eq=False)
class Rule:
    """`params` are a selected model's, with zeros for the terms that it dropped."""

    table: Coefficients
    params: Array
    aim: Aim

    @property
    def needs_mean(self) -> bool:
        """What a ratio is worth beside a cost depends on the untreated mean."""
        return self.table.design.link.is_ratio and self.aim.cost != 0

    @cached_property
    def columns(self) -> Array:
        """The design's columns that the rule reads."""
        is_read = (self.params != 0) & ((self.table.treatments >= 0) | self.needs_mean)
        return np.unique(self.table.columns[is_read])

    def _benefits(self, values: Array, offset: Any) -> Array:
        """Each arm's beside the reference's 0. Without a cost, a log ratio ranks them as well."""
        predicted = self.table.slopes(self.params)[:, self.columns] @ values
        effects = predicted[1:] * self.table.design.outcome.unit
        if self.needs_mean:
            effects = np.exp(predicted[0] + offset) * np.expm1(effects)
        return np.vstack([np.zeros(values.shape[1]), self.aim.sign * effects - self.aim.cost])

    def benefits(self, panel: Panel) -> Array:
        """For a panel with the columns as written."""
        values = self.table.design.complete(panel).columns[self.columns]
        return self._benefits(values, 0.0 if panel.offset is None else panel.offset)

    def arms(self, frame: pd.DataFrame) -> Array:
        """Each new row's place among the treatment's levels, or -1 if the row is incomplete."""
        design, offset = self.table.design, np.zeros(len(frame))
        if self.needs_mean:
            if unnamed := [role for role, name in design.offsets.items() if name is None]:
                raise ValueError(
                    f"With a cost, this rule needs each row's {unnamed[0]}. Fit the model with "
                    f"{unnamed[0]}= as the name of a column."
                )
            offset = offset_of(frame, design, dict.fromkeys(design.offsets))
        benefits = self._benefits(design.encode(frame, self.columns), offset)
        return np.where(np.isnan(benefits).any(axis=0), -1, benefits.argmax(axis=0))

    def assign(self, data: Any) -> pd.Series:
        frame, treatment = as_frame(data), self.table.design.treatment
        chosen = pd.Series(treatment.levels, name=treatment.name).reindex(self.arms(frame))
        return chosen.set_axis(frame.index)

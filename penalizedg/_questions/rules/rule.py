"""A rule that gives each row the arm with the greatest fitted benefit, net of a cost."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.lagged import Order
from ..._data.panel import Panel
from ..._data.reading.cleaning import as_numbers, cleaned, is_missing
from ..._data.reading.containers import is_values
from ..._data.reading.frames import as_frame, column_names, find_column, name_in
from ..._data.reading.source import Source
from ..._methods.base import Choice
from ..._snmm.coefficients import Coefficients
from ..._stage.stage import Stage
from ..._study.timeline import Timeline
from ..._utils.checks import Array, is_number, known, quoted
from ..._utils.partitions import Partitions
from ..effects.rowwise import offset_of


class Aim(NamedTuple):
    """A treatment's benefit is `sign` times its effect, less `cost`, in the outcome's units.

    That is one number, or for each arm but the reference a number, a column's name, or None for
    values that no column had. One decision that holds for several visits costs that many `times`.
    """

    sign: int
    cost: Any
    times: int = 1

    @property
    def varies(self) -> bool:
        return isinstance(self.cost, tuple)

    def of_rows(self, panel: Panel) -> Any:
        return self.times * (known(panel.costs) if self.varies else self.cost)

    def of_frame(self, frame: pd.DataFrame) -> Any:
        if not self.varies:
            return self.times * self.cost
        if None in self.cost:
            raise ValueError(
                "This rule needs each row's cost, which was given as values that no column of the "
                "model's data holds. Add them to the data as a column, make the model again, and "
                "give cost= that column's name."
            )
        costs = np.full((len(self.cost), len(frame)), np.nan)
        for row, each in zip(costs, self.cost, strict=True):
            if isinstance(each, str):
                column = cleaned(find_column(frame, each, "cost"))
                row[~is_missing(column)] = as_numbers(column.dropna())
            else:
                row[:] = each
        return self.times * costs


def read_costs(design: Design, source: Source, cost: Any) -> tuple[Any, list[Any]]:
    """`Aim.cost`, and each arm's number or column as it was given."""
    levels = list(design.treatment.levels)
    if isinstance(cost, Mapping):
        if unknown := [arm for arm in cost if arm not in levels]:
            raise ValueError(
                f"cost names {quoted(unknown)}, but the arms are {quoted(levels, 20)}."
            )
        if not (is_number(reference := cost.get(levels[0], 0)) and reference == 0):
            raise ValueError(
                f"cost is counted from the reference, {levels[0]!r}, whose own must be 0. Take its "
                "cost off every arm's."
            )
        given = [cost.get(arm, 0.0) for arm in levels[1:]]
    else:
        given = [cost] * len(design.treatment_columns)
    for each in given:
        if not (
            isinstance(each, str) or is_values(each) or (is_number(each) and np.isfinite(each))
        ):
            raise ValueError(
                "cost must be a finite number in the outcome's units, a column, or a dict of those "
                f"by arm; got {each!r}."
            )
    (frame,) = source.frames.parts
    named = [float(each) if is_number(each) else name_in(frame, each, "cost") for each in given]
    is_one = isinstance(named[0], float) and len(set(named)) == 1
    return named[0] if is_one else tuple(named), given


def with_costs(given: list[Any], stage: Stage, source: Source) -> Stage:
    """Give each row its cost of each arm."""
    (panel,), costs = stage.panels.parts, []
    for each in given:
        values = pd.Series([each]) if is_number(each) else source.column(each, "cost").parts[0]
        if lacking := int(is_missing(values).sum()):
            raise ValueError(f"cost is missing in {lacking:,} of the rows used.")
        costs.append(np.broadcast_to(as_numbers(values), panel.n_rows))
    return replace(stage, panels=Partitions([replace(panel, costs=np.array(costs))]))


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

    def _benefits(self, values: Array, offset: Any, costs: Any) -> Array:
        """Each arm's beside the reference's 0. Without a cost, a log ratio ranks them as well."""
        predicted = self.table.slopes(self.params)[:, self.columns] @ values
        effects = predicted[1:] * self.table.design.outcome.unit
        if self.needs_mean:
            effects = np.exp(predicted[0] + offset) * np.expm1(effects)
        return np.vstack([np.zeros(values.shape[1]), self.aim.sign * effects - costs])

    def benefits(self, panel: Panel) -> Array:
        """For a panel with the columns as written, and its `costs` if those vary."""
        values = self.table.design.complete(panel).columns[self.columns]
        return self._benefits(
            values, 0.0 if panel.offset is None else panel.offset, self.aim.of_rows(panel)
        )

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
        benefits = self._benefits(
            design.encode(frame, self.columns), offset, self.aim.of_frame(frame)
        )
        return np.where(np.isnan(benefits).any(axis=0), -1, benefits.argmax(axis=0))


def rule_of(choices: list[Choice], aim: Aim) -> Rule:
    """The selected model's, pooled over any imputations."""
    params = np.mean([choice.selection.params for choice in choices], axis=0)
    return Rule(choices[0].stage.products.coefficients, params, aim)


@dataclass(frozen=True, eq=False)
class Regime:
    """A rule for each number of visits left, from 1. A treatment assigned `once` has one."""

    rules: list[Rule]
    horizon: int = 1
    once: bool = False
    is_chosen: bool = False  # the horizon was not the caller's

    def assign(self, data: Any, visits_left: Any) -> pd.Series:
        frame, design = as_frame(data), self.rules[0].table.design
        left = self.horizon if visits_left is None else visits_left
        if isinstance(left, str) or is_values(left):
            left = cleaned(find_column(frame, left, "visits_left")).to_numpy()
        if self.is_chosen and np.asarray(left).dtype.kind in "iuf":
            left = np.minimum(left, self.horizon)  # the caller could not know how far it looks
        if (
            np.asarray(left).dtype.kind not in "iuf"
            or not np.isin(left, range(1, self.horizon + 1)).all()
        ):
            raise ValueError(
                f"visits_left must be a whole number from 1 to the rule's horizon, {self.horizon}, "
                "or a column of those. It counts this visit."
            )
        stages = np.broadcast_to(np.minimum(left, len(self.rules)), len(frame))
        arms = np.empty(len(frame), dtype=int)
        for k in np.unique(stages).astype(int):
            arms[stages == k] = self.rules[k - 1].arms(
                frame if np.ndim(left) == 0 else frame[stages == k]
            )
        if self.once and design.study.timeline.groups in column_names(frame):
            arms = arms[_first_rows(frame, design.study.timeline)]
        chosen = pd.Series(design.treatment.levels, name=design.treatment.name).reindex(arms)
        return chosen.set_axis(frame.index)


def _first_rows(frame: pd.DataFrame, timeline: Timeline) -> Array:
    """For each row, its subject's earliest."""
    time = timeline.time if timeline.time in column_names(frame) else None
    order = Order.of(frame, timeline.groups, time)
    return order.in_frame(order.rows[np.arange(len(frame)) - order.positions])

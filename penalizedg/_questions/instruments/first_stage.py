"""The offer's own effects: on the treatment, and on the outcome."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._attendance.rows import places_of
from ..._data.design import Design
from ..._data.links import Link
from ..._data.panel import Panel
from ..._identification.instrument.assumption import Throughout
from ..._stage.rows import ModelRows
from ..._stage.stage import Stage
from ..courses.placebo import constant_effects
from ..estimates import EffectSummary, Estimates, pooled

_ROWS = ["treatment", "outcome", "outcome at the last visit"]


class FirstStage(NamedTuple):
    """The first two of `_ROWS`, or all. That on the outcome is on the link's scale."""

    effects: EffectSummary

    @property
    def strength(self) -> float:
        return float((self.effects.values[0] / self.effects.errors[0]) ** 2)

    def table(self, design: Design, alpha: float) -> pd.DataFrame:
        index = pd.Index(_ROWS[: len(self.effects.values)], name="effect on")
        table = self.effects.table(design.link, index, alpha)
        table.iloc[:1] = self.effects.table(Link(), index, alpha).iloc[:1]
        table["strength"] = [self.strength, *np.full(len(table) - 1, np.nan)]
        return table.drop(columns="n_treated")


def _on_treatment(offered: Panel, panel: Panel) -> Panel:
    return replace(offered, outcome=panel.treatment[0], offset=None)


def _with_outcomes(panel: Panel, course: Panel) -> Panel:
    places = places_of(course, panel.source_rows)
    offset = None if course.offset is None else course.offset[places]
    return replace(panel, outcome=course.outcome[places], offset=offset)


def _last_with_weight(panel: Panel) -> int:
    return int(panel.visits.number[panel.weights > 0].max(initial=0))


def _at_visit(panel: Panel, number: int) -> Panel:
    return replace(panel, weights=panel.weights * (panel.visits.number == number))


def _effects(rows: ModelRows) -> Estimates:
    stage, identification = rows.stage, rows.stage.design.study.identification
    if isinstance(identification, Throughout) and rows.course is not None:
        panels = stage.panels.map(_with_outcomes, rows.course.stage.panels)
        stage = Stage(stage.design, panels.persist(), stage.settings)
    offer, unit = identification.assignment(stage), stage.design.treatment_columns[0].unit
    outcome = replace(offer.design.outcome, centre=0.0, unit=unit)
    taken = replace(offer.design, link=Link(), outcome=outcome)
    stages = [Stage(taken, offer.panels.map(_on_treatment, stage.panels), offer.settings), offer]
    if isinstance(identification, Throughout):
        last = offer.panels.map(_at_visit, max(offer.panels.gather(_last_with_weight)))
        stages.append(Stage(offer.design, last, offer.settings).unscored())
    return reduce(Estimates.joined, map(constant_effects, stages))


def first_stage(versions: list[ModelRows]) -> FirstStage:
    if versions[0].stage.design.instrument is None:
        raise ValueError("There is no first stage, as the model has no instrument=.")
    return FirstStage(pooled(map(_effects, versions)))

"""A model's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._data.reading.source import Source
from .._study.identification import Identification
from .._utils.checks import known
from .settings import independent
from .stage import Stage


@dataclass(frozen=True, eq=False)
class ModelRows:
    """Those of the fit: coded, and as cleaned columns.

    A course of treatment runs through the rows of the `course`, if those are more. If a fit has
    adjusted for the past, `plain` has the rows of the formula alone.
    """

    stage: Stage
    source: Source
    course: ModelRows | None = None
    plain: ModelRows | None = None

    def with_struct(self, struct: Any) -> ModelRows:
        course, plain = (each and each.with_struct(struct) for each in (self.course, self.plain))
        stage = self.stage.with_settings(struct=struct, given_struct=True)
        return ModelRows(stage, self.source, course, plain)

    def assuming(self, identification: Identification) -> ModelRows:
        """Under another identification, and under independence."""
        design = self.stage.design.with_study(identification=identification)
        stage = Stage(design, self.stage.panels, independent(self.stage.settings))
        return ModelRows(stage, self.source, self.course and self.course.assuming(identification))

    def like(self, other: ModelRows) -> ModelRows:
        """Under the designs of another imputation's."""
        course = self.course and self.course.like(known(other.course))
        return replace(self, stage=replace(self.stage, design=other.stage.design), course=course)


def required(rows: ModelRows | None) -> ModelRows:
    if rows is None:
        raise ValueError("This needs the rows of the data, which were removed. Fit it again.")
    return rows

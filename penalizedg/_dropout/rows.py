"""A study's rows with their weights for dropout, in each version of the data."""

from dataclasses import replace
from typing import Any, NamedTuple

from .._attendance.rows import within_course
from .._data.build import Dataset
from .._study.study import Dropout
from .._utils.checks import known
from .._utils.warnings import AttritionWarning, Finding, warning
from .chances import Stranded
from .fit_weights import follow_ups, with_fit_weights
from .need import reasons_for_absence
from .predictors import with_follow_up


class StudyRows(NamedTuple):
    """The rows that one visit's effect is fitted on, and those of a course if there are others."""

    fitted: Dataset
    course: Dataset | None

    def under(self, dropout: Dropout, *findings: Finding) -> "StudyRows":
        design = self.fitted.design.with_study(dropout=dropout)
        fitted = replace(
            self.fitted, design=replace(design, findings=[*design.findings, *findings])
        )
        if self.course is None:
            return StudyRows(fitted, None)
        design = self.course.design.with_study(dropout=dropout)
        return StudyRows(fitted, replace(self.course, design=design))


def _alike(versions: list[StudyRows]) -> list[StudyRows]:
    """Imputations share the first one's designs."""
    first = versions[0]
    return [
        StudyRows(
            replace(fitted, design=first.fitted.design),
            course and replace(course, design=known(first.course).design),
        )
        for fitted, course in versions
    ]


def following_up(versions: list[StudyRows], terms: str | None, namespace: Any) -> list[StudyRows]:
    """With what predicts attendance, on the rows of the course."""
    found = []
    for fitted, course in versions:
        visits = course or fitted
        written = None if terms is None else (visits, terms, namespace)
        panels, dropout = with_follow_up(visits.design, visits.panels, written)
        visits = visits.with_panels(panels)
        rows = StudyRows(visits, None) if course is None else StudyRows(fitted, visits)
        found.append(rows.under(dropout))
    return _alike(found)


def reasons_in(rows: StudyRows) -> tuple[str, ...]:
    visits, study = rows.course or rows.fitted, rows.fitted.design.study
    panels = follow_ups(visits.panels)
    return reasons_for_absence(panels, known(study.dropout), study.timeline.opening)


def weighted(rows: StudyRows) -> StudyRows:
    fitted, course = rows
    panels = fitted.panels if course is None else fitted.panels.map(within_course, course.panels)
    return StudyRows(fitted.with_panels(with_fit_weights(fitted.design, panels)), course)


def weighted_unasked(versions: list[StudyRows], reasons: tuple[str, ...]) -> list[StudyRows]:
    """Where some were certain to leave, the weights do what they can, and the fit warns."""
    dropout = known(versions[0].fitted.design.study.dropout)._replace(reasons=reasons)
    findings = []
    try:
        weighted(versions[0])
    except Stranded as error:
        message = f"{error} The weights allow for the others only, so the effects may be biased."
        findings.append(warning(AttritionWarning, "stranded", message))
    return [
        weighted(each) for each in _alike([each.under(dropout, *findings) for each in versions])
    ]

"""A fit together with its rows, which is what every later question is put to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .._data.reading.source import Source
from .._inference.estimate import Estimate
from .._inference.evidence import TermEvidence
from .._inference.fitting import choice_of
from .._inference.full import FIT_ERRORS, FullModel
from .._selection.problem import Problem
from .._utils.threads import single_threaded
from .averages import average
from .contrasts import Contrast, read_contrasts
from .extrapolation import extrapolation
from .record import Averages


@dataclass(frozen=True, eq=False)
class Rows:
    """A model's rows: coded for the fit, and as cleaned columns."""

    problem: Problem
    source: Source


def required(rows: Rows | None) -> Rows:
    if rows is None:
        raise ValueError("This needs the rows of the data, which were removed. Fit it again.")
    return rows


@dataclass(frozen=True, eq=False)
class Analysis:
    estimate: Estimate
    rows: Rows | None

    @property
    def problem(self) -> Problem:
        return required(self.rows).problem.with_options(weighting=self.estimate.weighting)

    @property
    def source(self) -> Source:
        return required(self.rows).source

    @cached_property
    def full(self) -> FullModel:
        with single_threaded():
            return choice_of(self.problem, self.estimate).full_model()

    @property
    def evidence(self) -> TermEvidence:
        return self._once("evidence", lambda: self.full.evidence(self.estimate.selection.kept))

    @property
    def average(self) -> Averages:
        contrasts = read_contrasts(self.estimate.design, None)
        return self._once("average", lambda: self.average_of(contrasts, "all"))

    def average_of(self, contrasts: list[Contrast], over: str) -> Averages:
        found = average(self.full.flexible, contrasts, over).summed()
        return replace(found, findings=extrapolation(self.full.flexible, contrasts, over))

    @single_threaded()
    def _once(self, name: str, compute: Any) -> Any:
        """What the full model gave is kept with the estimate, and so outlives the rows."""
        known = self.estimate.from_full_model
        if name not in known:
            if "failure" in known:
                raise ValueError(known["failure"])
            known[name] = compute()
        return known[name]

    def completed(self) -> Estimate:
        """The estimate with what a summary needs from the rows, or with why it cannot be had."""
        if self.rows is not None:
            try:
                _ = self.average, self.evidence
            except FIT_ERRORS as error:
                self.estimate.from_full_model["failure"] = str(error)
        return self.estimate

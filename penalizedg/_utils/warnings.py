"""The warning categories. A fit's warnings are repeated as notes in its summary."""

import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from statsmodels.tools.sm_exceptions import ConvergenceWarning


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame: Any = sys._getframe()
    level, skipped = 1, ("penalizedg", "contextlib")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in skipped:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class PenalizedGWarning(UserWarning):
    """Base class of every warning that this package gives."""


class OverlapWarning(PenalizedGWarning):
    """The covariates nearly determine the treatment, so few rows carry the estimate."""


class PropensityScoreWarning(PenalizedGWarning):
    """The probabilities do not match the treatments received, or ignore the earlier ones."""


class CorrelationRepairWarning(PenalizedGWarning):
    """The estimated working correlation was not positive definite, or did not settle."""


class SparseModifierWarning(PenalizedGWarning):
    """A modifier, a subgroup or the treatment itself rests on a handful of subjects."""


class PathConvergenceWarning(PenalizedGWarning, ConvergenceWarning):
    """Some penalty weights did not converge and were left out of the choice."""


class ExtrapolationWarning(PenalizedGWarning):
    """An answer reaches beyond what the data inform: in covariates, doses, subgroups or visits."""


class FailedFitWarning(PenalizedGWarning):
    """Some resamples, replications or benchmarks could not be fitted."""


class InputWarning(PenalizedGWarning):
    """The data or the formula may not mean what its author intended."""


class DroppedModifierWarning(PenalizedGWarning):
    """The penalty dropped a candidate for which the evidence is strong."""


class FewEventsWarning(PenalizedGWarning):
    """There are too few events for the number of blip terms, so ratios can be biased."""


class ExtremeWeightWarning(PenalizedGWarning):
    """A few rows carry dropout weights far above the rest."""


class AttritionWarning(PenalizedGWarning):
    """Those who leave or miss a visit differ from the rest in a way that may bias the answer."""


class Finding(NamedTuple):
    """A message, the name of its warning category, and a `code` for what was found.

    Two findings of one code say the same thing, though their numbers differ.
    """

    category: str
    code: str
    message: str

    @property
    def is_warning(self) -> bool:
        return self.category != "Remark"

    @property
    def note(self) -> str:
        return f"Warning: {self.message}" if self.is_warning else self.message


Findings = Iterator[Finding]


def warning(category: type[Warning], code: str, message: str) -> Finding:
    return Finding(category.__name__, code, message)


def remark(code: str, message: str) -> Finding:
    """A finding that asks for no action: a summary shows it, and nothing warns."""
    return Finding("Remark", code, message)


def usual_findings(each: Sequence[Sequence[Finding]]) -> list[Finding]:
    """What half of the imputations or more found, in the words of the first that found it."""
    counts = Counter(code for found in each for code in {f.code for f in found})
    usual: list[Finding] = []
    for found in each:
        known = {f.code for f in usual}
        usual += [f for f in found if f.code not in known and 2 * counts[f.code] >= len(each)]
    return usual


def give(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.is_warning:
            warn(finding.message, globals()[finding.category])


def reported(table: Any, findings: Iterable[Finding]) -> Any:
    """Give the warnings. A frame has no notes, so any remarks go in its ``attrs["remarks"]``."""
    give(findings := list(dict.fromkeys(findings)))
    if remarks := [finding.message for finding in findings if not finding.is_warning]:
        table.attrs["remarks"] = remarks
    return table

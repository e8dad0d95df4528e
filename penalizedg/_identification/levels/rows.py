"""Which studies can give each subject a level, and their rows with the lags that this needs."""

from dataclasses import replace

import numpy as np

from ..._data.panel import Panel
from ..._past.rows import with_adjustment
from ..._snmm.centring import check_length
from ..._stage.rows import ModelRows
from ..._stage.stage import Stage
from ..._study.identification import Identification
from ..._study.outcome import Repeated
from ..._study.study import Study
from ..._utils.checks import Array
from . import tuning
from .lags import lags_of

_NO_BAR = "Leave the bar out of the formula"
_TRENDS = "Pass assume='parallel_trends', which gives each subject a level too."


def why_not_within(study: Study) -> str | None:
    """Why the study has nothing to compare within a subject, if so."""
    treatment = study.pattern.words(repr(study.pattern.name))
    if study.pattern.has_fixed_arms:
        return (
            f"{treatment}, so its effect cannot be told from a subject's own level. {_NO_BAR}; a "
            "baseline value of the outcome can stand in for the level."
        )
    if not isinstance(study.outcome, Repeated):
        return (
            f"{study.outcome.name!r} is not measured anew at each visit, so it shows no level of a "
            f"subject's own. {_NO_BAR}."
        )
    if study.pattern.resting is not None:
        return (
            f"{treatment}. Centring within subjects would then compare late starters with those "
            f"who are treated already, which is biased if the effect changes. {_TRENDS}"
        )
    return None


def _changes(panel: Panel) -> Array:
    """The changes of treatment, and the subjects who have any."""
    panel = panel.take_rows(panel.visits.is_complete)
    differs = (panel.treatment != np.roll(panel.treatment, 1, axis=1)).any(axis=0)
    counts = panel.subject_sums(1.0 * (differs & (panel.positions > 0)))
    return np.array([counts.sum(), np.count_nonzero(counts)])


def why_no_levels(stage: Stage) -> str | None:
    design = stage.design
    if reason := why_not_within(design.study):
        return reason
    if not design.link.is_linear:
        return (
            "Centring within subjects removes a level only from differences in means, so the bar "
            "cannot be used with link='log'. Use link='identity', or leave the bar out."
        )
    changes, subjects = stage.panels.total(_changes)
    if changes < tuning.FEWEST_CHANGES * subjects:
        return (
            f"Most subjects whose {design.treatment.name!r} changes do so only once, and centring "
            f"within subjects needs a treatment that comes and goes. {_TRENDS}"
        )
    return None


def with_levels(versions: list[ModelRows], identification: Identification) -> list[ModelRows]:
    """Imputations follow the first one, and share its designs."""
    whole = (versions[0].course or versions[0]).stage
    if reason := why_no_levels(whole):
        raise ValueError(reason)
    versions = [rows.assuming(identification) for rows in versions]
    if (lags := lags_of(whole)) is not None:
        versions = [with_adjustment(rows, lags, drops_unknown=True) for rows in versions]
    sizes = versions[0].stage.panels.gather(getattr, "counted_sizes")
    check_length(np.concatenate(sizes), lag=0)
    return [replace(rows.like(versions[0]), plain=None) for rows in versions]

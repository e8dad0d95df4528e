"""The effect of treating at k visits in a row, against at none of them, on the last outcome.

The fit at lag k - 1 holds the later treatments at one arm, and its mean under that same arm is the
mean outcome with the arm throughout. So there is one run of lags for "never", and one for each
arm's "always". If the treatment never stops, one run serves, with the start as the treatment.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from ..._data.panel import Panel, sum_chunks
from ..._methods.base import FullModel
from ..._snmm.thin import HANDFUL
from ..._snmm.treatment import with_reference
from ..._stage.sandwich import MIN_SUBJECTS
from ..._stage.stage import Stage
from ..._utils.checks import Array
from ..._utils.errors import EstimationError
from ..._utils.warnings import ExtrapolationWarning, Finding, reported, warning
from ..analysis import Analysis
from ..contrasts import Contrast, read_contrasts
from ..effects.extrapolation import extrapolation
from ..effects.means import effects_of, means_of
from ..estimates import Estimates, pooled
from .delayed import (
    Lag,
    check_dropped_rows,
    confounded_lags,
    first_lag,
    later_lags,
    paired_rows,
    reach,
)
from .starts import start_models


def _longest(panel: Panel) -> int:
    return int(panel.sizes.max(initial=0))


def _check(stage: Stage, visits: int, max_gap: float | None) -> None:
    design = stage.design
    name = design.treatment.name
    if design.treatment.kind == "dose":
        raise ValueError(
            f"{name!r} is a dose, which has no 'always' and 'never'. Cut it into arms, or use "
            "delayed_effects() for the effect of one visit's dose on later outcomes."
        )
    check_dropped_rows(design)
    if stage.course.never_changes:
        raise ValueError(
            f"The treatment {name!r} never changes within a subject, so average_effect() already "
            "compares always with never. For the effect over time, pass it the time as by=."
        )
    if visits > (most := max(stage.panels.gather(_longest))):
        raise ValueError(f"visits is {visits:,}, but no subject has more than {most:,}.")
    needed = max(MIN_SUBJECTS, len(design.blip) + 1)
    if visits > 1 and (count := stage.panels.total(reach, visits - 1, max_gap)) < needed:
        raise ValueError(
            f"Too few subjects have {visits} visits in a row"
            f"{' within max_gap' * (max_gap is not None)}: {count} do, and it needs {needed}. "
            "Ask for fewer visits."
        )


def _followers(chunk: Panel, visits: int, max_gap: float | None) -> Array:
    """For 2 visits in a row and more, the units that had each arm throughout."""
    arms = kept = with_reference(chunk.treatment)
    counts = []
    for lag in range(1, visits):
        kept = kept * np.roll(arms, -lag, axis=1) * paired_rows(chunk, lag, max_gap)
        counts.append(np.count_nonzero(chunk.units.subject_sums(kept), axis=1))
    return np.reshape(counts, (-1, len(arms)))


def _unfollowed(stage: Stage, visits: int, max_gap: float | None) -> Iterator[Finding]:
    treatment = stage.design.treatment
    counts = sum_chunks(stage.panels, _followers, visits, max_gap)
    units = "clusters" if stage.products.is_clustered else "subjects"
    for level, followers in zip(treatment.labels, counts.T, strict=True):
        if len(few := np.flatnonzero(followers <= HANDFUL)):
            who = f"Only {followers[few[0]]} of the {units}" if followers[few[0]] else "Nobody"
            yield warning(
                ExtrapolationWarning,
                "unfollowed",
                f"{who} had {treatment.name!r} at {level} for {few[0] + 2} visits in a row, so "
                "from there on the effects are extrapolated by the model. Ask for fewer visits.",
            )


def _means(
    firsts: list[FullModel], lags: Iterator[list[Lag]], contrasts: list[Contrast]
) -> list[Estimates]:
    """In each imputation, the two means of each contrast at each duration."""
    found = [
        means_of(first.flexible, contrasts).noting(extrapolation(first.flexible, contrasts, "all"))
        for first in firsts
    ]
    for each in lags:
        for k, lag in enumerate(each):
            findings = [*lag.findings, *lag.choice.stage.remarks, *lag.full.remarks]
            found[k] = found[k].joined(means_of(lag.full, contrasts).noting(findings))
    return found


def _of_runs(
    analysis: Analysis, visits: int, max_gap: float | None, contrasts: list[Contrast]
) -> list[Estimates]:
    fitted, firsts = first_lag(analysis)
    runs = [
        _means(firsts, later_lags(fitted, firsts, visits - 1, max_gap, arm[:, None]), [contrast])
        for arm, contrast in [
            (contrasts[0].base, contrasts[0]),
            *((c.target, c) for c in contrasts),
        ]
    ]
    # Each run gives a target's mean and the base's: "never" is the second, and "always" a first.
    places = np.arange(2 * visits * len(runs)).reshape(len(runs), visits, 2)
    always = places[1:, :, 0].T.ravel()
    picks = np.column_stack([always, places[0, :, 1].repeat(len(contrasts))]).ravel()
    findings = confounded_lags(analysis.stages[0]) if visits > 1 else []
    joined = (reduce(Estimates.joined, each).noting(findings) for each in zip(*runs, strict=True))
    return [
        replace(each.combined(np.eye(places.size)[picks]), counts=each.counts[always.repeat(2)])
        for each in joined
    ]


def _of_starts(
    analysis: Analysis,
    visits: int,
    max_gap: float | None,
    contrasts: list[Contrast],
    exchange: bool,
) -> list[Estimates]:
    firsts, seen, findings = start_models(analysis, max_gap, exchange)
    lags = later_lags(analysis.fitted, firsts, visits - 1, max_gap, seen=seen)
    found = [each.noting(findings) for each in _means(firsts, lags, contrasts)]
    swap = np.kron(np.eye(visits), np.eye(2)[::-1])
    return [each.combined(swap) for each in found] if exchange else found


def sustained_table(analysis: Analysis, visits: int, max_gap: float | None) -> pd.DataFrame:
    stage, design = analysis.stages[0], analysis.fitted.design
    _check(stage, visits, max_gap)
    contrasts, course = read_contrasts(design, None), stage.course
    # Text is sorted, so that of "drug" and "none" it is the reference that never stops.
    exchange = (
        len(contrasts) == 1
        and course._replace(n_starts=course.n_changes - course.n_starts).never_stops
    )
    unfollowed = list(_unfollowed(stage, visits, max_gap))
    try:
        if course.never_stops or exchange:
            means = _of_starts(analysis, visits, max_gap, contrasts, exchange)
        else:
            means = _of_runs(analysis, visits, max_gap, contrasts)
    except EstimationError as error:
        cause = " ".join([*(each.message for each in unfollowed), str(error)])
        raise type(error)(f"No sustained effects over {visits} visit(s). {cause}") from error
    index = pd.Index(range(1, visits + 1), name="visits")
    if len(contrasts) > 1:
        index = pd.MultiIndex.from_product(
            [index, [c.label for c in contrasts]], names=["visits", "contrast"]
        )
    found = pooled(effects_of(stage.products.equation, each) for each in means)
    return reported(found.table(design.link, index, 0.05), [*unfollowed, *found.findings])

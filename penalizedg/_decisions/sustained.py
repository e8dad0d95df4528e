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

from .._data.panel import Panel, sum_chunks
from .._effects.analysis import Analysis
from .._effects.averages import effects_of, means_of
from .._effects.contrasts import Contrast, read_contrasts
from .._effects.delayed import (
    Lag,
    check_dropped_rows,
    confounded_lags,
    first_lag,
    later_lags,
    paired_rows,
    reach,
)
from .._effects.extrapolation import extrapolation
from .._effects.record import Estimates
from .._inference.full import FIT_ERRORS, FullModel
from .._inference.sandwich import MIN_SUBJECTS
from .._selection.problem import Problem
from .._snmm.thin import HANDFUL
from .._snmm.treatment import with_reference
from .._utils.checks import Array
from .._utils.warnings import ExtrapolationWarning, Finding, give
from .starts import start_model

Found = tuple[FullModel, list[Estimates], list[Finding]]  # lag 0, and the means at each duration


def _longest(panel: Panel) -> int:
    return int(panel.sizes.max(initial=0))


def _check(problem: Problem, visits: int, max_gap: float | None) -> None:
    design = problem.design
    name = design.treatment.name
    if design.treatment.kind == "dose":
        raise ValueError(
            f"{name!r} is a dose, which has no 'always' and 'never'. Cut it into arms, or use "
            "delayed_effects() for the effect of one visit's dose on later outcomes."
        )
    check_dropped_rows(design)
    if problem.course.never_changes:
        raise ValueError(
            f"The treatment {name!r} never changes within a subject, so average_effect() already "
            "compares always with never. For the effect over time, pass it the time as by=."
        )
    if visits > (most := max(problem.panels.gather(_longest))):
        raise ValueError(f"visits is {visits:,}, but no subject has more than {most:,}.")
    needed = max(MIN_SUBJECTS, len(design.blip) + 1)
    if visits > 1 and (count := problem.panels.total(reach, visits - 1, max_gap)) < needed:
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


def _unfollowed(problem: Problem, visits: int, max_gap: float | None) -> Iterator[Finding]:
    treatment, counts = (
        problem.design.treatment,
        sum_chunks(problem.panels, _followers, visits, max_gap),
    )
    units = "clusters" if problem.products.is_clustered else "subjects"
    for level, own in zip(treatment.labels, counts.T, strict=True):
        if len(few := np.flatnonzero(own <= HANDFUL)):
            who = f"Only {own[few[0]]} of the {units}" if own[few[0]] else "Nobody"
            yield Finding(
                ExtrapolationWarning.__name__,
                f"{who} had {treatment.name!r} at {level} for {few[0] + 2} visits in a row, so "
                "from there on the effects are extrapolated by the model. Ask for fewer visits.",
            )


def _means(
    lags: Iterator[Lag], contrasts: list[Contrast], findings: list[Finding]
) -> list[Estimates]:
    found = []
    for lag in lags:
        found.append(means_of(lag.full, contrasts))
        findings += lag.findings
    return found


def _of_runs(
    analysis: Analysis, visits: int, max_gap: float | None, contrasts: list[Contrast]
) -> Found:
    first = first_lag(analysis)[1]
    findings = confounded_lags(analysis.problem) if visits > 1 else []
    runs = [
        _means(later_lags(first, visits - 1, max_gap, held[:, None]), own, findings)
        for held, own in [(contrasts[0].base, contrasts[:1]), *((c.target, [c]) for c in contrasts)]
    ]
    # Each run gives a target's mean and the base's: "never" is the second, and "always" a first.
    picks = np.eye(2 * len(runs))[[k for arm in range(1, len(runs)) for k in (2 * arm, 1)]]
    later = [reduce(Estimates.joined, each) for each in zip(*runs, strict=True)]
    means = [replace(each.combined(picks), counts=each.counts[2:]) for each in later]
    return first, [means_of(first.flexible, contrasts), *means], findings


def _of_starts(
    analysis: Analysis,
    visits: int,
    max_gap: float | None,
    contrasts: list[Contrast],
    exchange: bool,
) -> Found:
    first, seen, findings = start_model(analysis, max_gap, exchange)
    later = _means(later_lags(first, visits - 1, max_gap, seen=seen), contrasts, findings)
    means = [means_of(first.flexible, contrasts), *later]
    return (
        first,
        [each.combined(np.eye(2)[::-1]) for each in means] if exchange else means,
        findings,
    )


def sustained_table(analysis: Analysis, visits: int, max_gap: float | None) -> pd.DataFrame:
    problem, design = analysis.problem, analysis.estimate.design
    _check(problem, visits, max_gap)
    contrasts, course = read_contrasts(design, None), problem.course
    # Text is sorted, so that of "drug" and "none" it is the reference that never stops.
    exchange = (
        len(contrasts) == 1
        and course._replace(n_starts=course.n_changes - course.n_starts).never_stops
    )
    unfollowed = list(_unfollowed(problem, visits, max_gap))
    try:
        if course.never_stops or exchange:
            first, means, findings = _of_starts(analysis, visits, max_gap, contrasts, exchange)
        else:
            first, means, findings = _of_runs(analysis, visits, max_gap, contrasts)
    except FIT_ERRORS as error:
        cause = " ".join([*(each.message for each in unfollowed), str(error)])
        raise type(error)(f"No sustained effects over {visits} visit(s). {cause}") from error
    give(dict.fromkeys([*unfollowed, *findings, *extrapolation(first.flexible, contrasts, "all")]))
    index = pd.Index(range(1, visits + 1), name="visits")
    if len(contrasts) > 1:
        index = pd.MultiIndex.from_product(
            [index, [c.label for c in contrasts]], names=["visits", "contrast"]
        )
    effects = effects_of(first.sandwich.equation, reduce(Estimates.joined, means))
    return effects.summed().table(design.link, index, 0.05)

"""The effect of treating at k visits in a row, against at none of them.

Stage k's mean under the arm that its later visits were set to is the mean outcome with that arm
throughout. So there is one run of the recursion for "never", and one for each arm's "always". If
the treatment never stops, one run serves, with the start as the treatment. The outcome is the last
of those visits', or the risk by then of an event that ends follow-up.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._data.panel import Panel
from ..._data.reading.source import Source
from ..._identification.instrument.throughout import check_subgroups
from ..._snmm.thin import HANDFUL
from ..._stage.stage import Stage
from ..._study.identification import Topic
from ..._utils.checks import Array, quoted
from ..._utils.errors import EstimationError
from ..._utils.partitions import Partitions
from ..._utils.warnings import Finding, SparseModifierWarning, warning
from ..analysis import Analysis
from ..contrasts import EFFECT_COLUMNS, Contrast, read_contrasts
from ..effects.extrapolation import extrapolation
from ..effects.groupings import Grouping, cross, read_grouping
from ..effects.means import effects_of, means_of
from ..effects.subgroups import by_contrast, has_candidates
from ..estimates import Estimates, pooled
from ..instruments.once import averages_of, is_offered_once, sums_of_lags
from ..policies.event_study import has_event_study
from .doubts import among_survivors, attrition, follower_counts, unfollowed
from .needs import like_the_fit, memories, set_up_as_needed, the_past, the_visit
from .recursion import Recursion, following
from .setup import (
    Plan,
    Setup,
    Widening,
    check_length,
    with_written_cells,
)


def _check(design: Design) -> None:
    name = design.treatment.name
    if design.treatment.kind == "dose":
        advice = "Compare doses over several visits with compare_strategies()"
        if has_event_study(design):
            advice = "Follow its effect from the start with event_study()"
        elif not design.study.identification.covers(Topic.STRATEGIES):
            advice = "See how long its effect lasts with delayed_effects()"
        raise ValueError(
            f"{name!r} is a dose, which has no 'always' and 'never'. {advice}, or cut it into arms."
        )
    if design.study.pattern.is_kept:
        raise ValueError(
            f"The treatment {name!r} never changes within a subject, so each arm is a whole course "
            "already. For the outcome or the risk in each arm over time, use compare_strategies()."
        )


def _cells(design: Design, source: Source, given: list[Any]) -> tuple[pd.Index, Partitions[Array]]:
    return cross([read_grouping(design, source, column) for column in given])


def _every_cell(analysis: Analysis, given: list[Any]) -> tuple[pd.Index | None, list[Any]]:
    """The subgroups and, in each imputation, their number and each row's; or None for each."""
    if not given:
        return None, [None] * len(analysis.courses)
    found = [_cells(each.stage.design, each.source, given) for each in analysis.courses]
    if not all(found[0][0].equals(index) for index, _ in found):
        raise ValueError("by gives some subgroups in some imputations only. Merge small ones.")
    return found[0][0], [(len(index), codes) for index, codes in found]


def _widened(given: list[Any], stage: Stage, source: Source) -> Stage:
    """Each subgroup needs its own blips at the later visits too."""
    index, codes = _cells(stage.design, source, given)
    cells = Grouping(", ".join(map(str, index.names)), list(index), codes)
    return stage if has_candidates(stage.design, given) else with_written_cells(stage, cells)


def _cell_sizes(panel: Panel, codes: Array, count: int, over: str) -> Array:
    counts = panel.treatment.any(axis=0) if over == "treated" else True
    return np.bincount(codes, panel.weights * panel.is_eligible * counts, count)


def _among(codes: Array, is_kept: Array) -> Array:
    """The kept subgroups' numbers. A row of any other has -1, and so no weight."""
    return np.where(is_kept, np.cumsum(is_kept) - 1, -1)[codes]


def _run(
    recursion: Recursion, visits: int, later: Array, over: str, cells: list[Any]
) -> list[Estimates]:
    """In each imputation, two means for each duration, contrast and subgroup."""
    contrasts, found = read_contrasts(recursion.design, None), list[list[Estimates]]()
    for steps in recursion.run(visits, following([later] * len(cells))):
        doubts = attrition(recursion, steps[0])
        if not found:
            doubts += extrapolation(steps[0].full, contrasts, over)
        pairs = zip(steps, cells, strict=True)
        found.append(
            [means_of(s.full, contrasts, over, c).noting([*doubts, *s.findings]) for s, c in pairs]
        )
    return [reduce(Estimates.joined, each) for each in zip(*found, strict=True)]


def _always_and_never(runs: Sequence[Estimates], visits: int) -> Estimates:
    """The target's means from each arm's own run, and the base's from the first run."""
    every = reduce(Estimates.joined, runs)
    places = np.arange(len(every.values)).reshape(len(runs), visits, len(runs) - 1, -1, 2)
    always = np.einsum("cvcg->vcg", places[1:, ..., 0])
    picks = np.stack([always, places[0, ..., 1]], axis=-1).ravel()
    picked = every.combined(np.eye(places.size)[picks])
    return replace(picked, counts=every.counts[always.repeat(2)])


def _unfollowed(course: Setup, visits: int, over: str) -> Iterator[Finding]:
    treatment, rows = course.recursion.design.treatment, course.recursion.windows[0]
    for level, arm in zip(
        treatment.labels, np.eye(len(treatment.levels))[:, 1:, None], strict=True
    ):
        if over == "treated" and course.resting is not None and np.any(arm != course.resting):
            continue  # those who start stay on it, so they show their own course
        counts = rows.total(follower_counts, arm, visits, False)
        yield from unfollowed(counts, 0, f"had {treatment.name!r} at {level}")


def _of_an_offer(
    analysis: Analysis,
    visits: int,
    given: list[Any],
    widen: list[Widening],
    over: str,
    alpha: float,
    tick: Callable[[], Any],
) -> tuple[pd.DataFrame, list[Finding]]:
    design, (index, cells) = analysis.fitted.design, _every_cell(analysis, given)
    if index is not None:
        check_subgroups(analysis.courses[0].stage.panels, cells[0][1])
    fits = sums_of_lags(analysis, [(0, last) for last in range(visits)], widen, tick)
    found = averages_of(fits, over, cells)
    table = found.table(design.link, _index(visits, read_contrasts(design, None), index), alpha)
    return table, list(found.findings)


def sustained_table(
    analysis: Analysis,
    visits: int,
    max_gap: float | None,
    given: list[Any],
    over: str,
    alpha: float,
    tick: Callable[[], Any],
) -> tuple[pd.DataFrame, list[Finding]]:
    widen: list[Widening] = [partial(_widened, given)] if given else []
    if is_offered_once(analysis):
        return _of_an_offer(analysis, visits, given, widen, over, alpha, tick)
    _check(analysis.fitted.design)
    plan = Plan(analysis.fitted.design.study.outcome.ends_follow_up, max_gap)
    plan = like_the_fit(analysis, plan, visits)
    checks = [the_past, memories, the_visit] if visits > 1 else [the_visit]
    course = set_up_as_needed(analysis, plan, checks, widen)[0]
    recursion, design = replace(course.recursion, tick=tick), course.recursion.design
    check_length(recursion, visits, f"visits is {visits:,}")
    contrasts, (index, cells) = read_contrasts(design, None), _every_cell(analysis, given)
    doubts = list(_unfollowed(course, visits, over))
    if index is not None:
        (longest,) = replace(recursion, windows=recursion.windows[:1]).last_as_given(visits)
        has_runs = longest.panels.total(_cell_sizes, cells[0][1], len(index), over) > 0
        if has_runs.any() and not has_runs.all():
            message = (
                f"No run of {visits} visits starts{' with treatment' if over == 'treated' else ''} "
                f"in subgroup {quoted(index[~has_runs])}, so the table leaves it out."
            )
            doubts.append(warning(SparseModifierWarning, "empty-subgroup", message))
            index = index[has_runs]
            cells = [(len(index), codes.map(_among, has_runs)) for _, codes in cells]
    try:
        if course.resting is not None:
            means = _run(recursion, visits, course.resting, over, cells)
        else:
            arms = [contrasts[0].base, *(each.target for each in contrasts)]
            runs = [_run(recursion, visits, arm[:, None], over, cells) for arm in arms]
            means = [_always_and_never(each, visits) for each in zip(*runs, strict=True)]
    except EstimationError as error:
        cause = " ".join([*(each.message for each in doubts), str(error)])
        raise type(error)(f"No sustained effects over {visits} visit(s). {cause}") from error
    effects = [effects_of(recursion.first_steps[0].full.sandwich.equation, each) for each in means]
    found = pooled(effects)
    table = found.table(design.link, _index(visits, contrasts, index), alpha)
    doubts += found.findings
    if visits > 1:
        doubts += course.findings
    doubts += among_survivors(recursion)
    if given and (thin := np.any([e.is_thin(np.eye(len(table))) for e in effects], axis=0)).any():
        table.loc[thin, EFFECT_COLUMNS] = np.nan
        units = "clusters" if analysis.fitted.n_clusters else "subjects"
        message = (
            f"There is no estimate for {quoted(table.index[thin])}: it needs more than {HANDFUL} "
            f"{units} with each treatment in a subgroup. Merge small subgroups."
        )
        doubts.append(warning(SparseModifierWarning, "thin-subgroup", message))
    return table, doubts


def _index(visits: int, contrasts: list[Contrast], cells: pd.Index | None) -> pd.Index:
    within = by_contrast(cells, contrasts) if cells is not None else None
    if within is None and len(contrasts) > 1:
        within = pd.Index([each.label for each in contrasts], name="contrast")
    if within is None:
        return pd.Index(range(1, visits + 1), name="visits")
    blank = pd.Series(0, within)
    return pd.concat(dict.fromkeys(range(1, visits + 1), blank), names=["visits"]).index

"""An event study from a fit's design and rows: which effects it has, and what is said of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.design import Design
from ..._identification.trends.periods import read_clock
from ..._stage.rows import ModelRows
from ..._utils.checks import Array, known, plural
from ..._utils.errors import EstimationError
from ..._utils.warnings import Finding, remark
from ..estimates import EffectSummary
from . import tuning
from .choices import as_needed, check_size, compared, estimated, tally_of
from .effects import DRIFT, OVERALL, memberships, parts_of
from .pooling import Pretrend, pretrend_of, summary_of
from .rows import PolicyRows, covariates_of, policy_rows
from .subgroups import subgroups_of
from .untreated import Regressors


@dataclass(frozen=True, eq=False)
class StartEffects:
    """In the caller's units. `arms` are the places of those that the `overall` rows start.

    `curves` has each row of the `effects`' place among the `overall` rows, and `since` its period.
    Any `subgroups` go with the `overall` rows. `memory` is that of the base.
    """

    subgroups: pd.Index | None
    arms: list[int]
    overall: EffectSummary
    curves: Array
    since: Array
    effects: EffectSummary
    covariance: Array
    pretrend: Pretrend
    memory: float
    findings: list[Finding]


def has_event_study(design: Design) -> bool:
    return design.study.fitted_start is not None


def require_event_study(design: Design) -> None:
    if not design.study.identification.fits_changes:
        raise ValueError(
            "An event study compares changes from before a start, so it needs "
            "assume='parallel_trends'. Without that, see sustained_effects()."
        )
    if not has_event_study(design):
        raise ValueError(
            f"An event study is for a treatment that starts once and never stops, but some stop or "
            f"switch {design.treatment.name!r}. Code each subject as treated from their start on, "
            "or see delayed_effects()."
        )


def _keys(rows: PolicyRows) -> Array:
    return np.unique(np.concatenate([keys for _, keys, _ in memberships(rows)]))


def _about_rows(tally: Array) -> Iterator[Finding]:
    n_treated, n_compared, n_undated = tally
    if count := n_treated - n_compared:
        yield remark(
            "not-compared",
            f"{count:,} of the {n_treated:,} treated rows are left out, because by then nobody "
            "like them was left untreated. So the effects end there.",
        )
    if n_undated:
        yield remark(
            "undated-starts",
            f"For {n_undated:,} {plural(n_undated, 'subject')}, the start fell in a gap between "
            "visits. Their rows count in the overall effect, and in no single period's.",
        )


def event_study(
    design: Design, courses: list[ModelRows], before: int | None, after: int | None, by: list[Any]
) -> StartEffects:
    """`design` is the fit's, and `courses` has each imputation's rows."""
    panels = courses[0].stage.panels
    clock, covariates = read_clock(panels)[0], covariates_of(design, panels)
    indexes, groups, n_cells, cells = zip(
        *(subgroups_of(c, clock, by) for c in courses), strict=True
    )
    if by and not all(indexes[0].equals(each) for each in indexes):
        raise EstimationError("by gives some subgroups in some imputations only. Merge small ones.")
    given = [policy_rows(design, clock, *e) for e in zip(courses, cells, groups, strict=True)]
    check_size(len(clock.edges) + covariates.width)
    covariates = as_needed(given, design, covariates, len(clock.edges))
    regressors = Regressors(0.0, len(clock.edges), n_cells[0], covariates.width, np.empty(0, int))
    versions, regressors, findings = compared(given, covariates, regressors)
    if not (tally := versions[0].fitted.total(tally_of))[1]:
        raise EstimationError("No treated row has an earlier untreated one, and a comparison.")

    keys = np.unique(np.concatenate([k for each in versions for k in each.fitted.gather(_keys)]))
    curve, since = parts_of(keys)
    n_leads = min(max(before or 0, tuning.USUAL_LEADS), max(-since.min(), 0))
    last = OVERALL - 1 if after is None else after
    keys = keys[(since >= -n_leads) & ((since <= last) | (since >= OVERALL))]
    regressors = replace(regressors, curves=np.unique(curve[since < 0]), n_leads=n_leads)
    check_size(regressors.drift + regressors.n_all_leads, len(keys))
    found, notes = estimated(versions, design, covariates, regressors, keys)
    findings += [*_about_rows(tally), *notes]

    (curve, since), unit = parts_of(keys), design.outcome.unit
    is_known = ~np.isnan([each.values for each in found]).any(axis=0)
    overall = np.flatnonzero(is_known & (since == OVERALL))
    is_known &= np.isin(curve, curve[overall]) | (since == DRIFT)
    first = -n_leads if before is None else -before
    shown = np.flatnonzero(is_known & (since >= first) & (since < OVERALL))
    if found[0].is_borrowed[np.r_[overall, shown]].any():
        where = "" if found[0].is_borrowed[overall].all() else " in some rows"
        message = (
            f"Few were treated{where}, so their noise is taken to be no less than the others'."
        )
        findings.append(remark("few-treated", message))
    effects, covariance = summary_of(found, shown, unit)
    group, arm = np.divmod(curve[overall], max(len(design.treatment.levels), 1))
    leads, drift = (np.flatnonzero(is_known & each) for each in (since < 0, since == DRIFT))
    return StartEffects(
        subgroups=known(indexes[0])[group] if by else None,
        arms=arm.tolist(),
        overall=summary_of(found, overall, unit)[0],
        curves=np.searchsorted(curve[overall], curve[shown]),
        since=since[shown],
        effects=effects,
        covariance=covariance,
        pretrend=pretrend_of(found, leads, drift, unit),
        memory=regressors.memory,
        findings=findings,
    )

"""What a fit found, without its rows: all that the tables need, and all that is always saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._common import Array
from ._diagnostics import Finding, diagnose
from ._fitting import Options, Problem, Selection, sandwich_at
from ._panel import Layout
from ._working.base import Working


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients, `scale` and `covariances` are on the stored scale.

    `covariances` has the kept terms' matrix for each type computed so far. `refitted` marks
    the unpenalized fit on another fit's selection.
    """

    layout: Layout
    options: Options
    selection: Selection
    covariances: dict[str, Array]
    scale: float
    struct: Any
    struct_name: str
    weighting: str
    propensity_source: str
    propensity_params: Array | None
    blip_means: Array
    n_subjects: int
    visits: tuple[int, int]
    findings: list[Finding]
    refitted: bool


def conclude(
    problem: Problem, working: Working, selection: Selection, options: Options, refitted: bool = False
) -> Estimate:
    """Add the covariance and the diagnostics to a selection."""
    cohort, settings = problem.cohort, problem.settings
    sandwich = sandwich_at(cohort, working, selection, options.penalty)
    source = "known" if settings.known_scores else "logistic"
    if settings.classifier is not None:
        source = "cross-fitted"
    return Estimate(
        layout=cohort.layout,
        options=options,
        selection=selection,
        covariances={options.cov_type: sandwich.covariance(options.cov_type)},
        scale=sandwich.scale,
        struct=working.fitted_struct(sandwich.dependence),
        struct_name=type(settings.struct).__name__,
        weighting=settings.weighting,
        propensity_source=source,
        propensity_params=cohort.propensity_params,
        blip_means=cohort.blip_means,
        n_subjects=cohort.n_subjects,
        visits=(int(np.min(cohort.sizes)), int(np.max(cohort.sizes))),
        findings=diagnose(problem, selection),
        refitted=refitted,
    )

"""What a fit found, without its rows: all that the tables need, and all that is always saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._common import Array
from ._design.design import Design
from ._diagnostics import Finding, diagnose
from ._fitting import Options, Problem, Selection, sandwich_at
from ._inference.normal import normal_table
from ._inference.sandwich import Sandwich
from ._panel import Layout
from ._working.base import Working
from ._working.held import Held


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fields are on the stored scale; the methods give labelled values in the caller's units.

    `covariances` has the kept terms' matrix for each type computed so far. `refitted` marks
    the unpenalized fit on another fit's selection, and `held` a structure that was not iterated.
    """

    design: Design
    layout: Layout
    options: Options
    selection: Selection
    covariances: dict[str, Array]
    scale: float
    struct: Any
    struct_name: str
    penalty_name: str
    weighting: str
    propensity_source: str
    propensity_params: Array | None
    blip_means: Array
    n_subjects: int
    visits: tuple[int, int]
    findings: list[Finding]
    refitted: bool
    held: bool

    @property
    def blip_names(self) -> list[str]:
        return self.layout.param_names[len(self.layout.free) :]

    @property
    def kept_blip(self) -> Array:
        """The positions, among the coefficients, of the main effect and the kept modifiers."""
        return self.selection.kept[len(self.layout.free) :]

    @property
    def kept_columns(self) -> Array:
        """The panel's columns behind `kept_blip`."""
        return self.layout.blip[self.kept_blip - len(self.layout.free)]

    @property
    def selected_modifiers(self) -> list[str]:
        return self.layout.names(self.kept_columns[1:])

    @property
    def candidate_names(self) -> list[str]:
        return self.layout.names(
            self.layout.blip[self.selection.candidates - len(self.layout.free)]
        )

    @property
    def user_scale(self) -> float:
        return self.scale * self.design.outcome.scale**2

    def sandwich(self, problem: Problem) -> Sandwich:
        working = problem.working(self.held)
        return sandwich_at(problem.cohort, working, self.selection, self.options.penalty)

    def params(self) -> pd.Series:
        values = self.design.user_params(self.layout, self.selection.params)
        return pd.Series(values, index=self.layout.param_names)

    def covariance(self, cov_type: str | None = None) -> Array:
        """The covariance of all coefficients, with zeros for the dropped ones."""
        unscale = self.design.unscale_params(self.layout)[:, self.selection.kept]
        return unscale @ self.covariances[cov_type or self.options.cov_type] @ unscale.T

    def coefficients(self, alpha: float = 0.05, cov_type: str | None = None) -> pd.DataFrame:
        """Every coefficient with its standard error, statistic, p-value and interval."""
        errors = np.full(self.layout.n_params, np.nan)
        kept = self.selection.kept
        errors[kept] = np.sqrt(np.diag(self.covariance(cov_type))[kept])
        return normal_table(self.params(), errors, alpha)

    def propensity_coefficients(self) -> pd.Series | None:
        if self.propensity_params is None:
            return None
        columns = self.layout.propensity
        values = self.design.unscale(columns) @ self.propensity_params
        return pd.Series(values, index=self.layout.names(columns))

    def criterion_path(self) -> pd.DataFrame:
        path, scores = self.selection.path, dict(self.selection.scores)
        modifiers = path.params[:, self.layout.blip_positions[1:]]
        return pd.DataFrame(
            {
                "pen_wt": path.pen_wt,
                "dric": scores.pop("dric"),
                "df": path.df,
                "n_selected": np.count_nonzero(modifiers, axis=1),
                "converged": path.converged,
                **scores,
            }
        )

    def params_path(self) -> pd.DataFrame:
        path = self.selection.path
        values = self.design.user_params(self.layout, path.params)
        values[~path.converged] = np.nan
        return pd.DataFrame(values, pd.Index(path.pen_wt, name="pen_wt"), self.layout.param_names)


def conclude(
    problem: Problem,
    working: Working,
    selection: Selection,
    options: Options,
    refitted: bool = False,
) -> Estimate:
    """Add the covariance and the diagnostics to a selection. This is the last use of `working`."""
    cohort, settings = problem.cohort, problem.settings
    sandwich = sandwich_at(cohort, working, selection, options.penalty)
    source = "known" if settings.known_scores else "logistic"
    if settings.classifier is not None:
        source = "cross-fitted"
    return Estimate(
        design=problem.design,
        layout=cohort.layout,
        options=options,
        selection=selection,
        covariances={options.cov_type: sandwich.covariance(options.cov_type)},
        scale=sandwich.scale,
        struct=working.fitted_struct(sandwich.dependence),
        struct_name=type(settings.struct).__name__,
        penalty_name=type(options.penalty).__name__,
        weighting=settings.weighting,
        propensity_source=source,
        propensity_params=cohort.propensity_params,
        blip_means=cohort.blip_means,
        n_subjects=cohort.n_subjects,
        visits=(int(np.min(cohort.sizes)), int(np.max(cohort.sizes))),
        findings=diagnose(problem, working, selection),
        refitted=refitted,
        held=isinstance(working, Held),
    )

"""What a fit found, without its rows: all that the tables need, and all that is always saved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._selection.problem import FitOptions
from .._selection.select import Selection
from .._snmm.coefficients import Coefficients
from .._utils.checks import Array
from .._utils.warnings import Finding
from .normal import normal_table


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fields are on the stored scale; the methods give labelled values in the caller's units.

    `treatment_free` and `propensity_columns` leave out redundant columns, and `means` has each
    column's mean. `covariances` has the kept terms' matrix for each type so far. `refitted` marks
    the unpenalized fit on another fit's selection, and `held` a structure that was not iterated.
    """

    design: Design
    treatment_free: Array
    propensity_columns: Array
    options: FitOptions
    selection: Selection
    covariances: dict[str, Array]
    scale: float
    struct: Any
    struct_name: str
    penalty_name: str
    weighting: str
    propensity_source: str
    propensity_params: Array | None
    means: Array
    n_subjects: int
    visits: tuple[int, int]
    findings: list[Finding]
    refitted: bool
    held: bool

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients.of(self.design, self.treatment_free)

    @property
    def blip_names(self) -> list[str]:
        return list(self.coefficients.names[self.coefficients.blip])

    @property
    def kept_blip(self) -> Array:
        """The positions of the main effect and the kept modifiers."""
        return np.intersect1d(self.selection.kept, self.coefficients.blip)

    @property
    def selected_modifiers(self) -> list[str]:
        table = self.coefficients
        return table.column_names(np.intersect1d(self.selection.kept, table.modifiers))

    @property
    def candidate_names(self) -> list[str]:
        return self.design.names(self.coefficients.columns[self.selection.candidates])

    @property
    def user_scale(self) -> float:
        return self.scale * self.design.outcome.unit**2

    def params(self) -> pd.Series:
        values = self.coefficients.to_user(self.selection.params)
        return pd.Series(values, index=list(self.coefficients.names))

    def covariance(self, cov_type: str | None = None) -> Array:
        """The covariance of all coefficients, with zeros for the dropped ones."""
        unscale = self.coefficients.unscale[:, self.selection.kept]
        return unscale @ self.covariances[cov_type or self.options.cov_type] @ unscale.T

    def table(self, alpha: float = 0.05, cov_type: str | None = None) -> pd.DataFrame:
        """Every coefficient with its standard error, statistic, p-value and interval."""
        errors = np.full(len(self.coefficients), np.nan)
        kept = self.selection.kept
        errors[kept] = np.sqrt(np.diag(self.covariance(cov_type))[kept])
        return normal_table(self.params(), errors, alpha)

    def propensity_coefficients(self) -> pd.Series | None:
        if self.propensity_params is None:
            return None
        columns = self.propensity_columns
        values = self.design.unscale(columns) @ self.propensity_params
        return pd.Series(values, index=self.design.names(columns))

    def criterion_path(self) -> pd.DataFrame:
        path, scores = self.selection.path, dict(self.selection.scores)
        modifiers = path.params[:, self.coefficients.modifiers]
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
        values = self.coefficients.to_user(path.params)
        values[~path.converged] = np.nan
        return pd.DataFrame(
            values, pd.Index(path.pen_wt, name="pen_wt"), list(self.coefficients.names)
        )

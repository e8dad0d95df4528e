"""What a fit found, without its rows: all that the tables need, and all that is always saved."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.design import Design
from .._methods.base import Method
from .._methods.evidence import ModificationTest, TermEvidence
from .._methods.penalized.method import Penalized
from .._methods.selection import Selection
from .._methods.truncated import Threshold, given_selection, thresholds_of
from .._snmm.coefficients import Coefficients
from .._stage.intervals import interval_table, score_columns
from .._utils.checks import Array, known
from .._utils.pooling import Pooled, pool
from .._utils.warnings import Finding


@dataclass(frozen=True, eq=False)
class Imputations:
    """The selected model in each completed data set: `params`, and `covariances` of each type.

    `filled` counts the rows used in which each covariate was imputed: `by_us`, or as far as the
    caller's frames show it by differing.
    """

    params: Array
    covariances: dict[str, Array]
    filled: dict[str, int]
    by_us: bool

    def __len__(self) -> int:
        return len(self.params)


@dataclass(eq=False)
class Answers:
    """What has been computed from the rows so far, and so outlives them.

    `failure` says why the model with every candidate has no answers. The `average`, the `slopes`,
    what was `left_out` and the `placebo` are of the types that those questions give. A placebo
    that was tried may still be None.
    """

    evidence: TermEvidence | None = None
    flip_test: ModificationTest | None = None
    average: Any = None
    slopes: Any = None
    placebo: Any = None
    placebo_was_tried: bool = False
    failure: str | None = None
    unweighted: Any = None  # the average without the weights for dropout
    left_out: Any = None
    first_stage: Any = None
    event_study: Any = None  # with no arguments, if the treatment never stops under parallel trends


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The fields are on the stored scale; the methods give labelled values in the caller's units.

    `treatment_free` and `propensity_columns` leave out redundant columns, and `means` has each
    column's mean. `covariances` has the kept terms' matrix for each type so far. `refitted` marks
    the unpenalized fit on another fit's selection, and `frozen` a structure that was not iterated.
    `at_median_gap` is an AR(1)'s usual gap and its correlation there.
    With clusters, coefficients are tested by Student's t with `df` degrees of freedom.
    With `imputations` the estimate is pooled, and `df` is what it would be with nothing missing.
    """

    design: Design
    treatment_free: Array
    propensity_columns: Array
    method: Method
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
    frozen: bool
    answers: Answers
    at_median_gap: tuple[float, float] | None
    n_clusters: int | None = None
    df: float = np.inf
    imputations: Imputations | None = None

    def of_imputation(self, k: int) -> "FittedModel":
        """The selected model as it was fitted in one completed data set."""
        assert self.imputations is not None
        fit = self.selection.fit._replace(params=self.imputations.params[k, None])
        return replace(
            self,
            selection=replace(self.selection, fit=fit),
            covariances={name: each[k] for name, each in self.imputations.covariances.items()},
            answers=Answers(),
            imputations=None,
        )

    def by_imputation(self, matrix: Array, cov_type: str | None = None) -> tuple[Array, Array]:
        """Linear combinations of the caller's coefficients in each set, and their covariances."""
        assert self.imputations is not None
        mixing = matrix @ self.coefficients.unscale[:, self.selection.kept]
        covariances = self.imputations.covariances[cov_type or self.method.cov_type]
        values = self.coefficients.to_user(self.imputations.params) @ matrix.T
        return values, mixing @ covariances @ mixing.T

    def pooled(self, matrix: Array, cov_type: str | None = None) -> Pooled:
        values, covariances = self.by_imputation(matrix, cov_type)
        return pool(values, np.einsum("mkk->mk", covariances), self.df)

    @property
    def modification_test(self) -> ModificationTest | None:
        return self.answers.flip_test or known(self.answers.evidence).test

    @property
    def uses_t(self) -> bool:
        return bool(self.n_clusters) or self.imputations is not None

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
        return self.modifier_names(self.selection.kept)

    def modifier_names(self, positions: Array) -> list[str]:
        """What this fit selects among: whole terms, or columns."""
        return self.coefficients.modifier_names(positions, self.method.whole_terms)

    @property
    def blip_covariance(self) -> Array:
        """That of the coefficients `kept_blip`."""
        blip = self.coefficients.subset(self.selection.kept).blip
        return self.covariances[self.method.cov_type][np.ix_(blip, blip)]

    @property
    def pen_wt(self) -> float:
        return 0.0 if self.refitted else self.method.pen_wt_of(self.selection)

    @property
    def was_selected(self) -> bool:
        """Whether the data had a say in which terms are reported."""
        return bool(len(self.selection.candidates) and self.method.selects)

    @property
    def ignores_selection(self) -> bool:
        """Whether the intervals take a selected model as if it had been chosen in advance."""
        return self.was_selected and not self.method.has_thresholds

    @cached_property
    def thresholds(self) -> list[Threshold]:
        """Those that the selected terms passed, if their intervals can be conditional on that."""
        method, evidence = self.method, self.answers.evidence
        if not method.has_thresholds or evidence is None:
            return []
        return thresholds_of(
            self.coefficients, self.selection, evidence, method.error_rate, self.df
        )

    def require_path(self) -> Penalized:
        if not isinstance(self.method, Penalized):
            raise ValueError(
                "fit_adaptive() has no penalty path: it selects by the evidence. See "
                "results.evidence, or use fit() for a path."
            )
        return self.method

    @property
    def candidate_names(self) -> list[str]:
        table, candidates = self.coefficients, self.selection.candidates
        if len(table.main) > 1:
            return list(table.names[candidates])
        return self.design.names(table.columns[candidates])

    @property
    def user_scale(self) -> float:
        return self.scale * self.design.outcome.unit**2

    def has_finding(self, code: str) -> bool:
        return any(each.code == code for each in self.findings)

    def params(self) -> pd.Series:
        values = self.coefficients.to_user(self.selection.params)
        return pd.Series(values, index=list(self.coefficients.names))

    def covariance(self, cov_type: str | None = None) -> Array:
        """The covariance of all coefficients, with zeros for the dropped ones."""
        unscale = self.coefficients.unscale[:, self.selection.kept]
        return unscale @ self.covariances[cov_type or self.method.cov_type] @ unscale.T

    def table(self, alpha: float = 0.05, cov_type: str | None = None) -> pd.DataFrame:
        """Every coefficient with its standard error, statistic, p-value and interval.

        For a term that passed one of the `thresholds`, the last two allow for that.
        """
        errors = np.full(len(self.coefficients), np.nan)
        kept, covariance = self.selection.kept, self.covariance(cov_type)
        errors[kept] = np.sqrt(np.diag(covariance)[kept])
        if self.imputations is None:
            df = np.full(len(errors), self.df)
            table = interval_table(self.params(), errors, alpha, df)
        else:
            pooled = self.pooled(np.eye(len(errors)), cov_type)
            df = pooled.df
            table = interval_table(self.params(), errors, alpha, df).assign(fmi=pooled.fmi)
        table = given_selection(table, covariance, self.thresholds, alpha, df)
        weakness = getattr(self.answers.average, "weakness", None)
        if weakness is not None and len(main := self.kept_blip) == 1:
            # The one effect is about the average, and shares its tie to the first stage.
            shared = weakness.covariance * errors[main] / self.answers.average.errors
            own = (table["coef"].to_numpy()[main], errors[main], alpha, df[main])
            for name, values in score_columns(*own, weakness._replace(covariance=shared)).items():
                table.loc[table.index[main], name] = values
        return table

    def propensity_coefficients(self) -> pd.Series | pd.DataFrame | None:
        if self.propensity_params is None:
            return None
        design, columns = self.design.assigned, self.propensity_columns
        values = design.unscale(columns) @ self.propensity_params.reshape(-1, len(columns)).T
        values *= [column.unit for column in design.treatment_columns]
        names = [column.name for column in design.treatment_columns]
        table = pd.DataFrame(values, design.names(columns), names)
        return table if len(names) > 1 else table[names[0]].rename(None)

    def criterion_path(self) -> pd.DataFrame:
        self.require_path()
        path, scores = self.selection.path, dict(self.selection.scores)
        modifiers = path.params[:, self.coefficients.modifiers]
        columns = self.coefficients.columns[self.coefficients.modifiers]
        return pd.DataFrame(
            {
                "pen_wt": path.pen_wt,
                "dric": scores.pop("dric"),
                "df": path.df,
                "n_selected": [len(set(columns[row != 0])) for row in modifiers],
                "converged": path.converged,
                **scores,
            }
        )

    def params_path(self) -> pd.DataFrame:
        self.require_path()
        path = self.selection.path
        values = self.coefficients.to_user(path.params)
        values[~path.converged] = np.nan
        return pd.DataFrame(
            values, pd.Index(path.pen_wt, name="pen_wt"), list(self.coefficients.names)
        )

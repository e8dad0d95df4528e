"""The part of the results that statsmodels' tools and users expect of any model."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from .._fitting.conclude import covariance_of
from .._fitting.fitted import FittedModel
from .._output.labels import Labels
from .._questions.analysis import Analysis
from .._questions.coefficients import restrictions
from .._questions.effects import rowwise
from .._questions.effects.scores import POPULATIONS
from .._snmm.equation import equation_of
from .._stage.rows import required
from .._stage.sandwich import COV_TYPES
from .._utils.checks import Array, check_choice, quoted
from .._utils.linalg import independent_columns
from .._utils.pooling import joint_test, total_covariance
from .._utils.threads import single_threaded


class CoreResults(LikelihoodModelResults):
    """Coefficients, covariances, tests and predictions."""

    model: Any

    def __init__(self, model: Any, fitted: FittedModel) -> None:
        super().__init__(model, fitted.params(), scale=fitted.user_scale)
        self._analysis = Analysis(fitted, model._rows, model._imputed)
        selection = fitted.selection
        self.cov_type = fitted.method.cov_type
        self.pen_wt, self.dric = fitted.pen_wt, selection.dric
        self.converged = bool(selection.fit.converged[0])
        self.nobs = fitted.design.n_rows
        self.n_subjects, self.use_t = fitted.n_subjects, fitted.uses_t
        self.df_model = len(selection.kept) - 1
        self.df_resid = self.nobs - len(selection.kept)

    @property
    def _fitted(self) -> FittedModel:
        return self._analysis.fitted

    def _labels(self, labels: Mapping[str, str] | None) -> Labels:
        return Labels(labels, self._fitted.design)

    def _population(self, over: str | None) -> str:
        if over is None:
            return self._fitted.design.population
        check_choice("over", over, POPULATIONS)
        return over

    @property
    def llf(self) -> NoReturn:
        """Not available: G-estimation has no likelihood."""
        raise AttributeError("G-estimation has no likelihood; see dric.")

    @property
    def cov_struct(self) -> Any:
        """This fit's own copy of the working structure, with its estimate in ``dep_params``."""
        return self._fitted.struct

    @property
    def blip_params(self) -> pd.Series:
        """The main effect and the modifiers' coefficients; a dropped one is exactly 0."""
        return self.params.iloc[self._fitted.coefficients.blip].copy()

    @property
    def treatment_free_params(self) -> pd.Series:
        """The treatment-free model's coefficients."""
        return self.params.iloc[self._fitted.coefficients.treatment_free].copy()

    @property
    def propensity_params(self) -> pd.Series | pd.DataFrame | None:
        """The propensity regression's coefficients, a column per arm; None if there is none."""
        return self._fitted.propensity_coefficients()

    @property
    def selected_modifiers(self) -> list[str]:
        """The names of the modifiers that were kept."""
        return self._fitted.selected_modifiers

    @property
    def dric_path(self) -> pd.DataFrame:
        """One row per weight, largest first: the criteria, DF, size and convergence of its fit."""
        return self._fitted.criterion_path()

    @property
    def params_path(self) -> pd.DataFrame:
        """The coefficients at each weight; NaN where it did not converge."""
        return self._fitted.params_path()

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a dropped modifier."""
        return self.standard_errors()

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics; NaN for a dropped modifier."""
        return self._fitted.table()["z"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; 1 for a dropped modifier.

        After ``fit_adaptive``, a term that passed the selection has its adjusted p-value from
        `evidence`, in each of its coefficients. After ``fit`` they ignore the selection.
        """
        return self._fitted.table()["pvalue"].rename(None)

    def _coefficients(self, alpha: float, cov_type: str | None) -> pd.DataFrame:
        fitted = self._fitted
        if cov_type is not None:
            check_choice("cov_type", cov_type, COV_TYPES)
            if cov_type not in fitted.covariances:
                fitted.covariances[cov_type] = self._covariance(cov_type)
        return fitted.table(alpha, cov_type)

    @single_threaded()
    def _covariance(self, cov_type: str) -> Array:
        each = [covariance_of(v.stage, v.fitted, cov_type) for v in self._analysis.versions]
        if (imputations := self._fitted.imputations) is None:
            return each[0]
        imputations.covariances[cov_type] = np.array(each)
        return total_covariance(imputations.params[:, self._fitted.selection.kept], np.array(each))

    def standard_errors(self, cov_type: str | None = None) -> pd.Series:
        """Standard errors of any type.

        Parameters
        ----------
        cov_type : {"robust", "bias_reduced", "paper"}, optional
            By default, the type given to ``fit``.

        Returns
        -------
        Series
        """
        return self._coefficients(0.05, cov_type)["std_err"].rename(None)

    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, cov_type: str | None = None
    ) -> pd.DataFrame:
        """The coefficients' intervals.

        After ``fit_adaptive``, those of a term that passed the selection are conditional on that.
        They are not symmetric, and may include 0. After ``fit`` they ignore the selection; see
        `post_selection`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        cols : array_like, optional
            The positions of the coefficients to report.
        cov_type : str, optional
            As in `standard_errors`.

        Returns
        -------
        DataFrame
            The lower and upper limits, in the columns 0 and 1.
        """
        limits = self._coefficients(alpha, cov_type)[["lower", "upper"]].set_axis([0, 1], axis=1)
        return limits if cols is None else limits.iloc[cols]

    @property
    def cov_params_default(self) -> pd.DataFrame:
        """The covariance of `params`; NaN in the row and column of a dropped modifier."""
        covariance = self._fitted.covariance()
        covariance[self._dropped] = covariance[:, self._dropped] = np.nan
        return pd.DataFrame(covariance, self.params.index, self.params.index)

    def cov_params(self, r_matrix: Any = None, column: Any = None, *, other: Any = None) -> Any:
        """The covariance of `params`, or of linear combinations of the kept ones.

        Parameters
        ----------
        r_matrix, column, other : array_like, optional
            As in statsmodels.

        Returns
        -------
        DataFrame or ndarray
            A dropped modifier's row and column are NaN.
        """
        if r_matrix is None and other is None:
            covariance = self.cov_params_default
            if column is None:
                return covariance
            return super().cov_params(column=column, cov_p=covariance.to_numpy())
        for matrix in (r_matrix, other):
            if matrix is not None:
                self._restrictions(matrix)
        return self._for_tests().cov_params(r_matrix, column, other=other)

    @property
    def _dropped(self) -> Array:
        return np.setdiff1d(np.arange(len(self.params)), self._fitted.selection.kept)

    def _for_tests(self, cov_p: Any = None) -> LikelihoodModelResults:
        """The fit as statsmodels' tests can use it: a NaN would spoil every term's test."""
        bare = LikelihoodModelResults(self.model, self.params.to_numpy())
        bare.df_resid = self.df_resid
        if self._fitted.n_clusters:
            bare.use_t, bare.df_resid_inference = True, self._fitted.df
        covariance = self._fitted.covariance() if cov_p is None else np.array(cov_p, float)
        covariance[self._dropped] = covariance[:, self._dropped] = 0
        bare.cov_params_default = covariance
        return bare

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        try:
            constraint = patsy.DesignInfo(list(self.params.index)).linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot read the restriction: {error}") from error
        involved = self._dropped[constraint.coefs[:, self._dropped].any(axis=0)]
        if len(involved):
            raise ValueError(
                f"{quoted(self.params.index[involved])} was dropped by the selection and cannot be "
                "tested. Keep it with fit(unpenalized=...), or test it in fit(pen_wt=0)."
            )
        return constraint.coefs, constraint.constants

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions on kept terms, one by one, ignoring the selection.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            For example ``"a + a:l1 = 0"``.
        cov_p, use_t : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        bare, (coefs, constants) = self._for_tests(cov_p), self._restrictions(r_matrix)
        if self._fitted.imputations is not None and cov_p is None:
            bare.use_t, bare.df_resid_inference = True, self._fitted.pooled(coefs).df.squeeze()
        return bare.t_test((coefs, constants), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions on kept terms jointly, ignoring the selection.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            For example ``"a:l1 = 0, a:l2 = 0"``.
        cov_p, invcov, use_f, df_constraints, scalar : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        bare, (coefs, constants) = self._for_tests(cov_p), self._restrictions(r_matrix)
        if invcov is None:
            # statsmodels would take a restriction in much smaller units for a redundant one.
            spread = np.sqrt(np.diag(bare.cov_params(coefs)))[:, None]
            coefs, constants = coefs / spread, constants / spread
            if self._fitted.imputations is not None and cov_p is None:
                return self._pooled_test(coefs, constants, use_f)
        return bare.wald_test((coefs, constants), None, invcov, use_f, df_constraints, scalar)

    def _pooled_test(self, coefs: Array, constants: Array, use_f: bool | None) -> ContrastResults:
        if use_f is not None and not use_f:
            raise ValueError("A joint test over imputations is an F test; leave use_f out.")
        values, covariances = self._fitted.by_imputation(coefs)
        distinct = independent_columns(covariances.mean(axis=0))
        values = (values - constants.T)[:, distinct]
        test = joint_test(values, covariances[:, distinct][:, :, distinct], self._fitted.df)
        return ContrastResults(F=test.statistic, df_denom=test.df, df_num=values.shape[1])

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each kept term's coefficients jointly, ignoring the selection.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, restriction), optional
            More joint tests.
        combine_terms : list of str, optional
            For each, one test of all the terms whose name contains it.
        scalar : bool, default True
            Has no effect: the statistics are always numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        kept, unit = self._fitted.selection.kept, np.eye(len(self.params))
        terms = restrictions.whole_terms(self._fitted.coefficients, kept)
        tests = {name: unit[places] for name, places in terms.items() if len(places) > skip_single}
        for part in combine_terms or ():
            if not (places := [k for name in terms if part in name for k in terms[name]]):
                raise ValueError(f"combine_terms names {part!r}, which is in no kept term.")
            tests[part] = unit[places]
        tests.update(extra_constraints or ())
        return restrictions.joint_tests({name: self.wald_test(r) for name, r in tests.items()})

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare each pair of a factor's levels, ignoring the selection.

        Parameters
        ----------
        term_name : str
            A factor, such as ``"C(site)"``, or ``"a:C(site)"`` to compare the sites' effects.
        method, alpha, factor_labels : optional
            As in statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
        """
        table = self._fitted.coefficients
        return restrictions.pairwise(self.t_test, table, term_name, factor_labels, method, alpha)

    def _by_row(self, function: Any, arguments: Callable[[FittedModel], tuple[Any, ...]]) -> Any:
        """Over imputations, each row's mean."""
        if not self._analysis.has_rows:
            return None
        first, *others = (
            rowwise.collect(each.rows, function, *arguments(each.fitted))
            for each in self._analysis.versions
        )
        return sum((o.to_numpy() for o in others), first) / (1 + len(others)) if others else first

    def _row_values(self, function: Any) -> Any:
        equation = equation_of(self._fitted.coefficients)
        return self._by_row(function, lambda fitted: (equation, fitted.selection.params))

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The fitted outcome of each row used; None after `remove_data`."""
        return self._row_values(rowwise.fitted_values)

    @property
    def resid(self) -> pd.Series | None:
        """The outcome less `fittedvalues`; None after `remove_data`."""
        return self._row_values(rowwise.residuals)

    @property
    def propensity_scores(self) -> pd.Series | pd.DataFrame | None:
        """Each row's probability of treatment or of each arm, or its expected dose.

        None after `remove_data`.
        """
        return self._by_row(rowwise.propensities, lambda fitted: (fitted.design,))

    def predict(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predict the outcome from the covariates and the treatment.

        Predictions, unlike effects, are only as good as the treatment-free model. If the fit
        adjusted for the past, each subject's earlier rows in the frame give it. A row without any
        is taken as a first visit, and a frame without subjects as having an average past.

        Parameters
        ----------
        exog : DataFrame, dict or ndarray, optional
            New rows; by default the fitted ones. An array is a design matrix with one column
            for each of `params`.
        transform : bool, default True
            If False, a frame too is taken as a design matrix.
        offset, exposure : column or float, optional
            Those of a frame of new rows. By default, the columns that the model was given.

        Returns
        -------
        Series or ndarray
            NaN in a row with a missing value.
        """
        is_matrix = not transform or isinstance(exog, np.ndarray | list)
        if (exog is None or is_matrix) and not (offset is None and exposure is None):
            raise ValueError("offset and exposure describe new rows, so exog must be a frame.")
        if exog is None:
            required(self._analysis.versions[0].rows)
            return self.fittedvalues
        if is_matrix:
            if np.shape(exog)[-1] != len(self.params):
                raise ValueError(
                    f"A design matrix needs one column for each of the {len(self.params)} params; "
                    f"got shape {np.shape(exog)}. Or pass a DataFrame of the model's variables."
                )
            return self.model.predict(self.params, np.atleast_2d(exog))
        return rowwise.predict(self._fitted, exog, {"offset": offset, "exposure": exposure})

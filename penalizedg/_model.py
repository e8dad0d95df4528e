"""The model class."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from statsmodels.base.model import Model
from tqdm import tqdm

from ._attendance.endings import up_to_events, with_outcome_type
from ._attendance.surv import Call, read_surv, with_subjects
from ._correlation.choose import check_struct, read_struct
from ._data import inputs
from ._data.build import Given, build_dataset
from ._data.design import Design
from ._data.formula.bar import without_bar
from ._data.reading import frames
from ._fitting.fitting import Completion, fit_rows
from ._identification.choose import identification_of
from ._identification.rows import study_rows
from ._imputation.completed import imputed
from ._imputation.sources import USUAL_IMPUTATIONS
from ._methods.adaptive import Adaptive
from ._methods.base import Method
from ._methods.penalized.method import Penalized
from ._questions.analysis import not_pooled
from ._questions.effects import rowwise
from ._questions.gaps import with_gaps_checked
from ._results.results import SNMMPenalizedGResults, publish
from ._stage.rows import ModelRows, required
from ._stage.settings import Settings, check_for_dask, read_arguments, refuse_keywords
from ._stage.stage import Stage
from ._storage import state as storage
from ._storage.rows import restored_rows, saved_rows
from ._study.identification import Identification, Topic
from ._study.study import Study
from ._utils.checks import Array
from ._utils.threads import single_threaded
from ._utils.workers import Workers


class SNMMPenalizedG(Model):
    """A structural nested mean model for repeated outcomes, fitted by penalized G-estimation.

    Most users call `from_formula`. This constructor takes arrays, and adds an intercept to each
    of the three models.

    Parameters
    ----------
    endog : array_like
        The outcome, one value per row.
    exog : array_like
        The treatment-free model's covariates, one column each. Unnamed columns are ``x1``,
        ``x2`` and so on.
    groups : array_like
        The subject of each row.
    treatment : array_like or str
        The treatment, or the name of its column in `exog`.
    modifiers, propensity : array_like or list of str, optional
        The candidate effect modifiers and the propensity model's covariates, as columns or
        as names in `exog`. By default, all the columns of `exog`.
    time, cov_struct, propensity_scores, propensity_model, weights, weighting
        As in `from_formula`, with arrays in place of column names.
    spline_df, dep_data, missing, link, offset, exposure, cluster, dropout, death, assume
        Likewise.
    outcome_type, instrument
        Likewise.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        treatment: Any,
        instrument: Any = None,
        modifiers: Any = None,
        propensity: Any = None,
        time: Any = None,
        cov_struct: Any = None,
        propensity_scores: Any = None,
        propensity_model: Any = None,
        weights: Any = None,
        weighting: str | None = None,
        spline_df: int | None = None,
        dep_data: Any = None,
        missing: str | None = None,
        link: str = "identity",
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        dropout: bool | str | None = None,
        death: Any = None,
        assume: str = "no_confounding",
        outcome_type: str | None = None,
        **unknown: Any,
    ) -> None:
        # Model.__init__ is not called: it would build and keep a second copy of the design.
        refuse_keywords(unknown)
        request, settings = read_arguments(locals())
        identification = identification_of(request)
        given = inputs.read_arrays(endog, exog, modifiers, request)
        self._build(None, given, identification, settings, {})

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any = None,
        data: Any = None,
        subset: Any = None,
        *,
        time: Any = None,
        cov_struct: Any = None,
        treatment: Any = None,
        instrument: Any = None,
        propensity: str | None = None,
        propensity_scores: Any = None,
        propensity_model: Any = None,
        weights: Any = None,
        weighting: str | None = None,
        spline_df: int | None = None,
        dep_data: Any = None,
        missing: str | None = None,
        eval_env: Any = 0,
        link: str | None = None,
        period: Any = None,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        dropout: bool | str | None = None,
        death: Any = None,
        assume: str = "no_confounding",
        outcome_type: str | None = None,
        **unknown: Any,
    ) -> Self:
        """Create a model from a formula and a frame.

        Wherever a column is meant, a name, a Series (aligned by index) or an array works.

        Parameters
        ----------
        formula : str
            For example ``"y ~ a * (l1 + l2) + l3"``. Terms that contain the treatment form the
            blip; the others form the treatment-free model. The left side may be
            ``Surv(time, status)`` or ``Surv(start, stop, status)``, for a time to an event.
            A bar and the column of `groups`, as in ``"y ~ a * l1 | id"``, give each subject a level
            of their own. The fit then adjusts for the last visit too.
        groups : column, optional
            The subject of each row. Leave it out if each row is a subject.
        data : DataFrame
            A pandas, polars or Dask frame, one row per visit. It is never changed.
        subset : array_like, optional
            Booleans, or index labels, of the rows to use.
        time : column, optional
            Numbers or dates. By default, the row order within each subject.
        cov_struct : CovStruct or str, optional
            A statsmodels working structure, or "independence" (the default), "exchangeable",
            "ar1" or "unstructured". Each fit works on its own copy.
        treatment : column, optional
            By default, the two-valued variable that is in the most interactions. A numeric
            column with more values is a dose; text, a categorical or ``C(arm)`` gives arms.
        instrument : column, optional
            An offer that was as good as random, and acts only through the treatment that was
            taken: yes or no, or a number. The three arguments for the propensity then describe it.
        propensity : str, optional
            The propensity model's terms, as ``"l1 + l2"`` or ``"a ~ l1 + l2"``. By default, the
            treatment-free terms.
        propensity_scores : column or float, optional
            Known probabilities of treatment (the level that is not the reference), as in a trial.
            For arms, one column or number per arm; for a dose, its expected value.
        propensity_model : classifier, optional
            A scikit-learn classifier, cross-fitted by subject on the `propensity` terms.
            For a dose, a regressor.
        weights : column, optional
            Availability, censoring or sampling weights. Rows of weight 0 are left out.
        weighting : {"gee", "sequential"}, optional
            "sequential" pairs each treatment with its own and earlier residuals only, so it
            stays unbiased when treatment affects later outcomes. `fit_adaptive` uses it, and
            so does `fit` if ``feedback_test`` rejects "gee" or weights vary within subjects.
        spline_df : int, optional
            Give each continuous covariate a natural cubic spline with this many degrees of
            freedom, in the treatment-free model only.
        dep_data : column, list of columns or str, optional
            What ``Nested`` and other structures read as ``dep_data``.
        missing : {"drop", "impute", "raise"}, optional
            What to do with a row that lacks a covariate. By default it is dropped, but if imputing
            would give a clearly different answer, the call stops and asks. "impute" makes
            `fit_adaptive` the same as `fit_imputed` with ``rng=0``.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula's functions are looked up: so many frames above the caller, or
            nowhere if -1.
        link : {"identity", "log"}, optional
            The scale of the effect: differences in the mean, or risk and rate ratios. By default it
            is "identity", and with ``Surv()`` "log", for hazard ratios.
        period : float or timedelta, optional
            With ``Surv()``, the width of the periods into which follow-up is cut. By default, a
            round one that gives up to 40.
        offset : column, optional
            Added to the linear predictor, with a coefficient of 1.
        exposure : column, optional
            The time at risk behind each count. Its log is added to the offset.
        cluster : column, optional
            The independent unit in which subjects are nested, such as a clinic. Standard errors,
            tests, folds and resamples then go by it. The working correlation stays within subjects.
        dropout : bool or str, optional
            Whether to weight for dropout and missed visits; by default, if anything recorded
            predicts them. Attendance is predicted from the last visit's outcome and covariates,
            within each arm. Text gives the terms instead, as in ``"y * a + age"``.
        death : column, optional
            True in the last row of a subject who then died. Nobody stands in for the dead.
        assume : {"no_confounding", "parallel_trends"}, default "no_confounding"
            What identifies the effect. "parallel_trends" allows for hidden, lasting traits of the
            subjects, by fitting each one's changes; earlier outcomes must not drive the treatment.
        outcome_type : {"event", "repeated"}, optional
            "event" is an outcome of 0 and 1 whose first 1 ends follow-up, so later rows are left
            out. By default the data decide, and `study` says how.

        Returns
        -------
        SNMMPenalizedG

        Examples
        --------
        >>> from penalizedg import SNMMPenalizedG, simulation
        >>> data = simulation.standard(rng=0).data
        >>> model = SNMMPenalizedG.from_formula(
        ...     "y ~ a * (l1 + l2) + np.exp(l5)", groups="id", data=data, cov_struct="ar1"
        ... )
        >>> model.exog_names
        ['Intercept', 'l1', 'l2', 'np.exp(l5)', 'a', 'a:l1', 'a:l2']
        """
        refuse_keywords(unknown)
        arguments, namespace = dict(locals()), inputs.callers_names(eval_env)
        if data is None:
            raise TypeError("from_formula needs data=. In from_formula, groups comes before data.")
        written, arguments["own_levels"] = without_bar(formula, groups)
        written, (data,), arguments = with_subjects(
            read_surv(Call(written, [data], arguments), namespace)
        )
        request, settings = read_arguments(arguments)
        if frames.is_lazy(data):
            unsupported = {"subset": subset, "spline_df": spline_df, "dep_data": dep_data}
            unsupported["missing='impute'"] = True if missing == "impute" else None
            unsupported["terms for dropout"] = dropout if isinstance(dropout, str) else None
            check_for_dask(settings.struct, propensity_model=propensity_model, **unsupported)
        identification = identification_of(request)
        given = inputs.read_formula(written, data, namespace, request)
        model = cls.__new__(cls)
        model._build(formula, given, identification, settings, namespace)
        return model

    def _build(
        self,
        formula: str | None,
        given: Given,
        identification: Identification,
        settings: Settings,
        namespace: Any,
    ) -> None:
        spec = with_outcome_type(given.frames, given.spec, identification)
        amended, spec = up_to_events(given.frames, spec)
        if spec.request.missing == "impute":
            with single_threaded():
                datasets, completion = imputed(
                    amended.parts[0], spec, USUAL_IMPUTATIONS, 0, Workers()
                )
            self._take(
                formula, study_rows(datasets, identification, settings, namespace), completion
            )
            return
        dataset = build_dataset(amended, spec, given)
        (rows,) = study_rows([dataset], identification, settings, namespace)
        self._take(formula, [with_gaps_checked(rows, dataset, namespace)], None)

    def _take(
        self, formula: str | None, versions: list[ModelRows], completion: Completion | None
    ) -> None:
        """A model has `_rows` or, with a `completion`, those of each of the `_imputed` versions."""
        stage, frames = versions[0].stage, versions[0].source.frames
        n_input_rows = None if frames.lazy else len(frames.parts[0])
        check_struct(stage.settings.struct, stage.design, stage.settings.weighting, n_input_rows)
        self.formula, self._completion = formula, completion
        self._design: Design = stage.design
        self._rows: ModelRows | None = None if completion else versions[0]
        self._imputed: tuple[ModelRows, ...] = tuple(versions) if completion else ()
        self._names: list[str] | None = None

    def _with(self, versions: list[ModelRows]) -> Self:
        """The model with other options, or with the terms that a fit added to its `exog`."""
        other = copy.copy(self)
        other._take(self.formula, versions, self._completion)
        return other

    @property
    def _versions(self) -> list[ModelRows]:
        return list(self._imputed) or [required(self._rows)]

    @property
    def _stage(self) -> Stage:
        if self._completion is not None:
            raise not_pooled()
        return required(self._rows).stage

    def _with_struct(self, cov_struct: Any) -> Self:
        self.study.identification.require(Topic.WORKING_CORRELATION)
        struct = read_struct(cov_struct)
        if self._stage.panels.lazy:
            check_for_dask(struct)
        return self._with([required(self._rows).with_struct(struct)])

    def _without_rows(self) -> Self:
        other = copy.copy(self)
        other._names, other._rows, other._imputed = self.exog_names, None, ()
        other._design = replace(self._design, varying_weights=[], ranges={})
        return other

    @property
    def study(self) -> Study:
        """What the data were taken to be: visits, outcome, treatment and assumption."""
        return self._design.study

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._design.outcome.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients: the treatment-free model's, then the blip's."""
        return list(self._names or self._versions[0].stage.products.coefficients.names)

    @property
    def data(self) -> SimpleNamespace:
        """The names, where statsmodels' table makers look for them."""
        names = self.exog_names
        return SimpleNamespace(
            ynames=self.endog_names, xnames=names, param_names=names, cov_names=names
        )

    @property
    def endog(self) -> Array | None:
        """The outcome of the rows used, in the input's order."""
        return None if self._rows is None else self._regressors()[:, -1]

    @property
    def exog(self) -> Array | None:
        """The design matrix of the rows used, one column for each of `exog_names`."""
        return None if self._rows is None else self._regressors()[:, :-2]

    def _regressors(self) -> Array:
        equation = self._stage.products.equation
        return rowwise.collect(self._rows, rowwise.regressors, equation).values

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The mean outcome at `params` for a design matrix; by default, for the rows used.

        A matrix that is passed gets no offset or exposure.
        """
        if exog is None:
            table = self._regressors()
            linear = table[:, :-2] @ np.asarray(params) + table[:, -2]
        else:
            linear = np.asarray(exog) @ np.asarray(params)
        return self._design.link.mean(linear)

    def fit(
        self,
        pen_wt: float | Sequence[float] | None = None,
        *,
        penalty: Any = "scad",
        criterion: str = "dric",
        cov_type: str = "robust",
        standardize: bool = True,
        unpenalized: Iterable[str] = (),
        n_pen_wt: int = 100,
        maxiter: int = 2000,
        tol: float = 1e-6,
        progress: bool = False,
    ) -> SNMMPenalizedGResults:
        """Select the effect modifiers and estimate their effects.

        Parameters
        ----------
        pen_wt : float or sequence of float, optional
            The penalty weights to choose from. By default, a grid from the weight that drops
            every candidate down to one that keeps nearly all. 0 is plain G-estimation.
        penalty : {"scad", "mcp"} or object, default "scad"
            See `SCAD` for what an object must provide.
        criterion : {"dric", "wald", "stepwise"}, default "dric"
            What chooses the model. "dric" is the published method; "wald" selects better in
            noisy or long panels, and "stepwise" also when past outcomes drive treatment.
        cov_type : {"robust", "bias_reduced", "paper"}, default "robust"
            The sandwich. "bias_reduced" suits fewer than about 200 subjects.
        standardize : bool, default True
            Make the selection independent of the units of the outcome and the covariates.
            False penalizes the raw coefficients, as the paper does.
        unpenalized : list of str, optional
            Modifiers that are always kept.
        n_pen_wt : int, default 100
            The size of the automatic grid.
        maxiter : int, default 2000
            The most iterations for any one weight.
        tol : float, default 1e-6
            Iteration stops when the fitted values move by less than this many residual
            standard deviations.
        progress : bool, default False
            Show the stage and a count of iterations.

        Returns
        -------
        SNMMPenalizedGResults

        Raises
        ------
        RuntimeError
            If no weight converged.
        """
        if self._completion is not None:
            raise ValueError(
                "fit() is the published method, which has no rule for pooling imputations. Use "
                "fit_adaptive(), or pass missing='drop'."
            )
        method = Penalized.read(
            self._design.as_written(),
            pen_wt=pen_wt,
            penalty=penalty,
            criterion=criterion,
            cov_type=cov_type,
            standardize=standardize,
            unpenalized=unpenalized,
            n_pen_wt=n_pen_wt,
            maxiter=maxiter,
            tol=tol,
        )
        with _counting(progress) as workers:
            return self._fit(method, workers)

    def fit_adaptive(
        self,
        error_rate: float = 0.05,
        *,
        unpenalized: Iterable[str] = (),
        cov_type: str = "bias_reduced",
        flexible: bool = True,
        history: bool | None = None,
        progress: bool = False,
    ) -> SNMMPenalizedGResults:
        """Find the effect modifiers at a stated error rate. This is the recommended fit.

        The formula says which covariates count, and the fit learns their shapes. It keeps the
        candidates, their curves and their products whose evidence is strong enough, and estimates
        their effects without a penalty. The method is this package's own; `fit` is the published
        one.

        Parameters
        ----------
        error_rate : float, default 0.05
            The chance of a false claim: that a confirmed term is no modifier, or that neither an
            unconfirmed one nor any of its rivals is. See ``results.evidence``.
        unpenalized : list of str, optional
            Modifiers that are always kept.
        cov_type : {"bias_reduced", "robust", "paper"}, default "bias_reduced"
            The sandwich of the results. The search does not depend on it.
        flexible : bool, default True
            False keeps the blip and the propensity as written, and learns only the
            treatment-free model. A propensity that you gave is always used as given.
        history : bool, optional
            Whether to adjust for the past: the last outcome, treatment and covariates, and the
            running means of the first two. By default, if that confounds the effect. The default
            also gives each subject a level of their own, as ``| id`` does, if they have about eight
            visits or more and older history confounds too. With known propensities it only takes
            off the noise that earlier residuals predict, unless a `cov_struct` was given.
        progress : bool, default False
            Show the stage.

        Returns
        -------
        SNMMPenalizedGResults

        Examples
        --------
        >>> from penalizedg import SNMMPenalizedG, simulation
        >>> data = simulation.standard(rng=0).data
        >>> formula = "y ~ a * (l1 + l2 + l3 + l4 + l5 + l6 + alag)"
        >>> SNMMPenalizedG.from_formula(formula, "id", data).fit_adaptive().selected_modifiers
        ['l1', 'l2', 'l3', 'l4', 'l5', 'alag']
        """
        choices = (error_rate, unpenalized, cov_type, flexible, history)
        method = Adaptive.read(self._design.as_written(), *choices)
        with _counting(progress) as workers:
            return self._fit(method, workers)

    def _fit(self, method: Method, workers: Workers) -> SNMMPenalizedGResults:
        with single_threaded():
            fitted, versions = fit_rows(self._versions, method, self._completion, workers)
        before, after = self._versions[0].stage, versions[0].stage
        is_same = after.design is self._design and after.settings.struct is before.settings.struct
        if is_same and self._completion is None:
            return publish(self, fitted)
        return publish(self._with(versions), fitted)

    def __copy__(self) -> Self:
        other = type(self).__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> dict[str, Any]:
        rows = None
        if self._rows is not None and not self._stage.panels.lazy:
            rows = saved_rows(self._stage.products.panels, self._rows)
        contents = {"formula": self.formula, "design": self._design, "names": self.exog_names}
        state = storage.pack(**contents, rows=rows, completion=self._completion)
        if self._completion is None:
            return state
        alone = [copy.copy(self) for _ in self._imputed]  # each is saved as a model of its own
        for model, each in zip(alone, self._imputed, strict=True):
            model._rows, model._imputed, model._completion = each, (), None
        return {**state, "imputed": alone}

    def __setstate__(self, state: dict[str, Any]) -> None:
        versions = state.pop("imputed", None)
        saved = storage.unpack_model(state, is_imputed=versions is not None)
        self.formula, self._design, self._names = saved["formula"], saved["design"], saved["names"]
        self._rows = saved["rows"] and restored_rows(self._design, saved["rows"])
        self._imputed = tuple(model._rows for model in versions or ())
        self._completion = saved["completion"]
        if self._imputed:
            self._design = self._imputed[0].stage.design


@contextmanager
def _counting(progress: bool) -> Iterator[Workers]:
    with tqdm(desc="selection", unit=" steps", disable=not progress) as bar:
        yield Workers(tick=bar.update)
